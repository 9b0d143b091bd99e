"""Darcy flow against published figures, exact solutions and conservation."""

import lzma

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.interpolate import RegularGridInterpolator

import basix_qtilde as qt
import plain_ufl as plain
from meshes import rough, scrambled_mesh, shear, smooth, tag_facets, tag_sides
from plain_ufl import largest

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore:The mesh is rough")]

FULL = np.array([[2.0, 0.7, 0.3], [0.7, 1.0, -0.2], [0.3, -0.2, 1.5]])


def cell_outflows(mesh, problem):
    n = mesh.topology.dim
    signs = problem.facet_signs()
    facets = mesh.topology.connectivity(n, n - 1).array.reshape(-1, 2 * n)[: len(signs)]
    return signs * problem.facet_fluxes()[facets]


# The mesh and the errors in u, div u and p of the program MultipointFluxMixedFiniteElementMethods
# in deal.II's code gallery, by Ambartsumyan and Khattatov. It publishes the rows for r = 2.
DEALII_VERTICES = [
    [
        (0.17551096798213056, 0.2587398002860946),
        (0.3121680260200472, 0.45804601877329476),
        (0.25710174108334793, 0.8246630114151919),
    ],
    [
        (0.5578368834244929, 0.29774824515876597),
        (0.549013316861026, 0.44323121658621994),
        (0.4533068848605951, 0.8086920181845733),
    ],
    [
        (0.70654786715828, 0.18886971166839212),
        (0.792593200146053, 0.4382681662242383),
        (0.8008250938438298, 0.8051526049771531),
    ],
]
DEALII_ERRORS = {
    (1, 16): (2.857682e-1, 1.697110, 3.865588e-2),
    (1, 32): (1.446197e-1, 8.472911e-1, 1.929259e-2),
    (2, 16): (7.870779e-3, 5.548972e-2, 5.592069e-4),
    (2, 32): (1.960301e-3, 1.388155e-2, 1.397141e-4),
    (3, 16): (1.651566e-4, 1.220355e-3, 7.186323e-6),
    (3, 32): (2.059305e-5, 1.525559e-4, 8.981003e-7),
}


@pytest.mark.parametrize(("r", "cells"), DEALII_ERRORS)
def test_the_table_of_dealii(r, cells):
    ticks = np.linspace(0, 1, 5)
    vertices = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1)
    vertices[1:-1, 1:-1] = DEALII_VERTICES
    mesh = scrambled_mesh(2, cells, RegularGridInterpolator((ticks, ticks), vertices))
    x, y = ufl.SpatialCoordinate(mesh)
    p = x**3 * y**4 + x**2 + ufl.sin(x * y) * ufl.cos(x * y)
    K = ufl.as_matrix([[(x + 1) ** 2 + y**2, ufl.sin(x * y)], [ufl.sin(x * y), (x + 1) ** 2]])
    u = -K * ufl.grad(p)
    u_h, p_h = qt.DarcyProblem(mesh, r, K, source=ufl.div(u), pressure=p).solve()
    weights = np.convolve(np.ones(r + 2), [0.5, 0.5]) / (r + 2)
    trapezoid = {
        "quadrature_rule": "custom",
        "quadrature_points": np.indices((r + 3, r + 3)).reshape(2, -1).T.copy() / (r + 2),
        "quadrature_weights": np.kron(weights, weights),
    }
    errors = plain.norms(mesh, [u - u_h, ufl.div(u - u_h), p - p_h], ufl.dx(metadata=trapezoid))
    np.testing.assert_allclose(errors, DEALII_ERRORS[r, cells], rtol=0.005)


