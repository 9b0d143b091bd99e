"""A `BlockSystem` from a user's form, with the kernels in each block that is open to them."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from basix_qtilde.domain import flat
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.operators.lumped_forms import LumpedForm, why_not_lumped
from basix_qtilde.problems.variational import aspects
from basix_qtilde.problems.variational.bases import (
    Basis,
    ConvertedBasis,
    NodalField,
    NodeBasis,
    SubGridBasis,
)
from basix_qtilde.problems.variational.block_system import BlockSystem, Link, Mass
from basix_qtilde.problems.variational.couplings import AssembledCoupling
from basix_qtilde.problems.variational.kernel_terms import Side, Split, split_block
from basix_qtilde.problems.variational.plain import AssembledBlock, Assembly, PlainBasis, PlainRoute
from basix_qtilde.problems.variational.reading import Reading, Refusal, nodal_kind, summary
from basix_qtilde.problems.variational.user_forms import Block
from basix_qtilde.spaces.nodal import BlockedSpace, JoinedSpaces, NodalSpace


class Route(NamedTuple):
    """How one block is applied.

    Attributes:
        kinds: The terms that the kernels take.
        is_assembled: Whether DOLFINx assembles any term.
        is_read: Whether the result rests on our reading of the form, and so needs a check.
    """

    kinds: Sequence[str] = ()
    is_assembled: bool = True
    is_read: bool = False
    refusal: Refusal | None = None


def _unsampled(error: Exception) -> Refusal:
    return Refusal(
        f"the kernels could not take it ({summary(error)})",
        "Interpolate its coefficient into a Function, and tag its cells with MeshTags",
    )


def _has_usual_dofs(V: fem.FunctionSpace, domain: Domain) -> bool:
    """Whether a space has its element's own DOFs on each entity, and shares no others."""
    if V.mesh is not domain.mesh or V.ufl_element().is_real:
        return False
    counts = [len(V.dofmap.dof_layout.entity_dofs(dim, 0)) for dim in range(domain.n + 1)]
    sizes = (n * V.mesh.topology.index_map(dim).size_global for dim, n in enumerate(counts) if n)
    return sum(sizes) == V.dofmap.index_map.size_global


