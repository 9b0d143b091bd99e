"""Install a conda environment with no conda tool: `python3 conda_environment.py FILE.yml PREFIX`.

py-rattler does the work, from a temporary folder. A second call with the same file and prefix
returns at once, without the network. The programs in PREFIX/bin need no activation.

This runs on whatever Python a machine has, so its syntax stays that of Python 3.6.
"""

import asyncio
import fcntl
import importlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

TOOLS = ["py-rattler>=0.22,<0.29", "pyyaml"]
OLDEST_PYTHON = (3, 8)  # that py-rattler is built for

# It marks a folder as ours to change. It is empty until an installation is complete.
STAMP = ".installed-from"

# FFCx looks for its compiler on the PATH, and Python runs this line of a .pth file as it starts.
FIND_PROGRAMS = (
    "import os, sys; first = os.path.join(sys.prefix, 'bin') + os.pathsep; "
    "rest = os.environ.get('PATH', os.defpath); "
    "os.environ['PATH'] = rest if rest.startswith(first) else first + rest\n"
)


def succeeds(*command: str) -> bool:
    """Whether a program runs without an error. What it prints is dropped."""
    return subprocess.call(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) == 0


def restart_in_newer_python() -> None:
    """Hand over to a Python on the PATH that py-rattler supports."""
    for minor in range(20, OLDEST_PYTHON[1] - 1, -1):
        python = shutil.which(f"python3.{minor}")
        if python and succeeds(python, "-c", "pass"):
            os.execv(python, [python, *sys.argv])
    sys.exit(
        f"The installer needs Python 3.8 or later, and {sys.executable} is older. "
        "Install one, or name it: make PYTHON=/path/to/python"
    )


def package_installer(scratch: Path) -> "list[str]":
    """The command that installs from PyPI for this Python, which may have no pip of its own."""
    pip = ["-m", "pip", "install", "--no-user", "--disable-pip-version-check"]
    if succeeds(sys.executable, "-m", "pip", "--version"):
        return [sys.executable, *pip]
    if succeeds(sys.executable, "-m", "venv", str(scratch / "venv")):
        return [str(scratch / "venv/bin/python"), *pip]
    if shutil.which("uv"):
        return ["uv", "pip", "install", "--python", sys.executable]
    sys.exit(
        f"{sys.executable} has neither pip nor a working venv module, so it cannot fetch the "
        "installer. Add one (apt install python3-venv), or name another Python: "
        "make PYTHON=/path/to/python"
    )


def fetch_tools(scratch: Path) -> None:
    """Make py-rattler and PyYAML importable, and leave the user's Python as it is."""
    target = str(scratch / "tools")
    options = ["--quiet", "--only-binary", ":all:", "--target", target]
    variables = dict(os.environ, PIP_REQUIRE_VIRTUALENV="0", PIP_ROOT_USER_ACTION="ignore")
    if subprocess.call([*package_installer(scratch), *options, *TOOLS], env=variables):
        sys.exit("Could not fetch py-rattler from PyPI. Check the network, and try again.")
    sys.path.insert(0, target)
    importlib.invalidate_caches()


async def install(text: str, prefix: Path, relink: bool) -> None:
    """Bring the prefix to what an environment file lists, and keep the versions that still fit.

    ``relink`` writes every package anew, since their files hold the prefix.
    """
    import rattler
    import yaml

    listing = yaml.safe_load(text)
    channels = [name for name in listing.get("channels", ["conda-forge"]) if name != "nodefaults"]
    # Rattler takes conda's name=version=build only with spaces.
    specs = [
        re.sub(r"^([\w.-]+)=([^=]+)=([^=]+)$", r"\1 \2 \3", entry)
        for entry in listing["dependencies"]
        if isinstance(entry, str)
    ]
    present = [rattler.PrefixRecord.from_path(path) for path in prefix.glob("conda-meta/*.json")]
    records = await rattler.solve(
        channels, specs, locked_packages=present, virtual_packages=rattler.VirtualPackage.detect()
    )
    await rattler.install(
        records,
        prefix,
        reinstall_packages={record.name.normalized for record in present} if relink else None,
        show_progress=sys.stderr.isatty(),
    )
    for packages in prefix.glob("lib/python3.*/site-packages"):
        (packages / "environment-programs.pth").write_text(FIND_PROGRAMS)
    for entry in listing["dependencies"]:
        if isinstance(entry, dict):
            pip = [str(prefix / "bin/python"), "-I", "-m", "pip", "install", "--quiet"]
            subprocess.check_call([*pip, "--root-user-action=ignore", *entry["pip"]])


def ensure(file: Path, prefix: Path) -> None:
    """Install, unless the prefix was completed from the same text, in the same place."""
    text, stamp = file.read_text("utf-8"), prefix / STAMP
    place = f"# {prefix}\n"
    if stamp.is_file() and stamp.read_text("utf-8") == place + text:
        return
    if not stamp.is_file() and prefix.is_dir() and any(prefix.iterdir()):
        sys.exit(f"{prefix} holds files that this installer did not make. Move or delete it.")
    if re.search(r"\s", str(prefix)):
        sys.exit(
            f"conda-forge's compiler does not work under a path with a space, such as '{prefix}'. "
            "Move the clone, or replace that folder by a link to a new one elsewhere (ln -s)."
        )
    if sys.version_info < OLDEST_PYTHON:
        restart_in_newer_python()
    prefix.mkdir(parents=True, exist_ok=True)
    with stamp.open("a+", encoding="utf-8") as record, tempfile.TemporaryDirectory() as scratch:
        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(record, fcntl.LOCK_EX)
        before = stamp.read_text("utf-8")
        if before == place + text:  # by the process that held the lock
            return
        print(f"Installing the packages of {file} into {prefix}.", file=sys.stderr, flush=True)
        fetch_tools(Path(scratch))
        record.truncate(0)
        try:
            asyncio.run(install(text, prefix, relink=not before.startswith(place)))
        except Exception as error:  # py-rattler's errors have no common base
            sys.exit(
                f"Could not install {file}: {error}\n"
                "Check that file, the network and the free disk space, and try again."
            )
        record.write(place + text)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("Usage: python3 conda_environment.py FILE.yml PREFIX")
    try:
        ensure(Path(sys.argv[1]), Path(sys.argv[2]).resolve())
    except OSError as error:
        sys.exit(f"Could not install {sys.argv[1]} into {sys.argv[2]}: {error}")
    except KeyboardInterrupt:
        sys.exit("The installation was interrupted. The next call completes it.")
