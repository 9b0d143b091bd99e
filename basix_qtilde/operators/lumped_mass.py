"""The lumped mass matrix and its exact inverse, as users see them."""

import functools
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.common import Timer
from dolfinx.mesh import MeshTags
from petsc4py import PETSc

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.integrands import split_form
from basix_qtilde.coefficients.products import InnerProduct
from basix_qtilde.coefficients.values import Value, coefficient_shapes
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.operators.inverse_mass import InverseMass
from basix_qtilde.operators.lumped_forms import LumpedForm, why_not_lumped
from basix_qtilde.operators.lumped_terms import volume_term
from basix_qtilde.operators.node_blocks import NodeBlocks
from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import together
from basix_qtilde.parallel.delivery import Delivery
from basix_qtilde.parallel.lifetimes import free_dropped
from basix_qtilde.spaces.nodal import NodalSpace

Vector: TypeAlias = PETSc.Vec | la.Vector | fem.Function | np.ndarray


def _entries(b: Vector) -> np.ndarray:
    if isinstance(b, fem.Function):
        return b.x.array
    if isinstance(b, PETSc.Vec):
        return b.array_r
    return np.asarray(b.array if isinstance(b, la.Vector) else b)


class LumpedMass:
    """The matrix of ``inner(coefficient * u, v) * lumped_dx(V)``, stored as its node blocks.

    Args:
        V: A space of nodal Q̃_r Λ^k elements.
        coefficient: A positive scalar, diagonal or symmetric tensor; 1 by default. It is read
            once, here, and from each cell's own side of a jump.
        cell_tags: For a coefficient given as a dict by cell tag.

    Raises:
        ValueError: V has no nodal Q̃ element, or the coefficient is not positive definite.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        coefficient: Value | None = None,
        *,
        cell_tags: MeshTags | None = None,
    ) -> None:
        with Timer("qtilde: lumped mass"):
            domain = Domain(V.mesh)
            space = NodalSpace(domain, V)
            value = 1.0 if coefficient is None else coefficient
            field = Field(
                domain, value, "coefficient", coefficient_shapes(space.m), cell_tags=cell_tags
            )
            term = volume_term(space, InnerProduct(space.proxy, field))
            self._keep(NodeBlocks(space, [[term]], try_diagonal=space.m == 1))

    @classmethod
    def from_form(cls, m: ufl.Form) -> "LumpedMass":
        """The node blocks of a bilinear form on one space, under `lumped_dx` with no derivative.

        Its coefficients are read now. They may have any symmetry, and differ by subdomain. Boundary
        terms must be under ``ufl.ds(metadata=lumped_dx(V).metadata())``.

        Args:
            m: The bilinear form, in UFL.

        Returns:
            Its matrix, stored as node blocks.

        Raises:
            ValueError: The form couples DOFs at different nodes, or a block is singular.
        """
        spaces = (
            [each.ufl_function_space() for each in m.arguments()] if isinstance(m, ufl.Form) else []
        )
        if len(spaces) != 2 or spaces[0] != spaces[1]:
            raise ValueError("m must be a UFL form with a test and a trial function in one space.")
        with Timer("qtilde: lumped mass"):
            space = NodalSpace(Domain(spaces[0].mesh), spaces[0])
            integrands = split_form(m, lambda _, component: (0, component)).get((0, 0), [])
            if fault := why_not_lumped(integrands, space.r):
                raise ValueError(f"The form {fault}.")
            mass = cls.__new__(cls)
            mass._keep(
                LumpedForm([space], {(0, 0): integrands}, "The form").assemble(
                    try_diagonal=space.m == 1
                ),
                doubtful=True,
            )
        return mass

    def _keep(self, blocks: NodeBlocks, doubtful: bool = False) -> None:
        self._blocks, fixed = blocks, np.zeros(blocks.halo.owned, bool)
        values = blocks.matrices[0]
        original = values if doubtful else None
        self._inverse = InverseMass(blocks, values.copy(), fixed, "The mass", original).values

    def matrix(self) -> PETSc.Mat:
        """A new assembled matrix M, in V's numbering.

        Returns:
            A PETSc matrix of shape (DOFs, DOFs), distributed like V.
        """
        return self._to_petsc(self._blocks.matrices[0])

    def inverse(self) -> PETSc.Mat:
        """A new assembled matrix M⁻¹, with the sparsity of M.

        Returns:
            A PETSc matrix of shape (DOFs, DOFs), distributed like V.
        """
        return self._to_petsc(self._inverse)

    def solve(self, b: Vector) -> Vector:
        """M⁻¹ b, as a new object of b's kind.

        Only the owned entries of b are read, so add its ghosts to their owners after assembly.

        Args:
            b: A PETSc or DOLFINx vector, a Function, or an array of the owned or the local entries.

        Returns:
            The solution x of M x = b.

        Raises:
            ValueError: b has the wrong length, or an entry that is not finite and real.
        """
        blocks, halo = self._blocks, self._blocks.space.layout.halo
        blocks.space.domain.resume()
        with together(halo.comm):
            values = _entries(b)
            if np.shape(values) not in ((halo.owned,), (halo.size,)):
                raise ValueError(
                    f"b has the shape {np.shape(values)} on a rank that owns {halo.owned} DOFs."
                )
            if np.iscomplexobj(values) or not np.isfinite(values[: halo.owned]).all():
                raise ValueError("b has NaN, infinite or complex entries.")
        x = blocks.vector(halo.extend(np.asarray(values[: halo.owned], float)))
        blocks.pattern.multiply(self._inverse, x)
        solution = fem.Function(blocks.space.V, dtype=np.float64)
        blocks.store(blocks.halo.forward(x), solution.x.array)
        if isinstance(b, PETSc.Vec):
            free_dropped(b.comm.tompi4py())  # earlier results, which lie on b's own communicator
            result = b.duplicate()
            with result.localForm() as local:
                target = local if local.handle else result
                target.array[:] = solution.x.array[: target.getLocalSize()]
            return result
        if isinstance(b, fem.Function | la.Vector):
            return solution if isinstance(b, fem.Function) else solution.x
        return solution.x.array[: len(values)]

    @functools.cached_property
    def _numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """V's global index of each row of the blocks, and the used rows in that order."""
        blocks, halo = self._blocks, self._blocks.space.layout.halo
        numbers = np.rint(blocks.vector(halo.global_indices().astype(float))).astype(np.int64)
        rows = blocks.pattern.used()
        return numbers, rows[np.argsort(numbers[rows])]

    def _to_petsc(self, values: np.ndarray) -> PETSc.Mat:
        self._blocks.space.domain.resume()
        pattern, halo = self._blocks.pattern, self._blocks.space.layout.halo
        (numbers, rows), width = self._numbers, halo.index_map.size_global
        ours = (halo.start <= numbers[rows]) & (numbers[rows] < halo.start + halo.owned)
        local = pattern.rows(values, rows[ours], numbers, width)
        local = sparse.placed(local, numbers[rows[ours]] - halo.start, halo.owned)
        if halo.comm.size > 1:  # a node's DOFs can have other owners than the node
            away = pattern.rows(values, rows[~ours], numbers, width).tocoo()
            targets = numbers[rows[~ours]][away.row]
            ranks = np.append(np.full(halo.owned, halo.comm.rank), halo.index_map.owners)
            owners = np.rint(self._blocks.vector(ranks.astype(float))).astype(int)
            delivery = Delivery(halo.comm, owners[rows[~ours]][away.row])
            data, row, column = map(delivery.send, (away.data, targets, away.col))
            kept = local.tocoo()  # a sum of matrices would drop the zeros within a block
            parts = [(kept.data, kept.row, kept.col), (data, row - halo.start, column)]
            local = sparse.from_triplets(parts, local.shape)
        return sparse.owned_rows(local, halo.owned, halo.comm)
