"""The elements on meshes, through DOLFINx and plain UFL only."""

from functools import cache
from itertools import permutations, product

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.sparse.csgraph
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from basix_qtilde.elements import element, identify, lumped_dx, trimmed_element
from basix_qtilde.forms.line import lobatto

CELLS = {2: "quadrilateral", 3: "hexahedron"}
VECTORS = [(2, 1, "hcurl"), (2, 1, "hdiv"), (3, 1, "hcurl"), (3, 2, "hdiv")]
SHEAR = np.array([[1.0, 0.3, -0.2], [0.1, 0.8, 0.25], [-0.3, 0.2, 1.1]])
UNOPTIMISED = {"cffi_extra_compile_args": ["-O0"]}  # compiling takes longer than assembling


def corners(n):
    return np.array(list(product((0, 1), repeat=n)))[:, ::-1]


def orientations(n):
    """The corners of a cell, in the order given by each rotation and reflection of the cube."""
    return np.array(
        [corners(n)[:, axes] ^ flips for axes in permutations(range(n)) for flips in corners(n)]
    )


def mesh_of(labels, dtype=np.float64, position=lambda labels: labels):
    """A mesh from the integer label of each cell's corners, with vertices in a random order."""
    n = int(np.log2(labels.shape[1]))
    vertices, cells = np.unique(labels.reshape(-1, labels.shape[2]), axis=0, return_inverse=True)
    order = np.random.default_rng(0).permutation(len(vertices))
    cells = np.argsort(order)[cells].reshape(labels.shape[:2])
    geometry = ufl.Mesh(basix.ufl.element("P", CELLS[n], 1, shape=(n,), dtype=dtype))
    return dmesh.create_mesh(
        MPI.COMM_SELF, cells, geometry, position(vertices[order]).astype(dtype)
    )


@cache
def every_pair(n):
    """Separate pairs of cells, in every pair of orientations, that meet on the sheared x = 1."""
    pairs = np.array(list(product(orientations(n), repeat=2)))
    pairs[:, 1, :, 0] += 1
    numbers = np.broadcast_to(np.arange(len(pairs))[:, None, None, None], (*pairs.shape[:3], 1))
    labels = np.concatenate([pairs, numbers], axis=3).reshape(-1, 2**n, n + 1)
    return mesh_of(labels, position=lambda labels: labels[:, :n] @ SHEAR[:n, :n].T)


@cache
def unit_box(n, size, dtype=np.float64, jitter=0.0):
    """The unit square or cube with its cells rotated and mirrored, and perhaps not affine."""
    rng = np.random.default_rng(1)
    origins = np.array(list(product(range(size), repeat=n)))
    labels = origins[:, None] + rng.choice(orientations(n), len(origins))
    return mesh_of(labels, dtype, lambda x: (x + jitter * rng.uniform(-1, 1, x.shape)) / size)


def random_function(V):
    u = fem.Function(V)
    u.x.array[:] = np.random.default_rng(2).standard_normal(len(u.x.array))
    return u


def evaluate(u, points, cells):
    return u.eval(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), np.int32(cells))


def centres(mesh):
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    return dmesh.compute_midpoints(mesh, mesh.topology.dim, cells), cells


def compiled(form, dtype=np.float64):
    return fem.form(form, dtype=dtype, jit_options=UNOPTIMISED, jit_comm=MPI.COMM_SELF)


def matrix(form, dtype=np.float64):
    return fem.assemble_matrix(compiled(form, dtype)).to_scipy().tocsr()


