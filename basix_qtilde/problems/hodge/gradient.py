"""The derivative of a functional of a Hodge Laplace solution, by one adjoint solve."""

import functools
from collections.abc import Sequence

import numpy as np

from basix_qtilde.coefficients.sensitivity import Sensitivity
from basix_qtilde.operators.sensitivity import (
    MixedVectors,
    differentiate_mass,
    differentiate_operator,
    sigma_reactions,
    u_reactions,
)
from basix_qtilde.problems.functionals import sigma_load, u_load
from basix_qtilde.problems.hodge.model import HodgeModel
from basix_qtilde.solvers.flux_balance import Drive, solve_balanced
from basix_qtilde.solvers.harmonic import HarmonicSolver
from basix_qtilde.spaces.trace_sensitivity import differentiate_integrals, differentiate_traces


def _solve_adjoint(
    solver: HarmonicSolver, on_sigma: np.ndarray | None, on_u: np.ndarray, on_p: np.ndarray
) -> MixedVectors:
    """The system is symmetric. Its harmonic rows take the derivative in p as their load."""
    operator, forms, load = solver.operator, solver.forms, on_u * solver.operator.free()
    if on_sigma is None:
        sigma, u = None, solver.solve(load)
    else:
        drive = Drive(lambda _: None, np.zeros_like(on_sigma), -on_sigma)
        if operator.space.is_pressure:
            sigma, u = solve_balanced(solver, load, drive)
        else:
            lift = drive.flux(operator)
            sigma, u = solver.solve_mixed(load - operator.balance(lift, None), lift)
    harmonic = operator.halo.extend(forms.part(load)) if forms.basis.shape[1] else None
    return MixedVectors(sigma, operator.halo.extend(u + forms.part(on_p)), harmonic)


def _differentiate_harmonic(
    sensitivity: Sensitivity,
    model: HodgeModel,
    solver: HarmonicSolver,
    *,
    state: MixedVectors,
    adjoint: MixedVectors,
    on_p: np.ndarray,
) -> None:
    """b weighs the harmonic forms. For 0 < k < n it also moves them, by exact forms."""
    operator, u, v = solver.operator, state.u, adjoint.u
    if state.harmonic is None or adjoint.harmonic is None:
        return

    def exact_form(load: np.ndarray) -> np.ndarray:
        return operator.derivative(solver.solve_mixed(load * operator.free())[0])

    if operator.space.m > 1 and sensitivity.enters(model.discrete.b):
        owned = operator.halo.owned
        u = u - exact_form(operator.mass(u[:owned]))
        v = v + exact_form(on_p - operator.mass(v[:owned]))
    differentiate_mass(sensitivity, operator, state.harmonic, -v)
    differentiate_mass(sensitivity, operator, adjoint.harmonic, -u)


def differentiate_hodge(
    sensitivity: Sensitivity,
    model: HodgeModel,
    solver: HarmonicSolver,
    state: MixedVectors,
    loads: Sequence[np.ndarray | None],
) -> None:
    """Add all but the functional's own dependence on the control, given its `LastSolve.loads`."""
    discrete, operator, data = model.discrete, solver.operator, model.data
    on_sigma = sigma_load(operator, loads[0]) if operator.k else None
    on_u, on_p = (u_load(discrete.public, each) for each in loads[1:])
    if discrete.is_scaled:
        on_u, on_p = discrete.plain_solve(on_u), discrete.plain_solve(on_p)
        for x, load in ((state.u, on_u), (state.harmonic, on_p)):
            if x is not None:
                differentiate_mass(sensitivity, operator, x, load)
        on_u, on_p = operator.mass(on_u), operator.mass(on_p)
    adjoint = _solve_adjoint(solver, on_sigma, on_u, on_p)
    differentiate_operator(sensitivity, operator, state, adjoint)
    _differentiate_harmonic(sensitivity, model, solver, state=state, adjoint=adjoint, on_p=on_p)
    gather = functools.partial(operator.space.layout.gather, adjoint.u)
    discrete.volume_load.differentiate(sensitivity, gather, model.f)
    if model.du_load:
        model.du_load.differentiate(sensitivity, gather, data["natural", "du"])
    if parts := data.get(("essential", "u")):
        reactions = u_reactions(operator, adjoint, on_u)
        differentiate_integrals(sensitivity, operator.space, reactions, parts, operator.r + 2)
    if on_sigma is None or adjoint.sigma is None:
        return
    space, layout = operator.inverse.space, operator.inverse.layout
    if model.u_load:
        gather_sigma = space.gatherer(layout, adjoint.sigma)
        model.u_load.differentiate(sensitivity, gather_sigma, data["natural", "u"])
    if parts := data.get(("essential", "sigma")):
        reactions = sigma_reactions(operator, adjoint, on_sigma)
        differentiate_traces(sensitivity, space, layout, reactions, parts)
