"""Lee's Q̃_r Λ^k elements for FEniCSx, and mixed solvers with a locally invertible mass."""

__version__ = "0.1.0"
