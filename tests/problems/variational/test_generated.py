"""Systems from a grammar, each field against DOLFINx under LU.

For a longer run, set QTILDE_STRUCTURES to a number of structures, and QTILDE_SEED to a seed.
"""

import collections
import functools
import os
import warnings
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from hypothesis import HealthCheck, Phase, given, seed, settings
from petsc4py import PETSc

import basix_qtilde as qt
import grammar
import plain_ufl as plain
from basix_qtilde.problems.variational import reduced_solver
from systems import STOCK

COMM = MPI.COMM_WORLD
# "large" stands for no options, and the methods that a large system gets.
OPTIONS = None, "large", {"ksp_type": "preonly", "pc_type": "lu"}


def fields_of(u):
    return list(u) if isinstance(u, list) else [part.collapse() for part in u.split()]


def gaps(found, expected):
    return np.array(
        [plain.distance(*x) for x in zip(*map(fields_of, (found, expected)), strict=True)]
    )


def copy_of(u):
    return [each.copy() for each in u] if isinstance(u, list) else u.copy()


def by_lu(stock, mesh):
    """LU's solution, and how far each field of it may be off.

    That shows in a step of refinement, and when the mesh's coordinates are rounded anew.
    """
    x = mesh.geometry.x.copy()
    mesh.geometry.x[:, : mesh.geometry.dim] += 1e-15 * np.sin(1e4 * x @ [[1], [3], [7]])
    try:
        moved = copy_of(stock.solve())
    finally:
        mesh.geometry.x[:] = x
    solution, refined = stock.solve(), copy_of(moved)
    residual, step = stock.b.copy(), stock.x.copy()
    stock.A.mult(stock.x, step)
    residual.axpy(-1, step)
    stock.solver.solve(residual, step)
    step.axpy(1, stock.x)
    petsc.assign(step, refined)
    for each in refined if isinstance(refined, list) else [refined]:
        each.x.scatter_forward()
    is_finite = stock.solver.reason > 0 and np.isfinite(step.norm())
    residual.destroy(), step.destroy()
    if not is_finite:
        return solution, np.array([np.inf])
    return solution, np.nan_to_num(
        np.maximum(gaps(moved, solution), gaps(refined, solution)), nan=1
    )


def compare(structure, scenarios, options, tally):
    if options == "large":
        with mock.patch.dict(reduced_solver._CHEAPLY_FACTORED, {2: 0, 3: 0}):
            return compare(structure, scenarios, None, tally)
    system = grammar.System(structure)
    a, L, keywords = system.a, system.L, {"jit_options": plain.JIT, "petsc_options": options}
    if structure.grouping == "compiled":
        a, L = plain.form(a), plain.form(L)
        keywords["u"] = [fem.Function(V) for V in system.spaces]
    ours = qt.LinearProblem(a, L, **keywords)
    a, L = system.a, system.L
    if structure.grouping == "mixed space":
        a, L = ufl.extract_blocks(a), ufl.extract_blocks(L)
    lenient = STOCK["petsc_options"] | {"ksp_error_if_not_converged": False}
    lenient["mat_mumps_icntl_14"] = 1000
    reference = functools.partial(petsc.LinearProblem, a, L, **STOCK | {"petsc_options": lenient})
    stock = reference()
    for scenario in scenarios:
        ours.bcs = stock.bcs = system.enter(scenario)
        try:
            expected, doubt = by_lu(stock, system.mesh)
        except PETSc.Error:  # from MUMPS
            tally["beyond LU"] += 1
            stock = reference()
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                found = ours.solve()
            except (qt.ConvergenceError, ValueError):
                assert doubt.max() > 1e-4, (structure, scenario, doubt)
                tally["refused, where LU fails too"] += 1
                continue
        if doubt.max() > 1e-2:
            tally["beyond LU"] += 1
            continue
        gap, said = gaps(found, expected), [str(each.message) for each in caught]
        assert (gap <= np.maximum(1e-6, 100 * doubt)).all(), (structure, scenario, gap, said)
        tally["within 1e-6" if doubt.max() < 1e-8 else "as near as LU"] += 1
    # A misreading would cost only time, but the grammar should cause none.
    assert not [line for line in ours.solver.notes if "differs" in line]


def drawn(strategy, count, number):
    """So many different examples, the same on all ranks."""
    found = {}

    @seed(number)
    @settings(
        max_examples=3 * count,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(strategy)
    def draw(example):
        found[example] = None

    draw()
    # Hypothesis follows an example with near copies of it.
    return COMM.bcast(list(found)[::-1][:: len(found) // count][:count])


def run(count, scenarios_each, number):
    tally, scenarios = (
        collections.Counter(),
        drawn(grammar.scenarios, count * scenarios_each, number),
    )
    for i, structure in enumerate(drawn(grammar.structures, count, number)):
        compare(structure, scenarios[i::count], OPTIONS[i % len(OPTIONS)], tally)
    print(dict(tally))
    assert tally["within 1e-6"] > tally.total() / 2


def test_a_few_systems():
    run(2, 5, 0)


@pytest.mark.slow
@pytest.mark.parallel
def test_many_systems():
    structures = int(os.getenv("QTILDE_STRUCTURES", 30 if COMM.size == 1 else 6))
    run(structures, 12, int(os.getenv("QTILDE_SEED", 1)))
