"""The lowest-order stencil and flux, which store no mass, against their twin that does."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import plain_ufl as plain
from basix_qtilde.kernels import stencil
from basix_qtilde.operators.facet_inverse import FacetInverse
from meshes import partitioner_for, scrambled_mesh, shear, smooth, tag_facets

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore:The mesh is rough")]
COMM = MPI.COMM_WORLD


def fan(n, count=7):
    """A polygon of quadrilaterals that all meet at its centre. In 3D it has two layers."""
    angles = np.pi * np.arange(2 * count) / count
    radii = np.tile([1, 1.3], count)
    x = np.vstack([[0, 0], (radii * [np.cos(angles), np.sin(angles)]).T]) / 2.6 + 0.5
    cells = np.array([[0, i + 1, (i + 2) % (2 * count) + 1, i + 2] for i in range(0, 2 * count, 2)])
    if n == 3:
        cells = np.vstack([np.hstack([cells, cells + len(x)]) + i * len(x) for i in range(2)])
        x = np.vstack([np.column_stack([x, np.full(len(x), z)]) for z in (0, 0.4, 1)])
    name, own = "quadrilateral" if n == 2 else "hexahedron", slice(0 if COMM.rank else None)
    element = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(n,)))
    partitioner = partitioner_for(True, dmesh.GhostMode.none)
    return dmesh.create_mesh(COMM, cells[own], element, x[own], partitioner)


def part_of_a_mesh(n):
    """On a submesh, the owner of a vertex or of a flux may have no cell there."""
    whole = scrambled_mesh(n, 5, ghost_mode=dmesh.GhostMode.shared_facet)
    cells = dmesh.locate_entities(whole, n, lambda x: x[0] + x[1] < 1.3)
    return dmesh.create_submesh(whole, n, cells)[0]


MESHES = {
    "boxes": lambda n: scrambled_mesh(n, 5),
    "sheared": lambda n: scrambled_mesh(n, 4, shear, ghost_mode=dmesh.GhostMode.shared_facet),
    "curved": lambda n: scrambled_mesh(n, 4, smooth, degree=2),
    "on one rank": lambda n: scrambled_mesh(n, 3, one_rank=True),
    "fan": fan,
    "submesh": part_of_a_mesh,
}


def cellwise(mesh):
    """A diagonal tensor that jumps from cell to cell."""
    n = mesh.topology.dim
    K = fem.Function(fem.functionspace(mesh, ("DG", 0, (n,))))
    K.interpolate(lambda x: np.exp(2 * np.sin(40 * x[:n] + 17 * x.sum(axis=0))))
    return K


def operator_of(mesh, kind):
    n = mesh.topology.dim
    tags = tag_facets(mesh, {1: lambda x: x[0] < 0.3, 2: lambda x: x[0] > 0.7})
    arguments = {
        "scalar": {"permeability": 2.0},
        "cellwise": {"permeability": cellwise(mesh), "storage": 0.5},
        "robin": {"robin": {2: (lambda x: 1 + x[1] ** 2, 0.0)}, "storage": lambda x: x[0] ** 2},
        "nonsymmetric": {"rule": "nonsymmetric"},
    }[kind]
    arguments.setdefault("permeability", lambda x: plain.tensor(x, n))
    return qt.DarcyProblem(mesh, 1, pressure={1: 0.0}, facet_tags=tags, **arguments)._model.operator


def assert_close(found, expected):
    size = COMM.allreduce(np.abs(expected).max(initial=0), MPI.MAX)
    assert COMM.allreduce(np.abs(found - expected).max(initial=0), MPI.MAX) < 1e-12 * size


@pytest.mark.parametrize("kind", ["scalar", "cellwise", "robin", "nonsymmetric"])
@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.parametrize("n", [2, 3])
def test_it_is_its_plain_twin_on_any_ranks(monkeypatch, n, mesh, kind):
    monkeypatch.setattr(stencil, "_STAGE", 3)  # so that the ring goes round
    ours = operator_of(MESHES[mesh](n), kind)
    twin, rng = ours.plain, np.random.default_rng(COMM.rank)
    assert ours.inverse.is_diagonal == twin.inverse.is_diagonal
    has_two_points = kind in ("scalar", "cellwise") and mesh in ("boxes", "on one rank", "submesh")
    assert isinstance(ours.inverse, FacetInverse) == has_two_points
    p = rng.standard_normal(ours.halo.owned)
    assert_close(ours.apply(p), twin.apply(p))
    assert_close(ours.mass(p), twin.mass(p))
    matrix = ours.assemble(p, 0.5)
    assert (matrix - twin.assemble(p, 0.5)).norm() < 1e-13 * matrix.norm()
    assert_close(ours.conductances(), twin.conductances())

    def public(operator, sigma):
        return operator.inverse.function(sigma, "flux").x.array

    # The first loads only a few vertices, and the last finds the factors stored.
    for pressure in p * (np.arange(len(p)) == 1), p, -p, p**2, p**3:
        sigmas = [each.sigma(pressure) for each in (ours, twin)]
        assert_close(public(ours, sigmas[0]), public(twin, sigmas[1]))
        assert_close(ours.balance(sigmas[0], p), twin.balance(sigmas[1], p))

    assert_close(ours.like(ours.laplacian).sigma(p), ours.sigma(p))

    # With fluxes on the closed facets, which are where the flux of a pressure is zero.
    is_fixed = public(twin, twin.inverse.diagonal) == 0
    flux = public(ours, ours.sigma(p))
    trace = is_fixed * np.sin(qt.NodalDofMap(ours.inverse.space.V).position @ [1, 2, 3])
    lifts, reactions = [], []
    for each in ours, twin:
        inverse = each.inverse
        lifts.append(public(each, inverse.lift(inverse.layout.zeros(), inverse.vector(trace))))
        reaction = inverse.layout.halo.extend(inverse.on_fixed(inverse.vector(flux + trace)))
        reactions.append(public(each, reaction) * is_fixed)
    assert_close(*lifts)
    assert_close(*reactions)


@pytest.mark.parametrize("n", [2, 3])
def test_a_constant_pressure_drives_exactly_no_flow_on_any_ranks(n):
    mesh = scrambled_mesh(n, 4, smooth)
    operator = qt.DarcyProblem(mesh, 1, lambda x: plain.tensor(x, n) * 1e9 ** x[0])._model.operator
    assert not operator.apply(np.full(operator.halo.owned, np.pi)).any()


@pytest.mark.parametrize("n", [2, 3])
def test_an_update_passes_between_two_points_and_many_on_any_ranks(n):
    """One cell with a full tensor is enough, whichever rank has it."""
    mesh = scrambled_mesh(n, 4, ghost_mode=dmesh.GhostMode.shared_facet)
    K = fem.Function(fem.functionspace(mesh, ("DG", 0, (n, n))))
    data = {"source": 1.0, "pressure": lambda x: x[0], "petsc_options": {"ksp_rtol": 1e-14}}
    problem = qt.DarcyProblem(mesh, 1, 1.0, **data)
    for skew in 0.5, 0.0, 0.3:
        K.interpolate(
            lambda x, skew=skew: np.outer(np.eye(n), 1 + x[0]) + skew * (x.sum(axis=0) < 0.2 * n)
        )
        problem.update(permeability=K)
        assert isinstance(problem._model.operator.inverse, FacetInverse) == (skew == 0)
        for found, expected in zip(
            problem.solve(), qt.DarcyProblem(mesh, 1, K, **data).solve(), strict=True
        ):
            assert_close(found.x.array, expected.x.array)


@pytest.mark.parametrize("permeability", [2.0, [[2.0, 0.7], [0.7, 1.0]]])
def test_a_kernel_that_fails_on_one_rank_raises_on_all_ranks(monkeypatch, permeability):
    mesh, load = scrambled_mesh(2, 4), stencil.build.load

    def failing(name, *header):
        if name == "stencil.c" and COMM.rank == COMM.size - 1:
            raise RuntimeError("could not compile")
        return load(name, *header)

    monkeypatch.setattr(stencil.build, "load", failing)
    with pytest.raises(RuntimeError, match="could not compile"):
        qt.DarcyProblem(mesh, 1, permeability)


def test_two_cells_may_share_two_facets_and_a_cell_may_meet_itself():
    """So it is on a periodic mesh of two cells by one."""
    beyond = np.array([[0, 1, 1, 0], [-1, 0, 0, -1]], np.int32)
    conductances = np.array([[2.0, 3.0, 7.0, 7.0], [3.0, 2.0, 11.0, 13.0]])
    pairs = stencil.Stencil.of_pairs(beyond, conductances, [2, 0, 1, 3], 2)
    matrix = pairs.matrix(np.zeros(2))
    assert matrix.nnz == 4 and matrix.toarray().tolist() == [[5, -5], [-5, 29]]


@pytest.mark.parametrize("kind", ["symmetric", "nonsymmetric", "hodge"])
def test_a_callable_coefficient_is_read_once_though_the_mass_is_not_stored(kind):
    mesh, size = scrambled_mesh(2, 4, smooth), [1.0]

    def coefficient(x):
        return size[0] * plain.tensor(x, 2)

    if kind == "hodge":
        problem = qt.HodgeLaplaceProblem(mesh, 2, 1, 1.0, coefficients=(coefficient, None, None))
    else:
        problem = qt.DarcyProblem(mesh, 1, coefficient, source=1.0, pressure=0.0, rule=kind)
    expected, size[0] = problem.solve()[0].x.array, 5.0
    for _ in range(3):
        assert_close(problem.solve()[0].x.array, expected)
