"""An incomplete Cholesky factor of S for k = n, in blocks of one cell.

It follows the strong direction of a tensor wherever that points.
"""

import numpy as np
import scipy.sparse as sp

from basix_qtilde.domain.maps import reference_frame
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.domain.patch import Patch
from basix_qtilde.forms import line
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.pressure_matrix import PressureMatrix
from basix_qtilde.parallel.collective import anywhere, together, total
from basix_qtilde.solvers.convergence import ConvergenceError
from basix_qtilde.solvers.difficulty import sample_of
from basix_qtilde.solvers.system import System

# By dimension. Fill and overlap cost little in 2D, and let the shift be smaller.
_OVERLAP = {2: 40, 3: 4}  # layers of cells: with fewer, the iterations grow with the ranks
_SHIFT = {2: 1e-4, 3: 0.003}  # the first share of the diagonal blocks that is added to them
_FILL = {2: 4, 3: 0}  # times that the pattern takes in the fill of its own product

_LARGEST_GROWTH = 3  # of a vector under S and the factor's inverse


def _sweep(operator: Condensed, patch: Patch) -> np.ndarray:
    """An order of the cells in the fronts that advance where the flow is easiest.

    A factor that is made in that order needs a third of the iterations of one made across it.
    The other fronts order each of these.
    """
    domain, resistance, fronts = operator.domain, operator.laplacian.a, patch.fronts()
    assert resistance is not None
    cells, costs = sample_of(domain), np.zeros(len(fronts))
    advances = [_advance(domain, steps[: domain.count], cells) for steps in fronts]
    pullback = resistance.on(line.lobatto(operator.r)[0])
    frame = reference_frame(domain.n, "hdiv")
    with together(domain.comm):
        if len(cells):
            means = frame @ pullback(cells).mean(axis=1) @ frame.T
            scaled = advances / np.sqrt(np.einsum("cii->ci", means))
            costs = np.log(np.einsum("fci,cij,fcj->fc", scaled, means, scaled)).sum(axis=1)
    ranking = np.argsort(total(domain.comm, costs), kind="stable")
    return np.lexsort([fronts[index] for index in ranking[::-1]])


def _advance(domain: Domain, steps: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Whether the steps grow (+1) or fall (-1) along each axis of these cells."""
    facets, steps = domain.numbering.by_entity(domain.n - 1, 1), np.nan_to_num(steps, posinf=0)
    sums = facets.zeros()
    facets.add_unsigned(sums, slice(None), np.repeat(steps, 2 * domain.n))
    means = facets.gather_unsigned(facets.halo.sum(sums), cells)[:, domain.facet_columns]
    means /= 2 - domain.exterior[cells]
    outward = np.array([side.outward * np.eye(domain.n)[side.axis] for side in domain.sides])
    return np.where(means @ outward < 0, -1.0, 1.0)


class IncompleteFactor:
    """Each rank factors its cells and an overlap, and keeps the result on its own cells.

    Near a breakdown such a factor amplifies some vectors, so the shift grows until it does not.
    """

    def __init__(self, system: System) -> None:
        operator, comm = system.operator, system.operator.comm
        domain, self._size = operator.domain, operator.space.cell_size
        patch = Patch(domain, _OVERLAP[domain.n])
        order = _sweep(operator, patch)
        pattern = sp.triu(patch.neighbours[order][:, order], format="csr")
        for _ in range(_FILL[domain.n]):
            pattern = sp.triu(pattern.T @ pattern, format="csr")
        pattern.sort_indices()
        scales = patch.extend(system.sizes.diagonal().reshape(-1, self._size).max(axis=1) ** -0.5)
        self._halo, self._scales = patch.halo(self._size), scales[order, None]
        self._order, self._own = order, np.argsort(order)[: domain.count]
        source = PressureMatrix(operator, patch, system.ties())
        for shift in _SHIFT[domain.n] * 2.5 ** np.arange(14):
            self._matrix = source.blocks(pattern, order, scales[order])
            # The diagonal gets a little more, for the sake of single precision.
            self._matrix.blocks[pattern.indptr[:-1]] *= (
                1 + shift + 1e-4 * shift * np.eye(self._size)
            )
            if not anywhere(comm, not self._matrix.factor()) and self._is_stable(operator):
                return
            del self._matrix
        raise ConvergenceError("S has no incomplete factor, so it is not positive definite.")

    def _is_stable(self, operator: Condensed) -> bool:
        """By a few steps of the power method, in the energy norm."""
        x = np.random.default_rng([2, operator.comm.rank]).standard_normal(operator.halo.owned)
        load, energies = operator.apply(x * np.repeat(self._scales[self._own], self._size)), []
        for _ in range(3):
            x = self(load)
            load = operator.apply(x)
            energies.append(float(total(operator.comm, x @ load)))
        return energies[-1] <= _LARGEST_GROWTH**2 * energies[-2]

    def __call__(self, load: np.ndarray) -> np.ndarray:
        scaled = self._halo.extend(load).reshape(-1, self._size).take(self._order, axis=0)
        scaled *= self._scales
        size = max(scaled.max(initial=0), -scaled.min(initial=0)) or 1.0  # for single precision
        scaled /= size
        np.multiply(self._matrix.solve(scaled), size * self._scales, out=scaled)
        return scaled.take(self._own, axis=0).ravel()
