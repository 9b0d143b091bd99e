"""The Hodge Laplacian for 0 < k < n with any coefficients, solved for σ and u together."""
