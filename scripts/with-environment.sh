#!/usr/bin/env bash
# Usage: with-environment.sh EXTRAS COMMAND...
#
# Runs COMMAND where `python` has DOLFINx 0.11, this checkout, and the comma-separated EXTRAS of
# pyproject.toml. Packages are only ever installed inside the checkout. macOS has Bash 3.2.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
extras=$1
shift

say() { printf '%s\n' "$@" >&2; }
fail() { say "$@" "See docs/installation.md."; exit 1; }

# Prints the version of a Python's DOLFINx, with what makes that build unfit, if anything does.
describe_dolfinx() {
    "$1" -c '
from mpi4py import MPI
import dolfinx, numpy
fits = dolfinx.default_scalar_type == numpy.float64 and getattr(dolfinx, "has_petsc4py", True)
print(dolfinx.__version__ + ("" if fits else " without a real float64 PETSc"))' 2>/dev/null || true
}

is_fit() { [[ $1 == 0.11.* && $1 != *without* ]]; }

has_wheels() { compgen -G "$1/lib/*/site-packages/dolfinx_solver" >/dev/null; }

is_made_here() { has_wheels "$1" || [[ -f $1/.installed-from ]]; }

runs_in_our_venv() {
    is_made_here "$root/.venv" &&
        [[ $("$1" -c 'import sys; print(sys.prefix)' 2>/dev/null) -ef $root/.venv ]]
}

suits_wheels() {
    "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

python_for_wheels() {
    local candidates=("$python" python3.12 python3.13 python3.14) candidate
    candidates+=("${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-4]*/bin/python)
    [[ $environment == "$root/.venv" ]] || candidates+=("$root/.venv/bin/python")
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

require_compiler() {
    local compiler=${CC:-cc}
    PATH=$programs:$PATH command -v "${compiler%% *}" >/dev/null ||
        fail "Found no C compiler '$compiler'. Install one (apt install gcc libc6-dev), or set CC."
}

# A venv whose pip sees the user's packages, and so adds only those that are missing.
layer_over_existing_installation() {
    local executable
    executable=$("$1" -c 'import sys; print(sys.executable)')
    environment=$root/.venv-layer-$(cksum <<<"$executable" | cut -d' ' -f1)
    programs=$environment/run:$(dirname "$executable")
    require_compiler
    if [[ ! -x $environment/bin/pip ]]; then
        say "Using the DOLFINx of $executable. What it lacks goes into $environment."
        "$1" -m venv "$environment" || fail "Install Python's venv module (python3-venv)."
    fi
    "$1" -c 'import sys; print(*filter(None, sys.path), sep="\n")' >"$(site_packages)/existing.pth"
    # Programs still run on the user's interpreter: mpi4py looks for MPI under that one's prefix.
    mkdir -p "$environment/run"
    printf '#!/usr/bin/env bash\nexport PYTHONPATH=%q${PYTHONPATH:+:$PYTHONPATH}\nexec %q "$@"\n' \
        "$root:$(site_packages)" "$executable" >"$environment/run/python"
    chmod +x "$environment/run/python"
}

use_wheels() {
    local base
    environment=$1
    programs=$environment/bin
    extras+=,wheels
    pip_options+=(--constraint wheels-constraints.txt)
    require_compiler
    [[ -x $environment/bin/pip ]] && suits_wheels "$environment/bin/python" && return
    [[ $(uname -sm) == "Linux x86_64" ]] ||
        fail "The DOLFINx wheels need Linux on x86-64. 'make test' uses conda-forge's build."
    base=$(python_for_wheels) ||
        fail "The DOLFINx wheels need a Python 3.12 or later with the venv module." \
            "Install one (apt install python3-venv, pyenv install 3.12, or uv), or name it:" \
            "    make PYTHON=/path/to/python ..."
    # Debian keeps Python.h, which FFCx compiles against, in a package of its own.
    [[ -f $("$base" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h ]] ||
        fail "$base has no C headers. Install them (apt install python3-dev)."
    say "Installing the community wheels of DOLFINx 0.11 into $environment."
    "$base" -m venv "$environment"
}

use_conda_forge() {
    environment=$root/.venv
    programs=$environment/bin
    command -v "$python" >/dev/null ||
        fail "Found no $python. Install Python, or name one: make PYTHON=/path/to/python ..."
    "$python" "$root/scripts/conda_environment.py" "$root/environment.yml" "$environment" ||
        fail "DOLFINx could not be installed from conda-forge."
    require_compiler
    # Unlike a venv, a conda environment would put the packages under ~/.local before its own.
    export PYTHONNOUSERSITE=1
    # pip may add packages, but must not replace conda's, which are built for each other.
    "$environment/bin/python" -I "$root/scripts/requirements.py" --from-conda >"$environment/kept.txt"
    pip_options+=(--constraint "$environment/kept.txt" --root-user-action=ignore)
    printf 'export PATH=%q:"$PATH"\n' "$programs" >"$programs/activate"
}

# FFCx would take an empty CC for the name of a compiler.
[[ ${CC:-} == *[^[:space:]]* ]] || unset CC

python=${PYTHON:-python3}
[[ -z ${PYTHON:-} ]] || command -v "$python" >/dev/null || fail "PYTHON=$python is not a program."
pip_options=(--quiet --disable-pip-version-check)
found=
runs_in_our_venv "$python" || found=$(describe_dolfinx "$python")

if [[ ,$extras, != *,wheels,* ]] && is_fit "$found"; then
    layer_over_existing_installation "$python"
else
    if [[ -n $found ]]; then
        is_fit "$found" ||
            say "Your DOLFINx $found is left as it is: 0.11 with real scalars is needed."
        unset PYTHONPATH # by which Spack and the official image would show it to every Python
    fi
    if [[ ,$extras, == *,wheels,* ]]; then
        use_wheels "$root/.venv-wheels"
    elif has_wheels "$root/.venv"; then
        use_wheels "$root/.venv"
    elif ! is_made_here "$root/.venv" && is_fit "$(describe_dolfinx "$root/.venv/bin/python")"; then
        layer_over_existing_installation "$root/.venv/bin/python"
    else
        use_conda_forge
    fi
fi

# The requirements are installed without the package itself, whose build would need the network
# on every run.
echo "$root" >"$(site_packages)/basix_qtilde.pth"
requirements=$environment/requirements-$extras.txt # so that two targets can run side by side
"$environment/bin/python" "$root/scripts/requirements.py" "$extras" >"$requirements"
(cd "$root/scripts" && "$environment/bin/python" -I -m pip install "${pip_options[@]}" -r "$requirements")

PATH=$programs:$PATH exec "$@"
