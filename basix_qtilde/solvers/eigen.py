"""The lowest eigenpairs of a symmetric pencil, through SLEPc."""

from numbers import Integral
from typing import Any

import numpy as np
from dolfinx.common import Timer

from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel import interrupts, sparse
from basix_qtilde.parallel.collective import total
from basix_qtilde.solvers import difficulty
from basix_qtilde.solvers.callbacks import calling_back
from basix_qtilde.solvers.convergence import ConvergenceError, warn_of_accuracy
from basix_qtilde.solvers.harmonic import HarmonicSolver
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.shell import Operator, Shell

_SPREAD = 1e4  # of the eigenvalues that are taken from one search
_WORST = 1e-7  # relative error of an eigenvalue that draws no warning
_FACTORED = {2: 100_000, 3: 10_000}  # unknowns, by dimension
_FACTORED_IF_HARD = {2: 500_000, 3: 50_000}


def check_count(count: object, available: int) -> None:
    if (
        isinstance(count, bool)
        or not isinstance(count, Integral)
        or not 1 <= int(count) <= available
    ):
        raise ValueError(
            f"count must be an integer from 1 to {available} on this mesh and at this degree, "
            f"not {count!r}."
        )


def factor_if_small(operator: Condensed, options: Options) -> None:
    """An eigenvalue solve makes hundreds of linear ones, which repay a factorisation.

    They repay a larger one where each would take several times as long as usual.
    """
    size, n = operator.halo.index_map.size_global, operator.domain.n
    if options.chosen("qtilde_method", "pc_", "ksp_type", "ksp_max_it", "mg_"):
        return
    if size > _FACTORED_IF_HARD[n]:
        return
    if operator.space.m > 1 and difficulty.rounding_error(operator) > 1e-2:  # of the factors
        return
    if size <= _FACTORED[n] or max(difficulty.measure(operator)) > 30:
        options.impose(qtilde_method="direct", ksp_type="preonly")


def _require_plain_iteration(eps: Any) -> None:
    """The EPS iterates on the inverse, so options that choose other eigenvalues would mislead."""
    transform = eps.getST()
    ksp, kind = transform.getKSP(), type(eps)
    if (
        eps.getWhichEigenpairs() not in (kind.Which.LARGEST_REAL, kind.Which.LARGEST_MAGNITUDE)
        or (transform.getType() or "shift", transform.getShift()) != ("shift", 0)
        or (ksp.getType(), ksp.getPC().getType()) != ("preonly", "python")
    ):
        raise ValueError(
            "The eigenvalue solver always finds the lowest eigenvalues, as the largest of the "
            "inverse. Leave out the options that choose a part of the spectrum, and the st_ ones. "
            "The inner solves take plain ksp_ and pc_ options."
        )


def lowest_eigenpairs(
    solver: HarmonicSolver,
    inverse: Operator,
    count: int,
    available: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest λ of A x = λ W x, ascending, and their W-orthonormal x as columns.

    Args:
        inverse: From a load to A⁻¹ of it, and to zero on the modes that are not wanted.
        available: The number of modes that are.
    """
    from slepc4py import SLEPc  # only eigenvalue problems need it

    solver.linear.is_quiet = True  # for good: the eigenpairs' own residuals tell their accuracy
    operator, options = solver.operator, solver.options
    halo, comm = operator.halo, operator.comm
    random = np.random.default_rng([1, comm.rank])
    values, vectors, weighted = np.empty(0), np.empty((halo.owned, 0)), np.empty((halo.owned, 0))

    def deflated(load: np.ndarray) -> np.ndarray:
        interrupts.check(comm)  # which a direct solve does not
        x = inverse(load - weighted @ total(comm, load @ vectors))
        return x - vectors @ total(comm, x @ weighted)

    def start() -> np.ndarray:
        return deflated(operator.mass(random.standard_normal(halo.owned) * operator.free()))

    first = start()
    load = operator.mass(first)
    unit = float(total(comm, load @ first) / total(comm, load @ inverse(load)))  # of λ
    fixed = (1 - operator.free()) * operator.mass_diagonal()
    solve = Shell(lambda b: unit * deflated(b * operator.free()))
    W = Shell(lambda x: operator.mass(x * operator.free()) + fixed * x).matrix(halo)

    # A Krylov space can miss copies of a multiple eigenvalue. So search again beside the modes
    # found, until nothing lower turns up.
    wanted = count
    with Timer("qtilde: eigenvalues"), options.active():
        while len(values) < available:
            eps, before = SLEPc.EPS().create(comm), np.sort(values)
            eps.setOptionsPrefix(options.prefix)
            eps.setOperators(W, W)  # with the solve below, the iteration is A⁻¹ W
            eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
            eps.setDimensions(wanted)
            eps.setTolerances(1e-9, 200)
            eps.setPurify(False)
            eps.setInitialSpace(sparse.wrap(start(), halo))
            ksp = eps.getST().getKSP()
            ksp.setType("preonly")
            solve.precondition(ksp.getPC())
            eps.setFromOptions()
            _require_plain_iteration(eps)
            with calling_back(takes_nan=False):
                eps.solve()
            if eps.getConverged() < wanted:
                raise ConvergenceError(
                    f"The eigenvalue solver found {eps.getConverged()} of {wanted} eigenvalues "
                    f"in {eps.getIterationNumber()} iterations."
                )
            x = W.createVecRight()
            # The error of a solve scales with its largest part, which would drown a far smaller.
            inverses = np.array([eps.getEigenvalue(index).real for index in range(wanted)])
            for index in np.flatnonzero(inverses >= inverses[0] / _SPREAD):
                values = np.append(values, unit / eps.getEigenpair(index, x).real)
                vectors = np.column_stack([vectors, x.array])
                weighted = np.column_stack([weighted, operator.mass(x.array)])
            eps.destroy()
            if len(values) == len(before) or (
                len(before) >= count and values[-1] >= before[count - 1] * (1 - 1e-7)
            ):
                break
            wanted = max(count - len(values), 1)
    order = np.argsort(values)[:count]
    if len(values) < count or not (values > 0).all():
        raise ConvergenceError(
            f"The eigenvalues are lost in rounding. {difficulty.measure(operator).describe()}"
        )
    if operator.space.m > 1:  # Otherwise the solves have seen to their own accuracy.
        energies = total(comm, np.array([x @ operator.apply(x) for x in vectors.T[order]]))
        if (error := np.abs(energies / values[order] - 1).max()) > _WORST:
            warn_of_accuracy("An eigenvalue", min(error, 1), solver.linear.ksp.rtol)
    return values[order], vectors[:, order]
