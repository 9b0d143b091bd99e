"""A checked mesh: its owned cells, their orientations, and grids of points in them."""

import functools
from collections.abc import Iterator
from typing import Any, NoReturn, cast

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from basix_qtilde.domain.maps import Maps, Proxy, Side
from basix_qtilde.domain.numbering import Numbering, reference_entities
from basix_qtilde.elements.recognition import require_flat
from basix_qtilde.forms import line
from basix_qtilde.kernels import build, geometry, indices, reference
from basix_qtilde.kernels.batches import Batches
from basix_qtilde.parallel.collective import anywhere, together
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.parallel.lifetimes import free_dropped, lasting

# So that the arrays of one chunk stay in cache. With a power of two they would share its sets.
_CHUNK_POINTS = 20_000


def _check(mesh: Mesh) -> None:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"Expected a dolfinx.mesh.Mesh, not {type(mesh).__name__}.")
    n = mesh.topology.dim
    names = [cell.name for cell in mesh.topology.entity_types[n]]
    if names not in (["quadrilateral"], ["hexahedron"]):
        raise ValueError(
            "The mesh must consist of quadrilaterals alone or of hexahedra alone, "
            f"but it has {' and '.join(names)} cells."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError(f"The mesh is in {mesh.geometry.x.dtype}; the operators need float64.")
    if PETSc.ScalarType != np.float64:
        raise ValueError(
            f"This PETSc is built for {np.dtype(PETSc.ScalarType)}; the operators need float64. "
            "Use a DOLFINx on a real PETSc in double precision. For conda-forge's, run `conda env "
            "create -f environment.yml` or `make demo` in a clone of basix_qtilde. In the official "
            "image, run `source dolfinx-real-mode`."
        )
    if mesh.topology.index_map(n).size_global == 0:
        raise ValueError("The mesh has no cells.")
    if mesh.geometry.dim != n:
        require_flat(mesh)


class Domain:
    """The owned cells of a mesh. Ghost cells are never visited, so the ghost mode has no effect.

    Attributes:
        affine: Whether every cell on every rank is a parallelogram or a parallelepiped.
        orientation: The sign of each cell's Jacobian determinant.
        facet_signs: +1 where a facet's own orientation points out of the cell; (cells, 2n).
        facet_columns: Each facet's place among the DOFs of an (n - 1)-form with r = 1.
        exterior: Whether the facet is on the boundary; (cells, 2n).
    """

    def __init__(self, mesh: Mesh, numbering: Numbering | None = None) -> None:
        _check(mesh)
        sources = [geometry.source(mesh.topology.dim), ("indices.c",), ("batches.c",)]
        for source in *sources, ("sparse_rows.c",):
            build.load_ahead(*source)
        self.mesh, self.comm, self.n = mesh, lasting(mesh.comm), mesh.topology.dim
        free_dropped(self.comm)
        self.count: int = mesh.topology.index_map(self.n).size_local
        self.numbering = numbering or Numbering(mesh)
        self.element = cast(Any, mesh.ufl_domain()).ufl_coordinate_element().basix_element
        self.sides = [
            Side(axis, facet[0] >> axis & 1)
            for facet in reference_entities(self.n)[-2]
            for axis in range(self.n)
            if not (facet[0] ^ facet[-1]) >> axis & 1
        ]
        self._x = mesh.geometry.x[:, : self.n].T.copy()
        # The z of a 2D mesh, which may have three coordinates.
        self.height = float(mesh.geometry.x[0, 2]) if self.n == 2 and self.count else 0.0
        self._nodes = indices.narrow(mesh.geometry.dofmaps[0])
        self.orientation = np.ones(self.count, np.int8)
        self.geometry = geometry.Geometry(self._x, self._nodes, self.orientation)
        with together(self.comm):  # so that all ranks miss a compiler
            for source in sources:
                build.load(*source)
        self.affine = not anywhere(self.comm, not self._all_affine())
        probes = Grid.tensor(self, line.lobatto(2 * self.element.degree)[0])
        with together(self.comm):
            for cells in self.chunks(len(probes.gradients)):
                determinants, regular = self.geometry.differentiate(cells, probes.gradients)
                self.orientation[cells] = np.where(determinants.sum(axis=1) < 0, -1, 1)
                self.require_regular(cells, determinants, regular)
        self._orient_facets()

    def chunks(self, points: int, cells: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """Split the cells, by default all, for work that has so many ``points`` in each."""
        count, step = self.count if cells is None else len(cells), max(_CHUNK_POINTS // points, 1)
        for start in range(0, count, step):
            part = np.arange(start, min(start + step, count))
            yield part if cells is None else cells[part]

    @property
    def batches(self) -> Batches:
        """The order of the cell kernels. Work on their vectors is quickest in it."""
        return self.numbering.batches

    def slices(self, points: int) -> Iterator[slice]:
        """`chunks` of all cells as slices, which index without a copy."""
        return (slice(cells[0], cells[-1] + 1) for cells in self.chunks(points))

    def coordinates(self, cells: np.ndarray) -> np.ndarray:
        """The geometry nodes of the cells; shape (n, cells, nodes)."""
        return self._x.take(self._nodes.take(cells, axis=0), axis=1)

    def require_regular(
        self, cells: np.ndarray, determinants: np.ndarray, regular: np.ndarray
    ) -> None:
        """Raise an error about the first cell with a Jacobian that is singular or turned over."""
        signed = determinants * self.orientation[cells, None]
        regular = regular & (signed > 0)
        if not regular.all():
            row = int(np.argmin(regular.all(axis=1)))
            fault = "folded" if signed[row].min() < -1e-12 * signed[row].max() else "degenerate"
            raise ValueError(
                f"The mesh has a {fault} cell, {self.describe(cells[row])}: its Jacobian "
                f"determinant runs from {signed[row].min():.3g} to {signed[row].max():.3g}."
            )

    def describe(self, cell: int) -> str:
        """A cell's index in the user's input, and its position."""
        middle = ", ".join(f"{x:.6g}" for x in self.coordinates(np.array([cell])).mean(axis=(1, 2)))
        return f"cell {self.mesh.topology.original_cell_index[cell]} at ({middle})"

    @functools.cached_property
    def box(self) -> np.ndarray:
        """The lowest and the highest coordinates of the geometry's nodes; shape (2, n)."""
        bounds = np.array([-self._x.min(1, initial=np.inf), self._x.max(1, initial=-np.inf)])
        self.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        return bounds * [[-1], [1]]

    @property
    def diameter(self) -> float:
        """The diagonal of that box."""
        return float(np.linalg.norm(self.box[1] - self.box[0]))

    @functools.cached_property
    def resolution(self) -> float:
        """The largest share of a cell's width that one rounding of a coordinate amounts to."""
        centre, worst = Grid.tensor(self, np.array([0.5])), 0.0
        reach = np.abs(self._x).max(axis=1, initial=0)
        for cells in self.chunks(self.element.dim):
            cofactors, determinant, _ = geometry.cofactors_of(centre.jacobians(cells))
            worst = max(worst, np.tensordot(reach, np.abs(cofactors / determinant), 1).max())
        return float(np.finfo(float).eps * self.comm.allreduce(worst, MPI.MAX))

    @functools.cached_property
    def cell_graph(self) -> tuple[Halo, np.ndarray]:
        """The cells, with their neighbours as ghosts; and the cell or -1 beyond each side."""
        comm, halo = self.comm, self.numbering.halo(self.n - 1)
        facets = self.numbering.entities(self.n - 1)
        beyond = indices.neighbours(facets, halo.size)
        cells, sides = np.nonzero((beyond < 0) & ~self.exterior)

        def across(values: np.ndarray) -> np.ndarray:
            sums = np.zeros(halo.size)
            sums[facets[cells, sides]] = values
            return halo.sum(sums)[facets[cells, sides]] - values

        numbers = across((comm.exscan(self.count) or 0) + cells)
        ghosts, first, places = np.unique(numbers, return_index=True, return_inverse=True)
        beyond[cells, sides] = self.count + places
        owners = across(np.full(len(cells), comm.rank))[first]
        return Halo.create(comm, self.count, ghosts, owners), beyond

    def has_moved(self) -> bool:
        """Whether the mesh's coordinates are no longer these. Collective."""
        return anywhere(self.comm, not np.array_equal(self.mesh.geometry.x[:, : self.n].T, self._x))

    def current(self) -> "Domain":
        """The domain itself, or if the mesh has moved, a new one with the same numbering."""
        free_dropped(self.comm)
        return Domain(self.mesh, self.numbering) if self.has_moved() else self

    def resume(self) -> None:
        """Begin a later call on what was set up with this domain. Collective."""
        free_dropped(self.comm)
        if self.has_moved():
            raise RuntimeError(
                "The mesh has moved since the set-up, which holds its old coordinates. Move it "
                "back, call update() where there is one, or set up again."
            )

    def _all_affine(self) -> bool:
        tolerance = 4e-15 * np.abs(self._x).max(axis=1, initial=0)
        return all(
            self.geometry.is_affine(cells, self.element.points, tolerance)
            for cells in self.chunks(1)
        )

    def _orient_facets(self) -> None:
        facets = self.numbering.by_entity(self.n - 1, 1)
        columns = [
            reference.trace_dofs(self.n, self.n - 1, 1, s, nodal=False)[0] for s in self.sides
        ]
        outward = reference.incidence(self.n, self.n - 1, 1).toarray()[0, columns].astype(np.int8)
        self.facet_columns, dofs = columns, facets.dofs.take(columns, axis=1)
        self.facet_signs = (
            (1 - 2 * dofs.negative.astype(np.int8)) * outward * self.orientation[:, None]
        )
        # The two cells at an inner facet see it with opposite signs.
        sums = facets.zeros()
        for cells in self.slices(2 * self.n):
            indices.add(sums, dofs[cells], self.facet_signs[cells], signed=False)
        balance = np.abs(facets.halo.sum(sums).astype(np.int8))[dofs.indices]
        self.exterior = balance == 1
        with together(self.comm):
            if (balance > 1).any():
                cell = self.describe(int((balance > 1).sum(axis=1).argmax()))
                raise ValueError(f"The mesh is folded: {cell} overlaps its neighbour.")


class Grid:
    """Fixed reference points, of shape (points, n), in any of the cells.

    Attributes:
        gradients: Those of the geometry's basis, as `geometry.Geometry` takes them.
    """

    def __init__(self, domain: Domain, points: np.ndarray) -> None:
        self.domain, self.points, n = domain, np.ascontiguousarray(points), domain.n
        table = domain.element.tabulate(1, self.points)[..., 0]
        self._values, self.gradients = table[0].T.copy(), table[1:].transpose(1, 2, 0).copy()
        if domain.affine:  # the edges at the origin, in which zeros stay exact
            self.gradients = np.eye(2 ** (n - 1) + 1)[None, :, 1 << np.arange(n)].copy()

    @classmethod
    def tensor(cls, domain: Domain, points: np.ndarray) -> "Grid":
        return cls(domain, reference.grid([points] * domain.n))

    def positions(self, cells: np.ndarray) -> np.ndarray:
        """Physical points, as DOLFINx passes them to a callable; shape (3, cells, points)."""
        nodes = self.domain.coordinates(cells)
        origins = nodes[:, :, :1]  # so that a far one costs no digits
        x = np.full((3, len(cells), len(self.points)), self.domain.height)
        np.matmul(nodes - origins, self._values, out=x[: self.domain.n])
        x[: self.domain.n] += origins
        return x

    def _differentiate(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        jacobians = np.empty((self.domain.n, self.domain.n, len(cells), len(self.gradients)))
        return jacobians, *self.domain.geometry.differentiate(cells, self.gradients, jacobians)

    def jacobians(self, cells: np.ndarray) -> np.ndarray:
        """The Jacobians, unchecked; shape (n, n, cells, points, or 1 if affine)."""
        return self._differentiate(cells)[0]

    def at(self, cells: np.ndarray) -> Maps:
        """The maps of these cells, which must be regular at the points."""
        jacobians, determinants, regular = self._differentiate(cells)
        self.domain.require_regular(cells, determinants, regular)
        return Maps(jacobians, determinants)

    def pull_back(
        self,
        cells: np.ndarray,
        proxy: Proxy,
        coefficient: np.ndarray,
        *,
        use: geometry.Use,
        centre: "Grid | None" = None,
    ) -> tuple[np.ndarray, int]:
        """`Maps.dual_frames` transposed, times a coefficient, times `Maps.frames`.

        The arguments and results are those of `geometry.Geometry.pull_back`, but a bad map raises.
        """
        central = centre.gradients if centre else None
        matrices, bad = self.domain.geometry.pull_back(
            cells, self.gradients, proxy, coefficient, use=use, centre=central
        )
        if bad == geometry.BAD_MAP:
            self.at(cells)
            (centre or self)._reject(cells)
        return matrices, bad

    def _reject(self, cells: np.ndarray) -> NoReturn:
        self.at(cells)  # which names the cell, unless it rounds the other way
        raise ValueError("The mesh has a degenerate cell.")

    def pull_back_load(self, cells: np.ndarray, proxy: Proxy, values: np.ndarray) -> np.ndarray:
        """`Maps.dual_frames` transposed, times vectors of shape (cells, points or 1, m)."""
        loads, bad = self.domain.geometry.pull_back_load(cells, self.gradients, proxy, values)
        if bad == geometry.BAD_MAP:
            self._reject(cells)
        return loads
