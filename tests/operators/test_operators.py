"""The operators against plain UFL, on meshes with rotated and mirrored cells."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import plain_ufl as plain
from meshes import rough, scrambled_mesh, shear, smooth

pytestmark = pytest.mark.parallel

SPACES = [
    (2, 0, 3, None),
    (2, 1, 3, "hcurl"),
    (2, 1, 2, "hdiv"),
    (2, 2, 2, None),
    (3, 0, 3, None),
    (3, 1, 2, None),
    (3, 2, 1, None),
]


def nodal_space(mesh, k, r, proxy=None, **options):
    return fem.functionspace(mesh, qt.element(mesh.basix_cell(), k, r, proxy=proxy, **options))


def trimmed_space(mesh, k, r, proxy=None):
    return fem.functionspace(mesh, qt.trimmed_element(mesh.basix_cell(), k, r, proxy=proxy))


def gap(A, B):
    return (A - B).norm() / B.norm()


def awkward_meshes(n):
    yield scrambled_mesh(n, 3, rough(3))
    yield scrambled_mesh(n, 3, rough(3), ghost_mode=dmesh.GhostMode.shared_facet, seed=1)
    yield scrambled_mesh(n, 2, shear, one_rank=True)
    # On a submesh, a rank can own a DOF that only its ghost cells hold.
    whole = scrambled_mesh(n, 4, ghost_mode=dmesh.GhostMode.shared_facet)
    cells = dmesh.locate_entities(whole, n, lambda x: np.abs(x[0] - x[1]) < 0.6)
    yield dmesh.create_submesh(whole, n, cells)[0]


@pytest.mark.parametrize(("n", "k", "r", "proxy"), SPACES)
def test_lumped_mass_and_its_inverse(n, k, r, proxy):
    m = math.comb(n, k)
    for mesh in awkward_meshes(n):
        V = nodal_space(mesh, k, r, proxy)
        u, v, C = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
        expected = plain.matrix(ufl.inner(plain.tensor(C, n, m) * u, v) * qt.lumped_dx(V))
        mass = qt.LumpedMass(V, lambda x: plain.tensor(x, n, m))
        assert gap(mass.matrix(), expected) < 1e-12

        x = plain.random_function(V)
        b = fem.Function(V)
        expected.mult(x.x.petsc_vec, b.x.petsc_vec)
        assert plain.distance(mass.solve(b), x) < 1e-10
        assert (mass.inverse() @ b.x.petsc_vec - x.x.petsc_vec).norm() < 1e-9


def test_lumped_mass_on_curved_cells_with_every_kind_of_coefficient():
    mesh = scrambled_mesh(2, 3, smooth, degree=2)
    V = nodal_space(mesh, 1, 2, "hdiv")
    C = np.array([[2.0, 0.5], [0.5, 1.0]])
    u, v, constant = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(mesh, C)
    expected = plain.matrix(ufl.inner(constant * u, v) * qt.lumped_dx(V))
    functions = [
        fem.Function(fem.functionspace(mesh, (f, p, (2, 2)))) for f, p in (("DG", 0), ("Q", 1))
    ]
    for function in functions:
        function.x.array.reshape(-1, 4)[:] = C.ravel()

    def flattened(x):
        return np.outer(C.ravel(), np.ones(x.shape[1]))

    for value in (C, C.tolist(), constant, ufl.as_matrix(C.tolist()), flattened, *functions):
        assert gap(qt.LumpedMass(V, value).matrix(), expected) < 1e-12


def test_solve_returns_the_kind_that_it_was_given():
    V = nodal_space(scrambled_mesh(2, 3, shear), 1, 2)
    mass, b = qt.LumpedMass(V), plain.random_function(V)
    expected = mass.solve(b).x.array
    owned = V.dofmap.index_map.size_local
    assert isinstance(mass.solve(b.x), la.Vector)
    np.testing.assert_allclose(mass.solve(b.x.array), expected)
    with mass.solve(b.x.petsc_vec).localForm() as local:
        np.testing.assert_allclose(local.array, expected)
    unghosted = mass.matrix().createVecLeft()
    unghosted.array[:] = b.x.array[:owned]
    np.testing.assert_allclose(mass.solve(unghosted).array, expected[:owned])
    with pytest.raises(ValueError, match="shape"):
        mass.solve(np.ones(1000))


@pytest.mark.parametrize(("n", "k", "r"), [(2, 1, 3), (3, 1, 2), (3, 2, 2), (3, 0, 2)])
def test_one_block_for_each_node(n, k, r):
    mesh = scrambled_mesh(n, 2, rough(2))
    V = nodal_space(mesh, k, r)
    dofs, owned = qt.NodalDofMap(V), V.dofmap.index_map.size_local
    assert dofs.num_nodes == (2 * r + 1) ** n
    node = np.concatenate(mesh.comm.allgather(dofs.node[:owned]))
    sizes = np.bincount(node)
    assert len(sizes) == dofs.num_nodes and sizes.min() > 0
    mass = qt.LumpedMass(V, lambda x: plain.tensor(x, n, math.comb(n, k)))
    for matrix in (mass.matrix(), mass.inverse()):
        starts, columns, _ = matrix.getValuesCSR()
        assert (np.diff(starts) == sizes[dofs.node[:owned]]).all()
        assert (node[columns] == np.repeat(dofs.node[:owned], np.diff(starts))).all()


@pytest.mark.parametrize(("n", "k", "r", "proxy"), [*SPACES, (3, 1, 3, None), (3, 2, 3, None)])
def test_a_dof_is_a_component_at_a_position(n, k, r, proxy):
    mesh = scrambled_mesh(n, 3, smooth, degree=2, ghost_mode=dmesh.GhostMode.shared_facet)
    V = nodal_space(mesh, k, r, proxy)

    def field(x):
        return np.array([np.sin(x[0] + 2 * x[1]), x[0] - x[2], np.exp(x[1])])[: math.comb(n, k)]

    u, dofs = fem.Function(V), qt.NodalDofMap(V)
    u.interpolate(field)
    expected = np.sum(dofs.direction * field(dofs.position.T).T, axis=1)
    np.testing.assert_allclose(u.x.array, expected, atol=1e-11)


@pytest.mark.parametrize(("n", "k", "r", "proxy"), [s for s in SPACES if s[1] < s[0]])
def test_derivative(n, k, r, proxy):
    for mesh in awkward_meshes(n):
        u = plain.random_function(nodal_space(mesh, k, r, proxy))
        du = qt.derivative(u)
        # For k + 1 = n it is a projection, so compare moments.
        v = ufl.TestFunction(du.function_space)
        error = ufl.inner(du - plain.d(u, n, k, proxy), v) * plain.dx(mesh, r + 1)
        assert plain.residual(error) < 1e-9
        assert plain.distance(qt.derivative(qt.trim(u)), du) < 1e-11
        D = qt.derivative_matrix(u.function_space)
        assert (D @ u.x.petsc_vec - du.x.petsc_vec).norm() < 1e-11 * du.x.petsc_vec.norm()
        assert np.abs(D.getValuesCSR()[2]).min(initial=1) > 1e-9


@pytest.mark.parametrize("k", [0, 1])
def test_derivative_matrices_form_a_complex(k):
    mesh = scrambled_mesh(3, 2, rough(2))
    first = qt.derivative_matrix(nodal_space(mesh, k, 2, dofs="moments"))
    second = qt.derivative_matrix(trimmed_space(mesh, k + 1, 2))
    assert (second @ first).norm() < 1e-12 * first.norm() * second.norm()


def test_the_lowest_derivative_is_the_incidence_matrix():
    mesh = scrambled_mesh(3, 3)
    starts, _, values = qt.derivative_matrix(trimmed_space(mesh, 1, 1)).getValuesCSR()
    assert (np.diff(starts) == 4).all()
    np.testing.assert_allclose(np.abs(values), 1)


@pytest.mark.parametrize(("n", "k", "r"), [(2, 1, 3), (2, 2, 2), (3, 1, 2), (3, 2, 2)])
@pytest.mark.parametrize("dofs", ["nodal", "moments"])
def test_trim_is_the_canonical_interpolant(n, k, r, dofs):
    mesh = scrambled_mesh(n, 2, shear)
    u = plain.random_function(nodal_space(mesh, k, r, dofs=dofs))
    trimmed = qt.trim(u)
    assert trimmed.function_space.ufl_element() == qt.trimmed_element(mesh.basix_cell(), k, r)
    # Basix's own interpolation takes the canonical moments, by a rule that is exact for Q_r.
    expected = fem.Function(trimmed.function_space)
    if k < n:
        expected.interpolate(u)
        assert plain.distance(trimmed, expected) < 1e-11
    else:
        error = (trimmed - u) * ufl.TestFunction(trimmed.function_space) * ufl.dx
        assert plain.residual(error) < 1e-12


@pytest.mark.parametrize(("n", "k", "r", "proxy"), [s for s in SPACES if s[1] < s[0]])
def test_coderivative(n, k, r, proxy):
    for mesh in awkward_meshes(n):
        u = plain.random_function(trimmed_space(mesh, k + 1, r))
        sigma = qt.coderivative(u, proxy=proxy)
        tau = ufl.TestFunction(sigma.function_space)
        residual = ufl.inner(sigma, tau) * qt.lumped_dx(sigma.function_space)
        residual -= ufl.inner(u, plain.d(tau, n, k, proxy)) * plain.dx(mesh, r + 2)
        assert plain.residual(residual) < 1e-10 * la.norm(u.x)


@pytest.mark.parametrize(("n", "k"), [(2, 1), (2, 2), (3, 2), (3, 3)])
def test_the_coderivative_is_local(n, k):
    mesh = scrambled_mesh(n, 5, rough(5))
    u = fem.Function(trimmed_space(mesh, k, 2))
    cells = np.arange(mesh.topology.index_map(n).size_local, dtype=np.int32)
    middle = np.abs(dmesh.compute_midpoints(mesh, n, cells)[:, :n] - 0.5).max(axis=1) < 0.1
    inner_dofs = u.function_space.dofmap.dof_layout.entity_dofs(n, 0)
    u.x.array[u.function_space.dofmap.list[cells[middle]][:, inner_dofs]] = 1.0
    sigma = qt.coderivative(u)
    reached = qt.NodalDofMap(sigma.function_space).position[sigma.x.array != 0, :n]
    assert mesh.comm.allreduce(len(reached)) > 0
    assert np.abs(reached - 0.5).max(initial=0) <= 0.1 + 0.2 / 5


def test_operators_name_what_they_cannot_take():
    mesh = scrambled_mesh(2, 2)
    with pytest.raises(ValueError, match="block"):
        qt.LumpedMass(nodal_space(mesh, 1, 2, dofs="moments"))
    with pytest.raises(ValueError, match="no derivative"):
        qt.derivative(fem.Function(trimmed_space(mesh, 2, 1)))
    with pytest.raises(ValueError, match="no coderivative"):
        qt.coderivative(fem.Function(trimmed_space(mesh, 0, 1)))
    with pytest.raises(ValueError, match="trim"):
        qt.coderivative(fem.Function(nodal_space(mesh, 1, 1)))
    with pytest.raises(ValueError, match="triangle"):
        qt.LumpedMass(fem.functionspace(dmesh.create_unit_square(MPI.COMM_WORLD, 2, 2), ("P", 1)))
