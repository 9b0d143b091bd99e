"""Run the comparisons. Each is printed as Markdown, and written into its marked place in docs/."""

import argparse
import os
import platform
import re
import sys
from importlib import metadata
from pathlib import Path

from benchmarks.environments import ROOT
from benchmarks.sections import NEED_DATA, SECTIONS


def hardware():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    versions = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("fenics-basix", "petsc4py", "numpy")
    )
    return (
        f"Hardware: {model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"{memory:.0f} GiB. Python {platform.python_version()}, {versions}.\n"
    )


def publish(name, text):
    print(f"<!-- bench {name} -->\n{text.rstrip()}\n<!-- end -->\n", flush=True)
    place = re.compile(rf"(<!-- bench {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    pages = [page for page in (ROOT / "docs").glob("*.md") if place.search(page.read_text())]
    if not pages:
        raise RuntimeError(f"No page in docs/ has a place for {name}.")
    for page in pages:
        page.write_text(place.sub(lambda m: f"{m[1]}{text.rstrip()}\n{m[2]}", page.read_text()))


def main():
    names = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--data", type=Path, help="a folder with spe10/spe_perm.dat and meshes/")
    args = parser.parse_args()
    for name in args.only:
        if names[name] in NEED_DATA and args.data is None:
            print(f"Leaving {name} as it stands: it needs --data.", file=sys.stderr)
        elif text := names[name](args.data and args.data.resolve()):
            publish(name, text)
    publish("hardware", hardware())


if __name__ == "__main__":
    main()
