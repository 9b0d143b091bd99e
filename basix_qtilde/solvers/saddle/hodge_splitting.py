"""The mixed system, split into problems that have one stiffness each."""

import math

import numpy as np

from basix_qtilde.domain import topology
from basix_qtilde.operators.mixed import MixedSystem
from basix_qtilde.operators.null_space import HarmonicForms, indicators
from basix_qtilde.parallel.collective import anywhere, largest, total
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners.auxiliary_spaces import AuxiliarySpaces
from basix_qtilde.solvers.preconditioners.subgrid import SubGrid
from basix_qtilde.solvers.progress import Progress
from basix_qtilde.solvers.saddle.riesz_maps import (
    InnerSolver,
    LaplacianWeights,
    SigmaPreconditioner,
    exact_forms,
)
from basix_qtilde.solvers.saddle.top_degree import TopDegreeSolver
from basix_qtilde.solvers.system import softest_wave

_SHIFT = 3e-6  # of the lowest eigenvalue: enough to be regular, and gone after a second pass
_EXACT_WEIGHT = 1.5  # of the correction in the exact forms: the best by a few percent
_LARGEST_BLOCK = 64  # DOFs of du in a cell, up to which its mass is inverted
_MOST = 500  # iterations of one step, ten times the usual


class HodgeSplitting:
    """The Hodge Laplacian as two decoupled problems, for a constant reaction ρ or none.

    Since d D = 0, Dᵀ of the second equation holds σ alone:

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
        domain, comm, essential = operator.domain, operator.comm, operator.laplacian.essential
        self._shift = shift = max(reaction, _SHIFT * softest_wave(domain, b.sizes, a.sizes))
        for_sigma = SigmaPreconditioner(system, b, a, shift, options)
        self._sigma = InnerSolver(
            "cg",
            "σ",
            matrix=lambda x: system.stiffness(x) + shift * system.mass(x),
            preconditioner=for_sigma,
            size=system.halo.owned,
            progress=progress,
            comm=comm,
        )

        self._stands_in, self._uses_first = shift > reaction, shift == reaction
        self._constants = None
        self._has_loops = operator.k > 1 and topology.betti_number(domain, 1, essential) != 0
        if operator.k == 1 and shift > reaction:
            pieces = indicators(domain, operator.inverse.layout, 0, essential.any(axis=1))
            self._constants = HarmonicForms.of_pieces(comm, pieces, system.mass)
        elif not anywhere(comm, b.sizes / a.sizes > 100 * c.sizes / b.sizes):
            self._uses_first = True

        self._u: InnerSolver | TopDegreeSolver
        if operator.k == domain.n - 1 and not reaction and operator.r**domain.n <= _LARGEST_BLOCK:
            contrast = math.prod(
                largest(comm, w.sizes) * largest(comm, 1 / w.sizes) for w in (b, c)
            )
            self._u = TopDegreeSolver(operator, contrast, options, progress)
            return
        u_shift = max(reaction, _SHIFT * softest_wave(domain, c.sizes, b.sizes))
        # Step 3 cannot mend what a shift does to harmonic forms, or to exact ones that ρ rivals.
        if reaction and (
            shift == reaction or topology.betti_number(domain, operator.k, essential) != 0
        ):
            u_shift = reaction
        exact = (
            for_sigma.trimmed.without_exact_forms
            if shift > reaction
            else exact_forms(operator, b, options)
        )
        weight, mass = _EXACT_WEIGHT / u_shift, operator.b.times(u_shift)
        for_u = AuxiliarySpaces(
            SubGrid.of(operator),
            stiffness=c,
            mass=b.times(u_shift),
            exact=lambda x: weight * exact(x),
            options=options,
            prefix="u_",
        )
        self._u = InnerSolver(
            "cg",
            "u",
            matrix=lambda x: system.balance(None, x, mass),
            preconditioner=for_u,
            size=operator.halo.owned,
            progress=progress,
            comm=comm,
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
        """The changes to σ and u, for the residuals of the two equations."""
        system, most = self._system, min(most, _MOST)
        sigma = self._solve_for_sigma(first, second, rtol, most)
        u = self._u.solve(second - system.balance(sigma, None), rtol, most)[0]
        goal, comm = rtol, system.operator.comm
        for _ in range(4):
            load = system.mass(sigma) - first - system.adjoint(u)
            potential, error = self._sigma.solve(load, goal, most)
            # If the shift bears nearly all the load, that is a part of σ which no u can balance.
            # Its potential is so large that D of it would fill u with rounding errors.
            shifted = self._shift * potential
            if (
                self._stands_in
                and total(comm, potential @ (system.mass(shifted) - 0.999 * load)) > 0
            ):
                sigma = sigma - shifted
                continue
            u += system.derivative(potential)
            wanted = rtol * system.operator.norm(u)
            if error <= 30 * wanted or goal != rtol:
                break
            goal = max(1e-7, wanted / error)  # again, since the exact form was far larger than u
        return sigma, u
