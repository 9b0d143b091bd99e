"""The plain route: blocks that DOLFINx assembles, and node blocks inverted by LAPACK.

It takes any form and any scalar type, and defines the answer. The kernels only speed it up.
"""

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.common import Timer
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from basix_qtilde.coefficients.watch import Watch
from basix_qtilde.elements import element
from basix_qtilde.kernels.pivoting import inverses_of
from basix_qtilde.operators.inverse import singular_node
from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import anywhere, together
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.parallel.lifetimes import lasting
from basix_qtilde.parallel.split_matrix import local_rows, owned_rows
from basix_qtilde.problems.variational.reading import nodal_kind
from basix_qtilde.problems.variational.user_forms import BilinearForm, Block


class Assembly:
    """The matrix of a compiled form, with no stored zeros.

    Args:
        generic: Whether values between 0 and 1 stand in for all its coefficients and constants.
    """

    def __init__(self, form: fem.Form, generic: bool = False) -> None:
        self._form, self._comm = form, lasting(form.mesh.comm)
        self._watch, self._values = Watch.of_forms(self._comm, [form]), {}
        if generic:
            constants, coefficients = fem.pack_constants(form), fem.pack_coefficients(form)
            for array in cast(Any, constants), *cast(Any, coefficients).values():
                array[:] = np.random.default_rng(0).uniform(0.2, 0.8, array.shape)
            self._values = {"constants": constants, "coeffs": coefficients}

    def current(self) -> PETSc.Mat:
        """The assembled matrix, one object until a coefficient changes or a mesh moves."""
        if self._watch.changed():
            with Timer("qtilde: assembled blocks"):
                matrix = fem_petsc.create_matrix(self._form, kind="aij")
                matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
                cast(Any, fem_petsc.assemble_matrix)(matrix, self._form, **self._values).assemble()
                # A copy has no room for the zeros, and does not hold the mesh's communicator.
                rows, columns = local_rows(matrix), matrix.local_size[1]
                matrix.destroy()
                self._matrix = owned_rows(rows, columns, self._comm)
            self._watch.note()
        return self._matrix


class AssembledBlock:
    """One block of an `Assembly`, between the owned entries of two fields.

    Args:
        rows, columns: The matrices that pick the fields out of mixed spaces, or None.
    """

    def __init__(
        self,
        assembly: Assembly,
        block: Block,
        rows: PETSc.Mat | None = None,
        columns: PETSc.Mat | None = None,
    ) -> None:
        self._assembly, self._block, self._rows, self._columns = assembly, block, rows, columns
        self._source: PETSc.Mat | None = None
        self.is_zero = True

    def refresh(self) -> bool:
        """Bring `matrix` up to date, and tell whether it has changed."""
        if (source := self._assembly.current()) is self._source:
            return False
        matrix = self._rows.matMult(source) if self._rows else source
        matrix = matrix.matMult(self._columns.transpose(PETSc.Mat())) if self._columns else matrix
        if not np.isfinite(size := matrix.norm(PETSc.NormType.FROBENIUS)):
            raise ValueError(f"A coefficient of block {self._block} is NaN or infinite.")
        self.matrix, self.is_zero, self._source = matrix, size == 0, source
        self.times = sparse.ArrayMatrix(matrix).times
        return True


class PlainBasis:
    """DOLFINx's own basis. A vector holds the owned entries of each of some fields in turn."""

    def __init__(self, halos: Sequence[Halo], fixed: Sequence[np.ndarray]) -> None:
        self._halos, ends = halos, np.cumsum([0, *(halo.owned for halo in halos)]).tolist()
        self.size, self.parts = ends[-1], [slice(*pair) for pair in itertools.pairwise(ends)]
        pairs = zip(fixed, halos, strict=True)
        self.fixed = np.concatenate([mask[: halo.owned] for mask, halo in pairs])

    def to_public(self, x: np.ndarray, place: int) -> np.ndarray:
        return self._halos[place].extend(x[self.parts[place]])

    def from_public(self, values: np.ndarray, place: int) -> np.ndarray:
        x = np.zeros(self.size, PETSc.ScalarType)
        x[self.parts[place]] = values[: self._halos[place].owned]
        return x

    load_from_public, load_to_public = from_public, to_public

    def matrix(self, place: int) -> PETSc.Mat | None:
        """The matrix of `to_public`, or None for the identity."""
        if len(self.parts) == 1:
            return None
        comm = self._halos[0].comm
        columns = (comm.exscan(self.size) or 0) + np.arange(self.size)
        return sparse.selection(columns[self.parts[place]], self.size, comm)


