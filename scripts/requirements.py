"""Print the package's requirements with those of some extras: `requirements.py test,lint`.

`requirements.py --from-conda` prints the versions that conda has installed, as pip's constraints.
"""

import sys
import tomllib
from collections.abc import Iterator
from importlib.metadata import distributions
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]


def requirements_of(extras: str) -> Iterator[str]:
    """The requirements of comma-separated extras, and of the extras that they include."""
    for extra in extras.split(","):
        for requirement in PROJECT["optional-dependencies"][extra]:
            name, _, included = requirement.partition("[")
            if name == PROJECT["name"]:
                yield from requirements_of(included.rstrip("]"))
            else:
                yield requirement


def from_conda() -> Iterator[str]:
    """A pin for each Python package of this environment that conda installed."""
    for package in distributions():
        if (package.read_text("INSTALLER") or "").strip() == "conda":
            yield f"{package.name}=={package.version}"


if __name__ == "__main__":
    if sys.argv[1] == "--from-conda":
        print(*from_conda(), sep="\n")
    else:
        print(*PROJECT["dependencies"], *requirements_of(sys.argv[1]), sep="\n")
