"""What a user's forms say when they are read symbolically, and which fields to eliminate."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import ufl
from dolfinx import fem

from basix_qtilde.coefficients.integrands import Integrand, split_form
from basix_qtilde.elements import ElementKind, identify_nodal
from basix_qtilde.operators.lumped_forms import why_not_lumped
from basix_qtilde.problems.variational.user_forms import BilinearForm, Block


class Refusal(NamedTuple):
    """Why the kernels do not take a block, and what a user could change, if anything."""

    reason: str
    remedy: str = ""


def summary(error: Exception) -> str:
    """An error as the reason of a `Refusal`."""
    return f"{type(error).__name__}: {(str(error).splitlines() or [''])[0].rstrip('.')}"


class Reading:
    """The terms of each block. Nothing may rest on them that is not checked against DOLFINx.

    Args:
        is_lumped: Tells it of an unread block from its entries.

    Attributes:
        integrands: By the test and the trial field.
        unread: The blocks of the forms that could not be read, with the reason.
        groups: The fields to eliminate, in groups that couple at their nodes.
    """

    def __init__(self, a: BilinearForm, is_lumped: Callable[[Block], bool]) -> None:
        self.integrands: dict[Block, list[Integrand]] = {}
        self.unread: dict[Block, Refusal] = {}
        for vectors, form in a.forms.items():
            if not isinstance(form, ufl.Form):
                refusal = Refusal("its form is compiled", "Pass the UFL form, without fem.form")
                self.unread |= dict.fromkeys(a.blocks_of(vectors), refusal)
                continue
            try:
                self.integrands |= split_form(form, functools.partial(_field_of, a, vectors))
            except Exception as error:
                a.compiler(form)  # If the form is at fault, FFCx's own error says it best.
                refusal = Refusal(f"its terms could not be read ({summary(error)})")
                self.unread |= dict.fromkeys(a.blocks_of(vectors), refusal)
        self.groups = _lumped_groups(a, self, is_lumped)

    def has(self, block: Block) -> bool:
        """Whether the block may be other than zero."""
        return block in self.integrands or block in self.unread

    def fault(self, block: Block, r: int) -> str | None:
        """What shows that the block is not lumped at degree r. An unknown rule shows nothing."""
        known = [
            each
            for each in self.integrands.get(block, [])
            if each.rule or each.has_derivatives or each.kind not in ("cell", "exterior_facet")
        ]
        return why_not_lumped(known, r)


def _field_of(
    a: BilinearForm, vectors: Block, number: int, component: tuple[int, ...]
) -> tuple[int, tuple[int, ...]]:
    return a.unknowns.field_of(vectors[number], component)


def nodal_kind(V: fem.FunctionSpace) -> ElementKind:
    """The kind of a nodal space, or of a blocked one's components. Else a ValueError."""
    own = V.ufl_element()
    return identify_nodal(own.sub_elements[0] if own.sub_elements and not own.is_mixed else V)


def _lumped_groups(
    a: BilinearForm, reading: Reading, is_lumped: Callable[[Block], bool]
) -> list[list[int]]:
    """A lumped field that couples with an earlier one off the nodes is left to the solver."""
    spaces, kinds, faults = a.unknowns.spaces, {}, {}
    for field, V in enumerate(spaces):
        try:
            kinds[field] = nodal_kind(V)
        except ValueError as error:
            faults[field] = f"Field {field}: {error}"

    def own_fault(field: int) -> str | None:
        if not reading.has(own := (field, field)):
            return "is empty. Give it a mass under lumped_dx(V)"
        # A field in Q̃ is there to be lumped, and its inversion will tell if it is not.
        if own in reading.unread and not (kinds[field].proxy or is_lumped(own)):
            return "couples DOFs at different nodes"
        return reading.fault(own, kinds[field].r)

    def is_nodal(block: Block) -> bool:
        (i, j), r = block, kinds[block[0]].r
        if kinds[j].r != r or spaces[i].mesh is not spaces[j].mesh:
            return False
        return is_lumped(block) if block in reading.unread else not reading.fault(block, r)

    groups: list[list[int]] = []
    for field in sorted(kinds, key=lambda field: not kinds[field].proxy):
        if fault := own_fault(field):
            kind = ", of a Q̃ field," if kinds[field].proxy else ""
            faults[field] = f"Block ({field}, {field}){kind} {fault}."
            continue
        links = {
            block: group
            for group in groups
            for other in group
            for block in ((field, other), (other, field))
            if reading.has(block)
        }
        if all(map(is_nodal, links)):
            merged = sorted({field, *itertools.chain(*links.values())})
            groups = [*(group for group in groups if group not in links.values()), merged]
    for field in (field for field in kinds if not reading.has((field, field))):
        # A multiplier, such as a rotation. It comes last in its group, so that no pivot is zero.
        pairs = (x for other in range(len(spaces)) for x in ((field, other), (other, field)))
        blocks = list(filter(reading.has, pairs))
        others = {*itertools.chain(*blocks)} - {field}
        joined = [group for group in groups if others.intersection(group)]
        if others and others <= {*itertools.chain(*joined)} and all(map(is_nodal, blocks)):
            merged = sorted(
                itertools.chain([field], *joined), key=lambda x: not reading.has((x, x))
            )
            groups = [*(group for group in groups if group not in joined), merged]
    if not groups:
        culprits = [field for field in sorted(faults) if field in kinds and kinds[field].proxy]
        advice = (
            ""
            if culprits
            else (
                " Put a field in basix_qtilde.element, with its mass under lumped_dx, or use "
                "dolfinx.fem.petsc."
            )
        )
        listed = " ".join(faults[field] for field in culprits or sorted(faults))
        raise ValueError(f"The system has no lumped block to eliminate.{advice} {listed}")
    return sorted(groups)
