#!/usr/bin/env bash
# Usage: with-environment.sh EXTRAS COMMAND...
#
# Runs COMMAND where `python` has DOLFINx 0.11, this checkout, and the comma-separated EXTRAS of
# pyproject.toml. Packages are only ever installed inside the checkout.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
extras=$1
shift

say() { printf '%s\n' "$@" >&2; }
fail() { say "$@" "See docs/installation.md."; exit 1; }

dolfinx_version() {
    "$1" -c 'from mpi4py import MPI; import dolfinx; print(dolfinx.__version__)' 2>/dev/null
}

venv_has_wheels() {
    compgen -G "$root/.venv/lib/*/site-packages/dolfinx_solver" >/dev/null
}

is_our_venv() {
    venv_has_wheels && [[ $("$1" -c 'import sys; print(sys.prefix)') -ef $root/.venv ]]
}

suits_wheels() {
    "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

python_for_wheels() {
    local candidates=("$python" python3.12 python3.13 python3.14) candidate
    candidates+=("${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-4]*/bin/python)
    for candidate in "${candidates[@]}"; do
        suits_wheels "$candidate" && echo "$candidate" && return
    done
    command -v uv >/dev/null || return 1
    uv python find --system '>=3.12' 2>/dev/null ||
        { uv python install 3.12 >&2 && uv python find --system 3.12; }
}

site_packages() {
    "$environment/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'
}

# A venv whose pip sees the user's packages, and so adds only those that are missing.
layer_over_existing_installation() {
    local executable
    executable=$("$python" -c 'import sys; print(sys.executable)')
    environment=$root/.venv-layer-$(cksum <<<"$executable" | cut -d' ' -f1)
    if [[ ! -x $environment/bin/pip ]]; then
        say "Using the DOLFINx of $executable. What it lacks goes into $environment."
        "$python" -m venv "$environment" || fail "Install Python's venv module (python3-venv)."
    fi
    "$python" -c 'import sys; print(*filter(None, sys.path), sep="\n")' >"$(site_packages)/existing.pth"
    # Programs still run on the user's interpreter: mpi4py looks for MPI under that one's prefix.
    mkdir -p "$environment/run"
    printf '#!/usr/bin/env bash\nexport PYTHONPATH=%q${PYTHONPATH:+:$PYTHONPATH}\nexec %q "$@"\n' \
        "$root:$(site_packages)" "$executable" >"$environment/run/python"
    chmod +x "$environment/run/python"
    programs=$environment/run:$(dirname "$executable")
}

use_wheels() {
    local base
    environment=$root/.venv
    programs=$environment/bin
    extras+=,wheels
    pip_options+=(--constraint constraints.txt)
    if ! venv_has_wheels && dolfinx_version "$environment/bin/python" >/dev/null; then
        fail "$environment has a DOLFINx of your own. Activate it if that is 0.11, or move it."
    fi
    [[ -x $environment/bin/pip ]] && suits_wheels "$environment/bin/python" && return
    [[ $(uname -sm) == "Linux x86_64" ]] ||
        fail "The DOLFINx wheels need Linux on x86-64. Install DOLFINx 0.11 from conda-forge."
    base=$(python_for_wheels) ||
        fail "Found neither DOLFINx 0.11 nor a Python 3.12 or later with the venv module." \
            "Install one (apt install python3-venv, pyenv install 3.12, or uv), or name it:" \
            "    make PYTHON=/path/to/python ..."
    # Debian keeps Python.h, which FFCx compiles against, in a package of its own.
    [[ -f $("$base" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h ]] ||
        fail "$base has no C headers. Install them (apt install python3-dev)."
    say "Installing the community wheels of DOLFINx 0.11 into $environment."
    "$base" -m venv "$environment"
}

# FFCx would take an empty CC for the name of a compiler.
[[ ${CC:-} == *[^[:space:]]* ]] || unset CC
compiler=${CC:-cc}
command -v "${compiler%% *}" >/dev/null ||
    fail "Found no C compiler '$compiler'. Install one (apt install gcc libc6-dev), or set CC."

python=${PYTHON:-python3}
[[ -z ${PYTHON:-} ]] || command -v "$python" >/dev/null || fail "PYTHON=$python is not a program."
pip_options=(--quiet --disable-pip-version-check)
version=$(dolfinx_version "$python") || version=
if [[ $version == 0.11.* ]] && ! is_our_venv "$python"; then
    layer_over_existing_installation
else
    [[ -z $version || $version == 0.11.* ]] || say "Passing over DOLFINx $version: 0.11 is needed."
    use_wheels
fi

# The requirements are installed without the package itself, whose build would need the network
# on every run.
echo "$root" >"$(site_packages)/basix_qtilde.pth"
"$environment/bin/python" "$root/scripts/requirements.py" "$extras" >"$environment/requirements.txt"
(cd "$root/docker" && "$environment/bin/python" -m pip install "${pip_options[@]}" -r "$environment/requirements.txt")

PATH=$programs:$PATH exec "$@"
