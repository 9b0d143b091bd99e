"""The kernel of S, and a solver that works on its complement."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from dolfinx.common import Timer

from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.null_space import harmonic_count, loose_constants
from basix_qtilde.parallel.collective import total
from basix_qtilde.solvers.convergence import ConvergenceError
from basix_qtilde.solvers.krylov import LinearSolver
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.system import Columns, Sizes, System


class HarmonicSolver:
    """Finds the harmonic forms, and solves S u + W p = load with p among them.

    Attributes:
        basis: The harmonic forms' owned entries, as W-orthonormal columns.
        pieces: For k = 0 or n, the same columns as indicators of their pieces.
    """

    def __init__(self, operator: Condensed, options: Options) -> None:
        self.operator, self._sizes = operator, Sizes(operator)
        self.options = options
        self.pieces = sp.csc_array((operator.halo.owned, 0))
        self.basis: Columns
        self._loads: Columns  # W times the basis
        with Timer("qtilde: harmonic forms"):
            if operator.space.m == 1:
                self._use_constants()
            else:
                self._search(harmonic_count(operator))

    @functools.cached_property
    def linear(self) -> LinearSolver:
        """Made when first needed, since known harmonic forms need no solve."""
        operator, sizes = self.operator, self._sizes
        if operator.space.is_pressure:
            pins = self._best_connected(self.pieces) if self.pieces.shape[1] else None
            return LinearSolver(System.of(operator, sizes, pins), self.options)
        if not self.basis.shape[1]:
            return LinearSolver(System.of(operator, sizes), self.options)
        linear = self._shifted_solver()
        linear.deflate(self._loads)
        return linear

    def _shifted_solver(self) -> LinearSolver:
        system = System.of(self.operator, self._sizes)
        return LinearSolver(system, self.options, self._sizes.lowest_eigenvalue())

    def _use_constants(self) -> None:
        operator, constants = self.operator, loose_constants(self.operator)
        self.pieces = constants
        self.basis = self._loads = constants
        if constants.shape[1] == 0:
            return
        volumes = operator.mass(constants @ np.ones(constants.shape[1]))  # the pieces do not touch
        self.basis = constants @ sp.diags_array(total(operator.comm, volumes @ constants) ** -0.5)
        self._loads = sp.diags_array(volumes) @ self.basis

    def _best_connected(self, constants: sp.csc_array) -> np.ndarray:
        """The DOF with the largest diagonal in each piece, where this rank owns it.

        Tying it to zero makes S regular, and changes nothing if the data balance.
        """
        comm, diagonal = self.operator.comm, self._sizes.diagonal()
        weighted = sp.csc_array(sp.diags_array(diagonal) @ constants)
        weighted.resize((len(diagonal) + 1, constants.shape[1]))  # never empty
        winners = np.argmax(comm.allgather(weighted.max(axis=0).toarray().ravel()), axis=0)
        return np.ravel(weighted.argmax(axis=0))[winners == comm.rank]

    def _search(self, count: int | None) -> None:
        """Inverse iteration from random vectors, until they are all found or one dies out."""
        operator = self.operator
        self.basis = self._loads = np.empty((operator.halo.owned, 0))
        if count == 0:
            return
        self.linear = self._shifted_solver()
        random = np.random.default_rng([0, operator.comm.rank])
        while count is None or self.basis.shape[1] < count:
            noise = random.standard_normal(operator.halo.owned) * operator.free()
            form = self._purify(noise / np.sqrt(operator.mass_diagonal()))
            if form is None and count is None:
                break
            if form is None:
                raise ConvergenceError(
                    f"The mesh has {count} harmonic forms, but the solver found only "
                    f"{self.basis.shape[1]}. Try petsc_options with pc_type lu."
                )
            self.basis = np.column_stack([self.basis, form])
            self._loads = np.column_stack([self._loads, operator.mass(form)])
        self.linear.deflate(self._loads)

    def _norm(self, x: np.ndarray) -> float:
        return float(np.sqrt(total(self.operator.comm, x @ self.operator.mass(x))))

    def _purify(self, x: np.ndarray) -> np.ndarray | None:
        """The harmonic part of x beyond the known forms, normalised; None if there is none.

        x has unit variance along each unit form, so a harmonic part below 1e-9 is as unlikely.
        """
        last = np.inf
        for _ in range(60):
            update = self.linear.solve(self.operator.apply(x), rtol=1e-5)
            x = self.remove(x - update)
            size = self._norm(x)
            if size < 1e-9:
                return None
            change = self._norm(self.remove(update)) / size
            if change < 1e-9 or last / 2 < change < 1e-6:  # the next change would be rounding
                return x / size
            last = change
        raise ConvergenceError("The search for harmonic forms did not converge.")

    def forms(self) -> Iterator[np.ndarray]:
        return (self.basis @ unit for unit in np.eye(self.basis.shape[1]))

    def coefficients(self, load: np.ndarray) -> np.ndarray:
        """The load's value on each harmonic form."""
        return total(self.operator.comm, load @ self.basis)

    def balanced(self, load: np.ndarray) -> np.ndarray:
        """The load less that of its harmonic part."""
        return load - self._loads @ self.coefficients(load)

    def remove(self, u: np.ndarray) -> np.ndarray:
        """u less its harmonic part."""
        return u - self.basis @ total(self.operator.comm, u @ self._loads)

    def solve(self, load: np.ndarray, rtol: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The owned entries of u, which is orthogonal to the harmonic forms, and of p."""
        u = self.linear.solve(self.balanced(load), rtol)
        return self.remove(u), self.basis @ self.coefficients(load)
