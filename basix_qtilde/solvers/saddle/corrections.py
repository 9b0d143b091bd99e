"""Two ways to solve the mixed system roughly, given the residuals of its two equations.

The first residual is Dᵀ W_b u - M σ, and the second is the load less the left side. Both ways
return the changes to σ and u.
"""

import numpy as np

from basix_qtilde.domain import topology
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.kernels import reference
from basix_qtilde.operators.mixed import MixedSystem
from basix_qtilde.operators.null_space import HarmonicForms, indicators
from basix_qtilde.parallel.collective import anywhere
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners.auxiliary_spaces import AuxiliarySpaces
from basix_qtilde.solvers.preconditioners.scalar_multigrid import Cycle
from basix_qtilde.solvers.preconditioners.subgrid import SubGrid, cell_scales, vertex_laplacian
from basix_qtilde.solvers.progress import Progress
from basix_qtilde.solvers.saddle.riesz_maps import (
    InnerSolver,
    LaplacianWeights,
    SigmaPreconditioner,
    exact_forms,
)
from basix_qtilde.solvers.system import softest_wave

_SHIFT = 3e-6  # of the lowest eigenvalue: enough to be regular, and gone after a second pass
_EXACT_WEIGHT = 1.5  # of the correction in the exact forms: the best by a few percent
_MOST = 500  # iterations of one step, ten times the usual


