"""Tuned loops on plain arrays, and the NumPy reference that they are tested against."""
