"""The solve for k = n, repeated on the remainder until mass balances against the flux itself.

One pass is enough unless the flow is far smaller than the data suggest, as it is across a seal
or near hydrostatic equilibrium. The flux is summed over the passes, so it has digits that the
pressure cannot hold.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from basix_qtilde.kernels import reference
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel.collective import anywhere, largest, norms
from basix_qtilde.solvers.convergence import warn_of_accuracy
from basix_qtilde.solvers.harmonic import HarmonicSolver
from basix_qtilde.solvers.refinement import Pass, ratio, refine, scrambled
from basix_qtilde.spaces.trimmed import Adder

_EPS = np.finfo(float).eps
_NO_FLOW = 1e-28  # of the imbalance that the data give before any solve


class Drive(NamedTuple):
    """What causes a flux where the pressure is zero.

    Attributes:
        add_loads: Hands an adder each cell's load on Πτ: boundary pressures and body forces.
        trace: The given normal flux, as a local vector.
        nodal: A further load, on τ itself, whose ghost entries are zero.
    """

    add_loads: Callable[[Adder], None]
    trace: np.ndarray
    nodal: np.ndarray | None = None

    def flux(self, operator: Condensed, out: np.ndarray | None = None) -> np.ndarray:
        """The flux where the pressure is zero, as a local vector. ``out`` must be zero."""
        inverse = operator.inverse
        load = inverse.layout.zeros() if out is None else out
        self.add_loads(inverse.space.adder(inverse.layout, load))
        return self.lift(operator, load)

    def lift(self, operator: Condensed, load: np.ndarray) -> np.ndarray:
        """The flux, given the cell-assembled load on Πτ. Overwrites that."""
        return operator.inverse.lift(load if self.nodal is None else load + self.nodal, self.trace)


def _flux_from_differences(operator: Condensed, p: np.ndarray, drive: Drive | None) -> np.ndarray:
    """M⁻¹ Dᵀ p and the drive's flux, with rounding in proportion to the differences of p.

    The kernels weigh each cell's pressure and then subtract, which is faster but rounds in
    proportion to p itself. That leaves eddies, which no balance of mass can find.
    """
    domain, inverse, n = operator.domain, operator.inverse, operator.domain.n
    faces = domain.numbering.trimmed(n - 1, operator.r)
    differences, load = faces.zeros(), inverse.layout.zeros()
    for cells in domain.chunks(faces.dofs.shape[1]):
        local = operator.space.layout.gather(p, cells) @ reference.incidence(n, n - 1, operator.r)
        faces.add(differences, cells, local)
    faces.halo.sum(differences)
    if drive:
        given = faces.zeros()
        drive.add_loads(functools.partial(faces.add, given))
        differences += faces.halo.sum(given)
    differences /= faces.cell_counts()
    add = inverse.space.adder(inverse.layout, load)
    for cells in domain.chunks(faces.dofs.shape[1]):
        add(cells, faces.gather(differences, cells))
    return drive.lift(operator, load) if drive else inverse.solve(load)


def _where_set(x: np.ndarray) -> np.ndarray:
    """Indices or a mask, whichever is smaller."""
    mask = x != 0
    return np.flatnonzero(mask) if 8 * np.count_nonzero(mask) < len(x) else mask


def solve_balanced(
    solver: HarmonicSolver, load: np.ndarray, drive: Drive, *, is_balanced: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The flux and the pressure, as local vectors, for this load on the pressures.

    Args:
        is_balanced: Whether the data of each closed piece balance, but for an error.
    """
    operator, comm, rtol = solver.operator, solver.operator.comm, max(solver.linear.ksp.rtol, 1e-14)
    operator.release()
    sigma, p = drive.flux(operator, operator.work), np.broadcast_to(0.0, load.shape)
    operator.compact()
    conductance, owned = operator.inverse.largest, operator.inverse.layout.halo.owned

    resistance = 0.01 / conductance if conductance else 0.0  # less than any flux meets

    # The products will overwrite this flux, which is mostly zero unless there is gravity.
    known: np.ndarray | slice = _where_set(sigma)
    earlier = sigma[known]
    residual = load - operator.balance(sigma, None) if anywhere(comm, len(earlier) > 0) else load
    if (sealed := solver.sealed) and not is_balanced:
        given, residual = residual, solver.projected(residual)
        load = load + (residual - given)
    solver.note_flows(residual)
    (initial, supply), careful, imbalance = norms(comm, residual, load), False, np.inf

    def correct(goal: float) -> Pass:
        nonlocal sigma, p, residual, known, earlier, careful, imbalance
        change = solver.solve(residual, goal)
        p = p + change
        if careful:
            sigma = _flux_from_differences(operator, change, None)
        else:
            sigma = operator.sigma(change, operator.work)
        operator.release()
        corrections = norms(comm, sigma[:owned], change)
        sigma[known] += earlier
        rounding = _EPS * conductance * largest(comm, p)
        if not careful and rounding > max(rtol, 1e-12) * largest(comm, sigma):
            sigma, careful = _flux_from_differences(operator, p, drive), True
            corrections[:] = np.inf  # the refinement starts anew
        known, earlier = slice(None), sigma
        if sealed and sealed.has_inclusions:
            rough = operator.inverse.layout.halo.extend(scrambled(sigma[:owned]))
            sealed.note_flows(np.hypot(load, operator.balance(rough, None)))
        residual = solver.balanced(load - operator.balance(sigma, p))
        left, flux, pressure = norms(comm, residual, sigma[:owned], p)
        # Where gravity alone drives the flow, the pressure may be nothing but rounding.
        pressure = max(pressure, resistance * flux)
        flows = supply + flux / operator.r ** (operator.k - 1) + _NO_FLOW / rtol * initial
        imbalance = float(ratio(left, flows))
        error = float(ratio(sealed.error(residual), pressure)) if sealed else 0.0
        return Pass(corrections, (flux, pressure), (imbalance, max(imbalance, error)))

    errors = refine(correct, rtol, first=solver.linear.ksp.rtol, loosest=0.1)
    if sealed:
        size = max(largest(comm, p), resistance * largest(comm, sigma))
        sealed.warn_if_inaccurate("The pressure", size, errors[1])
    if not imbalance <= 100 * rtol:
        warn_of_accuracy("The balance of mass", imbalance, solver.linear.ksp.rtol)
    return sigma, p
