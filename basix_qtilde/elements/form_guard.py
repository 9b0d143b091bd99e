"""A check that DOLFINx's ``create_form`` lacks, for forms with Q̃ coefficients.

It compares the hashes of a compiled form's arguments with the spaces that it is given, but takes
any Function for a coefficient. Q̃ in H(div) and in H(curl) have vectors of one length, so a mix-up
would give plausible numbers. An element has no say in that call, so the call is wrapped.
"""

import functools
import inspect
import sys
from typing import Any

from basix_qtilde.elements.custom import QTildeElement


def install() -> None:
    """Wrap ``dolfinx.fem.create_form`` once, if the program has imported it."""
    fem: Any = sys.modules.get("dolfinx.fem")
    original = getattr(fem, "create_form", None)
    if original is None or hasattr(original, "checks_qtilde"):
        return

    @functools.wraps(original)
    def create_form(*args: Any, **kwargs: Any) -> Any:
        arguments = inspect.signature(original).bind(*args, **kwargs).arguments
        for coefficient, function in arguments.get("coefficient_map", {}).items():
            compiled, given = coefficient.ufl_element(), function.ufl_element()
            if compiled != given and (_holds_qtilde(compiled) or _holds_qtilde(given)):
                raise RuntimeError(
                    f"Cannot create form. It was compiled for a coefficient in {compiled}, but "
                    f"the Function is in {given}."
                )
        return original(*args, **kwargs)

    fem.create_form = create_form
    fem.create_form.checks_qtilde = True


def _holds_qtilde(element: Any) -> bool:
    return isinstance(element, QTildeElement) or any(map(_holds_qtilde, element.sub_elements))
