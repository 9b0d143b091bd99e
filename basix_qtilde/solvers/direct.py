"""Sparse factorisation, by the best package that this PETSc has."""

from petsc4py import PETSc

from basix_qtilde.parallel.collective import warn
from basix_qtilde.solvers.options import Options

# Those that work on several ranks, best first, and the factorisations that each offers.
_PACKAGES = {"mumps": ("lu", "cholesky"), "superlu_dist": ("lu",)}
_TINY = 1000  # rows, up to which a package's overhead outweighs its work


def _package(kind: str) -> str | None:
    offered = (name for name, kinds in _PACKAGES.items() if kind in kinds)
    return next((name for name in offered if PETSc.Sys.hasExternalPackage(name)), None)


def best_kind(symmetric: bool) -> str:
    """The pc_type to factor with, where the choice is ours."""
    return "cholesky" if symmetric and (_package("cholesky") or not _package("lu")) else "lu"


def choose_package(options: Options, prefix: str = "", shared: bool = True) -> bool:
    """Complete the options of a factorisation, if that is the pc_type under this prefix.

    Returns:
        False if the matrix is ``shared`` by several ranks and no package can factor it so.
    """
    kind = options.get(f"{prefix}pc_type")
    if kind not in ("lu", "cholesky"):
        return True
    package = options.get(f"{prefix}pc_factor_mat_solver_type") or _package(kind)
    if package is None and shared and options.comm.size > 1:
        return False
    options.default(prefix, pc_factor_mat_solver_type=package or "petsc")
    if package == "mumps":
        options.default(prefix, mat_mumps_icntl_14=100)
    elif package is None:  # PETSc's own Cholesky would keep the natural order
        options.default(prefix, pc_factor_mat_ordering_type="nd")
    return True


def factor_on_each_rank(options: Options, prefix: str, size: int, symmetric: bool = True) -> None:
    """The defaults for a small matrix, on which a shared solve would be all latency."""
    if options.comm.size > 1:
        options.default(prefix, pc_type="redundant")
    redundant = options.get(f"{prefix}pc_type") == "redundant"
    prefix += "redundant_" * redundant
    # Not PETSc's LU, which in 3.25 can crash on a reordered matrix with runs of like rows.
    if size <= _TINY and symmetric and options.get(f"{prefix}pc_type") is None:
        options.default(prefix, pc_type="cholesky", pc_factor_mat_solver_type="petsc")
        options.default(prefix, pc_factor_mat_ordering_type="nd", pc_factor_zeropivot=1e-300)
    options.default(prefix, pc_type=best_kind(symmetric))
    choose_package(options, prefix, shared=not redundant)


def factor_whole_matrix(pc: PETSc.PC, options: Options) -> None:
    """After ``setFromOptions``, where `choose_package` found none."""
    kind = options.use("pc_type")
    warn(
        f"This PETSc has no package for pc_type {kind} on several ranks, so each rank factors "
        "the whole matrix. For large problems, build PETSc with MUMPS (in Spack, petsc+mumps)."
    )
    options.default("redundant_", pc_type=kind)
    choose_package(options, "redundant_", shared=False)
    pc.setType("redundant")
