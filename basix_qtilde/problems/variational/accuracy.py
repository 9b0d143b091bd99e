"""Refinement on a user's whole system, and how accurate that leaves each field."""

import operator

import numpy as np
from petsc4py import PETSc

from basix_qtilde.problems.variational.block_system import BlockSystem, Vectors
from basix_qtilde.problems.variational.reduced_solver import ReducedSolver
from basix_qtilde.solvers.refinement import Pass, ratio, refine, scrambled

EPS = float(np.finfo(PETSc.ScalarType).eps)


def term_sizes(system: BlockSystem, x: Vectors) -> tuple[np.ndarray, Vectors]:
    """The norm that each field's term has in each equation, with no cancellation within it.

    Returns:
        Those norms, by equation and field; and the sum of such terms in each lumped equation.
    """
    rough, sizes = [*map(scrambled, x)], []
    sums: Vectors = []
    for field, (number, _) in enumerate(system.homes):
        product = system.clear_fixed(system.column(field, rough[number]))
        sizes.append(system.norms(product))
        terms = product[: len(system.lumped)]
        sums = [*map(operator.iadd, sums, terms)] if sums else terms
    return np.transpose(sizes), sums


class RefinedSolution:
    """Solves, and repeats that on the residual of all the equations while any field needs it.

    Args:
        start: The values on the fixed DOFs, or None for zero.

    Attributes:
        errors: An estimate of each field's relative error, as far as more passes could lower it.
        rounding: The relative error that double precision leaves in each eliminated field.
        steps: The outer iterations of all passes.
    """

    def __init__(
        self,
        system: BlockSystem,
        solver: ReducedSolver,
        ksp: PETSc.KSP,
        *,
        loads: Vectors,
        start: Vectors | None,
    ) -> None:
        self._system, self._solver, self._ksp = system, solver, ksp
        self._loads = self._residual = system.clear_fixed(loads)
        self.x, self.steps, self._passes = start or [], 0, 0
        self._is_lumped = np.array([number < len(system.lumped) for number, _ in system.homes])
        self._rtol = max(ksp.rtol, 10 * EPS)
        if start:
            self._update_residual()
        self._load_sizes = system.norms(self._residual)
        # An eliminated field is a derivative of the others, and so less accurate than they are.
        # One more iteration costs less than a second pass.
        self.errors = refine(self._correct, self._rtol, first=ksp.rtol / 2, loosest=1e-2)
        self._is_zero = self._zero_fields()
        self.errors[self._is_zero] = self.rounding[self._is_zero] = 0

    def _zero_fields(self) -> np.ndarray:
        """The fields that nothing but rounding drives, which have no relative error.

        Such a field is lost in each equation that has a load, or a field that is not zero.
        """
        terms, has_no_digit = self._terms, np.maximum(self.errors, self.rounding) > 1e-2
        share = np.where(has_no_digit, 1e6, 1e4) * EPS
        is_lost = terms.diagonal() <= share * (terms.sum(axis=1) + self._load_sizes)
        is_zero = ~self._is_lumped | (has_no_digit & is_lost)
        for _ in is_zero:
            solid = (terms @ ~is_zero + self._load_sizes)[:, None]
            is_zero &= self._is_lumped | ((terms <= share * solid) | (solid == 0)).all(axis=0)
        return is_zero

    def _update_residual(self) -> None:
        products = self._system.multiply(self.x)
        self._residual = self._system.clear_fixed(
            [np.subtract(b, y, out=y) for b, y in zip(self._loads, products, strict=True)]
        )

    def _correct(self, rtol: float) -> Pass:
        system, self._ksp.its = self._system, 0
        change = self._solver.solve(self._residual, rtol, is_first=not self._passes)
        self._passes += 1
        self.steps += self._ksp.its
        self.x = [*map(np.add, self.x, change)] if self.x else change
        self._update_residual()
        self._left, sizes = system.norms(self._residual), system.norms(self.x)
        corrections = sizes if change is self.x else system.norms(change)
        if self._passes == 1 or not (corrections <= 1e-2 * sizes).all():
            self._measure_terms()
        self.rounding = ratio(self._noise, sizes) * (sizes > 0)
        bounds: np.ndarray | float = np.inf if self._left.any() else 0
        if self._solver.is_trusted:
            # An eliminated field is right once each residual is small beside that field's term.
            beside = np.where(self._terms > 0, ratio(self._left[:, None], self._terms), 0)
            own = ratio(self._left, self._terms.sum(axis=1) + self._load_sizes)
            bounds = np.where(self._is_lumped, beside.max(axis=0), own)
        return Pass(corrections, np.maximum(sizes, self._noise / self._rtol), bounds)

    def _measure_terms(self) -> None:
        """An eliminated field is a difference of the terms in its equation, each one rounded."""
        system = self._system
        self._terms, sums = term_sizes(system, self.x)
        pairs = zip(system.lumped, sums, strict=False)
        noise = [mass.solve(each) for mass, each in pairs]
        self._noise = EPS * system.norms([*noise, *self.x[len(noise) :]]) * self._is_lumped

    def unmet(self, around: Vectors | None = None) -> list[int]:
        """The equations whose residual neither the tolerance nor rounding accounts for.

        Args:
            around: For a step of Newton's method, the state that it corrects.
        """
        slack = max(100 * self._rtol, 1e-7, 1e3 * EPS)
        allowed = self._terms @ (slack + 10 * np.minimum(self.rounding + self._is_zero, 1))
        allowed += slack * self._load_sizes
        if around:
            allowed += 1e-7 * term_sizes(self._system, around)[0].sum(axis=1)
        return np.flatnonzero(~(self._left <= allowed)).tolist()
