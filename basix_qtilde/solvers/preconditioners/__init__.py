"""Approximate inverses of S, as PETSc preconditioners."""
