"""Gradients against Taylor's formula, with one control in each place where one can stand."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import plain_ufl as plain
from meshes import scrambled_mesh, smooth, tag_sides

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:The mesh is rough"),
]

TIGHT = {"ksp_rtol": 1e-13}
STEPS = (2e-4, 1e-4, -1e-4, -2e-4)


def entries(control):
    return control.value if isinstance(control, fem.Constant) else control.x.array


def control_in(mesh, family, degree, shape=()):
    """Small and random, and symmetric if it is a tensor."""
    control = plain.random_function(fem.functionspace(mesh, (family, degree, shape)), seed=3)
    control.x.array[:] = 0.05 * symmetric(control.x.array, shape)
    return control


def symmetric(values, shape):
    if len(shape) < 2:
        return values
    matrices = values.reshape(-1, *shape)
    return (matrices + matrices.swapaxes(1, 2)).reshape(values.shape) / 2


def check_taylor(problem, functional_of, controls, **arguments):
    """The remainder is of order two, and a difference of order four agrees to many digits."""
    solution = problem.solve(**arguments)
    mesh, functional = solution[1].function_space.mesh, functional_of(*solution)
    gradients, compiled = (
        [problem.gradient(functional, each) for each in controls],
        plain.form(functional),
    )
    value = mesh.comm.allreduce(fem.assemble_scalar(compiled))
    for control, gradient in zip(controls, gradients, strict=True):
        start = entries(control).copy()
        if isinstance(control, fem.Constant):
            direction = symmetric(
                np.random.default_rng(0).standard_normal(start.shape), start.shape
            )
            slope = (gradient * direction).sum()
        else:
            direction = symmetric(
                plain.random_function(control.function_space).x.array, control.ufl_shape
            )
            owned = len(gradient.x.petsc_vec.array)
            slope = mesh.comm.allreduce(gradient.x.array[:owned] @ direction[:owned])
        changes = []
        for step in STEPS:
            entries(control)[...] = start + step * direction
            problem.update()
            for old, new in zip(solution, problem.solve(**arguments), strict=True):
                if old is not None:
                    old.x.array[:] = new.x.array
            changes.append(mesh.comm.allreduce(fem.assemble_scalar(compiled)) - value)
        entries(control)[...] = start
        assert np.dot([-1, 8, -8, 1], changes) / 12e-4 == pytest.approx(slope, rel=2e-6), (
            controls.index(control)
        )
        remainders = np.abs(changes - slope * np.array(STEPS))
        if remainders.max() > 100 * np.spacing(abs(value)):  # rounding errors have no rate
            assert remainders[[0, 3]].max() > 3.6 * remainders[[1, 2]].max()  # 2 for a wrong slope


def misfit(first, second, *others):
    dx = plain.dx(second.function_space.mesh, 2)
    fields = [each for each in (first, second, *others) if each is not None]
    return sum((sum(each) if each.ufl_shape else each - 0.3) ** 2 * dx for each in fields)


@pytest.mark.parametrize(
    ("n", "r", "rule"), [(2, 2, "symmetric"), (3, 1, "symmetric"), (2, 1, "nonsymmetric")]
)
def test_darcy(n, r, rule):
    mesh = scrambled_mesh(n, 3, smooth)
    scalar, tensor, source, stored, before, transfer = (
        control_in(mesh, "DG", 0, shape) for shape in [(), (n, n), (), (), (), ()]
    )
    pressure, flux, vector = (
        control_in(mesh, "Q", 1),
        control_in(mesh, "Q", 1),
        control_in(mesh, "Q", 1, (n,)),
    )
    gravity = fem.Constant(mesh, np.arange(1.0, n + 1))
    problem = qt.DarcyProblem(
        mesh,
        r,
        ufl.exp(scalar + pressure) * (ufl.Identity(n) + tensor),
        source=source,
        pressure={1: pressure},
        flux={2: flux, 3: vector},
        robin={4: (1 + transfer, 1 + pressure)},
        gravity=gravity,
        storage=1 + stored,
        facet_tags=tag_sides(mesh),
        rule=rule,
        petsc_options=TIGHT,
    )

    def functional(u, p):
        return misfit(u, p) + (gravity[0] * scalar) ** 2 * p * plain.dx(mesh, 2)

    controls = [scalar, tensor, source, stored, before, transfer, pressure, flux, vector, gravity]
    check_taylor(problem, functional, controls, previous=before)


def test_a_closed_domain_with_a_permeability_by_cell_tag():
    mesh = scrambled_mesh(2, 4)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    tags = dmesh.meshtags(
        mesh, 2, cells, 1 + (dmesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5).astype(np.int32)
    )
    tensor, diagonal = fem.Constant(mesh, [[2.0, 0.5], [0.5, 1.0]]), control_in(mesh, "DG", 0, (2,))
    diagonal.x.array[:] += 1
    wells = [((0.1, 0.1), 1.0), ((0.9, 0.8), -1.0)]
    problem = qt.DarcyProblem(
        mesh, 2, {1: tensor, 2: diagonal}, wells=wells, cell_tags=tags, petsc_options=TIGHT
    )
    check_taylor(problem, misfit, [tensor, diagonal])


def test_a_control_on_one_side_of_a_jump():
    mesh = scrambled_mesh(2, 4)
    inside, rate = fem.Constant(mesh, 3.0), fem.Constant(mesh, 2.0)
    K = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] <= 0.5, inside, 1)
    check_taylor(
        qt.DarcyProblem(mesh, 2, K, source=3 * rate + K, pressure=rate**2, petsc_options=TIGHT),
        misfit,
        [inside, rate],
    )


@pytest.mark.parametrize(("n", "k"), [(2, 0), (2, 1), (2, 2), (3, 1), (3, 2)])
@pytest.mark.parametrize("conditions", ["mixed", "natural", "essential"])
def test_hodge(n, k, conditions):
    """The mesh has a hole, so the last two have harmonic forms, which b moves."""
    mesh = scrambled_mesh(n, (5, 5, 2)[:n], smooth, keep=lambda x: np.abs(x[:2] - 0.5).max(0) > 0.1)
    controls = []

    def control(degree, offset=0.0):
        shape = (n,) if degree is not None and 0 < degree < n else ()
        controls.append(control_in(mesh, "DG", 0, shape))
        controls[-1].x.array[:] = offset + 4 * controls[-1].x.array
        return controls[-1]

    def data(**degrees):
        return {name: control(degree) for name, degree in degrees.items() if 0 <= degree <= n}

    arguments = {
        "coefficients": [control(None, 2) if 0 <= j <= n else None for j in (k - 1, k, k + 1)]
    }
    if conditions != "natural":
        arguments["essential"] = {
            1 if conditions == "mixed" else "all": data(sigma=k - 1, u=k if k < n else -1)
        }
    if conditions != "essential":
        arguments["natural"] = {2: data(u=k if k else -1, du=k + 1)}
    if conditions == "mixed":
        arguments["reaction"] = control(None, 2)
    problem = qt.HodgeLaplaceProblem(
        mesh, k, 4 - n, control(k, 1), facet_tags=tag_sides(mesh), petsc_options=TIGHT, **arguments
    )
    check_taylor(problem, misfit, controls)


def test_what_cannot_be_differentiated():
    mesh = scrambled_mesh(2, 3)
    K, hidden, other = (fem.Constant(mesh, 1.0) for _ in range(3))
    problem = qt.DarcyProblem(mesh, 1, K, source=lambda x: hidden.value * x[0], pressure=other)
    with pytest.raises(RuntimeError, match="Call solve"):
        problem.gradient(K * ufl.dx, K)
    earlier, p = problem.solve()[1], problem.solve()[1]
    for functional, control, message in [
        (p * ufl.dx, fem.Constant(mesh, 1.0), "Nothing depends on the control"),
        (p * ufl.dx, hidden, "enters source through a callable"),
        (earlier * ufl.dx, K, "none of the Functions that the last solve"),
        (p * problem.postprocessed_pressure() * ufl.dx, K, "post-processed"),
        (p, K, "must be a UFL integral"),
        (p * ufl.dx, 1.0, "must be a Function or a Constant"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            problem.gradient(functional, control)
    assert hidden.value == 1
    for changed, message in ((other, "data have changed"), (K, "Call update")):
        changed.value = 2.0
        with pytest.raises(RuntimeError, match=message):
            problem.gradient(p * ufl.dx, K)
