"""Sand bodies behind seals: each pressure is right, or a warning says that it is not."""

import functools
import re
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem

import basix_qtilde as qt
import extended
import plain_ufl as plain
from meshes import scrambled_mesh, tag_sides
from rocks import tightness
from systems import arguments, spaces

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore:The mesh is rough")]

CELLS = {(2, 1): (12, 12), (2, 2): (6, 7), (2, 3): (5, 5), (3, 1): (5, 6, 3), (3, 2): (3, 4, 1)}
METHODS = {
    1: ["tpfa_multigrid", "mpfa_multigrid"],
    2: ["tpfa_multigrid", "block_icc", "block_icc_tpfa"],
}


@functools.cache
def grid(n, r):
    mesh = scrambled_mesh(n, CELLS[n, r])
    return mesh, tag_sides(mesh), *spaces(mesh, n, r)


class Reservoir:
    """An open aquifer at the bottom, and sealed inclusions above it."""

    def __init__(self, n, r, contrast, kind="lens", tilted=False):
        self.r, (self.mesh, self.tags, self.V, self.Q) = r, grid(n, r)
        self.size = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        self.size.interpolate(lambda x: contrast ** -tightness(kind, CELLS[n, r], x))
        axis = np.array([1, 1, 0.5])[:n] / np.linalg.norm([1, 1, 0.5][:n])
        tensor = 1e-3 * np.eye(n) + np.outer(axis, axis) if tilted else np.eye(n)
        self.K = self.size * fem.Constant(self.mesh, tensor)
        self.ends = {"pressure": {1: 1.0, 2: 0.0}, "facet_tags": self.tags}

    def system(self, open_ends=True):
        """The saddle-point matrix on the free DOFs, the load of the ends, and the fluxes' count."""
        mesh, V, ((u, _), (v, q)) = self.mesh, self.V, arguments(self.V, self.Q)
        mass = ufl.dot(ufl.inv(self.K) * u, v) * qt.lumped_dx(V)
        M = extended.without_rounding(extended.whole_matrix(mass))
        B = extended.whole_matrix(ufl.div(u) * q * plain.dx(mesh, self.r + 1)).toarray()
        B[np.abs(B) < 1e-13] = 0
        inlet = ufl.ds(1, subdomain_data=self.tags, degree=2 * self.r)
        load = extended.whole_vector(-ufl.dot(v, ufl.FacetNormal(mesh)) * inlet)
        walls, is_wall = self.tags.indices[self.tags.values > 2 * open_ends], fem.Function(V)
        is_wall.x.array[fem.locate_dofs_topological(V, mesh.topology.dim - 1, walls)] = 1
        free = extended.whole_vector(is_wall) == 0
        M, B = M[np.ix_(free, free)], B[:, free]
        A = np.block([[M, -B.T], [B, np.zeros((len(B), len(B)))]])
        return A, np.append(load[free], np.zeros(len(B))), len(M)

    def pressure(self):
        A, b, first = self.system()
        return extended.solve(A, b, first)[first:]

    def in_its_space(self, p):
        """The whole vector of a problem's pressure, in the numbering of Q."""
        own = fem.Function(self.Q)
        own.x.array[self.Q.dofmap.list] = p.x.array[p.function_space.dofmap.list]
        return extended.whole_vector(own)


