"""The derivative of a functional of Darcy flow, by one adjoint solve."""

import functools
from dataclasses import replace

import numpy as np

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.sensitivity import Sensitivity
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.sensitivity import MixedVectors, differentiate_operator
from basix_qtilde.problems.darcy.gravity import gravity_load
from basix_qtilde.problems.darcy.model import DarcyModel
from basix_qtilde.solvers.flux_balance import Drive, solve_balanced
from basix_qtilde.solvers.harmonic import HarmonicSolver


def transposed_operator(model: DarcyModel) -> Condensed:
    """The operator of the adjoint problem, under the non-symmetric rule."""
    laplacian = replace(model.operator.laplacian, a=replace(model.drag, transposed=True))
    return model.operator.like(laplacian)


def differentiate_darcy(
    sensitivity: Sensitivity,
    model: DarcyModel,
    solver: HarmonicSolver,
    *,
    state: MixedVectors,
    previous: Field,
    loads: tuple[np.ndarray, np.ndarray],
) -> None:
    """Add all but the functional's own dependence on the control.

    Args:
        solver: That of the transposed operator.
        state, previous: With both pressures above one level.
        loads: The functional's derivatives in the flux and in the pressure.
    """
    assert state.sigma is not None
    operator, layout = model.operator, model.operator.inverse.layout
    sigma, p = solve_balanced(solver, loads[1], Drive(lambda _: None, layout.zeros(), -loads[0]))
    adjoint, pressures = MixedVectors(sigma, p), functools.partial(operator.space.layout.gather, p)
    differentiate_operator(sensitivity, operator, state, adjoint)
    model.boundary.differentiate(sensitivity, operator, state.sigma, adjoint, loads[0])
    model.source_load.differentiate(sensitivity, pressures, model.source)
    if model.storage_load:
        model.storage_load.differentiate(sensitivity, pressures, previous)
    if model.gravity:
        fluxes = operator.inverse.space.gatherer(layout, -sigma)
        gravity_load(operator).differentiate(sensitivity, fluxes, model.gravity)
