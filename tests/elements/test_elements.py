"""The Basix elements on the reference cell: their DOFs, their names, and bad input."""

import os
import subprocess
import sys
from math import comb
from pathlib import Path

import basix
import basix.ufl
import numpy as np
import pytest
import ufl

from basix_qtilde.elements import (
    ElementKind,
    check_degree,
    element,
    identify,
    identify_nodal,
    lumped_dx,
    trimmed_element,
)
from basix_qtilde.forms import ReferenceElement
from basix_qtilde.forms.line import lobatto

QUAD, HEX = "quadrilateral", "hexahedron"
CELLS = {2: QUAD, 3: HEX}
VECTORS = [(2, 1, "hcurl"), (2, 1, "hdiv"), (3, 1, "hcurl"), (3, 2, "hdiv")]
SCALARS = [(2, 0, None), (2, 2, None), (3, 0, None), (3, 3, None)]
Variant = basix.LagrangeVariant


def lagrange(degree, variant=Variant.unset, **options):
    return basix.ufl.element("Lagrange", QUAD, degree, variant, **options)


def mixed(*parts):
    return basix.ufl.mixed_element(list(parts))


def sample_points(n):
    return np.random.default_rng(0).random((11, n))


def nodal_functionals(e):
    """The DOFs as (sign and component of the proxy, point), such as ("-y", 0, 1)."""
    points = e.basix_element.points
    matrix = e.basix_element.interpolation_matrix.reshape(e.dim, -1, len(points))
    assert set(np.unique(matrix)) <= {-1, 0, 1}
    return [
        ("+-"[int(matrix[dof, axis, point] < 0)] + "xyz"[axis], *points[point].tolist())
        for dof, axis, point in np.argwhere(matrix)
    ]


@pytest.mark.parametrize(("n", "k", "proxy"), VECTORS)
@pytest.mark.parametrize("dofs", ["nodal", "moments"])
@pytest.mark.parametrize("r", [1, 2, 3])
def test_basis_is_the_proxy_of_the_forms(n, k, proxy, dofs, r):
    e, points = element(CELLS[n], k, r, proxy=proxy, dofs=dofs), sample_points(n)
    form = np.moveaxis(ReferenceElement(n, k, r, dofs).tabulate(points), 2, 0)
    if proxy == "hdiv":
        form = [form[1], -form[0]] if n == 2 else [form[2], -form[1], form[0]]
    assert e.dim == comb(n, k) * (r + 1) ** n
    assert e.sobolev_space == (ufl.HDiv if proxy == "hdiv" else ufl.HCurl)
    np.testing.assert_allclose(
        e.basix_element.tabulate(0, points)[0], np.stack(form, 2), atol=1e-12
    )
    assert identify(e) == ElementKind(dofs, n, k, r, proxy)


@pytest.mark.parametrize(("n", "k", "proxy"), SCALARS)
@pytest.mark.parametrize("r", [1, 2, 4])
def test_nodal_scalars_are_built_in_and_agree_with_the_definition(n, k, proxy, r):
    e, points = element(CELLS[n], k, r), sample_points(n)
    assert e == basix.ufl.element("P", CELLS[n], r, Variant.gll_warped, discontinuous=k == n)
    assert e.map_type == basix.MapType.identity
    assert identify_nodal(e) == ElementKind("nodal", n, k, r, proxy)

    reference = ReferenceElement(n, k, r)
    assert e.num_entity_dofs == [[len(f.weights) for f in row] for row in reference.functionals]
    order = reference.tabulate(e.basix_element.points)[:, :, 0].argmax(axis=1)
    expected = reference.tabulate(points)[:, order]
    np.testing.assert_allclose(e.basix_element.tabulate(0, points)[0], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("n", "k", "r", "dofs"), [(2, 1, 12, "nodal"), (2, 1, 12, "moments"), (3, 1, 6, "nodal")]
)
def test_basis_is_dual_to_the_dofs_at_the_highest_degree(n, k, r, dofs):
    e = element(CELLS[n], k, r, dofs=dofs).basix_element
    values = e.tabulate(0, e.points)[0].transpose(2, 0, 1).reshape(-1, e.dim)
    np.testing.assert_allclose(e.interpolation_matrix @ values, np.eye(e.dim), atol=1e-12)


