"""A user's system as operators, with its lumped fields found."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import ufl

from basix_qtilde.coefficients.form_products import FormCoefficient
from basix_qtilde.coefficients.integrands import Integrand
from basix_qtilde.coefficients.values import is_uniform
from basix_qtilde.domain import flat
from basix_qtilde.domain.maps import proxy_of
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.elements import identify_nodal
from basix_qtilde.forms import line
from basix_qtilde.operators.lumped_forms import LumpedForm, why_not_lumped
from basix_qtilde.parallel.collective import anywhere
from basix_qtilde.problems.variational.bases import Basis, NodeBasis, PlainBasis, SubGridBasis
from basix_qtilde.problems.variational.couplings import AssembledCoupling, Coupling, KernelCoupling
from basix_qtilde.problems.variational.matching import (
    Kind,
    Shown,
    derivative_of,
    take_coefficient,
    values_of,
)
from basix_qtilde.problems.variational.unknowns import Unknowns
from basix_qtilde.spaces.nodal import NodalSpace


class Link(NamedTuple):
    """A coupling, with the numbers of the bases of its rows and columns."""

    row: int
    column: int
    coupling: Coupling


def _lumped_spaces(domain: Domain, unknowns: Unknowns) -> dict[int, NodalSpace]:
    """The fields whose own block is lumped. A field in Q̃ is of no use unless its block is."""
    spaces, faults = {}, []
    for field, V in enumerate(unknowns.spaces):
        own = unknowns.integrands.get((field, field), [])
        try:
            kind = identify_nodal(V)
        except ValueError as error:
            faults.append(f"Field {field}: {error}")
            continue
        fault = (
            why_not_lumped(own, kind.r) if own else "is empty. Give it a mass under lumped_dx(V)"
        )
        if fault is None:
            spaces[field] = NodalSpace(domain, V)
            flat.require_signs(domain, spaces[field].proxy)
        elif kind.proxy:
            raise ValueError(f"Block ({field}, {field}), of a Q̃ field, {fault}.")
        else:
            faults.append(f"Block ({field}, {field}) {fault}.")
    if not spaces:
        raise ValueError(
            "The system has no lumped block to eliminate. Put a field in basix_qtilde.element, "
            f"with its mass under lumped_dx, or use dolfinx.fem.petsc. {' '.join(faults)}"
        )
    return spaces


def _groups(spaces: dict[int, NodalSpace], unknowns: Unknowns) -> list[list[int]]:
    """The lumped fields that couple, and so must be eliminated together."""
    groups = {field: [field] for field in spaces}
    for (i, j), integrands in unknowns.integrands.items():
        if i != j and i in spaces and j in spaces:
            fault = why_not_lumped(integrands, spaces[i].r)
            if fault or spaces[i].r != spaces[j].r:
                raise ValueError(
                    f"Block ({i}, {j}) couples two lumped fields other than at their nodes: it "
                    f"{fault or 'joins two degrees. Use one'}, or put one field's mass "
                    "under plain dx."
                )
            merged = sorted({*groups[i], *groups[j]})
            groups |= dict.fromkeys(merged, merged)
    return [group for field, group in groups.items() if field == group[0]]


class BlockSystem:
    """Acts on lists with the owned entries of a vector in each basis.

    Attributes:
        bases: Those of the lumped fields, which number ``lumped``, and then the others.
        homes: For each field, the number of its basis and its place in that.
    """

    def __init__(
        self, unknowns: Unknowns, fixed: Sequence[np.ndarray], compiler: Mapping[str, Any]
    ) -> None:
        self.domain = domain = Domain(unknowns.spaces[0].mesh)
        self._unknowns, self.public_fixed = unknowns, fixed
        spaces = _lumped_spaces(domain, unknowns)
        self.lumped: list[NodeBasis] = []
        self.homes: dict[int, tuple[int, int]] = {}
        for group in _groups(spaces, unknowns):
            self.homes |= {field: (len(self.lumped), place) for place, field in enumerate(group)}
            own = {
                (i, j): unknowns.integrands.get((group[i], group[j]), [])
                for i, j in np.ndindex(len(group), len(group))
            }
            name = (
                f"Block ({group[0]}, {group[0]})"
                if len(group) == 1
                else f"The block of the fields {group}"
            )
            self.lumped.append(
                NodeBasis(
                    LumpedForm([spaces[field] for field in group], own, name),
                    [fixed[field] for field in group],
                )
            )
        self.bases: list[Basis] = [*self.lumped]
        for field, V in enumerate(unknowns.spaces):
            if field not in spaces:
                self.homes[field] = (len(self.bases), 0)
                self.bases.append(
                    SubGridBasis.of(domain, V, fixed[field]) or PlainBasis(V, fixed[field])
                )
        self.links = [
            Link(self.homes[i][0], self.homes[j][0], coupling)
            for (i, j), integrands in unknowns.integrands.items()
            if not (i in spaces and j in spaces)
            for coupling in self._couplings(i, j, integrands, compiler)
        ]

    def home(self, field: int) -> tuple[Basis, int]:
        number, place = self.homes[field]
        return self.bases[number], place

    def _candidates(
        self, i: int, j: int
    ) -> Iterator[tuple[Kind, SubGridBasis, tuple[NodeBasis, int] | None, Shown, Shown]]:
        """What the kernels can do in a block."""
        n = self.domain.n
        for kind, field, other in (("derivative", i, j), ("adjoint", j, i)):
            basis, (lumped, place) = self.home(field)[0], self.home(other)
            if isinstance(basis, SubGridBasis) and isinstance(lumped, NodeBasis):
                space, nodal = basis.space, lumped.form.spaces[place]
                if (nodal.k + 1, nodal.r) == (space.k, space.r):
                    shown = (
                        values_of(field, space.m),
                        derivative_of(other, n, nodal.k, nodal.proxy, space.proxy),
                    )
                    test, trial = shown if field == i else shown[::-1]
                    yield cast(Kind, kind), basis, (lumped, place), test, trial
        if i == j and isinstance(basis := self.home(i)[0], SubGridBasis):
            space = basis.space
            yield "mass", basis, None, values_of(i, space.m), values_of(i, space.m)
            if space.k < n:
                d = derivative_of(i, n, space.k, space.proxy, proxy_of(n, space.k + 1))
                yield "stiffness", basis, None, d, d

    def _couplings(
        self, i: int, j: int, integrands: Sequence[Integrand], compiler: Mapping[str, Any]
    ) -> Iterator[Coupling]:
        rest = [replace(each, terms=dict(each.terms)) for each in integrands]
        for kind, basis, nodal, test, trial in self._candidates(i, j):
            found: dict[tuple[str, int], list[FormCoefficient]] = {}
            for each in rest:
                if each.kind != "cell" or each.rule is None:
                    continue
                where, rule, terms = each.entities(self.domain), each.rule, dict(each.terms)
                if (C := take_coefficient(terms, test, trial)) is None:
                    continue
                if nodal and basis.space.is_pressure:
                    # The kernels take that integral exactly, and unweighted.
                    exact = rule[1] >= basis.space.r + (rule[0] == "lobatto")
                    if not (exact and where is None and is_uniform([ufl.as_ufl(C[0, 0])])):
                        continue
                    rule = ("gauss", basis.space.r + 1)
                each.terms.clear()
                each.terms.update(terms)
                found.setdefault(rule, []).append(
                    FormCoefficient(self.domain, C, where, f"A coefficient of block ({i}, {j})")
                )
            for (family, points), coefficients in found.items():
                yield KernelCoupling(
                    kind,
                    basis,
                    nodal,
                    line.gauss(points) if family == "gauss" else line.lobatto(points - 1),
                    coefficients,
                )
        arguments = (
            ufl.TestFunction(self._unknowns.spaces[i]),
            ufl.TrialFunction(self._unknowns.spaces[j]),
        )
        if forms := [each.form(*arguments) for each in rest if each.terms]:
            yield AssembledCoupling(sum(forms[1:], forms[0]), self.home(i), self.home(j), compiler)

    def refresh(self) -> tuple[bool, bool]:
        """Rebuild the blocks whose coefficients have changed.

        Returns:
            Whether any has that is lumped or on the kernels, and whether any has at all.
        """
        masses = [basis.refresh() for basis in self.lumped]
        others = [
            (link.coupling.refresh(), isinstance(link.coupling, KernelCoupling))
            for link in self.links
        ]
        return any(masses) or (True, True) in others, any(masses) or any(
            changed for changed, _ in others
        )

    def couple(self, x: Sequence[np.ndarray | None], rows: range) -> list[np.ndarray]:
        """Those rows of the product without the lumped blocks. None stands for zero."""
        y = {row: np.zeros(self.bases[row].halo.owned) for row in rows}
        for row, column, coupling in self.links:
            if row in rows and (source := x[column]) is not None:
                y[row] += coupling.apply(source)
        return list(y.values())

    def multiply(self, x: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The whole product, as if there were no conditions."""
        y = self.couple(x, range(len(self.bases)))
        for number, basis in enumerate(self.lumped):
            y[number] += basis.multiply(x[number])
        return y

    def from_public(self, arrays: Sequence[np.ndarray], loads: bool = False) -> list[np.ndarray]:
        """From a local array for each field: of values, or of loads summed on their owners."""
        x = [np.zeros(basis.halo.owned) for basis in self.bases]
        for field, values in enumerate(arrays):
            (basis, place), dofmap = self.home(field), self._unknowns.spaces[field].dofmap
            if anywhere(self.domain.comm, values):
                owned = values[: dofmap.index_map.size_local * dofmap.index_map_bs]
                x[self.homes[field][0]] += (
                    basis.load_from_public(owned, place)
                    if loads
                    else basis.from_public(values, place)
                )
        return x

    def to_public(self, x: Sequence[np.ndarray]) -> list[np.ndarray]:
        homes = (self.homes[field] for field in range(len(self.homes)))
        return [self.bases[number].to_public(x[number], place) for number, place in homes]

    def to_public_loads(self, loads: Sequence[np.ndarray]) -> list[np.ndarray]:
        homes = (self.homes[field] for field in range(len(self.homes)))
        return [self.bases[number].load_to_public(loads[number], place) for number, place in homes]
