"""The KSP that a user sees as ``problem.solver``. What the user sets on it outlasts our methods."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc

from basix_qtilde.parallel.lifetimes import free_dropped
from basix_qtilde.solvers import direct
from basix_qtilde.solvers.callbacks import calling_back
from basix_qtilde.solvers.convergence import ConvergenceError, PetscConvergenceError
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners.algebraic import HAS_HYPRE
from basix_qtilde.solvers.progress import Progress
from basix_qtilde.solvers.shell import Shell, context_of

MOST = 2000  # iterations
USERS_PC = "from_the_options"  # the name of a PC that the user has chosen


def _kind(part: PETSc.KSP | PETSc.PC) -> tuple[int, str, int]:
    """What changes when a user replaces it, or gives it another type."""
    return part.handle, part.getType(), id(context_of(part))


class _KSP(PETSc.KSP):
    """A KSP whose view ends with some lines of notes."""

    notes: Sequence[str] = ()

    def view(self, viewer: PETSc.Viewer | None = None) -> None:
        super().view(viewer)
        viewer = viewer or PETSc.Viewer.STDOUT(self.comm)
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            for note in self.notes:
                viewer.printfASCII(f"{note}\n")


class Krylov:
    """Holds one KSP for the life of a problem, and sets one method after another up in it.

    Args:
        for_users_pc: The ksp_type that goes with a PC of the user's, on a symmetric system.

    Attributes:
        is_broken: Whether an error has left PETSc's objects in doubt, so that they must be reset.
    """

    def __init__(self, options: Options, rtol: float = 1e-10, for_users_pc: str = "cg") -> None:
        self.options, self.progress = options, Progress(options.comm)
        self.for_users_pc = for_users_pc
        self.ksp = ksp = _KSP().create(options.comm)
        ksp.setOptionsPrefix(options.prefix)
        # Under a contrast of 1e100, a preconditioned residual starts at PETSc's default atol.
        ksp.setTolerances(rtol=rtol, atol=0.0, max_it=MOST)
        self.progress.watch(ksp)
        # No user chooses these two, so any type that one sets will show as a change.
        ksp.setType("python")
        Shell(np.copy, "It is chosen at the first solve").precondition(ksp.getPC())
        self._kinds = _kind(ksp), _kind(ksp.getPC())
        self._has_read = self._is_changed = self.is_broken = False
        self.note_given_up([])

    def read_options(self) -> None:
        """Apply them. Once that is done, a tolerance that is set on the KSP takes precedence."""
        ksp, options, tolerances = self.ksp, self.options, self.ksp.getTolerances()
        if options.get("pc_type") == "hypre" and not HAS_HYPRE:
            raise ValueError(
                "This PETSc has no hypre. Leave pc_type out, or use gamg, or install the DOLFINx "
                "of conda-forge, which has it."
            )
        with options.active():
            ksp.setFromOptions()
        if self._has_read:
            ksp.setTolerances(*tolerances)
        else:  # with ksp_type preonly PETSc skips the tolerance, which our refinement needs
            ksp.rtol = float(options.use("ksp_rtol") or ksp.rtol)
        options.withdraw("ksp_monitor")  # it stays on the KSP, until the user cancels it
        self._has_read, self._kinds = True, (_kind(ksp), _kind(ksp.getPC()))

    def needs_set_up(self) -> bool:
        """Whether the user has changed a type, which then counts as an option, or a solve broke."""
        ksp, pc = self.ksp, self.ksp.getPC()
        for name, part, old in zip(("ksp_type", "pc_type"), (ksp, pc), self._kinds, strict=True):
            if _kind(part) != old and part.getType():
                self.options.impose(**{name: part.getType()})
                if part is pc and pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType():
                    self.options.impose(pc_factor_mat_solver_type=pc.getFactorSolverType())
            self._is_changed |= _kind(part) != old
        self._kinds = _kind(ksp), _kind(pc)
        return self._is_changed or self.is_broken

    @property
    def is_limited(self) -> bool:
        """Whether the user has set a limit on the iterations."""
        return self.options.chosen("ksp_max_it") or self.ksp.max_it != MOST

    def note_given_up(self, methods: list[str]) -> None:
        """Show the methods given up, in the KSP's view and in the progress line."""
        self.progress.remark = f"gave up {', '.join(methods)}" if methods else ""
        self.ksp.setName(", ".join(filter(None, ["basix_qtilde", self.progress.remark])))

    def set_up(self, name: str, ksp_type: str, configure: Callable[[], None]) -> None:
        """Put a method in place of the last one.

        Args:
            configure: Gives the KSP its operators, and the PC its type or its default options.
        """
        ksp, pc, options = self.ksp, self.ksp.getPC(), self.options
        is_ours = not options.chosen("pc_type")
        if is_ours or self.is_broken:
            ksp.reset()
        if is_ours:
            pc.setType("none")
        self.is_broken = True  # until this is done
        if ksp.getType() == "python" and not options.chosen("ksp_type"):
            ksp.setType("preonly")  # which lets go of the context
        free_dropped(options.comm)
        pc.setName(name)
        if is_ours or not pc.prefix:  # the user may have given the KSP another
            pc.setOptionsPrefix(options.prefix)
        pc.setUseAmat(False)
        pc.setReusePreconditioner(False)
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self.progress.method = name
        options.forget_defaults()
        try:
            with Timer("qtilde: preconditioner"), options.active(), calling_back():
                if (ksp_type := options.get("ksp_type") or ksp_type) != ksp.getType():
                    ksp.setType(ksp_type)
                    ksp.setGMRESRestart(60)
                configure()
                is_shared = direct.choose_package(options)
                self.read_options()
                if not is_shared:
                    direct.factor_whole_matrix(pc, options)
                with self._own_errors():
                    ksp.setUp()
                    pc.setUpOnBlocks()
        finally:
            self._kinds = _kind(ksp), _kind(pc)
        self._is_changed = self.is_broken = False

    @contextmanager
    def _own_errors(self) -> Iterator[None]:
        """PETSc's would come from a method that is only given up for the next."""
        is_strict = self.ksp.getErrorIfNotConverged()
        self.ksp.setErrorIfNotConverged(False)
        try:
            yield
        except ConvergenceError as failure:
            if is_strict:
                raise PetscConvergenceError(str(failure)) from None
            raise
        finally:
            self.ksp.setErrorIfNotConverged(is_strict)

    @contextmanager
    def solving(self) -> Iterator[None]:
        """Around one solve, with all its changes of method."""
        with Timer("qtilde: solve"), self.options.active(), self.progress.shown():
            try:
                with self._own_errors():
                    yield
            except BaseException as error:
                is_orderly = isinstance(error, ConvergenceError) or self.progress.interrupted
                self.is_broken |= not is_orderly
                raise
