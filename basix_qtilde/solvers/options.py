"""PETSc options that hold while one solver is set up, and leave no trace in the database."""

from collections.abc import Mapping
from types import TracebackType

from petsc4py import PETSc

PetscOptions = Mapping[str, object] | None


class Options:
    """The user's options, then PETSc's own database, then our defaults, in order of priority."""

    def __init__(self, prefix: str, options: PetscOptions) -> None:
        self.prefix, self._given = prefix, dict(options or {})
        self._database = PETSc.Options(prefix)
        self._previous: dict[str, str | None] = {}

    def __enter__(self) -> "Options":
        for name, value in self._given.items():
            self._set(name.lstrip("-"), value)
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        for name, value in self._previous.items():
            if value is None:
                del self._database[name]
            else:
                self._database[name] = value

    def _set(self, name: str, value: object) -> None:
        self._previous.setdefault(name, self.get(name))
        self._database[name] = value

    def get(self, name: str) -> str | None:
        return self._database.getString(name, "") if self._database.hasName(name) else None

    def default(self, prefix: str = "", **values: object) -> None:
        """Set the options that nobody has set."""
        for name, value in values.items():
            if not self._database.hasName(prefix + name):
                self._set(prefix + name, value)

    def default_direct(self, prefix: str, parallel: bool) -> None:
        """Factor a small definite matrix. Each rank does, as a shared solve is all latency."""
        if parallel:
            self.default(prefix, pc_type="redundant")
        if self.get(f"{prefix}pc_type") == "redundant":
            prefix += "redundant_"
        self.default(prefix, pc_type="cholesky" if PETSc.Sys.hasExternalPackage("mumps") else "lu")
        self.default_factor_package(prefix)

    def default_factor_package(self, prefix: str) -> None:
        if self.get(f"{prefix}pc_type") in ("lu", "cholesky") and PETSc.Sys.hasExternalPackage(
            "mumps"
        ):
            self.default(prefix, pc_factor_mat_solver_type="mumps", mat_mumps_icntl_14=100)
