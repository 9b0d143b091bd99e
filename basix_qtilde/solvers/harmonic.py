"""The kernel of S, and a solver that works on its complement."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from dolfinx.common import Timer

from basix_qtilde.domain import topology
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel.collective import anywhere, total
from basix_qtilde.solvers.convergence import ConvergenceError
from basix_qtilde.solvers.krylov import TINY_SHIFT, LinearSolver
from basix_qtilde.solvers.options import PetscOptions
from basix_qtilde.solvers.system import System


def _constants(operator: Condensed) -> sp.csc_array:
    """For k = 0 or n, the indicator of each piece on which nothing ties the constant down."""
    domain, space, essential = operator.domain, operator.space, operator.laplacian.essential
    tied = (essential if operator.k == 0 else domain.exterior & ~essential).any(axis=1)
    if operator.zeroth:
        tied = tied | _reacting(operator)
    if not anywhere(domain.comm, ~tied):
        return sp.csc_array((space.halo.owned, 0))
    count, labels = topology.cell_pieces(domain, 0 if operator.k == 0 else domain.n - 1)
    loose = topology.untouched(domain, count, labels, tied)
    column = np.zeros(space.halo.size)
    column[space.layout.codes >> 1] = (np.cumsum(loose) * loose)[labels, None]
    column = np.rint(space.layout.settle(column)[: space.halo.owned]).astype(int)
    rows = np.flatnonzero(column)
    shape = (space.halo.owned, int(loose.sum()))
    return sp.csc_array((np.ones(len(rows)), (rows, column[rows] - 1)), shape=shape)


def _reacting(operator: Condensed) -> np.ndarray:
    """The cells in which the zeroth-order term is not zero."""
    assert operator.zeroth is not None
    return operator.zeroth.values.any(axis=(1, 2)).ravel()[: operator.domain.count]


def _count(operator: Condensed) -> int | None:
    """How many harmonic forms there are for 0 < k < n, if that is known beforehand."""
    domain = operator.domain
    if operator.zeroth and not anywhere(domain.comm, ~_reacting(operator)):
        return 0
    count = topology.betti_number(domain, operator.k, operator.laplacian.essential)
    return None if operator.zeroth and count else count


class HarmonicSolver:
    """Finds the harmonic forms, and solves S u + W p = b with p among them.

    Attributes:
        basis: The harmonic forms' owned entries, as W-orthonormal columns.
        pieces: For k = 0 or n, the same columns as indicators of their pieces.
    """

    def __init__(self, operator: Condensed, petsc_options: PetscOptions, prefix: str) -> None:
        self.operator, self.system = operator, System(operator)
        self._arguments = (petsc_options, prefix)
        self.basis: np.ndarray | sp.csc_array
        with Timer("qtilde: harmonic forms"):
            if operator.space.m == 1:
                self._use_constants()
            else:
                self._search(_count(operator))
        if self.basis.shape[1] and not operator.space.averaged:
            self.system.deflation = self._weighted

    @functools.cached_property
    def linear(self) -> LinearSolver:
        return LinearSolver(self.system, *self._arguments, regular=self._lowest)

    def _use_constants(self) -> None:
        operator, constants = self.operator, _constants(self.operator)
        self._lowest, self.pieces = 0.0, constants
        self.basis = self._weighted = constants
        if constants.shape[1] == 0:
            return
        volumes = operator.mass(constants @ np.ones(constants.shape[1]))  # the pieces do not touch
        self.basis = constants @ sp.diags_array(total(operator.comm, volumes @ constants) ** -0.5)
        self._weighted = sp.diags_array(volumes) @ self.basis
        if operator.space.averaged:
            self.system.pin(self._best_connected(constants))
        else:
            self._lowest = self.system.lowest_eigenvalue()

    def _best_connected(self, constants: sp.csc_array) -> np.ndarray:
        """The DOF with the largest diagonal in each piece, where this rank owns it.

        Tying it to zero makes S regular, and changes nothing if the data balance.
        """
        comm, diagonal = self.operator.comm, self.system.diagonal()
        weighted = sp.csc_array(sp.diags_array(diagonal) @ constants)
        weighted.resize((len(diagonal) + 1, constants.shape[1]))  # never empty
        winners = np.argmax(comm.allgather(weighted.max(axis=0).toarray().ravel()), axis=0)
        return np.ravel(weighted.argmax(axis=0))[winners == comm.rank]

    def _search(self, count: int | None) -> None:
        """Inverse iteration from random vectors, until they are all found or one dies out."""
        operator = self.operator
        self.basis = self._weighted = np.empty((operator.halo.owned, 0))
        self._lowest = 0.0 if count == 0 else self.system.lowest_eigenvalue()
        random = np.random.default_rng([0, operator.comm.rank])
        self.system.shift = TINY_SHIFT * self._lowest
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
            self._weighted = np.column_stack([self._weighted, operator.mass(form)])
        self.system.shift = 0.0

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
        return load - self._weighted @ self.coefficients(load)

    def remove(self, u: np.ndarray) -> np.ndarray:
        """u less its harmonic part."""
        return u - self.basis @ total(self.operator.comm, u @ self._weighted)

    def solve(self, b: np.ndarray, rtol: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The owned entries of u, which is orthogonal to the harmonic forms, and of p."""
        u = self.linear.solve(self.balanced(b), rtol)
        return self.remove(u), self.basis @ self.coefficients(b)
