"""One solve of a user's system through its Schur complement, by the best way that converges."""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from basix_qtilde.parallel.collective import largest, warn
from basix_qtilde.problems.variational.block_system import BlockSystem, Vectors
from basix_qtilde.problems.variational.fields.hodge import InnerSolvers
from basix_qtilde.problems.variational.fields.splits import BLOCK_MULTIGRID, Splits
from basix_qtilde.problems.variational.fixed_level import FixedLevel
from basix_qtilde.problems.variational.hodge_part import HodgePart, find_hodge_part
from basix_qtilde.problems.variational.schur_complement import SchurComplement
from basix_qtilde.solvers import selection
from basix_qtilde.solvers.convergence import converge
from basix_qtilde.solvers.harmonic import HarmonicSolver
from basix_qtilde.solvers.krylov import USERS_PC, Krylov
from basix_qtilde.solvers.refinement import tolerance
from basix_qtilde.solvers.shell import Shell, shell_matrix

_LARGEST_FACTORED = {2: 1_000_000, 3: 100_000}  # unknowns, by dimension
_CHEAPLY_FACTORED = {2: 30_000, 3: 3_000}  # up to which that is as fast as multigrid
_BEFORE_FACTORING = 200  # more outer iterations, which cost about as much as those factors
_BEFORE_NESTING = 100  # with one cycle of a Hodge Laplacian's multigrid in each
_BEFORE_SCHWARZ = 1000
_ON_THE_MATRIX: dict[str, dict[str, object]] = {
    "direct": {"pc_type": "lu"},
    "additive_schwarz": {
        "pc_type": "asm",
        "sub_pc_factor_shift_type": "nonzero",
        "sub_pc_factor_levels": 1,
    },
}
_FOR_ANY = "additive_schwarz", BLOCK_MULTIGRID  # in place of a Hodge Laplacian's own methods
_OF_SPLITS = "fieldsplit_", "pc_fieldsplit_"
# The ways to solve, from the fastest to the surest.
_HODGE, _CYCLES, _NESTED, _COMPLEMENT, _WHOLE = range(5)


