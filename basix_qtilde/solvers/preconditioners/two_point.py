"""The preconditioner for k = n: multigrid on the two-point matrix of the Lobatto sub-grid."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.domain.mesh import Domain
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.blocks import DiagonalPattern
from basix_qtilde.kernels.sparse_rows import two_point_rows
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import anywhere
from basix_qtilde.parallel.split_matrix import SplitMatrix
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners import hierarchy, scalar_multigrid
from basix_qtilde.solvers.preconditioners.hierarchy import Step
from basix_qtilde.solvers.preconditioners.scalar_multigrid import Cycle
from basix_qtilde.solvers.preconditioners.sub_cell_cycle import SubCellCycle
from basix_qtilde.solvers.shell import Shell
from basix_qtilde.solvers.system import System

_EVEN = 12  # the largest spread of conductances in a cell that may become one coarse unknown
_LARGE = 10**6  # unknowns, from which more iterations on smaller levels are the better bargain


class TwoPointMatrix:
    """Each sub-cell is coupled to its neighbours by the diagonal of M⁻¹, averaged on their face.

    For r = 1 and a diagonal M this is S itself.

    Attributes:
        conductance: For each face of each cell's sub-grid; shape (cells, faces).
    """

    def __init__(self, operator: Condensed) -> None:
        self.operator, domain, r = operator, operator.domain, operator.r
        nodes, weights = line.lobatto(r)
        ends = np.eye(r, r + 1) + np.eye(r, r + 1, 1)
        along = np.diff(nodes)[:, None] * ends * weights / 2
        average = reference.componentwise(domain.n, domain.n - 1, along, np.eye(r + 1)).toarray()
        diagonal, layout = operator.inverse.diagonal, operator.inverse.layout
        self.conductance = np.empty((domain.count, len(average)))
        for cells in domain.chunks(average.shape[1], domain.batches.order):
            self.conductance[cells] = layout.gather_unsigned(diagonal, cells) @ average.T
        operator.inverse.release()

    def is_even(self) -> bool:
        """Whether each cell's conductances are nearly those of a cube with a scalar coefficient.

        A point smoother then leaves only errors that are smooth on the cell.
        """
        domain, r = self.operator.domain, self.operator.r
        nodes, weights = line.lobatto(r)
        across = 1 / (weights * (1 + (nodes % 1 == 0)))
        cube = reference.componentwise(
            domain.n, domain.n - 1, np.diff(nodes)[:, None], across[:, None]
        )
        per_cube = 1 / cube.sum(axis=1)[:, None]

        def uneven(cells: slice) -> bool:
            ratios = np.multiply(self.conductance[cells].T, per_cube, order="C")
            lowest = np.where(ratios > 0, ratios, np.inf).min(axis=0)
            return bool((ratios.max(axis=0) > _EVEN * lowest).any())

        return not anywhere(domain.comm, any(map(uneven, domain.slices(len(per_cube) // 2))))

    def assemble(self, diagonal: np.ndarray, scale: float) -> SplitMatrix:
        """The matrix times ``scale``, with this added to its diagonal."""
        domain, r = self.operator.domain, self.operator.r
        return _graph_laplacian(domain, r, self.conductance, diagonal, scale)

    def cell_level(self, diagonal: np.ndarray, scale: float) -> SplitMatrix:
        """The same for the mesh's own cells."""
        domain, n, r = self.operator.domain, self.operator.domain.n, self.operator.r
        # The Galerkin product would let the whole difference fall across the thin end sub-cells.
        sums = reference.componentwise(n, n - 1, np.ones((1, r)), np.eye(r + 1)[[0, r]]).toarray()
        sums *= 2 * line.lobatto(r)[1][0]
        own = diagonal.reshape(-1, r**n).sum(axis=1)
        return _graph_laplacian(domain, 1, self.conductance @ sums.T, own, scale)


def _from_cells(domain: Domain, r: int) -> PETSc.Mat:
    """The interpolation of one constant a cell."""
    cells, size = domain.numbering.trimmed(domain.n, 1).halo, r**domain.n
    rows = np.arange(domain.count * size + 1, dtype=np.int32)
    entries = np.ones(len(rows) - 1), cells.start + rows[:-1] // size, rows
    ones = sp.csr_array(entries, shape=(len(rows) - 1, cells.index_map.size_global))
    return sparse.owned_rows(ones, cells.owned, domain.comm)


def _graph_laplacian(
    domain: Domain, r: int, conductance: np.ndarray, diagonal: np.ndarray, scale: float
) -> SplitMatrix:
    n, size = domain.n, r**domain.n
    halo, faces = domain.numbering.trimmed(n, r).halo, domain.numbering.by_entity(n - 1, r)
    incidence, sums = abs(reference.incidence(n, n - 1, r)), faces.zeros()
    for cells in domain.slices(size):
        numbers = halo.start + 1.0 + np.arange(size * cells.start, size * cells.stop)
        faces.add_unsigned(sums, cells, numbers.reshape(-1, size) @ incidence.toarray())
    rows = two_point_rows(
        faces.dofs,
        incidence.indices.reshape(size, -1),
        conductance,
        faces.halo.sum(sums),
        range(halo.start, halo.start + halo.owned),
        halo.index_map.size_global,
        diagonal,
        scale,
    )
    return SplitMatrix.of_rows(rows, halo.owned, halo.comm)


def lumped_diagonal(system: System) -> np.ndarray:
    """The ties and the reaction, as a diagonal for the two-point matrix, without the scale."""
    operator, diagonal = system.operator, system.ties()
    if operator.reaction:
        diagonal += operator.mass(np.ones(len(diagonal)), operator.reaction)
    return diagonal


def configure(ksp: PETSc.KSP, options: Options, system: System) -> None:
    """Give the KSP multigrid on the two-point matrix: all of it PETSc's, if options tune that."""
    operator, diagonal = system.operator, system.scale * lumped_diagonal(system)
    network, domain = TwoPointMatrix(operator), operator.domain
    rough = not network.is_even()
    if operator.r > 1 and not rough and not options.chosen("mg_", "pc_"):
        coarse = Cycle(network.cell_level(diagonal, system.scale), options, "cell_", rough=False)
        network.conductance *= system.scale
        cycle = SubCellCycle(domain, operator.r, network.conductance, diagonal, coarse)
        description = "Gauss–Seidel on the sub-grid, over smoothed aggregation on the cells"
        Shell(cycle, description).precondition(ksp.getPC())
        return
    first: list[Step] = []
    if rough:
        first = hierarchy.paired(operator.r > 1 and operator.halo.index_map.size_global > _LARGE)
    elif operator.r > 1:
        cells = network.cell_level(diagonal, system.scale), _from_cells(domain, operator.r)
        first = [lambda _: cells]
    matrix = network.assemble(diagonal, system.scale)
    del network, diagonal
    if operator.r == 1 and isinstance(operator.inverse.blocks.pattern, DiagonalPattern):
        ksp.setOperators(matrix.petsc)  # which is S itself
    sweeps = 1 if rough else operator.r, 1
    scalar_multigrid.configure(ksp.getPC(), options, matrix, first, rough, sweeps)
