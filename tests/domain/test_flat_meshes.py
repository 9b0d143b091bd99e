"""Flat meshes with three coordinates give what those with two give."""

import warnings

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import plain_ufl as plain
from meshes import scrambled_mesh, shear, tag_facets

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


pytestmark.append(pytest.mark.filterwarnings("ignore:The mesh has three coordinates"))


def refined():
    coarse = scrambled_mesh(2, 3, shear)
    coarse.topology.create_entities(1)
    return dmesh.uniform_refine(coarse)


def raised(mirrored):
    """The same cells at z = 5, with three coordinates for UFL too."""
    nodes = np.indices((7, 7)).reshape(2, -1).T / 6
    cells = np.array([[7, 0, 8, 1]]) + (7 * np.arange(6)[:, None] + np.arange(6)).reshape(-1, 1)
    cells = cells[:, [1, 0, 3, 2]]
    if mirrored:
        cells[::2] = cells[::2, [0, 2, 1, 3]]
    x = np.column_stack([shear(nodes), np.full(len(nodes), 5.0)])
    element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(3,))
    count = None if MPI.COMM_WORLD.rank == 0 else 0
    return dmesh.create_mesh(
        MPI.COMM_WORLD, np.ascontiguousarray(cells[:count]), ufl.Mesh(element), x[:count]
    )


MESHES = {"refined": refined, "raised": lambda: raised(False), "mirrored": lambda: raised(True)}


def moments(field):
    mesh = field.function_space.mesh
    x = ufl.SpatialCoordinate(mesh)
    parts = [field[0], field[1]] if field.ufl_shape else [field]
    return [plain.integral(mesh, part * (1 + x[0] + x[1] ** 2) * ufl.dx) for part in parts]


def results(mesh):
    x, normal = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    tags = tag_facets(
        mesh, {1: lambda x: x[0] > -9, 2: lambda x: abs(0.9 * x[0] - 0.3 * x[1]) < 1e-9}
    )
    darcy = qt.DarcyProblem(
        mesh,
        2,
        [[2.0, 0.7], [0.7, 1.0]],
        pressure={1: x[0] ** 2},
        flux={2: normal[0]},
        gravity=x,
        wells=[((0.5, 0.3), 1.0)],
        facet_tags=tags,
    )
    wave = qt.MaxwellSolver(mesh, 2, E=lambda x: x[:2] ** 2)
    wave.step(0.01, 5)
    fields = [*darcy.solve(), darcy.postprocessed_pressure(), wave.E, wave.B, qt.derivative(wave.E)]
    for proxy in ("hcurl", "hdiv"):
        fields += qt.HodgeLaplaceProblem(mesh, 1, 2, lambda x: x[:2] ** 2, proxy=proxy).solve()[:2]
    return np.concatenate(
        [[darcy.flow_rate(1)], qt.maxwell_eigenmodes(mesh, 1, 2)[0], *map(moments, fields)]
    )


@pytest.mark.parametrize("kind", MESHES)
def test_every_problem(kind):
    mesh = MESHES[kind]()
    assert mesh.geometry.dim == 3
    np.testing.assert_allclose(
        results(mesh), results(scrambled_mesh(2, 6, shear)), rtol=1e-7, atol=1e-10
    )


@pytest.mark.parametrize("kind", MESHES)
def test_the_written_flux_and_the_lumped_mass(kind, shared_path):
    mesh = MESHES[kind]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        flux, pressure = qt.DarcyProblem(
            mesh, 1, np.diag([2.0, 1, 9]), pressure=lambda x: x[0]
        ).solve()
    assert ["wrong sign" in str(w.message) for w in caught] == [True] * (kind != "raised")
    written = meshio.read(qt.write(shared_path / "flow.vtu", flux, pressure))
    assert np.abs(written.point_data["flux"] - [-2, 0, 0]).max() < 1e-8
    V = fem.functionspace(mesh, flux.ufl_element())
    form = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * qt.lumped_dx(V)
    assert (qt.LumpedMass(V).matrix() - plain.matrix(form)).norm() < 1e-12


def test_a_space_that_dolfinx_turns_around_is_refused():
    V = fem.functionspace(raised(True), qt.element("quadrilateral", 1, 1, proxy="hdiv"))
    with pytest.raises(ValueError, match="wrong sign"):
        qt.derivative(fem.Function(V))