@pytest.mark.parametrize(("n", "k", "proxy"), VECTORS)
def test_trimmed_space_is_a_subspace(n, k, proxy):
    full = element(CELLS[n], k, 2, proxy=proxy).basix_element
    trimmed = trimmed_element(CELLS[n], k, 2, proxy=proxy).basix_element
    embedding, points = basix.compute_interpolation_operator(trimmed, full), sample_points(n)
    embedded = np.einsum("pic,ij->pjc", full.tabulate(0, points)[0], embedding)
    np.testing.assert_allclose(embedded, trimmed.tabulate(0, points)[0], atol=1e-11)


# fmt: off
def test_dof_order_on_the_quadrilateral():
    assert nodal_functionals(element(QUAD, 1, 2)) == [
        ("+x", 0, 0), ("+x", 0.5, 0), ("+x", 1, 0),
        ("+y", 0, 0), ("+y", 0, 0.5), ("+y", 0, 1),
        ("+y", 1, 0), ("+y", 1, 0.5), ("+y", 1, 1),
        ("+x", 0, 1), ("+x", 0.5, 1), ("+x", 1, 1),
        ("+x", 0, 0.5), ("+x", 0.5, 0.5), ("+x", 1, 0.5),
        ("+y", 0.5, 0), ("+y", 0.5, 0.5), ("+y", 0.5, 1),
    ]
    assert nodal_functionals(element(QUAD, 1, 1, proxy="hdiv")) == [
        ("-y", 0, 0), ("-y", 1, 0), ("+x", 0, 0), ("+x", 0, 1),
        ("+x", 1, 0), ("+x", 1, 1), ("-y", 0, 1), ("-y", 1, 1),
    ]


def test_dof_order_on_the_hexahedron():
    assert nodal_functionals(element(HEX, 2, 1)) == [
        ("+z", 0, 0, 0), ("+z", 0, 1, 0), ("+z", 1, 0, 0), ("+z", 1, 1, 0),
        ("-y", 0, 0, 0), ("-y", 0, 0, 1), ("-y", 1, 0, 0), ("-y", 1, 0, 1),
        ("+x", 0, 0, 0), ("+x", 0, 0, 1), ("+x", 0, 1, 0), ("+x", 0, 1, 1),
        ("+x", 1, 0, 0), ("+x", 1, 0, 1), ("+x", 1, 1, 0), ("+x", 1, 1, 1),
        ("-y", 0, 1, 0), ("-y", 0, 1, 1), ("-y", 1, 1, 0), ("-y", 1, 1, 1),
        ("+z", 0, 0, 1), ("+z", 0, 1, 1), ("+z", 1, 0, 1), ("+z", 1, 1, 1),
    ]
    e = element(HEX, 1, 2)
    functionals = nodal_functionals(e)
    assert e.entity_dofs[2][1] == [42, 43, 44, 45, 46, 47]
    assert functionals[42:48] == [
        ("+x", 0, 0, 0.5), ("+x", 0.5, 0, 0.5), ("+x", 1, 0, 0.5),
        ("+z", 0.5, 0, 0), ("+z", 0.5, 0, 0.5), ("+z", 0.5, 0, 1),
    ]
    assert functionals[72:] == [
        ("+x", 0, 0.5, 0.5), ("+x", 0.5, 0.5, 0.5), ("+x", 1, 0.5, 0.5),
        ("+y", 0.5, 0, 0.5), ("+y", 0.5, 0.5, 0.5), ("+y", 0.5, 1, 0.5),
        ("+z", 0.5, 0.5, 0), ("+z", 0.5, 0.5, 0.5), ("+z", 0.5, 0.5, 1),
    ]
# fmt: on


@pytest.mark.parametrize(("n", "k", "proxy"), VECTORS)
def test_nodal_transformations_are_signed_permutations(n, k, proxy):
    for matrix in element(CELLS[n], k, 3, proxy=proxy).basix_element.base_transformations():
        np.testing.assert_allclose(matrix, matrix.round(), atol=1e-12)
        assert (abs(matrix.round()).sum(axis=1) == 1).all()


