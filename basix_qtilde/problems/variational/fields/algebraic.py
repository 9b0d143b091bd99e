"""A field whose own block is left to algebraic multigrid, directly or below a level of its own."""

import copy
import functools
import operator as op
from typing import cast

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from basix_qtilde.domain import assembly
from basix_qtilde.domain.layout import Layout
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.parallel.collective import norms, total
from basix_qtilde.parallel.sparse import ArrayMatrix, diagonal_matrix
from basix_qtilde.problems.variational.fields.block import FieldBlock
from basix_qtilde.problems.variational.plain import PlainBasis
from basix_qtilde.problems.variational.schur_complement import (
    AssembledBlocks,
    SchurComplement,
    added,
    scale,
)
from basix_qtilde.problems.variational.tables import TableCoupling
from basix_qtilde.solvers import direct
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners import algebraic
from basix_qtilde.solvers.shell import Operator

_LARGEST_FACTORED = 2000  # unknowns


def regular(matrix: PETSc.Mat, width: int = 1) -> PETSc.Mat:
    """Fill a matrix's empty rows, and tie one DOF of each copy whose constant is free."""
    comm, diagonal = matrix.comm.tompi4py(), matrix.getDiagonal()
    entries, times = diagonal.array, ArrayMatrix(matrix).times
    for each in range(width):
        one = 1.0 * (np.arange(len(entries)) % width == each)
        sizes, (sums, whole) = np.abs(entries * one), norms(comm, times(one), entries * one)
        best = comm.allreduce((sizes.max(initial=0), comm.rank), max)
        if sums < 1e-10 * whole and best[1] == comm.rank:
            entries[sizes.argmax()] *= 2
    entries[entries == 0] = 1
    matrix.setDiagonal(diagonal)
    return matrix


def _attach_rigid_motions(matrix: PETSc.Mat, points: np.ndarray) -> None:
    """Give GAMG the rigid motions of a vector field with DOFs at ``points``; (DOFs, n)."""
    comm, n = matrix.comm.tompi4py(), points.shape[1]
    centre = total(comm, points.sum(axis=0)) / comm.allreduce(len(points))
    vector = PETSc.Vec().createWithArray((points - centre).ravel(), bsize=n, comm=comm)
    matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(vector))


def _multigrid(
    pc: PETSc.PC, matrix: PETSc.Mat, options: Options, prefix: str, is_continuous: bool
) -> None:
    if matrix.size[0] <= _LARGEST_FACTORED and not options.chosen(f"{prefix}pc_"):
        direct.factor_on_each_rank(options, prefix, matrix.size[0], symmetric=False)
    elif is_continuous and matrix.getNearNullSpace():
        options.default(prefix, pc_type="gamg", pc_use_amat=False, pc_gamg_coarse_eq_limit=500)
    else:
        algebraic.configure(pc, options, matrix, algebraic.SYSTEMS, prefix)


def mass_diagonal(schur: SchurComplement, number: int) -> np.ndarray | float:
    """The diagonal of a block's terms without derivatives, as far as the kernels have them."""
    system, parts = schur.system, []
    for link in system.links:
        term = link.coupling
        if link.row == link.column == number and isinstance(term, TableCoupling):
            if not (term.test.is_derivative or term.trial.is_derivative):
                parts.append(link.matrix().getDiagonal().array)
        elif link.row == link.column == number and term.kind == "mass":
            parts.append(link.matrix().getDiagonal().array)
    return np.abs(sum(parts)) * ~system.bases[number].fixed if parts else 0.0


class AlgebraicBlock(FieldBlock):
    """Assembled. The copies of a blocked element coarsen apart, or with the rigid motions."""

    name = "algebraic multigrid"

    def __init__(self, schur: SchurComplement, field: int, matrix: PETSc.Mat | None) -> None:
        super().__init__(schur, field)
        zeros = diagonal_matrix(np.zeros(len(self.fixed)), self.comm)
        self._matrix = added([matrix, zeros]) or zeros
        self._times = ArrayMatrix(self._matrix).times
        self._take_diagonal(self._matrix.getDiagonal().array)
        self.mass = mass_diagonal(schur, self.number)

    def add_matrix(self, matrix: PETSc.Mat) -> None:
        added([self._matrix, matrix])
        self._take_diagonal(self._matrix.getDiagonal().array)

    def add_mass(self, diagonal: np.ndarray) -> None:
        self.add_matrix(diagonal_matrix(self.sign * diagonal, self.comm))

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self._times(x)

    def matrix(self, blocks: AssembledBlocks) -> PETSc.Mat:
        """The block's own assembled matrix, which the caller may change."""
        return self._matrix

    def scaled_matrix(self, blocks: AssembledBlocks, factor: float) -> PETSc.Mat:
        V = self._system.unknowns.spaces[self.field]
        matrix, n = regular(super().scaled_matrix(blocks, factor), V.dofmap.bs), V.mesh.geometry.dim
        matrix.setBlockSize(V.dofmap.bs)
        if V.dofmap.bs == n > 1 and _is_lagrange(V):
            points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :n]
            _attach_rigid_motions(matrix, points)
        return matrix

    operator = scaled_matrix

    def configure(
        self, pc: PETSc.PC, operator: PETSc.Mat, factor: float, options: Options, prefix: str
    ) -> None:
        V = self._system.unknowns.spaces[self.field]
        _multigrid(
            pc, operator, options, prefix, _is_lagrange(V) and not V.ufl_element().discontinuous
        )


def _is_lagrange(V: fem.FunctionSpace) -> bool:
    element = V.ufl_element()
    is_plain = not (element.is_mixed or element.is_real or element.is_quadrature)
    return (
        is_plain
        and element.element_family == basix.ElementFamily.P
        and V.element.interpolation_ident
    )


