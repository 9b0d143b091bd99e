"""One solve of a user's system through its Schur complement, by the best way that converges."""

import functools
import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from basix_qtilde.parallel.collective import largest, warn
from basix_qtilde.problems.variational.block_system import BlockSystem, Vectors
from basix_qtilde.problems.variational.hodge_part import HodgePart, InnerSolve, find_hodge_part
from basix_qtilde.problems.variational.schur_complement import SchurComplement
from basix_qtilde.solvers import selection
from basix_qtilde.solvers.convergence import converge
from basix_qtilde.solvers.harmonic import HarmonicSolver
from basix_qtilde.solvers.krylov import USERS_PC, Krylov
from basix_qtilde.solvers.refinement import tolerance
from basix_qtilde.solvers.shell import Shell, shell_matrix

_LARGEST_FACTORED = {2: 1_000_000, 3: 100_000}  # unknowns, by dimension
_BEFORE_FACTORING = 100  # more outer iterations, which cost about as much as those factors
_ON_THE_MATRIX: dict[str, dict[str, object]] = {
    "direct": {"pc_type": "lu"},
    "additive_schwarz": {
        "pc_type": "asm",
        "sub_pc_factor_shift_type": "nonzero",
        "sub_pc_factor_levels": 1,
    },
}
# The ways to solve, from the fastest to the surest.
_HODGE, _NESTED, _COMPLEMENT, _WHOLE = range(4)