@pytest.mark.parametrize(("n", "k", "proxy"), VECTORS)
def test_moments_need_no_values_at_vertices(n, k, proxy):
    points = element(CELLS[n], k, 2, proxy=proxy, dofs="moments").basix_element.points
    assert ((points > 0) & (points < 1)).sum(axis=1).min() == k


def test_elements_are_cached_and_told_apart():
    same = element(basix.CellType.hexahedron, np.int64(2), 1, proxy="hdiv", dtype=np.float64)
    assert same is element(HEX, 2, 1)
    options = [{}, {"proxy": "hdiv"}, {"dofs": "moments"}, {"dtype": np.float32}]
    elements = [element(QUAD, 1, r, **option) for r in (1, 2) for option in options]
    elements += [element(HEX, 1, 1), element(HEX, 2, 1), trimmed_element(QUAD, 1, 1)]
    assert len({repr(e) for e in elements}) == len(elements)
    assert all((a == b) == (a is b) for a in elements for b in elements)


def test_same_element_in_every_process_without_dolfinx():
    script = """
import hashlib, sys
sys.modules.update(dolfinx=None, mpi4py=None, petsc4py=None)
import basix.ufl, ufl
from basix_qtilde.elements import element, lumped_dx
mesh = ufl.Mesh(basix.ufl.element("P", "hexahedron", 1, shape=(3,)))
e = element("hexahedron", 2, 3)
u = ufl.Coefficient(ufl.FunctionSpace(mesh, e))
data = e.basix_element.wcoeffs, e.basix_element.points, e.basix_element.interpolation_matrix
print((u**2 * lumped_dx(e)).signature(), e.basix_hash())
print([hashlib.sha1(array.tobytes()).hexdigest() for array in data])
"""

    def run(threads):
        names = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PYTHONHASHSEED"]
        environment = os.environ | dict.fromkeys(names, threads)
        command, root = [sys.executable, "-c", script], Path(__file__).parents[2]
        return subprocess.check_output(command, env=environment, cwd=root, timeout=120)

    assert run("1") == run("2")


@pytest.mark.parametrize(
    ("name", "degree", "n", "k", "proxy"),
    [
        ("Lagrange", 3, 2, 0, None),
        ("RTCE", 3, 2, 1, "hcurl"),
        ("RTCF", 3, 2, 1, "hdiv"),
        ("DG", 2, 2, 2, None),
        ("Lagrange", 3, 3, 0, None),
        ("NCE", 3, 3, 1, "hcurl"),
        ("NCF", 3, 3, 2, "hdiv"),
        ("DG", 2, 3, 3, None),
    ],
)
def test_trimmed_elements_are_the_defaults_of_basix(name, degree, n, k, proxy):
    default = basix.ufl.element(name, CELLS[n], degree)
    assert repr(trimmed_element(CELLS[n], k, 3, proxy=proxy)) == repr(default)
    other_variant = basix.ufl.element(name, CELLS[n], degree, Variant.equispaced)
    for e in (default, default.basix_element, other_variant):
        assert identify(e) == ElementKind("trimmed", n, k, 3, proxy)


def test_lagrange_is_nodal_whenever_its_points_are_lobatto():
    assert identify_nodal(lagrange(2, Variant.equispaced)) == ElementKind("nodal", 2, 0, 2, None)
    assert identify_nodal(lagrange(5, Variant.gll_isaac, dtype=np.float32)).r == 5
    assert identify(trimmed_element(HEX, 3, 1)) == ElementKind("trimmed", 3, 3, 1, None)


@pytest.mark.parametrize("r", [1, 2, 3, 12])
def test_lumped_dx_has_the_nodes_as_its_points(r):
    metadata = lumped_dx(element(QUAD, 0, r)).metadata()
    rule = basix.QuadratureType[metadata["quadrature_rule"].lower()]
    points, _ = basix.make_quadrature(basix.CellType.interval, metadata["quadrature_degree"], rule)
    np.testing.assert_allclose(np.sort(points[:, 0]), lobatto(r)[0], atol=1e-13)


