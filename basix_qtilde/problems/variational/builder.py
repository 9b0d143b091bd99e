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
from basix_qtilde.problems.variational.bases import Basis, NodalField, NodeBasis, SubGridBasis
from basix_qtilde.problems.variational.block_system import BlockSystem, Link, Mass
from basix_qtilde.problems.variational.couplings import AssembledCoupling, Coupling
from basix_qtilde.problems.variational.kernel_terms import Side, Split, split_block
from basix_qtilde.problems.variational.plain import AssembledBlock, Assembly, PlainBasis, PlainRoute
from basix_qtilde.problems.variational.reading import Reading, Refusal, nodal_kind, summary
from basix_qtilde.problems.variational.user_forms import Block
from basix_qtilde.spaces.nodal import JoinedSpaces, NodalSpace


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
    """Whether it has its element's own DOFs on each entity of this mesh, and shares no others."""
    if V.mesh is not domain.mesh or V.dofmap.bs > 1 or V.ufl_element().is_real:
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
        self._sides |= {field: self._trimmed(field) for field in others}
        blocks = itertools.product(fields, fields)
        splits = {b: self._split(b) for b in blocks if self._has(b) and b not in self.routes}
        for field in others:
            side, homes[field] = self._sides[field], (len(bases), 0)
            is_used = any(field in block and split.couplings for block, split in splits.items())
            own = PlainBasis([unknowns.halos[field]], [fixed[field]])
            bases.append(side if is_used and isinstance(side, SubGridBasis) else own)
        links = []
        for block, split in splits.items():
            (row, i), (column, j) = (homes[field] for field in block)
            couplings: list[Coupling] = [*split.couplings]
            if rest := self._rest(block, split):
                couplings.append(AssembledCoupling(rest, (bases[row], i), (bases[column], j)))
            links += [Link(block, row, column, each) for each in couplings]
        places = [homes[field] for field in fields]
        self.system = BlockSystem(unknowns, fixed, bases=bases, homes=places, links=links)

    def _has(self, block: Block) -> bool:
        return block in self._refused or block in self._reading.integrands

    def _mass(self, group: list[int]) -> Mass:
        spaces, domain = [self._a.unknowns.spaces[i] for i in group], self._domain
        name = f"Block {(group[0],) * 2}" if len(group) == 1 else f"The block of the fields {group}"
        pairs = {(i, j): (group[i], group[j]) for i, j in np.ndindex(len(group), len(group))}
        blocks = {places: block for places, block in pairs.items() if self._has(block)}
        fixed, nodal = [self._fixed[field] for field in group], []
        if domain and all(_has_usual_dofs(V, domain) for V in spaces):
            nodal = [NodalSpace(domain, V) for V in spaces]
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
            self._sides[field] = None
            if nodal:
                holder = mass if isinstance(mass, NodeBasis) else JoinedSpaces(nodal).layout
                self._sides[field] = NodalField(nodal, place, holder)
        return mass

    def _lumped_form(
        self, spaces: Sequence[NodalSpace], blocks: dict[Block, Block], name: str, r: int
    ) -> LumpedForm | Refusal:
        for block in blocks.values():
            if block in self._refused:
                return self._refused[block]
        if not spaces:
            return Refusal("its space is not one of single forms", "Give each component a field")
        own = {places: self._reading.integrands[block] for places, block in blocks.items()}
        if why_not_lumped([*itertools.chain(*own.values())], r):
            return Refusal("its quadrature rule is not a known one", "Use lumped_dx(V)")
        try:
            return LumpedForm(spaces, own, name)
        except Exception as error:
            return _unsampled(error)

    def _trimmed(self, field: int) -> Side:
        V, domain = self._a.unknowns.spaces[field], self._domain
        if not (domain and _has_usual_dofs(V, domain)):
            return None
        basis = SubGridBasis.of(domain, V, self._fixed[field])
        if basis and not basis.has_all_conditions:
            reason = f"a condition fixes DOFs of field {field} other than whole boundary facets"
            return Refusal(reason, "Impose it by a term of the form")
        return basis

    def _split(self, block: Block) -> Split:
        if block in self._refused:
            return Split([], [], self._refused[block])
        sides = self._sides[block[0]], self._sides[block[1]]
        try:
            return split_block(block, sides, self._reading.integrands[block])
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