@pytest.mark.parametrize(
    ("layer", "expected"), [(0, (22.4925692, 1.39005634)), (84, (79.9991665, 96.8244442))]
)
def test_effective_permeabilities_of_spe10(data, layer, expected):
    # Model 2 of Christie and Blunt (2001); the values are those of a separate two-point solver.
    field = None
    if MPI.COMM_WORLD.rank == 0:
        with lzma.open(data / "spe10/spe_perm.dat.xz", "rt") as file:
            field = np.fromstring(file.read(), sep=" ").reshape(3, 85, 220, 60)[:2, layer]
    field = MPI.COMM_WORLD.bcast(field)
    for foot, millidarcy, level in ((1.0, 1.0, 0.0), (0.3048, 9.869233e-16, 1e7)):
        lengths = foot * np.array([1200, 2200])
        mesh = dmesh.create_rectangle(
            MPI.COMM_WORLD, [(0, 0), lengths], (60, 220), dmesh.CellType.quadrilateral
        )

        def permeability(x, foot=foot, millidarcy=millidarcy):
            return (
                millidarcy
                * field[
                    :,
                    np.minimum(x[1] // (10 * foot), 219).astype(int),
                    np.minimum(x[0] // (20 * foot), 59).astype(int),
                ]
            )

        for axis in (0, 1):
            ends = {2 * axis + 1: level + 1, 2 * axis + 2: level}
            problem = qt.DarcyProblem(
                mesh, 1, permeability, pressure=ends, facet_tags=tag_sides(mesh, lengths)
            )
            problem.solve()
            effective = problem.flow_rate(2 * axis + 2) * lengths[axis] / lengths[1 - axis]
            assert effective / millidarcy == pytest.approx(expected[axis], rel=1e-7)
            assert problem.iterations <= 60


@pytest.mark.parametrize(("n", "r"), [(2, 1), (2, 2), (2, 3), (3, 2)])
def test_orders_with_every_kind_of_condition(n, r):
    errors = []
    for cells in (8, 16) if n == 2 else (4, 8):
        mesh = scrambled_mesh(n, cells, smooth)
        x, normal = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
        p, K, g = plain.generic_form(x, n, n), plain.tensor(x, n), plain.generic_form(x, n, 1)
        u, transfer = -K * (ufl.grad(p) - g), 1 + x[0]
        problem = qt.DarcyProblem(
            mesh,
            r,
            K,
            source=ufl.div(u) + 3 * p,
            pressure={1: p},
            flux={2: ufl.dot(u, normal), **dict.fromkeys(range(4, 2 * n + 1), u)},
            robin={3: (transfer, p - ufl.dot(u, normal) / transfer)},
            gravity=g,
            storage=3.0,
            facet_tags=tag_sides(mesh),
        )
        u_h, p_h = problem.solve()
        errors.append(
            plain.norms(mesh, [u - u_h, p - p_h, p - problem.postprocessed_pressure()], r + 2)
        )
    assert (np.log2(errors[0] / errors[1]) > np.array([r, r, r + 1]) - 0.2).all()


@pytest.mark.parametrize(("n", "sizes"), [(2, (16, 64)), (3, (8, 16))])
def test_the_nonsymmetric_rule_keeps_order_one_on_rough_meshes(n, sizes):
    def order(rule):
        errors = []
        for cells in sizes:
            mesh = scrambled_mesh(n, cells, rough(cells))
            x = ufl.SpatialCoordinate(mesh)
            p, K = plain.box_mode(x, n, n), plain.tensor(x, n)
            u = -K * ufl.grad(p)
            u_h, _ = qt.DarcyProblem(mesh, 1, K, source=ufl.div(u), pressure=0.0, rule=rule).solve()
            errors.append(plain.norm(mesh, u - u_h, 3))
        return np.log(errors[0] / errors[1]) / np.log(sizes[1] / sizes[0])

    assert order("nonsymmetric") > 0.9 > order("symmetric")


@pytest.mark.parametrize("r", [1, 2, 3])
@pytest.mark.parametrize("given", ["callable", "conditional", "function", "tags"])
def test_a_piecewise_linear_pressure_across_a_jump_of_1e8(r, given):
    mesh, back = scrambled_mesh(2, 6, shear), np.linalg.inv(shear(np.eye(2)))
    normal, left, right = back[:, 0], FULL[:2, :2], 1e8 * FULL[1:, 1:]
    slope = np.array([1.0, 0.4])
    kink = normal @ (left - right) @ slope / (normal @ right @ normal)  # keeps the normal flux

    def side(x):
        return normal[0] * x[0] + normal[1] * x[1] - 0.5

    x = ufl.SpatialCoordinate(mesh)
    p = ufl.dot(ufl.as_vector(slope), x) + kink * ufl.max_value(side(x), 0)
    K = ufl.conditional(side(x) > 0, ufl.as_matrix(right), ufl.as_matrix(left))
    function = fem.Function(fem.functionspace(mesh, ("DG", 0, (2, 2))))
    function.interpolate(lambda x: np.where(side(x) > 0, right.reshape(4, 1), left.reshape(4, 1)))
    values = 1 + (function.x.array[::4] > 10).astype(np.int32)
    permeability = {
        "callable": lambda x: np.where(side(x) > 0, right[..., None], left[..., None]),
        "conditional": K,
        "function": function,
        "tags": {1: left, 2: lambda x: right},
    }[given]
    cell_tags = dmesh.meshtags(mesh, 2, np.arange(len(values), dtype=np.int32), values)
    problem = qt.DarcyProblem(mesh, r, permeability, pressure=p, cell_tags=cell_tags)
    u_h, _ = problem.solve()
    gaps = [p - problem.postprocessed_pressure(), ufl.inv(K) * u_h + ufl.grad(p)]
    assert plain.norms(mesh, gaps, r + 1).max() < 1e-8


@pytest.mark.parametrize(
    ("n", "r", "rule"), [(2, 1, "nonsymmetric"), (2, 3, "symmetric"), (3, 2, "symmetric")]
)
def test_mass_balance_facet_fluxes_and_their_matrix(n, r, rule):
    mesh = scrambled_mesh(n, 4, rough(4), ghost_mode=dmesh.GhostMode.shared_facet)
    x, tags = ufl.SpatialCoordinate(mesh), tag_sides(mesh)
    problem = qt.DarcyProblem(
        mesh,
        r,
        plain.tensor(x, n),
        source=1 + x[0],
        pressure={1: 5 + x[1]},
        flux={2: -0.5},
        robin={3: (2.0, 4.0)},
        gravity=np.arange(n),
        facet_tags=tags,
        rule=rule,
    )
    u, p = problem.solve()
    q = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))
    outflows = cell_outflows(mesh, problem).sum(axis=1)
    for density in (1 + x[0], ufl.div(u)):
        supply = fem.assemble_vector(plain.form(density * q * plain.dx(mesh, r + 2))).array
        assert largest(mesh, outflows - supply[: len(outflows)]) < 1e-9
    flow = ufl.dot(u, ufl.FacetNormal(mesh)) * ufl.ds(1, subdomain_data=tags)
    assert problem.flow_rate(1) == pytest.approx(plain.integral(mesh, flow))
    assert [problem.flow_rate(tag) for tag in (2, 4, "all")] == pytest.approx([-0.5, 0, 1.5])
    T, offset = problem.flux_map()
    fluxes = (T @ p.x.petsc_vec + offset).array
    assert largest(mesh, fluxes - problem.facet_fluxes()[: len(fluxes)]) < 1e-10