def outcome(rock, solve, expected):
    """The largest error of the pressure over its size, and the warnings about it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", ".*accurate only")
        found = rock.in_its_space(solve()[1])
    said = [str(each.message) for each in caught if "accurate only" in str(each.message)]
    return np.abs(found - expected).max() / np.abs(expected).max(), said


def check_each_method(rock, contrast, methods):
    expected = rock.pressure()
    for options in methods:
        problem = qt.DarcyProblem(rock.mesh, rock.r, rock.K, petsc_options=options, **rock.ends)
        try:
            error, said = outcome(rock, problem.solve, expected)
        except qt.ConvergenceError:
            assert contrast > 1e16 or options == {"pc_type": "gamg"}, options
            continue
        assert (error < 2e-8 and not said) or (contrast > 1e16 and said), (options, error, said)


@pytest.mark.parametrize(
    ("n", "r", "contrast", "kind", "tilted"),
    [(2, 1, 1e16, "lens", False), (2, 2, 1e12, "many", True), (3, 1, 1e16, "nested", True)],
)
def test_sealed_inclusions_on_any_ranks(n, r, contrast, kind, tilted):
    check_each_method(Reservoir(n, r, contrast, kind, tilted), contrast, [None, {"pc_type": "lu"}])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "tilted"), [("lens", False), ("many", True), ("nested", False), ("graded", False)]
)
@pytest.mark.parametrize(("n", "r"), CELLS)
def test_the_sweep(n, r, kind, tilted):
    """PETSc's untuned GAMG stands for a user's own preconditioner, which may give up."""
    names = [*METHODS[min(r, 2)], "direct"]
    methods = [None, *({"qtilde_method": name} for name in names), {"pc_type": "gamg"}]
    for contrast in 1e4, 1e8, 1e12, 1e16, 1e18:
        check_each_method(Reservoir(n, r, contrast, kind, tilted), contrast, methods)


def test_users_forms_on_the_same_rock():
    rock = Reservoir(2, 2, 1e14, "many", tilted=True)
    (u, p), (v, q), dx = *arguments(rock.V, rock.Q), plain.dx(rock.mesh, 3)
    mass = ufl.dot(ufl.inv(rock.K) * u, v) * qt.lumped_dx(rock.V)
    inlet = ufl.ds(1, subdomain_data=rock.tags, degree=4)
    walls = fem.locate_dofs_topological(rock.V, 1, rock.tags.indices[rock.tags.values > 2])
    problem = qt.LinearProblem(
        [[mass, -p * ufl.div(v) * dx], [ufl.div(u) * q * dx, None]],
        [-ufl.dot(v, ufl.FacetNormal(rock.mesh)) * inlet, None],
        bcs=[fem.dirichletbc(fem.Function(rock.V), walls)],
    )
    error, said = outcome(rock, problem.solve, rock.pressure())
    assert error < 2e-8 and not said


@pytest.mark.parametrize("r", [1, 2])
def test_a_closed_reservoir_on_any_ranks(r):
    """The sources are in the aquifer, and balance only to rounding."""
    rock = Reservoir(2, r, 1e16, "lens", tilted=True)
    x, q, dx = ufl.SpatialCoordinate(rock.mesh), ufl.TestFunction(rock.Q), plain.dx(rock.mesh, 3)
    source = ufl.conditional(x[1] < 1 / CELLS[2, r][1], 0.3 * x[0] - 0.15 + 1e-14, 0)
    A, b, first = rock.system(open_ends=False)
    b[first:], volumes = extended.whole_vector(source * q * dx), extended.whole_vector(q * dx)
    outlet = np.abs(b).argmax()
    A[outlet, outlet] = 1  # which takes what is left over
    expected = extended.solve(A, b, first)[first:]
    expected -= volumes @ expected
    problem = qt.DarcyProblem(rock.mesh, r, rock.K, source=source)
    error, said = outcome(rock, problem.solve, expected)
    assert error < 2e-8 and not said


def test_storage_and_an_update():
    """In a time step, a sealed lens keeps most of its pressure."""
    rock = Reservoir(2, 2, 1e4, "many")
    storage = fem.Constant(rock.mesh, 1.0)
    problem = qt.DarcyProblem(rock.mesh, 2, rock.K, storage=storage, **rock.ends)
    problem.solve()
    rock.size.x.array[:], storage.value = rock.size.x.array**4, 1e-14
    problem.update()
    (p,), (q,) = arguments(rock.Q)
    A, b, first = rock.system()
    A[first:, first:] = W = extended.whole_matrix(storage * p * q * ufl.dx).toarray()
    b[first:] = W.sum(axis=1) * 3
    expected = extended.solve(A, b, first)[first:]
    error, said = outcome(rock, lambda: problem.solve(previous=3.0), expected)
    assert error < 2e-8 and not said and expected.max() > 2


def test_gravity_only_adds_its_potential():
    rock = Reservoir(2, 2, 1e14, "many")
    y = ufl.SpatialCoordinate(rock.mesh)[1]
    ends = rock.ends | {"pressure": {1: 1 - 2 * y, 2: -2 * y}}
    height = fem.Function(rock.Q)
    height.interpolate(lambda x: x[1])
    problem = qt.DarcyProblem(rock.mesh, 2, rock.K, gravity=(0, -2.0), **ends)
    expected = rock.pressure() - 2 * extended.whole_vector(height)
    error, said = outcome(rock, problem.solve, expected)
    assert error < 2e-8 and not said


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_pressure_that_is_zero_draws_no_warning():
    """Gravity drives the flow along the layers."""
    mesh = scrambled_mesh(2, 4)
    K = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0.25, 1e-6, 1.0)
    flux = qt.DarcyProblem(mesh, 3, K, gravity=[0, 1], pressure=0.0).solve()[0]
    assert plain.norm(mesh, flux - ufl.as_vector([0, K])) < 1e-9


def test_a_flow_inside_a_sealed_body_is_beyond_double_precision():
    rock = Reservoir(2, 1, 1e14)
    wells = [((0.15, 0.6), 1.0), ((0.5, 0.9), -1.0)]
    problem = qt.DarcyProblem(rock.mesh, 1, rock.K, wells=wells, **rock.ends)
    with pytest.warns(UserWarning, match="pressure is accurate only.*inside a sealed inclusion"):
        problem.solve()


@pytest.mark.parametrize("contrast", [1e5, 1e9, 1e11, 1e12])
def test_a_jump_inside_the_cells_is_right_or_named(contrast):
    rock = Reservoir(2, 2, 1.0)
    x = ufl.SpatialCoordinate(rock.mesh)
    is_sand = ufl.Or((x[0] - 0.4) ** 2 + (x[1] - 0.65) ** 2 < 0.06, x[1] < 0.16)
    rock.K = ufl.conditional(is_sand, 1, fem.Constant(rock.mesh, 1 / contrast)) * rock.K
    error, said = outcome(
        rock, qt.DarcyProblem(rock.mesh, 2, rock.K, **rock.ends).solve, rock.pressure()
    )
    if contrast < 1e8:
        assert error < 2e-8 and not said
    else:
        assert "inside a cell" in said[0]
        assert error <= float(re.search(r"about (\S+),", said[0])[1])


def test_the_gradient_of_a_sealed_pressure():
    """Against central differences of the solution in 60 digits."""
    rock = Reservoir(2, 1, 1e16, "lens", tilted=True)
    control, x = fem.Constant(rock.mesh, 0.0), ufl.SpatialCoordinate(rock.mesh)
    rock.K *= ufl.exp(control * x[0])
    problem = qt.DarcyProblem(rock.mesh, 1, rock.K, **rock.ends)
    dx, top = plain.dx(rock.mesh, 1), ufl.conditional(x[1] > 0.5, 1, 0)
    found = problem.gradient(top * problem.solve()[1] * dx, control)
    weights = extended.whole_vector(top * ufl.TestFunction(rock.Q) * dx)
    ahead, behind = (weights @ rock.pressure() for control.value in (1e-4, -1e-4))
    assert found == pytest.approx((ahead - behind) / 2e-4, rel=1e-6)


def test_the_iterations_do_not_grow_with_the_number_of_inclusions():
    counts = []
    for cells in 16, 64:
        mesh = scrambled_mesh(2, cells)
        K = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        K.interpolate(lambda x, m=cells // 2: 1e16 ** -tightness("many", (m, m), x))
        problem = qt.DarcyProblem(mesh, 1, K, pressure={1: 1.0, 2: 0.0}, facet_tags=tag_sides(mesh))
        problem.solve()
        counts.append(problem.iterations)
    assert counts[1] < 2 * counts[0]


@pytest.mark.parametrize("k", [0, 2])
def test_a_rank_with_no_cells(k):
    found = []
    for mesh in scrambled_mesh(2, 16), scrambled_mesh(2, 16, one_rank=True):
        K = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        K.interpolate(lambda x: 1e16 ** -tightness("many", (8, 8), x))
        coefficients = (1 / K, None, None) if k else (None, None, K)
        problem = qt.HodgeLaplaceProblem(mesh, k, 2, lambda x: x[0] ** 2, coefficients=coefficients)
        found.append(plain.norm(mesh, problem.solve()[1]))
    assert found[0] == pytest.approx(found[1], rel=1e-8)
