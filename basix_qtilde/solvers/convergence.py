"""What a solver says when it stops short."""

from petsc4py import PETSc

from basix_qtilde.parallel.collective import warn
from basix_qtilde.solvers.callbacks import calling_back

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


class ConvergenceError(RuntimeError):
    """A solver stopped before it reached its tolerance.

    It is raised on all ranks, and its message says what is hard about the problem.
    """


class PetscConvergenceError(ConvergenceError, PETSc.Error):
    """A `ConvergenceError` under ksp_error_if_not_converged, where PETSc's own is expected."""

    def __init__(self, message: str) -> None:
        PETSc.Error.__init__(self, 91)  # PETSC_ERR_NOT_CONVERGED
        self.args = (message,)

    def __str__(self) -> str:
        return self.args[0]


def converge(ksp: PETSc.KSP, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
    """Solve, and raise unless that converges."""
    with calling_back():
        ksp.solve(rhs, x)
    if ksp.reason < 0:
        raise ConvergenceError(
            f"The linear solver did not converge: {_REASONS.get(ksp.reason, ksp.reason)} after "
            f"{ksp.its} iterations, with the residual norm at {ksp.norm:.3g}. Raise ksp_max_it "
            "in petsc_options, or ask for a direct solve with pc_type lu."
        )


def warn_of_accuracy(subject: str, reached: float, wanted: float, cause: str = "") -> None:
    """Warn of a result that may still be of use, though it falls short of the tolerance."""
    cause = cause or "the coefficients or the cells differ too much for double precision"
    figures = f"is accurate only to about {reached:.0e}, and ksp_rtol is {wanted:.0e}"
    warn(f"{subject} {figures}: {cause}.", cause)
