"""The vectors in which a user's fields are solved for, and the way to and from DOLFINx's own.

Each class serves one or more fields, by their places among its own. Vectors hold owned entries,
but for those of DOLFINx that hold values, which are local.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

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
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.operators.inverse_mass import InverseMass
from basix_qtilde.operators.lumped_forms import LumpedForm
from basix_qtilde.operators.node_blocks import NodeBlocks
from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import anywhere
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.spaces.nodal import JoinedSpaces
from basix_qtilde.spaces.public import PublicSpace
from basix_qtilde.spaces.trimmed import TrimmedSpace


def halo_of(V: fem.FunctionSpace) -> Halo:
    """That of a Function's array, with any blocks unrolled."""
    index_map, width = V.dofmap.index_map, V.dofmap.index_map_bs
    halo = Halo(V.mesh.comm, index_map)
    return halo if width == 1 else halo.widened(width)


def fixed_facets(domain: Domain, V: fem.FunctionSpace, fixed: np.ndarray) -> Facets:
    """The boundary facets all of whose DOFs are fixed."""
    facets = np.zeros_like(domain.exterior)
    for side in range(2 * domain.n):
        cells = np.flatnonzero(domain.exterior[:, side])
        if closure := V.dofmap.dof_layout.entity_closure_dofs(domain.n - 1, side):
            facets[cells, side] = fixed[V.dofmap.list[cells][:, closure]].all(axis=1)
    return facets


class PlainBasis:
    """DOLFINx's own, for a field whose blocks are all assembled."""

    def __init__(self, V: fem.FunctionSpace, fixed: np.ndarray) -> None:
        self.halo = halo_of(V)
        self.fixed = fixed[: self.halo.owned]

    def to_public(self, x: np.ndarray, _: int) -> np.ndarray:
        return self.halo.extend(x)

    def from_public(self, values: np.ndarray, _: int) -> np.ndarray:
        return values[: self.halo.owned].copy()

    def load_from_public(self, load: np.ndarray, _: int) -> np.ndarray:
        return load.copy()

    load_to_public = to_public

    def matrix(self, _: int) -> PETSc.Mat:
        """That of `to_public`."""
        return sparse.diagonal_matrix(np.ones(self.halo.owned), self.halo)


class SubGridBasis:
    """That of the kernels, for a field in Q_r^- Λ^k whose conditions hold on whole facets."""

    def __init__(self, space: TrimmedSpace, V: fem.FunctionSpace, essential: Facets) -> None:
        self.space, self.halo, self.essential = space, space.halo, essential
        self._public = PublicSpace(space, V)
        self.fixed = trace_mask(space.domain, space.layout, space.k, space.r, False, essential)[
            : self.halo.owned
        ]

    @classmethod
    def of(cls, domain: Domain, V: fem.FunctionSpace, fixed: np.ndarray) -> "SubGridBasis | None":
        """None if the field is not of that kind."""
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
        basis = cls(TrimmedSpace(domain, kind.k, kind.r, proxy), V, fixed_facets(domain, V, fixed))
        surplus = int(fixed[: V.dofmap.index_map.size_local].sum() - basis.fixed.sum())
        return None if domain.comm.allreduce(surplus) else basis

    def to_public(self, x: np.ndarray, _: int) -> np.ndarray:
        values = self._public.basis.layout.zeros()
        self._public.store(self.halo.extend(x), values)
        return values

    def from_public(self, values: np.ndarray, _: int) -> np.ndarray:
        return self._public.vector(values)[: self.halo.owned]

    def load_from_public(self, load: np.ndarray, _: int) -> np.ndarray:
        return self._public.load(load)

    def load_to_public(self, load: np.ndarray, _: int) -> np.ndarray:
        return self._public.public_load(load)

    def matrix(self, _: int) -> PETSc.Mat:
        return self._public.assemble(self.space.layout)


class NodeBasis:
    """That of the node blocks, for lumped fields, with their mass and its inverse.

    Attributes:
        sign: -1 if the user's mass is negative. The blocks are those of the mass times this.
    """

    def __init__(self, form: LumpedForm, fixed: Sequence[np.ndarray]) -> None:
        self.form, self._public_fixed = form, fixed
        self._places: Sequence[Any] = (
            form.space.places if isinstance(form.space, JoinedSpaces) else [slice(None)]
        )
        self._blocks: NodeBlocks | None = None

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
                masks = (
                    self.from_public(mask * 1.0, i) for i, mask in enumerate(self._public_fixed)
                )
                self.fixed = functools.reduce(np.add, masks) > 0.5
            self.sign = (
                1.0 if anywhere(self.halo.comm, self.blocks.pattern.diagonal(values) > 0) else -1.0
            )
            values *= self.sign
            self.inverse = InverseMass(
                self.blocks, values.copy(), self.fixed, self.form.name, doubtful=True
            )
        self.form.watch.note()
        return True

    def multiply(self, x: np.ndarray, inverse: bool = False) -> np.ndarray:
        """The user's mass times x, or its inverse on the free DOFs."""
        product = self.sign * x
        self.blocks.pattern.multiply(
            self.inverse.values if inverse else self.blocks.matrices[0], product
        )
        return product

    def dofs(self, place: int) -> SignedIndices:
        """Each cell's DOFs of one field."""
        ends = self.form.space.points * np.cumsum([0, *(space.m for space in self.form.spaces)])
        return self.blocks.layout.dofs[:, ends[place] : ends[place + 1]]

    def to_public(self, x: np.ndarray, place: int) -> np.ndarray:
        values = self.form.space.layout.zeros()
        self.blocks.store(self.halo.extend(x), values)
        return values[self._places[place]]

    def from_public(self, values: np.ndarray, place: int) -> np.ndarray:
        joined = self.form.space.layout.zeros()
        joined[self._places[place]] = values
        return self.blocks.vector(joined)[: self.halo.owned]

    def load_from_public(self, load: np.ndarray, place: int) -> np.ndarray:
        return self.from_public(self.form.spaces[place].layout.halo.extend(load), place)

    load_to_public = to_public

    def matrix(self, place: int) -> PETSc.Mat:
        rows = self.form.spaces[place].layout
        identity = sp.eye_array(rows.dofs.shape[1], format="csr")
        return assembly.conforming(rows, Layout(self.halo, self.dofs(place)), identity)


Basis: TypeAlias = PlainBasis | SubGridBasis | NodeBasis
