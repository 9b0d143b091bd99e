"""The change of basis between the sub-grid's vectors and the Functions that users see."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from basix_qtilde.domain import assembly, flat
from basix_qtilde.domain.layout import Layout
from basix_qtilde.domain.maps import Proxy, reference_frame
from basix_qtilde.domain.mesh import Grid
from basix_qtilde.elements import trimmed_element
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.spaces.trimmed import TrimmedSpace


@functools.cache
def _to_element(element: Any, k: int, r: int, proxy: Proxy) -> np.ndarray:
    """The element's DOFs of each sub-grid basis function."""
    points, interpolation = element.basix_element.points, element.basix_element.interpolation_matrix
    table = reference.tabulate(k, r, points, is_pressure=proxy == "pressure")
    by_value = interpolation.reshape(len(interpolation), len(table), len(points))
    frame = reference_frame(points.shape[1], proxy)
    return np.hstack([(frame[:, c] @ by_value) @ table[c] for c in range(len(table))])


class ElementBasis:
    """Each cell's coefficients of a DOLFINx space in the basis of the reference element."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.V, topology = V, V.mesh.topology
        count = topology.index_map(topology.dim).size_local
        self.layout = Layout(
            Halo(V.mesh.comm, V.dofmap.index_map), SignedIndices.of(V.dofmap.list[:count])
        )
        if V.element.needs_dof_transformations:
            topology.create_entity_permutations()

    def transform(self, name: str, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Apply the element's named DOF transformation to values (cells, DOFs, ...)."""
        values = np.ascontiguousarray(values)
        if self.V.element.needs_dof_transformations:
            info = self.V.mesh.topology.get_cell_permutation_info()[cells]
            getattr(self.V.element, name)(values.reshape(-1), info, math.prod(values.shape[2:]))
        return values

    def read(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self.transform("Tt_apply", x[self.V.dofmap.list[cells]], cells)

    def write(self, x: np.ndarray, cells: np.ndarray, values: np.ndarray) -> None:
        x[self.V.dofmap.list[cells]] = self.transform("Tt_inv_apply", values, cells)


def local_values(u: fem.Function) -> np.ndarray:
    """A copy of a Function's vector whose ghosts are up to date."""
    if u.x.array.dtype != np.float64:
        raise ValueError(f"The Function is in {u.x.array.dtype}; the operators need float64.")
    return Halo(u.function_space.mesh.comm, u.x.index_map).forward(u.x.array.copy())


class PublicSpace:
    """A `TrimmedSpace` as a DOLFINx space V, by default that of `trimmed_element`.

    V has the identity map for k = n. On a cell that is not affine a "density" does not lie in
    it, and is projected in L2.
    """

    def __init__(self, space: TrimmedSpace, V: fem.FunctionSpace | None = None) -> None:
        self.space, mesh = space, space.domain.mesh
        if V is None:
            proxy = space.proxy if (space.domain.n, space.k) == (2, 1) else None
            element = trimmed_element(mesh.basix_cell(), space.k, space.r, proxy=proxy)
            V = fem.functionspace(flat.mesh_for(space.domain, space.proxy), element)
        self.V, self.basis = V, ElementBasis(V)
        self.to_element = _to_element(V.ufl_element(), space.k, space.r, space.proxy)

    def matrices(self, cells: np.ndarray) -> np.ndarray:
        """The matrices from sub-grid to element coefficients; (cells or 1, DOFs, DOFs)."""
        space, domain = self.space, self.space.domain
        if space.is_pressure:
            return domain.orientation[cells, None, None] * self.to_element
        if space.proxy != "density":
            return self.to_element[None]
        points, weights = line.gauss(space.r + (domain.n * domain.element.degree) // 2)
        grid, weights = Grid.tensor(domain, points), reference.kron([weights] * domain.n)
        determinant = grid.at(cells).determinant[:, :, None, None]
        if domain.affine:
            return self.to_element / determinant[:, 0]
        table = space.tabulate(grid.points)
        weighted = reference.mass_matrices(table, weights, determinant)
        return self.to_element @ np.linalg.solve(weighted, table[0].T * weights @ table[0])

    def _convert(self, cells: np.ndarray, values: np.ndarray, back: bool) -> np.ndarray:
        if self.space.proxy == "density":
            matrices, values = self.matrices(cells), values[..., None]
            return (np.linalg.solve(matrices, values) if back else matrices @ values)[..., 0]
        return self._oriented(values, cells) @ (self.inverse if back else self.to_element).T

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        """The matrix from element to sub-grid coefficients, on the reference cell."""
        # Or a load on one facet would leave rounding on the others.
        return assembly.without_rounding(np.linalg.inv(self.to_element)).toarray()

    def function(self, x: np.ndarray, name: str) -> fem.Function:
        """A new Function from a local sub-grid vector."""
        flat.warn_of_signs(self.space.domain, self.space.proxy, name)
        u = fem.Function(self.V, name=name, dtype=np.float64)
        self.store(x, u.x.array)
        return u

    def store(self, x: np.ndarray, array: np.ndarray) -> None:
        """Overwrite a local vector of V from a local sub-grid vector."""
        for cells in self.space.domain.chunks(self.space.cell_size):
            values = self._convert(cells, self.space.layout.gather(x, cells), back=False)
            self.basis.write(array, cells, values)
        self.basis.layout.synchronise(array)

    def vector(self, values: np.ndarray) -> np.ndarray:
        """The local sub-grid vector of one of V, whose ghosts are up to date."""
        x = self.space.layout.zeros()
        for cells in self.space.domain.chunks(self.space.cell_size):
            self.space.layout.put(
                x, cells, self._convert(cells, self.basis.read(values, cells), True)
            )
        return self.space.layout.synchronise(x)

    def load(self, owned: np.ndarray) -> np.ndarray:
        """Take the owned entries of a load on V to the sub-grid: the transpose of `store`.

        The element's DOF transformations must be orthogonal, as those of `trimmed_element` are.
        """
        layout, x = self.basis.layout, self.space.layout.zeros()
        shares = layout.halo.extend(owned) / self._cell_counts
        for cells in self.space.domain.chunks(self.space.cell_size):
            local = (
                self.basis.transform("Tt_apply", layout.gather(shares, cells), cells)
                @ self.to_element
            )
            self.space.layout.add(x, cells, self._oriented(local, cells))
        return self.space.halo.reverse(x)[: self.space.halo.owned]

    def public_load(self, owned: np.ndarray) -> np.ndarray:
        """The inverse of `load`, as a local vector."""
        space, x = self.space, self.basis.layout.zeros()
        shares = space.halo.extend(owned) / space.layout.cell_counts()
        for cells in space.domain.chunks(space.cell_size):
            local = self._oriented(space.layout.gather(shares, cells), cells) @ self.inverse
            self.basis.layout.add(x, cells, self.basis.transform("T_apply", local, cells))
        return self.basis.layout.halo.sum(x)

    def _oriented(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """A pressure's layout carries the cell's orientation, and V does not."""
        return (
            values * self.space.domain.orientation[cells, None]
            if self.space.is_pressure
            else values
        )

    @functools.cached_property
    def _cell_counts(self) -> np.ndarray:
        return self.basis.layout.cell_counts()

    def change_of_basis(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The matrices of `store` and of `vector`. Each row is the mean of its cells' own."""
        cells = np.arange(self.space.domain.count)
        ours = self.space.layout
        theirs = self.basis.layout
        outward, inward = (
            self.basis.transform(name, np.tile(local, (len(cells), 1, 1)), cells)
            for name, local in (
                ("Tt_inv_apply", assembly.without_rounding(self.to_element).toarray()),
                ("T_apply", self.inverse.T),
            )
        )

        def mean(rows: Layout, columns: Layout, local: np.ndarray) -> PETSc.Mat:
            shares = self._oriented(1 / rows.gather_unsigned(rows.cell_counts(), cells), cells)
            return assembly.summed(rows, columns, np.ascontiguousarray(shares[:, :, None] * local))

        return mean(theirs, ours, outward), mean(ours, theirs, inward.swapaxes(1, 2))

    def assemble(
        self, columns: Layout, compose: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    ) -> PETSc.Mat:
        """The matrix of `store`, with no stored zeros.

        Args:
            compose: From `matrices` and their cells, to matrices that act on other ``columns``.
        """
        rows, parts = self.basis.layout, []
        seen, share = np.zeros(rows.halo.size, bool), rows.share
        for cells in self.space.domain.chunks(
            max(rows.dofs.shape[1] * columns.dofs.shape[1] // 32, 1)
        ):
            local = compose(self.matrices(cells), cells) if compose else self.matrices(cells)
            local = self.basis.transform(
                "Tt_inv_apply", np.broadcast_to(local, (len(cells), *local.shape[1:])).copy(), cells
            )
            local[np.abs(local) < 1e-12 * np.abs(local).max(axis=(1, 2), keepdims=True)] = 0
            # Cells agree on the rows that they share, so each rank takes a row from one of them.
            indices = rows.dofs[cells].indices
            weights = np.zeros(indices.size)
            unique, first = np.unique(indices, return_index=True)
            weights[first], seen[unique] = share[unique] * ~seen[unique], True
            local *= weights.reshape(*indices.shape, 1)
            parts.append(assembly.cell_triplets(rows.dofs[cells], columns.dofs[cells], local))
        shape = (rows.halo.size, columns.halo.size)
        return sparse.to_petsc(sparse.from_triplets(parts, shape), rows.halo, columns.halo)