@pytest.mark.parametrize(("n", "r"), [(2, 1), (2, 3), (3, 1), (3, 2)])
def test_hydrostatic_equilibrium_across_layers(n, r):
    mesh, g = scrambled_mesh(n, 4, rough(4)), -9.81e3 * np.eye(n)[-1]

    layers = 1e-12 * FULL[:n, :n].reshape(-1, 1), 1e-17 * FULL[-n:, -n:].reshape(-1, 1)
    permeability = fem.Function(fem.functionspace(mesh, ("DG", 0, (n, n))))
    permeability.interpolate(lambda x: np.where(x[n - 1] > 0.5, *layers))
    for pressure in (None, {2: lambda x: 1e7 + g @ x[:n]}):
        problem = qt.DarcyProblem(
            mesh, r, permeability, gravity=g, pressure=pressure, facet_tags=tag_sides(mesh)
        )
        problem.solve()
        assert largest(mesh, problem.facet_fluxes()) < 1e-11 * 1e-12 * 9.81e3


@pytest.mark.parametrize("r", [1, 2])
def test_si_units_a_seal_and_flat_cells(r):
    lengths = np.array([6000.0, 6000.0, 6.0])
    mesh = scrambled_mesh(3, 6, lambda x: x * lengths)
    layers = np.array([1e-10, 1e-13, 1e-20, 1e-11, 1e-17, 1e-10])
    tags = tag_sides(mesh, lengths)

    def permeability(x):
        return layers[np.minimum(x[2], 5).astype(int)]

    for axis, expected in ((2, 6000**2 / np.sum(1 / layers)), (0, layers.sum())):
        ends = {2 * axis + 1: 1e7 + 1, 2 * axis + 2: 1e7}
        problem = qt.DarcyProblem(mesh, r, permeability, pressure=ends, facet_tags=tags)
        problem.solve()
        for tag, sign in zip(ends, (-1, 1), strict=True):
            assert sign * problem.flow_rate(tag) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.filterwarnings("ignore:The balance of mass")  # whose norm overflows
