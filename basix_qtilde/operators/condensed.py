"""The Hodge Laplacian with σ eliminated: S = W_b D M⁻¹ Dᵀ W_b + dᵀ W_c d + W_reaction."""

import functools
import math
from collections.abc import Iterator

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc

from basix_qtilde.coefficients.products import Product
from basix_qtilde.domain.boundary import trace_mask
from basix_qtilde.forms import line
from basix_qtilde.kernels import build, reference
from basix_qtilde.kernels.cell import CellKernels
from basix_qtilde.kernels.metric import Metric
from basix_qtilde.kernels.schedule import Schedule
from basix_qtilde.operators.inverse import Inverse
from basix_qtilde.operators.inverse_mass import InverseMass
from basix_qtilde.operators.laplacian import Laplacian
from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import anywhere, together, total
from basix_qtilde.spaces.trimmed import TrimmedSpace


class Condensed:
    """S at degree r, matrix-free, on the owned entries of sub-grid vectors.

    The rows and columns of the DOFs that an essential condition fixes are zero.

    Args:
        inverse_mass: That of the Laplacian's a, if it is at hand.
        like: An earlier operator of this k and r on the same mesh, which lends its index maps.

    Attributes:
        b, c, reaction: The metrics of the Laplacian's inner products, at the points of the rule.
        pairing: That under which u meets dσ: b, or None for the plain integral of a pressure.
        fixed: The owned DOFs that an essential condition fixes.
    """

    def __init__(
        self,
        laplacian: Laplacian,
        r: int,
        rule: reference.Rule | None = None,
        inverse_mass: Inverse | None = None,
        like: "Condensed | None" = None,
    ) -> None:
        self.laplacian, self.domain, self.k, self.r = laplacian, laplacian.domain, laplacian.k, r
        self.rule = rule or line.gauss(laplacian.gauss_points(r))
        self.space = TrimmedSpace(self.domain, self.k, r, laplacian.b.proxy)
        self.halo, self.comm = self.space.halo, self.domain.comm
        self._prepare_kernels()
        if laplacian.a and not inverse_mass:
            with Timer("qtilde: nodal space"):
                nodal = like.inverse.space.on(self.domain) if like else laplacian.nodal_space(r)
            inverse_mass = InverseMass.of(laplacian, nodal, like.stored.blocks if like else None)
        self.inverse_mass: Inverse | None = inverse_mass
        if like and like._shares_kernels_with(self):
            self.kernels = like.kernels
            if "_schedule" in vars(like):
                self._schedule = like._schedule
        with Timer("qtilde: coefficients"):
            self.pairing = None if self.space.is_pressure else self.b
            self.reaction = self._metric(laplacian.reaction, self.k)
            self.c = self._metric(laplacian.c, self.k + 1)
        fixed = trace_mask(
            self.domain, self.space.layout, self.k, r, nodal=False, facets=laplacian.essential
        )
        self.fixed = np.flatnonzero(fixed[: self.halo.owned])
        self._is_compacted = like is not None

    def like(self, laplacian: Laplacian) -> "Condensed":
        """The operator with other coefficients, under the same rule."""
        return Condensed(laplacian, self.r, self.rule, like=self)

    def _prepare_kernels(self) -> None:
        build.load_ahead("blocks.c")
        CellKernels.prepare(self.domain.n, self.k, self.r, self.rule, self.space.is_pressure)

    def _shares_kernels_with(self, other: "Condensed") -> bool:
        return (
            np.array_equal(self.rule[0], other.rule[0])
            and (self.k == 0 or self.inverse.layout is other.inverse.layout)
            and not anywhere(self.comm, self.domain.orientation != other.domain.orientation)
        )

    def _metric(self, product: Product | None, k: int) -> Metric | None:
        return product.metric(self.rule[0], math.comb(self.domain.n, k)) if product else None

    @functools.cached_property
    def b(self) -> Metric:
        return self.laplacian.b.metric(self.rule[0], self.space.m)

    @functools.cached_property
    def kernels(self) -> CellKernels:
        nodal = self.inverse_mass.layout.dofs if self.inverse_mass else None
        sizes = (self.domain.n, self.k, self.r)
        with together(self.comm), Timer("qtilde: load kernels"):
            return CellKernels(
                *sizes,
                self.rule,
                batches=self.domain.batches,
                dofs=self.space.layout.dofs,
                nodal_dofs=nodal,
                is_pressure=self.space.is_pressure,
            )

    @functools.cached_property
    def _schedule(self) -> Schedule:
        return self.kernels.schedule(self.stored.blocks.pattern, self.inverse.layout.halo.border)

    @functools.cached_property
    def _u(self) -> np.ndarray:
        return self.space.layout.zeros()

    @functools.cached_property
    def _y(self) -> np.ndarray:
        return self.space.layout.zeros()

    @functools.cached_property
    def work(self) -> np.ndarray:
        """A local σ that each product overwrites, until `release` leaves it to its holders."""
        return build.aligned(self.inverse.layout.halo.size)

    def release(self) -> None:
        """Free what is long and is made again when needed, to lower the peak of memory."""
        for name in "work", "_y":
            vars(self).pop(name, None)
        if self.inverse_mass:
            self.inverse_mass.release()

    def compact(self) -> None:
        """Free the index map of σ, of which the products have their own form.

        That happens once: whatever needs the map again would do so after each solve.
        """
        if not self._is_compacted:
            _ = self.kernels
            self.inverse.layout.forget()
        self._is_compacted = True

    @property
    def inverse(self) -> Inverse:
        """M⁻¹, for k > 0."""
        assert self.inverse_mass is not None
        return self.inverse_mass

    @property
    def stored(self) -> InverseMass:
        """The blocks of M⁻¹, which a `plain` operator has."""
        assert isinstance(self.inverse_mass, InverseMass)
        return self.inverse_mass

    @property
    def plain(self) -> "Condensed":
        """The twin of the operator on stored blocks of M⁻¹. Its σ may be in another order."""
        return self

    def sigma(self, u: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """M⁻¹ Dᵀ W_b u for a local vector u, as a local vector."""
        out = np.empty(self.inverse.layout.halo.size) if out is None else out
        out.fill(0)
        self.kernels.adjoint(self.pairing, u, out)
        return self.inverse.solve(out)

    def derivative(self, sigma: np.ndarray) -> np.ndarray:
        """D σ, as a local vector."""
        y = self.space.layout.zeros()
        self.kernels.derivative(sigma, y)
        return self.space.layout.synchronise(y)

    def balance(
        self,
        sigma: np.ndarray | None,
        u: np.ndarray | None,
        out: np.ndarray | None = None,
        reaction: Metric | None = None,
    ) -> np.ndarray:
        """The owned, free rows of W_b D σ + dᵀ W_c d u + W_reaction u, for local σ and u."""
        y = np.empty(self.halo.size) if out is None else out
        y.fill(0)
        c, reaction = (None, None) if u is None else (self.c, reaction or self.reaction)
        self.kernels.balance(y, sigma=sigma, b=self.pairing, u=u, c=c, reaction=reaction)
        self.halo.reverse(y)[self.fixed] = 0
        return y[: self.halo.owned]

    def apply(self, x: np.ndarray) -> np.ndarray:
        """S x. The result is overwritten by the next call."""
        is_local = self.space.is_pressure or (self.comm.size == 1 and not len(self.fixed))
        if is_local and not np.may_share_memory(x, self._y):
            u = np.ascontiguousarray(x, float)
        else:
            self._u[: self.halo.owned] = x
            self._u[self.fixed] = 0
            u = self.halo.forward(self._u)
        if self.k == 0:
            return self.balance(None, u, self._y)
        schedule, sigma, y, nodal = self._schedule, self.work, self._y, self.inverse.layout.halo
        terms = self.stored.values, (self.pairing, self.c, self.reaction), (sigma, u, y)
        sigma[schedule.early] = 0
        y.fill(0)
        self.kernels.product(schedule.before, *terms)
        nodal.reverse(sigma)
        self.kernels.product(schedule.inner, *terms)
        nodal.forward(sigma)
        self.kernels.product(schedule.after, *terms)
        self.halo.reverse(y)[self.fixed] = 0
        return y[: self.halo.owned]

    def mass(self, x: np.ndarray, metric: Metric | None = None) -> np.ndarray:
        """The free rows of W x, by default with the inner product of u."""
        y = self.space.layout.zeros()
        self.kernels.balance(y, u=self.halo.extend(x), reaction=metric or self.b)
        self.halo.reverse(y)[self.fixed] = 0
        return y[: self.halo.owned]

    def norm(self, x: np.ndarray) -> float:
        """The norm of owned entries, in the inner product of u."""
        return float(np.sqrt(total(self.comm, x @ self.mass(x))))

    def mass_diagonal(self) -> np.ndarray:
        return self.space.mass_diagonal(self.b, self.rule)[: self.halo.owned]

    def du_space(self) -> TrimmedSpace:
        assert self.laplacian.c is not None
        return TrimmedSpace(self.domain, self.k + 1, self.r, self.laplacian.c.proxy)

    def diagonals(self) -> Iterator[np.ndarray]:
        """The diagonal that each term of S would have if M⁻¹ and each W were diagonal."""
        n, k, r, space, owned = self.domain.n, self.k, self.r, self.space, self.halo.owned
        if self.inverse_mass:
            diagonal, inverse = space.layout.zeros(), self.inverse.diagonal
            squares = reference.nodal_derivative(n, k - 1, r).power(2).toarray().T
            for cells in self.domain.chunks(len(squares), self.domain.batches.order):
                entries = self.inverse.layout.gather_unsigned(inverse, cells)
                space.layout.put_unsigned(diagonal, cells, entries @ squares)
            space.layout.synchronise(diagonal)
            if self.pairing:
                diagonal *= space.mass_diagonal(self.pairing, self.rule) ** 2
            yield diagonal[:owned]
        if self.c:
            diagonal, incidence = space.layout.zeros(), abs(reference.incidence(n, k, r))
            entries = self.du_space().cell_diagonals(self.c, self.rule) @ incidence.toarray()
            space.layout.add_unsigned(diagonal, slice(None), entries)
            yield self.halo.reverse(diagonal)[:owned]
        if self.reaction:
            yield space.mass_diagonal(self.reaction, self.rule)[:owned]

    def conductances(self) -> np.ndarray:
        """A pressure's two-point weights: M⁻¹'s diagonal on each sub-face; (cells, faces)."""
        (nodes, weights), r, domain = line.lobatto(self.r), self.r, self.domain
        along = np.diff(nodes)[:, None] * (np.eye(r, r + 1) + np.eye(r, r + 1, 1)) * weights / 2
        average = reference.componentwise(domain.n, domain.n - 1, along, np.eye(r + 1)).toarray()
        diagonal, sums = self.inverse.diagonal, np.empty((domain.count, len(average)))
        for cells in domain.chunks(average.shape[1], domain.batches.order):
            sums[cells] = self.inverse.layout.gather_unsigned(diagonal, cells) @ average.T
        self.inverse.release()
        return sums

    def coupling_matrix(self) -> PETSc.Mat:
        """W_b D, assembled."""
        return self.space.coupling_matrix(self.inverse.layout, self.pairing, self.rule)

    def assemble(self, diagonal: np.ndarray, shift: float = 0.0) -> PETSc.Mat:
        """S + shift W + diag(diagonal), as a sparse matrix."""
        space, terms = self.space, []
        if self.inverse_mass:
            coupling = self.coupling_matrix()
            terms.append(coupling @ self.stored.matrix() @ coupling.transpose(PETSc.Mat()))
        if self.c:
            terms.append(space.stiffness_matrix(self.du_space(), self.c, self.rule))
        if self.reaction:
            terms.append(space.mass_matrix(self.reaction, self.rule))
        if shift:
            terms.append(shift * space.mass_matrix(self.b, self.rule))
        # Not SciPy's sum, which drops zeros: PETSc's orderings hang on an unsymmetric pattern.
        if self.space.is_pressure:  # a cell whose fluxes are all fixed has an empty row
            terms.append(sparse.diagonal_matrix(np.zeros(self.halo.owned), self.comm))
        matrix = terms[0]
        for term in terms[1:]:
            matrix.axpy(1.0, term, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            term.destroy()
        if anywhere(self.comm, len(self.fixed) > 0):
            free = sparse.wrap(self.free(), self.halo)
            matrix.diagonalScale(free, free)
        matrix.setDiagonal(sparse.wrap(diagonal, self.halo), PETSc.InsertMode.ADD_VALUES)
        return matrix

    def free(self) -> np.ndarray:
        """One for each owned DOF that is not fixed, and zero for the others."""
        free = np.ones(self.halo.owned)
        free[self.fixed] = 0
        return free
