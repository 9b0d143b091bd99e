#!/usr/bin/env bash
# Runs every demo but periodic_cell, which needs scifem, and keeps its table and figures here.
set -euo pipefail

demos=$(dirname "${BASH_SOURCE[0]}")/demos
ranks=${RANKS:-2}

if [[ ! -w . ]]; then
    echo "User $(id -u) cannot write to $PWD. Create the folder before you mount it, and pass" \
        '--user "$(id -u):$(id -g)" to docker run.' >&2
    exit 1
fi

# Usage: run FOLDER RANKS DEMO [FLAGS...]
run() {
    echo "== $1"
    mkdir -p "$1"
    mpiexec -n "$2" python "$demos/$3.py" "${@:4}" --output "$1" | tee "$1/table.txt"
}

for dim in 2 3; do
    for k in $(seq 0 "$dim"); do
        for r in 1 2 3; do
            run "hodge_laplace/n${dim}_k${k}_r${r}" "$ranks" hodge_laplace --dim "$dim" -k "$k" -r "$r"
        done
    done
done
for demo in darcy_convergence five_spot hodge_decomposition magnetostatics maxwell_cavity \
    maxwell_pulse ring_resonator mandel subsidence eddy_currents advection_diffusion forchheimer \
    inversion; do
    run "$demo" "$ranks" "$demo"
done
run method_figures 1 method_figures
