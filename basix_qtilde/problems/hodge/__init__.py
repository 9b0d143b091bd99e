"""The Hodge Laplacian: its boundary value problem, kernel, decomposition and spectrum."""
