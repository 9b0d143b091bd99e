"""The error of a solver that stops short."""

from petsc4py import PETSc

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
