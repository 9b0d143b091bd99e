"""Print the package's requirements with those of some extras: `requirements.py test,lint`."""

import sys
import tomllib
from collections.abc import Iterator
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


if __name__ == "__main__":
    print(*PROJECT["dependencies"], *requirements_of(sys.argv[1]), sep="\n")