class ReducedSolver:
    """Sets the KSP up for a system, and keeps it up to date with the system's coefficients.

    Where the complement is a Hodge Laplacian, the KSP runs that one's methods. Any other is
    preconditioned field by field, or if it is small, assembled and factored.
    """

    def __init__(self, krylov: Krylov) -> None:
        self._krylov, self._options, self._ksp = krylov, krylov.options, krylov.ksp
        self._system: BlockSystem | None = None
        self._has_splits, self._way = False, _HODGE
        self._inner_solvers = InnerSolvers(krylov.options)

    def follow(self, system: BlockSystem) -> None:
        """Set up again if the system, its coefficients or the user's choices have changed."""
        if system is not self._system:
            self._krylov.is_broken |= self._way == _WHOLE  # whose vectors have another size
            self._system, self._version, self._hodge_version = system, -1, -1
            self._schur, self._first_way, self._way = SchurComplement(system), _HODGE, _HODGE
            self._hodge: HodgePart | None = None
            self._inner: HarmonicSolver | None = None
            self._splits: Splits | None = None
            self._given_up: list[str] = []
            self._is_kept = False
            self._inner_solvers.forget()
        is_changed = self._krylov.needs_set_up()
        if not self._schur.fields or not (is_changed or system.version != self._version):
            return
        splits, is_fit = self._splits, self._way == _CYCLES and self._version >= 0
        if splits and is_fit and not (is_changed or self._is_worn) and splits.still_serves():
            self._is_kept, self._version = True, system.version
        else:
            self._set_up(system)

    @property
    def is_trusted(self) -> bool:
        """Whether the KSP's own test bounds the error of the remaining field."""
        return self._way == _HODGE

    def describe(self) -> list[str]:
        """Lines for the solver's view, about each field's preconditioner."""
        return self._splits.describe() if self._system and self._splits else []

    @property
    def kernel_size(self) -> int:
        """The dimension of the complement's null space, as far as it is known."""
        if self._way == _HODGE:
            return self._inner.forms.basis.shape[1] if self._inner and not self._level else 0
        return len(self._levels)

    @property
    def iterations(self) -> int:
        """The iterations of all solves so far, inner ones included."""
        return self._krylov.progress.iterations + self._inner_solvers.iterations

    def _fits(self, limits: dict[int, int], size: int | None = None) -> bool:
        """Whether so many owned unknowns, by default the complement's, are within the limits."""
        assert self._system is not None
        dimension = max(V.mesh.topology.dim for V in self._system.unknowns.spaces)
        size = len(self._schur.fixed) if size is None else size
        return self._options.comm.allreduce(size) <= limits[dimension]

    def _is_best_factored(self) -> bool:
        """A complex system is mostly a wave's, on which multigrid fails. Options may ask for LU."""
        expects_lu = self._krylov.is_limited or self._options.chosen("pc_factor_", "mat_mumps_")
        is_complex = np.issubdtype(PETSc.ScalarType, np.complexfloating)
        return self._fits(_LARGEST_FACTORED if expects_lu or is_complex else _CHEAPLY_FACTORED)

    def _next_way(self) -> tuple[int | None, float]:
        """A surer one, if the user's options and the size allow any; and the patience till then."""
        options, system, splits = self._options, self._system, self._splits
        assert system is not None
        if self._krylov.is_limited:
            return None, math.inf
        if self._way == _CYCLES and splits and splits.can_nest and self._is_flexible:
            return _NESTED, _BEFORE_NESTING
        choice = options.get("pc_type") if options.chosen("pc_type") else selection.named(options)
        if choice not in (None, "direct", "lu") or (splits and options.chosen(*_OF_SPLITS)):
            return None, math.inf
        if self._way < _COMPLEMENT and self._fits(_LARGEST_FACTORED):
            return _COMPLEMENT, _BEFORE_FACTORING
        if self._way < _COMPLEMENT:
            return (_COMPLEMENT, _BEFORE_SCHWARZ) if self._way > _HODGE else (None, math.inf)
        is_small = self._fits(_LARGEST_FACTORED, sum(basis.size for basis in system.bases))
        return (_WHOLE, _BEFORE_FACTORING) if self._way < _WHOLE and is_small else (None, math.inf)

    def give_up(self) -> bool:
        """Turn to a surer way for good, and tell whether there is one."""
        assert self._system is not None
        if self._is_kept:  # The preconditioner of an earlier system may be all that is wrong.
            self._version = -1
            return True
        if not self._schur.fields or (way := self._next_way()[0]) is None:
            self._system = None if self._given_up else self._system  # other data may fare better
            return False
        name = self._ksp.getPC().getName()
        self._given_up.append(f"single cycles of {name}" if way == _NESTED else name)
        self._first_way, self._krylov.is_broken = way, True
        self._schur = SchurComplement(self._system, eliminate=way != _WHOLE)
        if way == _WHOLE:
            self._set_up(self._system)
            warn(
                "The complement is too ill-conditioned to give every field accurately, so the "
                "whole system is now factored, and nothing is eliminated."
            )
        return True

    def _set_up(self, system: BlockSystem) -> None:
        options, is_new = self._options, system.kernel_version != self._hodge_version
        self._version, self._splits, self._cost = -1, None, 0.0  # until this is done
        self._is_kept = self._is_worn = False
        if self._first_way > _NESTED or len(self._schur.fields) > 1:
            self._hodge = None
        elif is_new:
            like, self._hodge_version = self._hodge and self._hodge.operator, -1
            self._hodge = find_hodge_part(system, len(system.lumped), like)
        hodge, name, has_pc = self._hodge, selection.named(options), options.chosen("pc_type")
        # Options for an inner solver ask for one. So does preonly, if nothing else is to solve.
        is_nested = not has_pc and (
            options.chosen("hodge_") or options.get("ksp_type") == "preonly"
        )
        is_asked_for = name == BLOCK_MULTIGRID or options.chosen(*_OF_SPLITS)
        # PETSc makes the solver of a Schur complement only when it is too late to give it ours.
        if not has_pc and options.get("pc_fieldsplit_type") == "schur":
            options.impose(pc_type="fieldsplit")
        may_split = self._first_way <= _NESTED and not options.chosen("pc_type")
        is_large = not (name or is_nested or self._is_best_factored())
        self._level = level = hodge and FixedLevel.of(system, hodge)
        if hodge and (level or hodge.is_all_of(system)) and not is_nested and name not in _FOR_ANY:
            self._krylov.progress.grace = 10
            self._way, earlier = _HODGE, self._inner if self._way == _HODGE else None
            if is_new or not earlier:
                self._inner = HarmonicSolver(hodge.operator, self._krylov, earlier)
        elif may_split and name not in _ON_THE_MATRIX and (hodge or is_asked_for or is_large):
            # Under a limit on the iterations there is no second try, so each must count.
            way = _NESTED if is_nested or self._krylov.is_limited else _CYCLES
            self._way, self._inner = max(self._first_way, way), None
            self._precondition_field_by_field()
        else:
            self._way, self._inner = max(self._first_way, _COMPLEMENT), None
            self._precondition_on_the_matrix()
        self._version, self._hodge_version = system.version, system.kernel_version

    def _precondition_field_by_field(self) -> None:
        ksp, schur = self._ksp, self._schur
        splits = Splits(schur, self._options, self._inner_solvers, self._hodge)
        self._rows, self._columns = splits.factors
        ties = self._tie_levels(splits.diagonal)
        matrix = self._shell(lambda x: splits.product(x) + ties * x)
        self._splits, self._has_splits = splits, False
        self._set_up_ksp(splits.name, lambda: splits.configure(ksp, matrix))

    def _precondition_on_the_matrix(self) -> None:
        options, schur, name = self._options, self._schur, USERS_PC
        if not options.chosen("pc_type"):
            is_small = self._fits(_LARGEST_FACTORED)
            name = selection.named(options) or ("direct" if is_small else "additive_schwarz")
            if name not in _ON_THE_MATRIX:
                raise ValueError(
                    f"qtilde_method '{name}' is not a method for this system, which holds no Hodge "
                    f"Laplacian. It takes {', '.join([BLOCK_MULTIGRID, *_ON_THE_MATRIX])}."
                )
            options.use("qtilde_method")
        assembled = schur.assemble(keep_zeros=options.get("pc_type") not in ("hypre", "gamg"))
        self._rows = self._columns = factors = schur.equilibrate(assembled)
        diagonal = assembled.getDiagonal()
        ties = self._tie_levels(lambda: np.where(diagonal.array_r == 0, 1, diagonal.array_r))
        diagonal.array_w[:] = ties
        assembled.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        matrix = self._shell(lambda x: factors * schur.apply(factors * x) + ties * x)

        def configure() -> None:
            self._ksp.setOperators(matrix, assembled)
            options.default("", **_ON_THE_MATRIX.get(name, {}))
            if options.get("pc_type") == "fieldsplit" and not self._has_splits:
                self._name_splits(assembled.owner_range[0])

        self._set_up_ksp(name, configure)

    def _shell(self, product: Callable[[np.ndarray], np.ndarray]) -> PETSc.Mat:
        return shell_matrix(Shell(product), len(self._schur.fixed), self._options.comm)

    def _tie_levels(self, diagonal: Callable[[], np.ndarray]) -> np.ndarray | float:
        """A diagonal that makes a closed domain regular, and changes nothing if the data balance.

        It ties each loose field to zero at its best connected DOF.
        """
        comm, ties = self._options.comm, 0.0
        self._levels: list[tuple[np.ndarray, np.ndarray]] = []  # a constant, and its value at a DOF
        for _, one in self._schur.loose_levels():
            entries = diagonal()
            sizes, pin = np.abs(entries * one), np.zeros(len(one), bool)
            if comm.allreduce((sizes.max(initial=0), comm.rank), MPI.MAXLOC)[1] == comm.rank:
                pin[sizes.argmax()] = True
            self._levels.append((one, np.divide(1, one, out=np.zeros_like(one), where=pin)))
            ties = ties + pin * entries
        return ties

    def _set_up_ksp(self, name: str, configure: Callable[[], None]) -> None:
        self._has_splits &= not self._krylov.is_broken  # a reset drops them
        self._krylov.note_given_up(self._given_up)
        self._krylov.set_up(name, "fgmres", configure)
        self._vectors = self._ksp.getOperators()[0].createVecs()

    def _name_splits(self, first: int) -> None:
        """One for each field that is left, under its number in the user's system."""
        pc, self._has_splits = self._ksp.getPC(), True
        pc.setType("fieldsplit")
        for field, entries in self._schur.fields.items():
            rows = (first + entries).astype(PETSc.IntType)
            pc.setFieldSplitIS((str(field), PETSc.IS().createGeneral(rows, self._options.comm)))

    def solve(self, loads: Vectors, rtol: float, is_first: bool) -> Vectors:
        """Solve for loads or residuals in all the bases, which are zero on the fixed DOFs."""
        schur, hodge, inner = self._schur, self._hodge, self._inner
        load, lumped = schur.reduce(loads)
        if (size := largest(self._options.comm, load)) == 0:
            return schur.recover(load, loads)
        if not (hodge and inner and self._way == _HODGE):
            return schur.recover(size * self._iterate(load / size, rtol), loads)
        load = self._level.load(load) if self._level else load
        if is_first:
            inner.note_flows(load / hodge.scale)
        sigma, x = inner.solve_mixed(load / hodge.scale, rtol=rtol)
        lumped[0] += hodge.response * sigma[: len(lumped[0])]
        return [*lumped, self._level.values(x) if self._level else x]

    @property
    def _is_flexible(self) -> bool:
        return self._ksp.getType() in ("fgmres", "gcr", "fcg", "preonly")

    def _iterate(self, load: np.ndarray, rtol: float) -> np.ndarray:
        ksp, progress, (x, rhs) = self._ksp, self._krylov.progress, self._vectors
        if self._splits:
            is_all = self._hodge and self._hodge.is_all_of(self._schur.system)
            is_nested = self._way == _NESTED and self._is_flexible
            self._splits.set_goal((rtol / 10 if is_all else 0.05) if is_nested else None)
        digits = -math.log10(max(rtol, 1e-16))
        # GMRES on several fields starts with a plateau.
        progress.patience, progress.grace = self._next_way()[1], 40 if self._splits else 10
        if self._is_kept:
            progress.patience = min(progress.patience, 10 + 2 * digits * (self._cost or 3))
        before, size = progress.iterations, largest(self._options.comm, self._rows * load)
        rhs.array_w[:], x.array_w[:] = self._rows * load / size, 0
        # A preconditioner that fails gives infinities, which end the iteration.
        with self._krylov.solving(), tolerance(ksp, rtol), np.errstate(invalid="ignore"):
            converge(ksp, rhs, x)
        progress.iterations = before + ksp.its
        if digits > 3:  # a looser solve is too short to tell
            self._cost = self._cost or ksp.its / digits
            self._is_worn = self._is_kept and ksp.its > 1.5 * self._cost * digits + 2
        if self._splits:  # whose inner solvers may have changed their methods
            ksp.getPC().setName(self._splits.name)
            self._krylov.note_given_up(self._given_up + self._splits.given_up)
        solution = size * self._columns * x.array_r
        for one, value in self._levels:  # what the data leave unbalanced would shift the level
            solution -= one * self._options.comm.allreduce(value @ solution)
        return solution
