"""Which of a user's values depend on time, and how to tell them the time."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from basix_qtilde.coefficients.values import Value
from basix_qtilde.parallel.collective import warn

TimeFunction: TypeAlias = Callable[[np.ndarray, float], ArrayLike]  # of x and t

_NAMES = ("t", "time")
_Kind = inspect.Parameter


class Clock:
    """The time that data see. It refers to no solver, so that a dropped one is freed at once.

    Args:
        constant: The user's Constant, if any, which holds the start time and is kept up to date.
    """

    def __init__(self, constant: fem.Constant | None) -> None:
        self._constant = constant
        self.t = 0.0 if constant is None else float(constant)

    def set(self, t: float) -> None:
        self.t = t
        if self._constant is not None:
            self._constant.value[...] = t

    def bind(self, value: Any, name: str) -> tuple[Value, bool]:
        """The value as one of x alone, at this clock's time; and whether it depends on that."""
        if isinstance(value, Mapping):
            parts = {tag: self.bind(part, f"{name}[{tag}]") for tag, part in value.items()}
            bound: Any = {tag: part for tag, (part, _) in parts.items()}
            return bound, any(varies for _, varies in parts.values())
        if isinstance(value, list | tuple):
            return value, any(self.bind(entry, name)[1] for entry in value)
        if isinstance(value, Expr):
            return value, any(c is self._constant for c in extract_type(value, fem.Constant))
        parameter = _time_parameter(value, name) if callable(value) else None
        if parameter is None:
            return value, False
        names = list(inspect.signature(value).parameters)
        if names.index(parameter.name) == 1 and parameter.kind is not _Kind.KEYWORD_ONLY:
            return lambda x: value(x, self.t), True
        return lambda x: value(x, **{parameter.name: self.t}), True


def _time_parameter(function: Callable, name: str) -> inspect.Parameter | None:
    """The parameter after x that has no default, or else the one that is called t or time."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # compiled code, which fails by itself if it needs more than x
        return None
    variadic = [p for p in parameters if p.kind is _Kind.VAR_POSITIONAL]
    given = function.keywords if isinstance(function, functools.partial) else {}
    others = [
        p
        for p in parameters[1:]
        if p.kind not in (_Kind.VAR_POSITIONAL, _Kind.VAR_KEYWORD) and p.name not in given
    ]
    required = [p for p in others if p.default is _Kind.empty]
    if len(required) > 1:
        raise TypeError(f"{name} must be a callable of x, or of x and t, but it needs more.")
    if found := required or [p for p in others if p.name in _NAMES]:
        return found[0]
    if unclear := others + variadic:
        warn(
            f"{name} is taken as a function of x alone: its parameter '{unclear[0]}' is not given "
            "the time. To get the time, call that parameter t. To fix its value without this "
            "warning, use functools.partial."
        )
    return None