class HodgeSplitting:
    """For a constant reaction ρ, or none. Since d D = 0, Dᵀ of the second equation holds σ alone:

    1. (Dᵀ W_b D + ρ M) σ = Dᵀ load.
    2. (dᵀ W_c d + ρ W_b) u = load - W_b D σ.

    Each has one stiffness, so neither feels how the coefficients compare. A small shift stands in
    for a missing ρ. It turns the error of step 1 into an exact form in u, so

    3. a solve like the first takes that out again, by the first equation.
    """

    description = "Hodge splitting: CG for σ and for u in turn, in auxiliary spaces on the sub-grid"

    def __init__(
        self,
        system: MixedSystem,
        weights: LaplacianWeights,
        reaction: float,
        options: Options,
        progress: Progress,
    ) -> None:
        self._system, operator, (a, b, c, _) = system, system.operator, weights
        domain, comm = operator.domain, operator.comm
        self._shift = shift = max(reaction, _SHIFT * softest_wave(domain, b.sizes, a.sizes))
        u_shift = max(reaction, _SHIFT * softest_wave(domain, c.sizes, b.sizes))
        # Step 3 cannot mend what a shift does to harmonic forms, or to exact ones that ρ rivals.
        essential = operator.laplacian.essential
        if reaction and (
            shift == reaction or topology.betti_number(domain, operator.k, essential) != 0
        ):
            u_shift = reaction
        for_sigma = SigmaPreconditioner(system, b, a, shift, options)
        exact = (
            for_sigma.trimmed.without_exact_forms
            if shift > reaction
            else exact_forms(operator, b, options)
        )
        for_u = AuxiliarySpaces(
            SubGrid.of(operator),
            c,
            b.times(u_shift),
            lambda x: exact(x) * (_EXACT_WEIGHT / u_shift),
            options,
            "u_",
        )
        mass = operator.b.times(u_shift)
        self._constants, self._uses_first = None, shift == reaction
        self._has_loops = operator.k > 1 and topology.betti_number(domain, 1, essential) != 0
        if operator.k == 1 and shift > reaction:
            pieces = indicators(domain, operator.inverse.layout, 0, essential.any(axis=1))
            self._constants = HarmonicForms.of_pieces(comm, pieces, system.mass)
        elif not anywhere(comm, b.sizes / a.sizes > 100 * c.sizes / b.sizes):
            self._uses_first = True
        self._sigma = InnerSolver(
            "cg",
            "σ",
            lambda x: system.stiffness(x) + shift * system.mass(x),
            for_sigma,
            system.halo.owned,
            progress,
            comm,
        )
        self._u = InnerSolver(
            "cg",
            "u",
            lambda x: system.balance(None, x, mass),
            for_u,
            operator.halo.owned,
            progress,
            comm,
        )

    def _solve_for_sigma(
        self, first: np.ndarray, second: np.ndarray, rtol: float, most: int
    ) -> np.ndarray:
        """Step 1. It hardly feels the part of σ that D takes to zero, which must vanish.

        The first residual holds that part, and the next pass removes it. But where u is mostly
        coexact, that residual is mostly the error in u, so the part is removed at once instead.
        """
        system, load = self._system, self._system.transposed_derivative(second)
        if self._uses_first:
            return self._sigma.solve(load + self._shift * first, rtol, most)[0]
        sigma = self._sigma.solve(load, rtol, most)[0]
        if self._constants:
            return self._constants.remove(sigma)
        # CG leaves little of the gradients, but all of a harmonic form.
        first_pass = not anywhere(system.operator.comm, first)
        if first_pass or self._has_loops:
            goal = rtol * (1e-3 if first_pass and self._has_loops else 10)
            sigma -= self._sigma.solve(self._shift * system.mass(sigma), goal, most)[0]
        return sigma

    def correct(
        self, first: np.ndarray, second: np.ndarray, rtol: float, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        system, most = self._system, min(most, _MOST)
        sigma = self._solve_for_sigma(first, second, rtol, most)
        u = self._u.solve(second - system.balance(sigma, None), rtol, most)[0]
        target, goal = system.mass(sigma) - first, rtol
        for _ in range(2):  # again if the exact form was far larger than u
            potential, error = self._sigma.solve(target - system.adjoint(u), goal, most)
            u += system.derivative(potential)
            wanted = rtol * system.operator.norm(u)
            if error <= 30 * wanted:
                break
            goal = max(1e-7, wanted / error)
        return sigma, u


def _felt(
    domain: Domain, stiffness: np.ndarray, reaction: np.ndarray, options: Options
) -> np.ndarray:
    """The reaction that each cell feels. A strong one holds the field down in the cells nearby too.

    If -div stiffness grad v + reaction v = 1, then 1 / v and stiffness |grad v / 2v|² bound that
    operator from below, the second as in Hardy's inequality. Both vary slowly from cell to cell.
    """
    vertices = SubGrid(domain, 0, 1, np.zeros_like(domain.exterior))
    (slopes, volumes), layout = cell_scales(domain), vertices.layout
    load, corners = layout.zeros(), 2**domain.n
    layout.add(load, slice(None), np.repeat(volumes[:, None] / corners, corners, axis=1))
    cycle = Cycle(vertex_laplacian(vertices, stiffness, reaction), options, "reaction_")
    v = layout.gather(
        layout.halo.extend(np.abs(cycle(layout.halo.reverse(load)[: layout.halo.owned])))
    )
    steps = (
        (v @ reference.incidence(domain.n, 0, 1).T)
        .reshape(len(v), domain.n, corners // 2)
        .mean(axis=2)
    )
    mean = v.mean(axis=1)
    return reaction + 1 / mean + stiffness * (slopes * steps**2).sum(axis=1) / (2 * mean) ** 2


class Minres:
    """For a reaction ρ that varies, so that nothing splits.

    With t for the reaction that a cell feels, and no less than the lowest eigenvalue, the blocks of
    the preconditioner approximate the inverses of M + Dᵀ W_(b/t) D and dᵀ W_c d + W_(b t).
    """

    description = "MINRES on σ and u, with auxiliary spaces on the sub-grid for each"

    def __init__(
        self, system: MixedSystem, weights: LaplacianWeights, options: Options, progress: Progress
    ) -> None:
        operator, (a, b, c, reaction), count = system.operator, weights, system.halo.owned
        domain, softer = operator.domain, np.minimum(b.sizes / a.sizes, c.sizes / b.sizes)
        t = _felt(domain, softer, reaction + softest_wave(domain, softer, np.ones(1)), options)
        for_sigma = SigmaPreconditioner(system, b.times(1 / t), a, 1.0, options)
        exact = exact_forms(operator, b.times(t), options)
        for_u = AuxiliarySpaces(SubGrid.of(operator), c, b.times(t), exact, options, "u_")

        def multiply(x: np.ndarray) -> np.ndarray:
            sigma, u = x[:count], x[count:]
            return np.concatenate(
                [system.adjoint(u) - system.mass(sigma), system.balance(sigma, u)]
            )

        def precondition(x: np.ndarray) -> np.ndarray:
            return np.concatenate([for_sigma(x[:count]), for_u(x[count:])])

        self._count, size = count, count + operator.halo.owned
        self._solver = InnerSolver(
            "minres", "σ and u", multiply, precondition, size, progress, operator.comm
        )

    def correct(
        self, first: np.ndarray, second: np.ndarray, rtol: float, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        x = self._solver.solve(np.concatenate([-first, second]), rtol, most)[0]
        return x[: self._count], x[self._count :]