@pytest.mark.parametrize("size", [1e-170, 1e170])
@pytest.mark.parametrize("r", [1, 2])
def test_a_tensor_whose_square_is_out_of_range_is_read_whole(r, size):
    mesh, K = scrambled_mesh(2, 4), FULL[:2, :2]
    expected, found = (
        qt.DarcyProblem(mesh, r, factor * K, pressure=lambda x: x[0] * x[1]).solve()[1].x.array
        for factor in (1, size)
    )
    np.testing.assert_allclose(found, expected, atol=1e-8)
    with pytest.raises(ValueError, match="not symmetric"):
        qt.DarcyProblem(mesh, r, size * np.triu(K))


@pytest.mark.parametrize("r", [1, 3])
def test_wells_count_once_wherever_they_lie(r):
    mesh = scrambled_mesh(2, 4, ghost_mode=dmesh.GhostMode.shared_facet)
    points = [(x, y) for x in (0, 0.25, 0.5, 0.6) for y in (0.3, 0.5, 1)]
    problem = qt.DarcyProblem(mesh, r, 1.0, pressure=0.0, wells=[(point, 0.5) for point in points])
    problem.solve()
    assert problem.flow_rate("all") == pytest.approx(6)
    # A well reproduces the moments of a point source.
    u, _ = problem.solve(wells=[((0.6, 0.3), 2.0)])
    moment = plain.integral(
        mesh, ufl.div(u) * ufl.SpatialCoordinate(mesh)[0] ** (r - 1) * plain.dx(mesh, r + 1)
    )
    assert moment == pytest.approx(2 * 0.6 ** (r - 1))
    with pytest.raises(ValueError, match=r"\[1.5, 0.5\] is outside"):
        problem.solve(wells=[((1.5, 0.5), 1.0)])


def test_closed_pieces_have_zero_mean_and_must_balance():
    mesh = scrambled_mesh(2, 9, smooth, keep=lambda x: np.floor(9 * x[0]) % 3 != 2)
    tags = tag_facets(mesh, {1: lambda x: x[0] < 1e-9})
    wells = [
        ((0.1, 0.5), 7.0),
        ((0.4, 0.05), 1.0),
        ((0.45, 0.95), -1.0),
        ((0.8, 0.1), -2.0),
        ((0.8, 0.9), 2.0),
    ]
    problem = qt.DarcyProblem(
        mesh, 2, FULL[:2, :2], pressure={1: 100.0}, wells=wells, facet_tags=tags
    )
    _, p = problem.solve()
    assert problem.flow_rate(1) == pytest.approx(7)
    x = ufl.SpatialCoordinate(mesh)[0]
    for low, high in ((0.32, 0.65), (0.65, 1)):
        inside = ufl.conditional(
            ufl.And(x > fem.Constant(mesh, low), x < fem.Constant(mesh, float(high))), 1, 0
        )
        assert abs(plain.integral(mesh, inside * p * ufl.dx)) < 1e-12 < plain.norm(mesh, inside * p)
    with pytest.raises(ValueError, match=r"do not balance.*net inflow is -2,"):
        problem.solve(wells=wells[:-1])


def test_a_quadrature_error_is_no_imbalance():
    mesh = scrambled_mesh(2, 3, rough(3))
    x = ufl.SpatialCoordinate(mesh)
    u = -ufl.grad(ufl.exp(2 * x[0]) * ufl.cos(3 * x[1]))
    problem = qt.DarcyProblem(mesh, 1, 1.0, source=ufl.div(u), flux=u)
    _, p = problem.solve()
    assert abs(plain.integral(mesh, p * ufl.dx)) < 1e-12
    with pytest.raises(ValueError, match=r"net inflow is 0.1,"):
        problem.solve(source=ufl.div(u) + 0.1)


def test_implicit_steps_at_a_high_pressure():
    mesh, dt = scrambled_mesh(2, 6), 0.01
    mode = plain.box_mode(ufl.SpatialCoordinate(mesh), 2, 0)
    problem, p = qt.DarcyProblem(mesh, 3, 1e-15, storage=1e-15 / dt), 1e7 + mode
    for _ in range(3):
        _, p = problem.solve(previous=p)
    assert plain.norm(mesh, p - 1e7 - mode / (1 + dt * 2 * np.pi**2) ** 3) < 3e-4


