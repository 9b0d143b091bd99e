"""What the problems' `update` methods share."""

from collections.abc import Iterable, Sequence


def require_names(given: Iterable[str], allowed: Sequence[str]) -> None:
    if unknown := [name for name in given if name not in allowed]:
        raise TypeError(f"update() cannot replace {unknown[0]}. It takes {', '.join(allowed)}.")
