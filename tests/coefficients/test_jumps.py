"""Each cell reads its own side of a jump, also in map coordinates."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import basix_qtilde as qt
from meshes import scrambled_mesh, shear, tag_facets

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


PLACES = [(1.0, 0.1), (1e6, 0.1), (6543210.123, 1e-3), (-1e7, 1e-3)]


@pytest.mark.parametrize(("origin", "width"), PLACES)
@pytest.mark.parametrize("kind", ["callable", "conditional", "kink"])
@pytest.mark.parametrize(("n", "contrast"), [(2, 1e-3), (2, 0.999), (3, 1e-3)])
def test_flow_across_two_layers(n, contrast, kind, origin, width):
    mesh = scrambled_mesh(n, 4, lambda x: origin + 4 * width * (x - 0.5))
    ends = {1: lambda x: x[1] < origin - 1.9 * width, 2: lambda x: x[1] > origin + 1.9 * width}
    height = ufl.SpatialCoordinate(mesh)[1] - fem.Constant(mesh, origin)
    K = {
        "callable": lambda x: np.where(x[1] < origin, 1.0, contrast),
        "conditional": ufl.conditional(height < 0, 1.0, fem.Constant(mesh, contrast)),
        "kink": 1 + fem.Constant(mesh, contrast - 1) * ufl.max_value(height, 0).dx(1),
    }[kind]
    problem = qt.DarcyProblem(
        mesh, 1, K, pressure={1: 1.0, 2: 0.0}, facet_tags=tag_facets(mesh, ends)
    )
    problem.solve()
    expected = (4 * width) ** (n - 1) / (2 * width * (1 + 1 / contrast))
    rounding = 1e-9 + 10 * np.spacing(abs(origin)) / width
    assert problem.flow_rate(2) == pytest.approx(expected, rel=rounding, abs=0)


def test_a_smooth_coefficient_keeps_its_values_at_the_nodes():
    def norm(origin):  # binary fractions, so that the coordinates are exact
        mesh = scrambled_mesh(2, 4, lambda x: origin + x / 256)
        V = fem.functionspace(mesh, qt.element("quadrilateral", 0, 1))
        mass = qt.LumpedMass(
            V, lambda x: np.exp(512 * (x[0] - origin)) * (1 + (x[1] > origin + 1 / 512))
        )
        return mass.matrix().norm()

    assert norm(2.0**23) == pytest.approx(norm(0.0), rel=1e-5, abs=0)


def test_wells_on_the_boundary_in_map_coordinates():
    mesh = scrambled_mesh(2, 3, lambda x: 1e7 + 3e-3 * shear(x))
    points = 1e7 + 3e-3 * shear(np.array([(0, 0.1), (1, 0.3), (0.7, 1), (0.45, 0), (1, 1)]))
    problem = qt.DarcyProblem(mesh, 1, 1.0, pressure=0.0, wells=[(point, 1.0) for point in points])
    problem.solve()
    assert problem.flow_rate("all") == pytest.approx(5)


def test_cells_that_the_coordinates_hardly_resolve_draw_a_warning():
    mesh = scrambled_mesh(2, 2, lambda x: 1e7 + 1e-6 * x)
    with pytest.warns(UserWarning, match="wrong side"):
        qt.DarcyProblem(mesh, 1, lambda x: 1 + 0 * x[0])