class LagrangeBlock(FieldBlock):
    """Continuous, above degree one: matrix-free smoothing, over multigrid at degree one."""

    name = "multigrid in the degree"

    @staticmethod
    def applies(schur: SchurComplement, field: int) -> bool:
        system, V = schur.system, schur.system.unknowns.spaces[field]
        number = system.homes[field][0]
        return (
            type(system.bases[number]) is PlainBasis
            and any(isinstance(each, TableCoupling) for each in system.couplings(number, number))
            and not schur.paths(number, number)
            and _is_lagrange(V)
            and not V.ufl_element().discontinuous
            and V.ufl_element().degree > 1
        )

    def __init__(self, schur: SchurComplement, field: int) -> None:
        super().__init__(schur, field)
        own = self._system.couplings(self.number, self.number)
        # Copies, so that a preconditioner which is kept goes on with the same coefficients.
        self._tables = [copy.copy(each) for each in own if isinstance(each, TableCoupling)]
        rest = (each.matrix() for each in own if not isinstance(each, TableCoupling))
        self._rest = added(rest)
        self._products: list[Operator] = [each.apply for each in self._tables]
        diagonals = [each.diagonal() for each in self._tables]
        self.mass = ~self.fixed * np.abs(
            sum(
                diagonal
                for each, diagonal in zip(self._tables, diagonals, strict=True)
                if not (each.test.is_derivative or each.trial.is_derivative)
            )
        )
        if self._rest:
            self._products.append(ArrayMatrix(self._rest).times)
            diagonals.append(self._rest.getDiagonal().array)
        self._take_diagonal(sum(diagonals) * ~self.fixed)

    def apply(self, x: np.ndarray) -> np.ndarray:
        x = x * ~self.fixed
        y = functools.reduce(op.iadd, (each(x) for each in self._products), self._added * x)
        y[self.fixed] = 0
        return y

    def _smoother_degree(self) -> int:
        """The smoother's degree, which grows with a cell's stretch and bulk modulus."""
        spread = 3.0  # that of a usual solid
        for each in self._tables:
            if each.test.is_derivative and each.trial.is_derivative and len(each.metric):
                entries = np.abs(np.einsum("caa->ca", each.metric[..., 0]))
                least = entries.min(axis=1, where=entries > 0, initial=np.inf)
                spread = max(spread, np.quantile(entries.max(axis=1) / least, 0.98))
        degree = self._system.unknowns.spaces[self.field].ufl_element().degree
        return round((degree + 1) * min((self.comm.allreduce(spread, max) / 3) ** 0.3, 4))

    def _coarse_level(self, domain: Domain, factor: float) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The interpolation from degree one, and the matrix there."""
        V, vertices = self._system.unknowns.spaces[self.field], domain.numbering.trimmed(0, 1)
        width, fine = V.dofmap.bs, self._tables[0].test.layout()
        dofs = width * vertices.dofs.indices[:, None] + np.arange(width)[:, None]
        dofs = SignedIndices.of(dofs.reshape(domain.count, width * 2**domain.n))
        coarse = Layout(vertices.halo.widened(width), dofs)
        local = reference.tabulate(0, 1, np.asarray(V.element.basix_element.points))[0]
        interpolation = assembly.conforming(
            fine, coarse, assembly.without_rounding(np.kron(np.eye(width), local))
        )
        free = ArrayMatrix(interpolation).transposed_times(1.0 * self.fixed) == 0
        scale(interpolation, 1, free)
        terms = (
            each.matrix(*(x.restricted(coarse, local) for x in (each.test, each.trial)))
            for each in self._tables
        )
        rest = added([diagonal_matrix(self._added, self.comm), self._rest])
        matrix = cast(PETSc.Mat, added([*terms, cast(PETSc.Mat, rest).ptap(interpolation)]))
        matrix = scale(matrix, factor * free, free)
        matrix = regular(added([matrix, diagonal_matrix(1.0 * ~free, self.comm)]) or matrix, width)
        matrix.setBlockSize(width)
        if width == domain.n:
            x = coarse.zeros()
            corners = Grid.tensor(domain, np.array([0.0, 1.0])).positions(np.arange(domain.count))
            coarse.put(x, slice(None), corners[:width].swapaxes(0, 1).reshape(dofs.shape))
            _attach_rigid_motions(
                matrix, coarse.synchronise(x)[: coarse.halo.owned].reshape(-1, width)
            )
        return interpolation, matrix

    def configure(
        self, pc: PETSc.PC, operator: PETSc.Mat, factor: float, options: Options, prefix: str
    ) -> None:
        assert self._system.domain is not None
        interpolation, matrix = self._coarse_level(self._system.domain, factor)
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.getMGSmoother(1).setOperators(operator)
        pc.getMGCoarseSolve().setOperators(matrix)
        pc.setMGInterpolation(1, interpolation)
        levels = f"{prefix}mg_levels_"
        options.default(prefix, pc_use_amat=False)
        options.default(levels, ksp_type="chebyshev", pc_type="jacobi")
        options.default(levels, ksp_chebyshev_kind="fourth", ksp_max_it=self._smoother_degree())
        coarse = f"{prefix}mg_coarse_"
        if matrix.size[0] > _LARGEST_FACTORED and not options.chosen(f"{coarse}pc_type"):
            # That level is cheap, and one cycle is poor on it where the bulk modulus is large.
            options.default(coarse, ksp_type="chebyshev", ksp_max_it=3, ksp_norm_type="none")
        _multigrid(pc.getMGCoarseSolve().getPC(), matrix, options, coarse, True)
