"""The lumped Laplacian as one sparse product, against its sum from the cells' matrices."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.finite_differences import assemble_lumped, lumped
from meshes import scrambled_mesh, tag_sides


@pytest.mark.parallel
@pytest.mark.parametrize("r", [1, 2])
@pytest.mark.parametrize(("n", "k"), [(2, 0), (2, 1), (3, 0), (3, 1), (3, 2)])
def test_it_is_the_general_matrix_on_any_ranks(monkeypatch, n, k, r):
    mesh = scrambled_mesh(n, 3, lambda x: x**2, ghost_mode=dmesh.GhostMode.shared_facet)
    a, b, c, reaction = (fem.Function(fem.functionspace(mesh, ("DG", 0))) for _ in range(4))
    for i, each in enumerate((a, b, c, reaction)):
        each.interpolate(lambda x, i=i: 2 + np.sin(i + 7 * x[0] + 3 * x[1]))
    problem = qt.HodgeLaplaceProblem(
        mesh,
        k,
        r,
        0.0,
        coefficients=(a if k else None, b, c),
        reaction=reaction,
        essential=[1, 4],
        facet_tags=tag_sides(mesh),
    )
    operator = lumped(problem._solver.operator)
    ties = 3 * (1 - operator.free())
    expected = operator.assemble(ties, 0.7)
    monkeypatch.delattr(Condensed, "assemble")
    assert (assemble_lumped(operator, ties, 0.7) - expected).norm() < 1e-14 * expected.norm()
