"""Errors in Python code that PETSc calls.

One that passes through PETSc comes out as an error code, and leaves vectors locked. So it is held
instead, the callback returns NaN, which ends the solve, and the error is raised afterwards.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

# For each call into PETSc that is under way: its errors, and whether it can take NaN.
_calls: list[tuple[list[BaseException], bool]] = []


@contextmanager
def calling_back(takes_nan: bool = True) -> Iterator[None]:
    """Around a call into PETSc. Raises the first error of any `guarded` function.

    Args:
        takes_nan: False for SLEPc, whose callbacks act as the identity after an error.
    """
    errors: list[BaseException] = []
    _calls.append((errors, takes_nan))
    try:
        yield
    except (PETSc.Error, SystemError) as error:
        errors.append(error)
    finally:
        _calls.pop()
    if errors:
        del errors[1:]
        if isinstance(errors[0].__cause__, KeyboardInterrupt):  # in a user's own callback
            raise errors.pop().__cause__ from None  # type: ignore[misc]
        raise errors.pop()


def guarded(callback: Callable[..., Any], failure: object = None) -> Callable[..., Any]:
    """Wrap a PETSc callback that maps its last vector but one to its last, or has none.

    Args:
        failure: What it returns to PETSc once an error is held.
    """

    @functools.wraps(callback)
    def call(*arguments: Any) -> Any:
        if not _calls:
            return callback(*arguments)
        errors, takes_nan = _calls[-1]
        if not errors:
            try:
                return callback(*arguments)
            except BaseException as error:
                errors.append(error)
        if isinstance(arguments[-1], PETSc.Vec):
            arguments[-1].array_w[:] = np.nan if takes_nan else arguments[-2].array_r
        return failure

    return call
