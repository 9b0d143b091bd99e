"""What a solver says when it stops short."""

from petsc4py import PETSc

from basix_qtilde.parallel.collective import warn

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


class ConvergenceError(RuntimeError):
    """A solver stopped before it reached its tolerance."""


def require_convergence(ksp: PETSc.KSP) -> None:
    if ksp.reason < 0:
        raise ConvergenceError(
            f"The linear solver did not converge: {_REASONS.get(ksp.reason, ksp.reason)} after "
            f"{ksp.its} iterations, with the residual norm at {ksp.norm:.3g}. Raise ksp_max_it "
            "in petsc_options, or ask for a direct solve with pc_type lu."
        )


def warn_of_accuracy(subject: str, reached: float, wanted: float, cause: str = "") -> None:
    """For a result that may still be of use, though it falls short of the tolerance."""
    cause = cause or "the coefficients or the cells differ too much for double precision"
    warn(
        f"{subject} is accurate only to about {reached:.0e}, and ksp_rtol is {wanted:.0e}: {cause}."
    )
