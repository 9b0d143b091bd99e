"""One call's PETSc options. They hold while it works, and leave no trace in the database."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeAlias

from mpi4py import MPI

from petsc4py import PETSc

from basix_qtilde.parallel.collective import warn

PetscOptions: TypeAlias = Mapping[str, object] | None

# How the options of solvers begin. Any other under our prefix may belong to a longer prefix.
_STEMS = ("ksp_", "pc_", "mg_", "sub_", "mat_", "eps_", "st_", "snes_", "qtilde_method")


class Options:
    """The user's options, then PETSc's own database, then our defaults, in order of priority."""

    def __init__(
        self, comm: MPI.Comm, given: PetscOptions, prefix: str, *, is_nested: bool = False
    ) -> None:
        self.comm, self.prefix, self._database = comm, prefix or "", PETSc.Options(prefix or None)
        self._given = {name.lstrip("-").lower(): value for name, value in (given or {}).items()}
        self._inherited = {name.lower(): value for name, value in self._database.getAll().items()}
        self._defaults: dict[str, object] = {}
        self._inner: list[Options] = []
        self._unused = {
            *self._given,
            *(name for name in self._inherited if name.startswith(_STEMS)),
        }
        if is_nested:  # the outer options may have put the given ones into the database
            self._inherited = {k: v for k, v in self._inherited.items() if k not in self._given}
        self._hidden: dict[str, str | None] | None = None  # what ours replace, while they hold

    @contextmanager
    def active(self) -> Iterator[None]:
        """Put the options in the database. PETSc reads some only during the first solve."""
        if self._hidden is not None:
            yield
            return
        self._hidden = {}
        try:
            for name, value in {**self._defaults, **self._given}.items():
                self._set(name, value)
            yield
        finally:
            was_read = PETSc.Options().used  # it takes the whole name, whatever its own prefix
            self._unused = {name for name in self._unused if not was_read(self.prefix + name)}
            for name, hidden in self._hidden.items():
                if hidden is None:
                    del self._database[name]
                else:
                    self._database[name] = hidden
            self._hidden = None

    def _set(self, name: str, value: object) -> None:
        if self._hidden is not None:
            if name not in self._hidden:
                present = self._database.hasName(name)
                self._hidden[name] = self._database.getString(name, "") if present else None
            del self._database[name]  # a new entry counts as unread
            self._database[name] = value

    def chosen(self, *stems: str) -> bool:
        """Whether the user has set an option that begins with any of these."""
        return any(name.startswith(stems) for name in (*self._given, *self._inherited))

    def get(self, name: str) -> str | None:
        """The value in force, which does not count as a use of it."""
        for values in (self._given, self._inherited, self._defaults):
            if name in values:
                return "" if values[name] is None else str(values[name]).lower()
        return None

    def use(self, name: str) -> str | None:
        """`get`, for an option that takes effect through our code and not PETSc's."""
        self._unused.discard(name)
        return self.get(name)

    def impose(self, **values: object) -> None:
        """Take these as the user's, above all others. They are never reported as unused."""
        self._given |= values
        for name, value in values.items():
            self._defaults.pop(name, None)
            self._set(name, value)

    def default(self, prefix: str = "", **values: object) -> None:
        """Set the options that nobody has set."""
        for name, value in values.items():
            if self.get(prefix + name) is None:
                self._defaults[prefix + name] = value
                self._set(prefix + name, value)

    def forget_defaults(self) -> None:
        """Before another kind of solver is set up."""
        for name in self._defaults if self._hidden is not None else ():
            del self._database[name]
        self._defaults = {}

    def withdraw(self, *stems: str) -> None:
        """Drop the given options that begin with any of these."""
        self._given = {
            name: value for name, value in self._given.items() if not name.startswith(stems)
        }
        self._unused = {name for name in self._unused if not name.startswith(stems)}

    def nested(self, prefix: str) -> "Options":
        """The options of an inner solver, under a further prefix. Both report together."""
        given = {
            name.removeprefix(prefix): value
            for name, value in self._given.items()
            if name.startswith(prefix)
        }
        inner = Options(self.comm, given, self.prefix + prefix, is_nested=True)
        self._inner.append(inner)
        self._unused -= {prefix + name for name in given}
        return inner

    def report_unused(self) -> None:
        """Warn once of the options that no rank has read. Collective, and not while `active`."""
        unused, self._unused = self.comm.allreduce(self._unused, MPI.BAND), set()
        while self._inner:
            self._inner.pop().report_unused()
        if unused:
            warn(
                f"These PETSc options, under the prefix '{self.prefix}', were not used: "
                f"{', '.join(sorted(unused))}. They are misspelt, or belong to a solver that did "
                "not run."
            )