def test_lumped_dx_finds_the_degree_of_composite_elements():
    scalar, flux, pressure = element(QUAD, 0, 3), element(QUAD, 1, 3), trimmed_element(QUAD, 2, 3)
    for e in [
        basix.ufl.blocked_element(scalar, shape=(2,)),
        mixed(flux, pressure),
        mixed(pressure, mixed(flux, flux), lagrange(1)),
        mixed(scalar, trimmed_element(QUAD, 1, 3), pressure),
        mixed(element(QUAD, 2, 3), element(QUAD, 2, 3)),
    ]:
        assert lumped_dx(e).metadata()["quadrature_degree"] == 5


def surface_space():
    return ufl.FunctionSpace(ufl.Mesh(lagrange(1, shape=(3,))), element(QUAD, 1, 1))


@pytest.mark.parametrize("make", [element, trimmed_element])
@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("triangle", 1, 1), {}, "quadrilateral or a hexahedron, but it is 'triangle'"),
        ((basix.CellType.prism, 1, 1), {}, "but it is 'prism'"),
        (("interval", 0, 1), {}, "quadrilateral or a hexahedron"),
        ((None, 1, 1), {}, "quadrilateral or a hexahedron"),
        ((QUAD, 3, 1), {}, "between 0 and n = 2"),
        ((HEX, -1, 1), {}, "between 0 and n = 3"),
        ((QUAD, 1, 0), {}, "at least 1"),
        ((QUAD, 1, 13), {}, "limit of 12 in 2D"),
        ((HEX, 0, 7), {}, "limit of 6 in 3D"),
        ((QUAD, 1, 2.0), {}, "r must be an integer"),
        ((QUAD, True, 1), {}, "k must be an integer"),
        ((QUAD, 1, 1), {"proxy": "curl"}, '"hcurl" or "hdiv"'),
        ((HEX, 1, 1), {"proxy": "hdiv"}, 'only the proxy "hcurl"'),
        ((HEX, 2, 1), {"proxy": "hcurl"}, 'only the proxy "hdiv"'),
        ((QUAD, 1, 1), {"dtype": np.complex128}, "float32 or float64"),
    ],
)
def test_bad_arguments(make, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        make(*arguments, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: element(QUAD, 1, 1, dofs="trimmed"), '"nodal" or "moments"'),
        (lambda: check_degree(4, 1, 1), "2 or 3"),
        (lambda: identify("Lagrange"), "function space or an element"),
        (lambda: identify(basix.ufl.element("RT", "triangle", 1)), "'triangle'"),
        (lambda: identify(lagrange(1, shape=(2,))), "blocked"),
        (lambda: identify(mixed(lagrange(1), lagrange(1))), "mixed"),
        (lambda: identify(basix.ufl.element("serendipity", QUAD, 2)), "neither"),
        (lambda: identify(basix.ufl.element("RT", QUAD, 1, discontinuous=True)), "neither"),
        (lambda: identify(basix.ufl.quadrature_element(QUAD, degree=2)), "neither"),
        (lambda: lumped_dx(surface_space()), "2D cells embedded in 3D"),
        (lambda: lumped_dx(element(QUAD, 1, 1, dofs="moments")), "no block structure"),
        (lambda: lumped_dx(element(QUAD, 0, 2, dofs="moments")), "no block structure"),
        (lambda: lumped_dx(trimmed_element(HEX, 1, 1)), r"trimmed Nédélec H\(curl\)"),
        (lambda: lumped_dx(trimmed_element(HEX, 2, 1)), r"trimmed Raviart–Thomas H\(div\)"),
        (lambda: lumped_dx(trimmed_element(QUAD, 2, 1)), "degree 0"),
        (lambda: lumped_dx(lagrange(3, Variant.equispaced)), "equispaced Lagrange of degree 3"),
        (lambda: lumped_dx(lagrange(1, Variant.legendre, discontinuous=True)), "legendre"),
        (lambda: lumped_dx(mixed(element(QUAD, 1, 1), element(QUAD, 1, 2))), r"degrees \[1, 2\]"),
        (lambda: lumped_dx(mixed(*[trimmed_element(QUAD, k, 2) for k in (1, 2)])), "trimmed"),
    ],
)
def test_unsuitable_elements(call, message):
    with pytest.raises(ValueError, match=message):
        call()
