"""Print an environment file with each requirement at its lower bound in pyproject.toml."""

import tomllib
from collections.abc import Iterable
from pathlib import Path

import yaml
from packaging.requirements import Requirement

from requirements import PROJECT, requirements_of

ROOT = Path(__file__).parents[1]

# conda-forge has no DOLFINx 0.11 for an older Python, so a slow test tries 3.11 without DOLFINx.
STACK = ["python=3.12", "pip", "c-compiler", "fenics-dolfinx=0.11", "mpich", "petsc=*=real_*"]


def lowest(requirements: Iterable[str]) -> dict[str, str]:
    """The lower bound of each requirement that has one and applies to this platform."""
    return {
        requirement.name: bound.version
        for requirement in map(Requirement, requirements)
        if requirement.marker is None or requirement.marker.evaluate()
        for bound in requirement.specifier
        if bound.operator == ">="
    }


if __name__ == "__main__":
    groups = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["dependency-groups"]
    by_conda = lowest(groups["with-dolfinx"])
    by_pip = lowest([*PROJECT["dependencies"], *requirements_of("test,bench")])
    dependencies = [
        *STACK,
        f"petsc=={by_conda['petsc4py']}",
        *map("==".join, by_conda.items()),
        {"pip": [*map("==".join, by_pip.items())]},
    ]
    print(yaml.safe_dump({"channels": ["conda-forge"], "dependencies": dependencies}), end="")
