"""The error that tells our own explanations from what a library trips over."""


class UnusableMeshError(ValueError):
    """A cause that we can name, as a clause to follow "Cannot read FILE: "."""