def test_inactive_cells_are_named_and_a_submesh_removes_them():
    mesh = scrambled_mesh(2, 4, ghost_mode=dmesh.GhostMode.shared_facet)
    for bad in (0.0, -1.0, np.nan):
        with pytest.raises(
            ValueError, match=r"permeability is .* cell \d+ at \(0.875, 0.875\).*create_submesh"
        ):
            qt.DarcyProblem(mesh, 1, lambda x, bad=bad: np.where(x[:2].min(0) > 0.75, bad, 1.0))
    active = dmesh.locate_entities(mesh, 2, lambda x: x[1] < 0.76)
    submesh = dmesh.create_submesh(mesh, 2, active)[0]
    problem = qt.DarcyProblem(
        submesh, 2, 1.0, pressure={1: 1.0, 2: 0.0}, facet_tags=tag_sides(submesh)
    )
    problem.solve()
    assert problem.flow_rate(2) == pytest.approx(0.75)


@pytest.mark.parametrize("options", [{}, {"ksp_type": "preonly", "pc_type": "lu"}])
def test_ranks_without_cells(options):
    mesh = scrambled_mesh(2, 24, one_rank=True)
    wells = [((0, 0), 1.0), ((1, 1), -1.0)]
    problem = qt.DarcyProblem(
        mesh, 2, lambda x: 1e-20 * FULL[:2, :2], wells=wells, petsc_options=options
    )
    _, p = problem.solve()
    assert largest(mesh, cell_outflows(mesh, problem).sum(axis=1)) == pytest.approx(1)
    assert plain.norm(mesh, problem.postprocessed_pressure() - p) < 0.1 * plain.norm(mesh, p)
    assert problem.flux_map()[0].size == (2 * 24 * 25, 4 * 24**2)


def test_the_flux_is_in_the_nodal_hdiv_space():
    u, p = qt.DarcyProblem(scrambled_mesh(2, 2), 2, 1.0, pressure=1.0).solve()
    assert u.ufl_element() == qt.element(basix.CellType.quadrilateral, 1, 2, proxy="hdiv")
    assert p.ufl_element() == qt.trimmed_element("quadrilateral", 2, 2)
    assert not u.x.array.any()
    np.testing.assert_allclose(p.x.array, 1)


@pytest.mark.parametrize("r", [1, 2])
def test_iterations_on_a_rough_field_with_flat_cells(r):
    field = np.exp(3 * np.random.default_rng(0).standard_normal((14, 14, 14)))
    lengths = np.array([10, 5, 1])
    mesh = scrambled_mesh(3, 14, lambda x: x * lengths)

    def permeability(x):
        return field[*np.minimum(14 * x / lengths[:, None], 13).astype(int)]

    arguments = {"pressure": {1: 1.0, 2: 0.0}, "facet_tags": tag_sides(mesh, lengths)}
    problem = qt.DarcyProblem(mesh, r, permeability, petsc_options={"ksp_rtol": 1e-8}, **arguments)
    problem.solve()
    assert problem.iterations <= 30
    assert problem.flow_rate(2) == pytest.approx(-problem.flow_rate(1), rel=1e-6)
    # Wiener's bounds, for a cross-section of 5 and a length of 10.
    assert 1 / np.mean(1 / field) < 2 * problem.flow_rate(2) < field.mean()


@pytest.mark.parametrize("n", [2, 3])
def test_the_nonsymmetric_rule_is_exact_for_a_linear_pressure_on_a_rough_mesh(n):
    mesh, slope = scrambled_mesh(n, 5, rough(5)), np.array([1.0, -2.0, 0.5])[:n]
    K = FULL[:n, :n]
    u, _ = qt.DarcyProblem(
        mesh, 1, K, pressure=lambda x: slope @ x[:n], rule="nonsymmetric"
    ).solve()
    nodal = qt.NodalDofMap(u.function_space).direction @ (-K @ slope)
    assert largest(mesh, u.x.array - nodal) < 1e-9
    assert plain.norm(mesh, u + ufl.as_vector(K @ slope)) < 0.01 * np.linalg.norm(K @ slope)