class Builder:
    """Builds the system once. Collective.

    Args:
        fixed: For each field, a local mask of the DOFs that conditions fix.
        domain: The mesh on which the kernels run, or None if they cannot.
        refused: The blocks that must take the plain route.

    Attributes:
        routes: Of each block that is not zero.
    """

    def __init__(
        self,
        plain: PlainRoute,
        reading: Reading,
        fixed: Sequence[np.ndarray],
        *,
        domain: Domain | None,
        refused: dict[Block, Refusal],
    ) -> None:
        self._plain, self._a, self._reading, self._fixed = plain, plain.a, reading, fixed
        self._domain, self._refused, unknowns = domain, dict(refused), plain.a.unknowns
        self.routes: dict[Block, Route] = {}
        self._sides: dict[int, Side] = {}
        groups, fields = reading.groups, range(len(unknowns.spaces))
        bases: list[Basis] = [self._mass(group) for group in groups]
        homes = {f: (i, place) for i, group in enumerate(groups) for place, f in enumerate(group)}
        others = [field for field in fields if field not in homes]
        self._sides |= {field: self._side(field) for field in others}
        blocks = itertools.product(fields, fields)
        splits = {b: self._split(b) for b in blocks if self._has(b) and b not in self.routes}
        for field in others:
            homes[field] = (len(bases), 0)
            is_used = any(field in block and split.couplings for block, split in splits.items())
            bases.append(self._basis(field, is_used))
        links = []
        for block, split in splits.items():
            (row, i), (column, j) = (homes[field] for field in block)
            inward = [getattr(bases[each], "inward", None) for each in (row, column)]
            links += [Link(row, column, each, *inward) for each in split.couplings]
            if rest := self._rest(block, split):
                coupling = AssembledCoupling(rest, (bases[row], i), (bases[column], j))
                links.append(Link(row, column, coupling))
        places = [homes[field] for field in fields]
        seen = [self._sides[field].aspects for field in fields]
        self.system = BlockSystem(
            unknowns, fixed, bases=bases, homes=places, links=links, aspects=seen, domain=domain
        )

    def _has(self, block: Block) -> bool:
        return block in self._refused or block in self._reading.integrands

    def _mass(self, group: list[int]) -> Mass:
        spaces, domain = [self._a.unknowns.spaces[i] for i in group], self._domain
        name = f"Block {(group[0],) * 2}" if len(group) == 1 else f"The block of the fields {group}"
        pairs = {(i, j): (group[i], group[j]) for i, j in np.ndindex(len(group), len(group))}
        blocks = {places: block for places, block in pairs.items() if self._has(block)}
        fixed, nodal = [self._fixed[field] for field in group], []
        if domain and all(_has_usual_dofs(V, domain) and len(V.value_shape) < 2 for V in spaces):
            nodal = [(BlockedSpace if V.dofmap.bs > 1 else NodalSpace)(domain, V) for V in spaces]
            for space in nodal:
                flat.require_signs(domain, space.proxy)
        form = self._lumped_form(nodal, blocks, name, nodal_kind(spaces[0]).r)
        mass: Mass
        if isinstance(form, Refusal):
            mass, route = self._plain.mass(group, fixed, blocks, name), Route(refusal=form)
        else:
            mass, route = NodeBasis(form, fixed), Route(["node blocks"], False, True)
        self.routes |= dict.fromkeys(blocks.values(), route)
        for place, field in enumerate(group):
            self._sides[field] = Side()
            if nodal:
                holder = mass if isinstance(mass, NodeBasis) else JoinedSpaces(nodal).layout
                own = NodalField(nodal, place, holder)
                self._sides[field] = Side(own, aspects.of_nodal(field, own) * self._has_tables)
        return mass

    def _lumped_form(
        self, spaces: Sequence[NodalSpace], blocks: dict[Block, Block], name: str, r: int
    ) -> LumpedForm | Refusal:
        for block in blocks.values():
            if block in self._refused:
                return self._refused[block]
        if not spaces:
            return Refusal("its space is not one of forms or vectors", "Give each row a field")
        own = {places: self._reading.integrands[block] for places, block in blocks.items()}
        if why_not_lumped([*itertools.chain(*own.values())], r):
            return Refusal("its quadrature rule is not a known one", "Use lumped_dx(V)")
        try:
            return LumpedForm(spaces, own, name)
        except Exception as error:
            return _unsampled(error)

    @property
    def _has_tables(self) -> bool:
        return bool(self._domain and self._domain.mesh.geometry.dim == self._domain.n)

    def _side(self, field: int) -> Side:
        """The `Side` of a field that is not eliminated."""
        unknowns, domain = self._a.unknowns, self._domain
        V = unknowns.spaces[field]
        if not (domain and self._has_tables and V.mesh is domain.mesh):
            return Side()
        if not (V.ufl_element().is_real or _has_usual_dofs(V, domain)):
            return Side()
        if not V.ufl_element().is_real and (
            basis := SubGridBasis.of(domain, V, self._fixed[field])
        ):
            return Side(basis, aspects.of_trimmed(field, basis))
        return Side(None, aspects.of_plain(field, V, domain, unknowns.halos[field]))

    def _basis(self, field: int, is_on_kernels: bool) -> Basis:
        form, halo = self._sides[field].form, self._a.unknowns.halos[field]
        if not (is_on_kernels and isinstance(form, SubGridBasis)):
            return PlainBasis([halo], [self._fixed[field]])
        return form if form.has_all_conditions else ConvertedBasis(form, halo, self._fixed[field])

    def _split(self, block: Block) -> Split:
        if block in self._refused:
            return Split([], [], self._refused[block])
        sides = self._sides[block[0]], self._sides[block[1]]
        assert self._domain is not None
        try:
            return split_block(self._domain, block, sides, self._reading.integrands[block])
        except Exception as error:
            return Split([], self._reading.integrands[block], _unsampled(error))

    def _rest(self, block: Block, split: Split) -> AssembledBlock | None:
        """What DOLFINx assembles: the user's own form, unless that holds more than is needed."""
        is_alone = len(self._a.blocks_of(self._a.vectors_of(block))) == 1
        if not split.couplings and (is_alone or not split.rest):
            self.routes[block] = Route(refusal=split.refusal)
            return self._plain.block(block)
        kinds = list(dict.fromkeys(each.kind for each in split.couplings))
        self.routes[block] = Route(kinds, bool(split.rest), True, split.refusal)
        if not split.rest:
            return None
        test, trial = (self._a.unknowns.spaces[field] for field in block)
        forms = [x.form(ufl.TestFunction(test), ufl.TrialFunction(trial)) for x in split.rest]
        return AssembledBlock(Assembly(self._a.compiler(sum(forms[1:], forms[0]))), block)