def node_numbers(V: fem.FunctionSpace, halo: Halo, nodes: fem.FunctionSpace) -> np.ndarray:
    """The global number of each owned DOF's node, among the DOFs of a Lagrange space."""
    values = np.asarray(V.element.basix_element.tabulate(0, nodes.element.interpolation_points))[0]
    local = nodes.dofmap.list[:, np.abs(values).sum(axis=2).argmax(axis=0)]
    numbers = nodes.dofmap.index_map.local_to_global(local.ravel()).astype(float)
    if V.element.needs_dof_transformations:  # they are permutations, with signs
        V.mesh.topology.create_entity_permutations()
        if numbers.size:  # DOLFINx divides by the number of cells
            V.element.T_apply(numbers, V.mesh.topology.get_cell_permutation_info(), 1)
    sums, counts = np.zeros((2, halo.size // V.dofmap.bs, V.dofmap.bs))
    sums[V.dofmap.list.ravel()], counts[V.dofmap.list.ravel()] = np.abs(numbers)[:, None], 1
    means = halo.reverse(sums.ravel())[: halo.owned] / halo.reverse(counts.ravel())[: halo.owned]
    return np.rint(means).astype(np.int64)


class ByNode:
    """An order of some DOFs in which those of a node follow each other, on the node's owner.

    Args:
        numbers: The node of each owned DOF, or -1 to leave the DOF out.
    """

    def __init__(self, numbers: np.ndarray, nodes: fem.FunctionSpace) -> None:
        self._nodes, self._comm = nodes, lasting(nodes.mesh.comm)
        incidence = sparse.selection(numbers, nodes.dofmap.index_map.size_local, self._comm)
        ends, dofs, _ = incidence.transpose(PETSc.Mat()).getValuesCSR()
        self._firsts, self._sizes = ends[:-1], np.diff(ends)
        self._sort = sparse.selection(dofs, len(numbers), self._comm)

    def blocks(self, matrix: PETSc.Mat) -> sp.csr_array | None:
        """The owned node blocks, or None if the matrix couples DOFs at different nodes."""
        matrix = matrix.ptap(self._sort.transpose(PETSc.Mat()))
        (start, end), entries, scales = matrix.owner_range, local_rows(matrix), matrix.getDiagonal()
        largest = abs(entries).max(axis=1).toarray().ravel()
        scales.array_w[:] = np.where(largest > 0, largest, 1) ** -0.5
        matrix.diagonalScale(scales, scales)
        scaled = local_rows(matrix).tocoo()
        node = np.repeat(np.arange(len(self._sizes)), self._sizes)[scaled.row]
        slots = scaled.col - start - self._firsts[node]
        strays = scaled.data[(slots < 0) | (slots >= self._sizes[node])]
        return None if anywhere(self._comm, np.abs(strays) > 1e-6) else entries[:, start:end]

    def inverse(self, blocks: sp.csr_array, name: str) -> PETSc.Mat:
        """The inverse of all the blocks, in the DOFs' own order."""
        (start, _), parts = self._sort.owner_range, []
        with together(self._comm):
            for size in np.unique(self._sizes[self._sizes > 0]):
                nodes = np.flatnonzero(self._sizes == size)
                dofs = self._firsts[nodes, None] + np.arange(size)
                rows, columns = (
                    np.ravel(x) for x in np.broadcast_arrays(dofs[..., None], dofs[:, None])
                )
                inverses, singular = inverses_of(blocks[rows, columns].reshape(-1, size, size))
                if singular.any():
                    position = self._nodes.tabulate_dof_coordinates()[nodes[singular.argmax()]]
                    raise singular_node(name, position[: self._nodes.mesh.geometry.dim])
                parts.append((inverses.ravel(), rows, start + columns.astype(np.int64)))
        inverse = sparse.from_triplets(parts, (blocks.shape[0], self._sort.size[0]))
        return owned_rows(inverse, blocks.shape[0], self._comm).ptap(self._sort)


class AssembledMass(PlainBasis):
    """Lumped fields that are eliminated together, with their mass and its inverse.

    Args:
        blocks: By the places of the test and the trial field.
        numbers: The `node_numbers` of each field in turn, in the Lagrange space ``nodes``.
    """

    def __init__(
        self,
        halos: Sequence[Halo],
        fixed: Sequence[np.ndarray],
        *,
        blocks: Mapping[Block, AssembledBlock],
        numbers: np.ndarray,
        nodes: fem.FunctionSpace,
        name: str,
    ) -> None:
        super().__init__(halos, fixed)
        self._blocks, self._name, self._is_stale = blocks, name, True
        self._order = ByNode(np.where(self.fixed, -1, numbers), nodes)

    def refresh(self) -> bool:
        """Assemble and invert the mass if its coefficients have changed, and tell whether so."""
        for block in self._blocks.values():
            self._is_stale |= block.refresh()
        if not self._is_stale:
            return False
        places, matrices = range(len(self.parts)), {k: v.matrix for k, v in self._blocks.items()}
        rows = [[matrices.get((i, j)) for j in places] for i in places]
        mass = sparse.joined(rows, self._halos[0].comm)
        if (blocks := self._order.blocks(mass)) is None:
            raise ValueError(
                f"{self._name} couples DOFs at different nodes, so it is not lumped. Put each of "
                "its terms under lumped_dx(V), with no derivative of the test or trial function."
            )
        self._matrices = mass, self._order.inverse(blocks, self._name)
        self._products = [sparse.ArrayMatrix(each).times for each in self._matrices]
        self._is_stale = False
        return True

    def multiply(self, x: np.ndarray) -> np.ndarray:
        return self._products[0](x)

    def solve(self, x: np.ndarray) -> np.ndarray:
        """The inverse on the free DOFs, times x."""
        return self._products[1](x)

    def mass_matrix(self, inverse: bool = False) -> PETSc.Mat:
        """A new matrix of `multiply`, or of `solve`."""
        return self._matrices[inverse].copy()

    def eliminated(self, left: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
        """leftᵀ M⁻¹ right."""
        return left.transpose(PETSc.Mat()) @ (self._matrices[True] @ right)


class PlainRoute:
    """Makes those parts from a user's own forms, with no reading of them."""

    def __init__(self, a: BilinearForm) -> None:
        self.a, self._unknowns = a, a.unknowns
        self._assemblies: dict[Block, Assembly] = {}

    def block(self, block: Block) -> AssembledBlock:
        if (vectors := self.a.vectors_of(block)) not in self._assemblies:
            self._assemblies[vectors] = Assembly(self.a.compiler(self.a.forms[vectors]))
        rows, columns = map(self._unknowns.selection, block)
        return AssembledBlock(self._assemblies[vectors], block, rows, columns)

    def _nodes(self, fields: Sequence[int]) -> tuple[np.ndarray, fem.FunctionSpace]:
        """The node of each owned DOF of each field in turn, and the space that numbers them."""
        spaces = self._unknowns.spaces
        halos = self._unknowns.halos
        V = self._unknowns.spaces[fields[0]]
        nodes = fem.functionspace(V.mesh, element(V.mesh.basix_cell(), 0, nodal_kind(V).r))
        return np.concatenate([node_numbers(spaces[i], halos[i], nodes) for i in fields]), nodes

    def mass(
        self,
        fields: Sequence[int],
        fixed: Sequence[np.ndarray],
        blocks: Mapping[Block, Block],
        name: str,
    ) -> AssembledMass:
        """The lumped mass of some fields, with ``blocks`` by their places among them."""
        halos, (numbers, nodes) = [self._unknowns.halos[i] for i in fields], self._nodes(fields)
        parts = {places: self.block(block) for places, block in blocks.items()}
        return AssembledMass(halos, fixed, blocks=parts, numbers=numbers, nodes=nodes, name=name)

    def is_lumped(self, block: Block) -> bool:
        """By its entries. A field's own block does not count if it is zero."""
        assembled = self.block(block)
        with contextlib.suppress(ValueError):
            assembled.refresh()
        if assembled.is_zero:  # Coefficients may get their values only after the problem is made.
            form = self.a.compiler(self.a.forms[self.a.vectors_of(block)])
            fields = map(self._unknowns.selection, block)
            (assembled := AssembledBlock(Assembly(form, generic=True), block, *fields)).refresh()
        both = [[None, assembled.matrix], [assembled.matrix.transpose(PETSc.Mat()), None]]
        blocks = ByNode(*self._nodes(block)).blocks(sparse.joined(both, self._unknowns.comm))
        return blocks is not None and not (assembled.is_zero and block[0] == block[1])