class ReducedSolver:
    """Sets the KSP up for a system, and keeps it up to date with the system's coefficients.

    Where the complement is a Hodge Laplacian, the KSP runs that one's methods. Where it has other
    terms too, those methods precondition it. Any other complement is assembled.
    """

    def __init__(self, krylov: Krylov) -> None:
        self._krylov, self._options, self._ksp = krylov, krylov.options, krylov.ksp
        self._system: BlockSystem | None = None
        self._has_splits, self._way = False, _HODGE

    def follow(self, system: BlockSystem) -> None:
        """Set up again if the system, its coefficients or the user's choices have changed."""
        if system is not self._system:
            self._krylov.is_broken |= self._way == _WHOLE  # whose vectors have another size
            self._system, self._versions = system, (-1, -1)
            self._schur, self._first_way, self._way = SchurComplement(system), _HODGE, _HODGE
            self._hodge: HodgePart | None = None
            self._inner: HarmonicSolver | None = None
            self._given_up: list[str] = []
        is_stale = self._krylov.needs_set_up() or system.version != self._versions[0]
        if is_stale and self._schur.fields:
            self._set_up(system)

    @property
    def is_trusted(self) -> bool:
        """Whether the KSP's own test bounds the error of the remaining field."""
        return self._way == _HODGE

    @property
    def kernel_size(self) -> int:
        """As far as it is known."""
        if self._way == _HODGE:
            return self._inner.forms.basis.shape[1] if self._inner else 0
        return len(self._levels)

    @property
    def iterations(self) -> int:
        """Of all solves so far, inner ones included."""
        inner = vars(self).get("_inner_krylov")
        return self._krylov.progress.iterations + (inner.progress.iterations if inner else 0)

    def _is_small(self, size: int) -> bool:
        assert self._system is not None
        dimension = max(V.mesh.topology.dim for V in self._system.unknowns.spaces)
        return self._options.comm.allreduce(size) <= _LARGEST_FACTORED[dimension]

    def _next_way(self) -> int | None:
        """A factorisation, if the user's options and the size allow one."""
        options, system = self._options, self._system
        assert system is not None
        choice = options.get("pc_type") if options.chosen("pc_type") else selection.named(options)
        if choice not in (None, "direct", "lu") or self._krylov.is_limited:
            return None
        if self._way < _COMPLEMENT:
            return _COMPLEMENT if self._is_small(len(self._schur.fixed)) else None
        is_small = self._is_small(sum(basis.size for basis in system.bases))
        return _WHOLE if self._way < _WHOLE and is_small else None

    def give_up(self) -> bool:
        """Turn to a surer way for good, and tell whether there is one."""
        assert self._system is not None
        if not self._schur.fields or (way := self._next_way()) is None:
            self._system = None if self._given_up else self._system  # other data may fare better
            return False
        self._given_up.append(self._ksp.getPC().getName())
        self._first_way, self._krylov.is_broken = way, True
        self._schur = SchurComplement(self._system, eliminate=way != _WHOLE)
        self._set_up(self._system)
        if way == _WHOLE:
            warn(
                "The complement is too ill-conditioned to give every field accurately, so the "
                "whole system is now factored, and nothing is eliminated."
            )
        return True

    def _set_up(self, system: BlockSystem) -> None:
        options, is_new = self._options, system.kernel_version != self._versions[1]
        if self._first_way > _NESTED:
            self._hodge = None
        elif is_new:
            self._hodge = find_hodge_part(system, self._hodge and self._hodge.operator)
        hodge, name, has_pc = self._hodge, selection.named(options), options.chosen("pc_type")
        # Options for an inner solver ask for one. So does preonly, if nothing else is to solve.
        is_nested = not has_pc and (
            options.chosen("hodge_") or options.get("ksp_type") == "preonly"
        )
        self._versions = -1, -1  # until this is done
        if hodge and hodge.is_all_of(system) and not is_nested and name != "additive_schwarz":
            self._way = _HODGE
            self._solve_hodge_part(hodge, self._krylov, is_new)
        elif hodge and not has_pc and name not in _ON_THE_MATRIX:
            self._way = _NESTED
            self._solve_hodge_part(hodge, self._inner_krylov, is_new)
            self._precondition_by_hodge_part(hodge)
        else:
            self._way, self._inner = max(self._first_way, _COMPLEMENT), None
            self._precondition_on_the_matrix()
        self._versions = system.version, system.kernel_version

    @functools.cached_property
    def _inner_krylov(self) -> Krylov:
        inner = self._options.nested("hodge_")
        if name := self._options.use("qtilde_method"):
            inner.impose(qtilde_method=name)
        return Krylov(inner)

    def _solve_hodge_part(self, hodge: HodgePart, krylov: Krylov, is_new: bool) -> None:
        earlier = self._inner if self._inner and self._inner.krylov is krylov else None
        if is_new or not earlier:
            self._inner = HarmonicSolver(hodge.operator, krylov, earlier)

    def _precondition_by_hodge_part(self, hodge: HodgePart) -> None:
        ksp, schur, inner = self._ksp, self._schur, self._inner
        assert inner is not None
        self._preconditioner = InnerSolve(inner, hodge.scale, schur.fixed)
        self._factors: np.ndarray | float = 1.0
        ties = self._tie_levels(lambda: hodge.scale * inner.sizes.diagonal())
        matrix = self._shell(lambda x: schur.apply(x) + ties * x)

        def configure() -> None:
            ksp.setOperators(matrix, matrix)
            description = "An inner solve with the Hodge Laplacian in the system"
            Shell(self._preconditioner, description).precondition(ksp.getPC())

        self._set_up_ksp(inner.linear.ksp.getPC().getName(), configure)

    def _precondition_on_the_matrix(self) -> None:
        options, schur, name = self._options, self._schur, USERS_PC
        if not options.chosen("pc_type"):
            is_small = self._is_small(len(schur.fixed))
            name = selection.named(options) or ("direct" if is_small else "additive_schwarz")
            if name not in _ON_THE_MATRIX:
                raise ValueError(
                    f"qtilde_method '{name}' is not a method for this system, which holds no Hodge "
                    f"Laplacian. It takes {', '.join(_ON_THE_MATRIX)}."
                )
            options.use("qtilde_method")
        assembled = schur.assemble()
        self._factors = factors = schur.equilibrate(assembled)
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
        """For loads in all the bases, or else residuals, with zero on the fixed DOFs."""
        schur, hodge, inner = self._schur, self._hodge, self._inner
        load, lumped = schur.reduce(loads)
        if (size := largest(self._options.comm, load)) == 0:
            return schur.recover(load, loads)
        if not (hodge and inner and self._way == _HODGE):
            return schur.recover(size * self._iterate(load / size, rtol), loads)
        if is_first:
            inner.note_flows(load / hodge.scale)
        sigma, x = inner.solve_mixed(load / hodge.scale, rtol=rtol)
        lumped[0] += hodge.response * sigma[: len(lumped[0])]
        return [*lumped, x]

    def _iterate(self, load: np.ndarray, rtol: float) -> np.ndarray:
        ksp, progress, (x, rhs) = self._ksp, self._krylov.progress, self._vectors
        if self._hodge and self._inner:
            is_flexible = ksp.getType() in ("fgmres", "gcr", "fcg", "preonly")
            goal = rtol / 10 if self._hodge.is_all_of(self._schur.system) else 0.05
            self._preconditioner.goal = goal if is_flexible else None
        progress.patience = math.inf if self._next_way() is None else _BEFORE_FACTORING
        before, size = progress.iterations, largest(self._options.comm, self._factors * load)
        rhs.array_w[:], x.array_w[:] = self._factors * load / size, 0
        with self._krylov.solving(), tolerance(ksp, rtol):
            converge(ksp, rhs, x)
        progress.iterations = before + ksp.its
        if self._inner:  # which may have changed its method
            ksp.getPC().setName(self._inner.linear.ksp.getPC().getName())
            ksp.setName(self._inner.linear.ksp.getName())
        solution = size * self._factors * x.array_r
        for one, value in self._levels:  # what the data leave unbalanced would shift the level
            solution -= one * self._options.comm.allreduce(value @ solution)
        return solution