@pytest.mark.parametrize(("n", "k", "proxy"), [(2, 0, None), (3, 0, None), *VECTORS])
@pytest.mark.parametrize("dofs", ["nodal", "moments"])
@pytest.mark.parametrize("r", [1, 3])
def test_trace_is_continuous_in_every_orientation(n, k, proxy, dofs, r):
    mesh = every_pair(n)
    u = random_function(fem.functionspace(mesh, element(CELLS[n], k, r, proxy=proxy, dofs=dofs)))
    on_facet = np.random.default_rng(3).random((len(orientations(n)) ** 2, n))
    on_facet[:, 0] = 1
    points = on_facet @ SHEAR[:n, :n].T
    sides = np.argsort(mesh.topology.original_cell_index).reshape(-1, 2).T
    jump = evaluate(u, points, sides[0]) - evaluate(u, points, sides[1])

    normal, tangents = np.linalg.inv(SHEAR[:n, :n])[:1].T, SHEAR[:n, 1:n]
    if proxy:
        trace, rest = (normal, tangents) if proxy == "hdiv" else (tangents, normal)
        assert np.median(abs(jump @ rest)) > 0.1
        jump = jump @ trace
    assert abs(jump).max() < 1e-10


@pytest.mark.parametrize(("n", "k", "proxy"), [(2, 0, None), (2, 2, None), (3, 3, None), *VECTORS])
@pytest.mark.parametrize("dofs", ["nodal", "moments"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_interpolation_is_exact_on_the_space(n, k, proxy, dofs, dtype, tolerance):
    mesh = unit_box(n, 2, dtype)
    V = fem.functionspace(mesh, element(CELLS[n], k, 3, proxy=proxy, dofs=dofs, dtype=dtype))

    def field(x):
        return np.array([x[0] ** 2 * x[1], x[0] - x[1] ** 2, x[1] * x[2] ** 2])[: n if proxy else 1]

    u = fem.Function(V, dtype=dtype)
    u.interpolate(field)
    points, cells = centres(mesh)
    points[:, :n] += 0.1
    np.testing.assert_allclose(u.eval(points, cells), field(points.T).T, atol=tolerance)


@pytest.mark.parametrize(("n", "k", "proxy"), VECTORS)
def test_interpolation_between_spaces(n, k, proxy):
    mesh = unit_box(n, 2, jitter=0.15)
    first = random_function(fem.functionspace(mesh, trimmed_element(CELLS[n], k, 2, proxy=proxy)))
    u = first
    for dofs in ("nodal", "moments", "nodal"):
        v = fem.Function(fem.functionspace(mesh, element(CELLS[n], k, 2, proxy=proxy, dofs=dofs)))
        v.interpolate(u)
        u = v
    back = fem.Function(first.function_space)
    back.interpolate(u)
    np.testing.assert_allclose(back.x.array, first.x.array, atol=1e-11)
    np.testing.assert_allclose(u.eval(*centres(mesh)), first.eval(*centres(mesh)), atol=1e-10)


@pytest.mark.parametrize(("n", "k", "proxy"), VECTORS)
@pytest.mark.parametrize("dofs", ["nodal", "moments"])
def test_dirichletbc_sets_the_trace(n, k, proxy, dofs):
    mesh = unit_box(n, 2)
    V = fem.functionspace(mesh, element(CELLS[n], k, 2, proxy=proxy, dofs=dofs))
    u, data = random_function(V), fem.Function(V)
    data.interpolate(lambda x: 1 + x[[1, 1, 2][:n]])
    facets = dmesh.locate_entities_boundary(mesh, n - 1, lambda x: np.isclose(x[0], 0))
    fem.dirichletbc(data, fem.locate_dofs_topological(V, n - 1, facets)).set(u.x.array)

    points, cells = centres(mesh)
    cells = cells[points[:, 0] < 0.5]
    points = points[cells, :n] * [0, 0.9, 0.9][:n]
    error = abs(evaluate(u, points, cells) - evaluate(data, points, cells)).max(axis=0)
    assert list(error < 1e-12) == [(axis == 0) == (proxy == "hdiv") for axis in range(n)]


@pytest.mark.parametrize(("n", "r"), [(2, 3), (3, 1)])
def test_facet_integrals_obey_the_divergence_theorem(n, r):
    mesh = unit_box(n, 2, jitter=0.15)
    V = fem.functionspace(mesh, element(CELLS[n], n - 1, r, proxy="hdiv"))
    v, normal, rule = ufl.TestFunction(V), ufl.FacetNormal(mesh), {"degree": 2 * r}
    boundary = ufl.dot(v, normal) * ufl.ds(**rule) + ufl.jump(v, normal) * ufl.dS(**rule)
    fluxes = fem.assemble_vector(compiled(boundary)).array
    sources = fem.assemble_vector(compiled(ufl.div(v) * ufl.dx(**rule))).array
    assert abs(fluxes).max() > 0.1
    np.testing.assert_allclose(fluxes, sources, atol=1e-12)


def test_interior_facet_integral_sees_no_tangential_jump():
    mesh = unit_box(3, 2, jitter=0.15)
    u = random_function(fem.functionspace(mesh, element(CELLS[3], 1, 2)))
    tangential = ufl.cross(ufl.jump(u), ufl.FacetNormal(mesh)("+"))
    jumps = [compiled(part**2 * ufl.dS(degree=2)) for part in (tangential, ufl.jump(u))]
    assert fem.assemble_scalar(jumps[0]) < 1e-20 * fem.assemble_scalar(jumps[1])


@pytest.mark.parametrize(
    ("n", "k", "proxy", "r", "dtype"),
    [
        (2, 1, "hcurl", 3, np.float64),
        (2, 1, "hdiv", 2, np.float32),
        (3, 1, "hcurl", 2, np.float64),
        (3, 2, "hdiv", 1, np.float64),
    ],
)
def test_lumped_mass_has_one_block_for_each_node(n, k, proxy, r, dtype):
    size = 2
    mesh = unit_box(n, size, dtype, jitter=0.15)
    V = fem.functionspace(mesh, element(CELLS[n], k, r, proxy=proxy, dtype=dtype))
    tensor = ufl.as_matrix((SHEAR @ SHEAR.T)[:n, :n]) * (2 + ufl.SpatialCoordinate(mesh)[0])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mass = matrix(ufl.inner(tensor * u, v) * lumped_dx(V), dtype).toarray()

    coupled = abs(mass) > 100 * np.finfo(dtype).eps * abs(mass).max()
    count, blocks = scipy.sparse.csgraph.connected_components(coupled)
    assert count == (size * r + 1) ** n
    assert np.bincount(blocks).max() == {(2, 1): 4, (3, 1): 6, (3, 2): 12}[n, k]
    assert np.linalg.eigvalsh(mass).min() > 0


def test_lumped_dx_on_tagged_cells():
    mesh = unit_box(2, 2)
    V = fem.functionspace(mesh, element(CELLS[2], 1, 2))
    points, cells = centres(mesh)
    tags = dmesh.meshtags(mesh, 2, cells, np.where(points[:, 1] < 0.5, 7, 8).astype(np.int32))
    nodes, weights = lobatto(2)
    expected = sum(weights @ ((start + nodes) / 2) ** 4 for start in (0, 1)) / 4
    assert abs(expected - 0.1) > 1e-4  # so the exact integral would not pass

    integrand = ufl.SpatialCoordinate(mesh)[0] ** 4
    for dx in (lumped_dx(V, subdomain_data=tags)(7), lumped_dx(V)(7, subdomain_data=tags)):
        assert fem.assemble_scalar(compiled(integrand * dx)) == pytest.approx(expected)


@pytest.mark.parametrize("dofs", ["nodal", "moments"])
def test_mixed_poisson_problem(dofs):
    """With the flux given on the sides x = 0, 1, a bilinear pressure is found exactly."""
    mesh = unit_box(2, 3)
    parts = [element(CELLS[2], 1, 2, proxy="hdiv", dofs=dofs), trimmed_element(CELLS[2], 2, 2)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x, y = ufl.SpatialCoordinate(mesh)
    dx = lumped_dx(W) if dofs == "nodal" else ufl.dx
    a = compiled(ufl.inner(sigma, tau) * dx - (u * ufl.div(tau) + ufl.div(sigma) * v) * ufl.dx)
    load = compiled(-x * y * ufl.dot(tau, ufl.FacetNormal(mesh)) * ufl.ds(degree=3))

    flux = fem.Function(W.sub(0).collapse()[0])
    flux.interpolate(lambda x: -x[[1, 0]])
    assert identify(W.sub(0)) == identify(flux.function_space) == identify(parts[0])
    sides = dmesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    fixed = fem.locate_dofs_topological((W.sub(0), flux.function_space), 1, sides)
    bc = fem.dirichletbc(flux, fixed, W.sub(0))

    b = fem.assemble_vector(load).array
    fem.apply_lifting(b, [a], [[bc]])
    bc.set(b)
    solution = fem.Function(W)
    system = fem.assemble_matrix(a, bcs=[bc]).to_scipy().tocsc()
    solution.x.array[:] = scipy.sparse.linalg.spsolve(system, b)

    np.testing.assert_allclose(solution.sub(0).collapse().x.array, flux.x.array, atol=1e-11)
    points, cells = centres(mesh)
    pressure = solution.sub(1).collapse().eval(points, cells)
    np.testing.assert_allclose(pressure[:, 0], points[:, 0] * points[:, 1], atol=1e-11)


def test_block_system_eliminates_to_a_local_stencil():
    """With separate spaces at r = 1, eliminating the flux gives the five-point Laplacian."""
    mesh = unit_box(2, 3)
    V = fem.functionspace(mesh, element(CELLS[2], 1, 1, proxy="hdiv"))
    Q = fem.functionspace(mesh, trimmed_element(CELLS[2], 2, 1))
    W = ufl.MixedFunctionSpace(V, Q)
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = ufl.inner(sigma, tau) * lumped_dx(V) + (u * ufl.div(tau) + ufl.div(sigma) * v) * ufl.dx
    (mass, _), (divergence, _) = ufl.extract_blocks(a)
    mass, divergence = matrix(mass).toarray(), matrix(divergence).toarray()

    stencil = divergence @ np.linalg.solve(mass, divergence.T)
    distance = np.linalg.norm(Q.tabulate_dof_coordinates()[:, :2] - 0.5, axis=1)
    expected = 4.0 * np.isclose(distance, 0) - np.isclose(distance, 1 / 3)
    np.testing.assert_allclose(stencil[distance.argmin()], expected, atol=1e-12)


def test_blocked_element_has_a_diagonal_lumped_mass():
    mesh = unit_box(2, 2)
    V = fem.functionspace(mesh, basix.ufl.blocked_element(element(CELLS[2], 0, 3), shape=(2,)))
    assert lumped_dx(V.sub(1)) == lumped_dx(V)
    mass = matrix(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * lumped_dx(V)).toarray()
    np.testing.assert_allclose(mass, np.diag(mass.diagonal()), atol=1e-14)
    assert mass.trace() == pytest.approx(2)


@pytest.mark.parametrize("other", [{"proxy": "hcurl"}, {"proxy": "hdiv", "dofs": "moments"}])
def test_a_compiled_form_takes_only_its_own_element_as_an_argument(other):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2, dolfinx.mesh.CellType.quadrilateral)
    right, wrong = (
        fem.functionspace(mesh, element("quadrilateral", 1, 1, **o))
        for o in ({"proxy": "hdiv"}, other)
    )
    space = ufl.FunctionSpace(
        ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()), right.ufl_element()
    )
    c, u = ufl.Coefficient(space), fem.Function(right)
    u.interpolate(lambda x: x[:2])
    functional, linear = (
        fem.compile_form(MPI.COMM_SELF, v[0] * ufl.dx) for v in (c, ufl.TestFunction(space))
    )
    assert fem.assemble_scalar(
        fem.create_form(functional, [], mesh, {}, {c: u}, {})
    ) == pytest.approx(0.5)
    assert fem.assemble_vector(
        fem.create_form(linear, [right], mesh, {}, {}, {})
    ).array @ u.x.array == pytest.approx(0.5)
    with pytest.raises(RuntimeError, match="Elements are different"):
        fem.create_form(linear, [wrong], mesh, {}, {}, {})


def test_making_an_element_leaves_dolfinx_as_it_is():
    element("quadrilateral", 1, 1)
    assert fem.create_form is fem.forms.create_form
