"""The vectors in which the kernels hold a user's fields, and the way to and from DOLFINx's own.

Each class serves one or more fields, by their places among its own. Vectors hold owned entries,
but for those of DOLFINx that hold values, which are local.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.common import Timer
from petsc4py import PETSc

from basix_qtilde.domain import assembly
from basix_qtilde.domain.boundary import Facets, trace_mask
from basix_qtilde.domain.layout import Layout
from basix_qtilde.domain.maps import proxy_of
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.elements import check_degree, identify
from basix_qtilde.kernels import indices
from basix_qtilde.operators.inverse_mass import InverseMass
from basix_qtilde.operators.lumped_forms import LumpedForm
from basix_qtilde.operators.node_blocks import NodeBlocks
from basix_qtilde.parallel.collective import anywhere
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.problems.variational.plain import PlainBasis
from basix_qtilde.spaces.nodal import JoinedSpaces, NodalSpace
from basix_qtilde.spaces.public import PublicSpace
from basix_qtilde.spaces.trimmed import TrimmedSpace


def fixed_facets(domain: Domain, V: fem.FunctionSpace, fixed: np.ndarray) -> Facets:
    """The boundary facets all of whose DOFs are fixed."""
    facets = np.zeros_like(domain.exterior)
    for side in range(2 * domain.n):
        cells = np.flatnonzero(domain.exterior[:, side])
        if closure := V.dofmap.dof_layout.entity_closure_dofs(domain.n - 1, side):
            facets[cells, side] = fixed[V.dofmap.list[cells][:, closure]].all(axis=1)
    return facets


class SubGridBasis:
    """The kernels' basis for a field in Q_r^- Λ^k.

    Attributes:
        has_all_conditions: Whether the field's fixed DOFs are those of whole boundary facets. Only
            then can the field's vector be in this basis.
    """

    def __init__(self, space: TrimmedSpace, V: fem.FunctionSpace, fixed: np.ndarray) -> None:
        self.space, self.halo, domain = space, space.halo, space.domain
        self.size, self.parts = self.halo.owned, [slice(None)]
        self.public, self.essential = PublicSpace(space, V), fixed_facets(domain, V, fixed)
        mask = trace_mask(
            domain, space.layout, space.k, space.r, nodal=False, facets=self.essential
        )
        self.fixed = mask[: self.size]
        surplus = int(fixed[: V.dofmap.index_map.size_local].sum() - self.fixed.sum())
        self.has_all_conditions = not domain.comm.allreduce(surplus)

    @classmethod
    def of(cls, domain: Domain, V: fem.FunctionSpace, fixed: np.ndarray) -> "SubGridBasis | None":
        """The basis for a space, or None if the space is not Q_r^- Λ^k."""
        try:
            kind = identify(V)
            check_degree(kind.n, kind.k, kind.r)
        except ValueError:
            return None
        if kind.family != "trimmed" or V.mesh.geometry.dim != domain.n:
            return None
        for T in itertools.chain(*V.ufl_element().basix_element.entity_transformations().values()):
            if not np.allclose(T @ T.T, np.eye(len(T))):
                return None
        proxy = "pressure" if kind.k == kind.n else proxy_of(kind.n, kind.k, kind.proxy)
        return cls(TrimmedSpace(domain, kind.k, kind.r, proxy), V, fixed)

    def to_public(self, x: np.ndarray, _: int) -> np.ndarray:
        values = self.public.basis.layout.zeros()
        self.public.store(self.halo.extend(x), values)
        return values

    def from_public(self, values: np.ndarray, _: int) -> np.ndarray:
        return self.public.vector(values)[: self.halo.owned]

    def load_from_public(self, load: np.ndarray, _: int) -> np.ndarray:
        return self.public.load(load)

    def load_to_public(self, load: np.ndarray, _: int) -> np.ndarray:
        return self.public.public_load(load)

    def matrix(self, _: int) -> PETSc.Mat:
        return self.public.assemble(self.space.layout)


class ConvertedBasis(PlainBasis):
    """DOLFINx's own, for a field whose conditions do not fit the `SubGridBasis` of its kernels.

    Attributes:
        inward, outward: The matrices that take values into that basis, and out of it.
    """

    def __init__(self, sub_grid: SubGridBasis, halo: Halo, fixed: np.ndarray) -> None:
        super().__init__([halo], [fixed])
        self.sub_grid, (self.outward, self.inward) = sub_grid, sub_grid.public.change_of_basis()


class NodeBasis:
    """The node blocks' basis for lumped fields, with their mass and its inverse.

    Attributes:
        sign: -1 if the user's mass is negative. The blocks are those of the mass times this.
    """

    def __init__(self, form: LumpedForm, fixed: Sequence[np.ndarray]) -> None:
        self.form, self._public_fixed = form, fixed
        self._blocks: NodeBlocks | None = None
        self.parts: Sequence[Any]

    @property
    def blocks(self) -> NodeBlocks:
        assert self._blocks is not None
        return self._blocks

    def refresh(self) -> bool:
        """Assemble and invert the mass if its coefficients have changed, and tell whether so."""
        if not self.form.watch.changed():
            return False
        with Timer("qtilde: lumped mass"):
            earlier, self._blocks = self._blocks, self.form.assemble(self._blocks)
            self.halo, values = self.blocks.halo, self.blocks.matrices[0]
            if earlier is None or earlier.layout is not self.blocks.layout:
                self._find_entries()
            self.sign = (
                1.0 if anywhere(self.halo.comm, self.blocks.pattern.diagonal(values) > 0) else -1.0
            )
            if self.sign < 0:
                np.negative(values, out=values)
            self.inverse = InverseMass(
                self.blocks, values.copy(), self._conditions, self.form.name, values
            )
        self.form.watch.note()
        return True

    def _find_entries(self) -> None:
        """Find each field's entries, and the fixed ones, which include the blocks' padding."""
        masks, space = list(enumerate(self._public_fixed)), self.form.space
        places: Sequence[Any] = space.places if isinstance(space, JoinedSpaces) else [slice(None)]
        self._positions = [self.blocks.positions()[each] for each in places]
        self.size, self.parts = self.halo.owned, [slice(None)]
        self._conditions = np.zeros(self.size, bool)
        for place, mask in masks:
            if anywhere(self.halo.comm, mask):
                self._conditions |= self.from_public(mask * 1.0, place) > 0.5
        if len(masks) > 1:
            self.parts = [self.from_public(np.ones(len(mask)), i) > 0.5 for i, mask in masks]
        self.fixed = np.ones(self.size, bool)
        self.fixed[self.blocks.pattern.used()] = False
        self.fixed |= self._conditions

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """The user's mass times x."""
        self.blocks.pattern.multiply(self.blocks.matrices[0], product := self.sign * x)
        return product

    def solve(self, x: np.ndarray) -> np.ndarray:
        """Solve with the mass on the free DOFs. This overwrites x."""
        self.blocks.pattern.multiply(self.inverse.values, x)
        return x if self.sign > 0 else np.negative(x, out=x)

    def mass_matrix(self, inverse: bool = False) -> PETSc.Mat:
        """A new matrix of `multiply`, or of `solve`."""
        values = self.inverse.values if inverse else self.blocks.matrices[0]
        return self.blocks.to_petsc(self.sign * values)

    def eliminated(self, left: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
        """leftᵀ M⁻¹ right, less the entries that are zero but for rounding."""
        product = self.blocks.sandwich(left, self.inverse.values, right)
        product.scale(self.sign)
        return product

    def to_public(self, x: np.ndarray, place: int) -> np.ndarray:
        layout = self.form.spaces[place].layout
        indices.permute(self.halo.extend(x), self._positions[place], values := layout.zeros())
        return layout.synchronise(values)

    def from_public(self, values: np.ndarray, place: int) -> np.ndarray:
        indices.permute(values, self._positions[place], x := np.zeros(self.halo.size), True)
        return self.blocks.layout.synchronise(x)[: self.halo.owned]

    def load_from_public(self, load: np.ndarray, place: int) -> np.ndarray:
        return self.from_public(self.form.spaces[place].layout.halo.extend(load), place)

    load_to_public = to_public

    def matrix(self, place: int) -> PETSc.Mat:
        rows = self.form.spaces[place].layout
        identity = sp.eye_array(rows.dofs.shape[1], format="csr")
        return assembly.conforming(
            rows, NodalField(self.form.spaces, place, self).layout(), identity
        )


class NodalField(NamedTuple):
    """One lumped field among those that share a vector.

    Attributes:
        holder: Their basis, or the layout of their vector if that is in DOLFINx's order.
    """

    spaces: Sequence[NodalSpace]
    place: int
    holder: NodeBasis | Layout

    @property
    def space(self) -> NodalSpace:
        return self.spaces[self.place]

    @property
    def shared(self) -> Layout:
        """The layout of all of them. Node blocks may replace theirs when they are refreshed."""
        return self.holder if isinstance(self.holder, Layout) else self.holder.blocks.layout

    def layout(self) -> Layout:
        """Where each cell's DOFs of this field lie in the shared vector."""
        first = self.space.points * sum(space.m for space in self.spaces[: self.place])
        own = slice(first, first + self.space.points * self.space.m)
        return Layout(self.shared.halo, self.shared.dofs[:, own])


Basis: TypeAlias = PlainBasis | SubGridBasis | NodeBasis
