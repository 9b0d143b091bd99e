"""Lee's Q̃_r Λ^k elements for FEniCSx, and mixed solvers with a locally invertible mass.

The names in ``__all__`` and in ``forms.__all__`` are public. Every module path is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from basix_qtilde import forms
from basix_qtilde.elements import element, lumped_dx, trimmed_element

if TYPE_CHECKING:
    from basix_qtilde.io import read_mesh, write
    from basix_qtilde.operators.derivatives import coderivative, derivative, derivative_matrix, trim
    from basix_qtilde.operators.lumped_mass import LumpedMass
    from basix_qtilde.problems.darcy.flow import DarcyProblem
    from basix_qtilde.problems.hodge.decomposition import harmonic_forms, hodge_decomposition
    from basix_qtilde.problems.hodge.laplace import HodgeLaplaceProblem
    from basix_qtilde.problems.hodge.spectrum import hodge_eigenpairs
    from basix_qtilde.problems.maxwell.cavity import maxwell_eigenmodes
    from basix_qtilde.problems.maxwell.time_domain import MaxwellSolver
    from basix_qtilde.problems.variational.linear import LinearProblem
    from basix_qtilde.problems.variational.nonlinear import NonlinearProblem
    from basix_qtilde.solvers.convergence import ConvergenceError
    from basix_qtilde.spaces.dof_map import NodalDofMap

__version__ = "0.2.0"

__all__ = [
    "ConvergenceError",
    "DarcyProblem",
    "HodgeLaplaceProblem",
    "LinearProblem",
    "LumpedMass",
    "MaxwellSolver",
    "NodalDofMap",
    "NonlinearProblem",
    "coderivative",
    "derivative",
    "derivative_matrix",
    "element",
    "forms",
    "harmonic_forms",
    "hodge_decomposition",
    "hodge_eigenpairs",
    "lumped_dx",
    "maxwell_eigenmodes",
    "read_mesh",
    "trim",
    "trimmed_element",
    "write",
]

# These need DOLFINx, so they are imported when first asked for.
_MODULES = {
    "io": ["read_mesh", "write"],
    "operators.derivatives": ["coderivative", "derivative", "derivative_matrix", "trim"],
    "operators.lumped_mass": ["LumpedMass"],
    "spaces.dof_map": ["NodalDofMap"],
    "problems.maxwell.cavity": ["maxwell_eigenmodes"],
    "problems.darcy.flow": ["DarcyProblem"],
    "problems.hodge.laplace": ["HodgeLaplaceProblem"],
    "problems.hodge.decomposition": ["harmonic_forms", "hodge_decomposition"],
    "problems.hodge.spectrum": ["hodge_eigenpairs"],
    "problems.maxwell.time_domain": ["MaxwellSolver"],
    "problems.variational.linear": ["LinearProblem"],
    "problems.variational.nonlinear": ["NonlinearProblem"],
    "solvers.convergence": ["ConvergenceError"],
}

# Not by pip: the wheels would overwrite a DOLFINx that is there, even one that fails to load.
_HOW_TO_INSTALL = (
    "Get it in a new environment, which leaves this one as it is. In a clone of basix_qtilde, "
    "`make demo` installs conda-forge's build into .venv, and `conda env create -f "
    "environment.yml` does the same with conda. The elements work without DOLFINx."
)


def _require_dolfinx(name: str) -> None:
    try:
        importlib.import_module("mpi4py.MPI")  # loads the MPI library that DOLFINx links to
        version = importlib.import_module("dolfinx").__version__
        if version.split(".")[:2] == ["0", "11"]:
            importlib.import_module("petsc4py.PETSc")
            return
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            f"basix_qtilde.{name} needs DOLFINx 0.11 with petsc4py ({error}). {_HOW_TO_INSTALL}"
        ) from error
    raise ImportError(
        f"basix_qtilde.{name} needs DOLFINx 0.11, but this is DOLFINx {version}. {_HOW_TO_INSTALL}"
    )


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            _require_dolfinx(name)
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
