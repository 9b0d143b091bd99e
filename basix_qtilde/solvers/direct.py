"""Sparse factorisation, by the best package that this PETSc has."""

from petsc4py import PETSc

from basix_qtilde.solvers.options import Options

# Those that work on several ranks, best first, and the factorisations that each offers.
_PACKAGES = {"mumps": ("lu", "cholesky"), "superlu_dist": ("lu",)}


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


def factor_on_each_rank(options: Options, prefix: str, kind: str | None = None) -> None:
    """The defaults for a small matrix, on which a shared solve would be all latency."""
    if options.comm.size > 1:
        options.default(prefix, pc_type="redundant")
    redundant = options.get(f"{prefix}pc_type") == "redundant"
    prefix += "redundant_" * redundant
    options.default(prefix, pc_type=kind or best_kind(symmetric=True))
    choose_package(options, prefix, shared=not redundant)
