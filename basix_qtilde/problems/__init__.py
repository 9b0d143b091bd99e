"""Hodge Laplace, Darcy and Maxwell problems: thin layers on the same operators."""
