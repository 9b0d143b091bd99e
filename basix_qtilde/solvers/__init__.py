"""Krylov set-up, preconditioners, null spaces and eigenvalues for the condensed operator."""
