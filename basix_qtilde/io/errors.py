"""The errors that tell our own explanations from what a library trips over."""


class UnusableMeshError(ValueError):
    """A cause that we can name, as a clause to follow "Cannot read FILE: "."""


class DamagedError(UnusableMeshError):
    """The file breaks the rules of its own format."""

    def __init__(self, detail: str) -> None:
        super().__init__(f"it is truncated or damaged ({detail})")


def summary(error: BaseException) -> str:
    """A library's error in a few words."""
    return f"{type(error).__name__}: {error}".removesuffix(": ")[:300]
