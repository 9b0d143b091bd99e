"""Which space of forms a given element is, whoever made it."""

from dataclasses import replace
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl

from basix_qtilde.elements.custom import Element, QTildeElement
from basix_qtilde.elements.kind import ElementKind, cell_dimension
from basix_qtilde.forms.line import lobatto

ElementOrSpace = Element | basix.finite_element.FiniteElement | ufl.FunctionSpace


def require_flat(mesh: Any) -> None:
    """Refuse a DOLFINx mesh of 2D cells with three coordinates, unless z is constant. Collective.

    None, for a UFL domain with no mesh behind it, is refused too.
    """
    if mesh is not None:
        x = mesh.geometry.x
        bounds = np.array([x.max(0, initial=-np.inf), -x.min(0, initial=np.inf)])
        high, low = mesh.comm.allreduce(bounds, np.maximum) * [[1], [-1]]
        if high[2] - low[2] <= 1e-12 * (high - low).max() + 1e-15 * abs(high[2]):
            return
    raise ValueError(
        "The mesh has 2D cells embedded in 3D, and does not lie in a plane z = constant. Surfaces "
        "are not supported. If it is flat, make it with 2 coordinates for each point."
    )


def ufl_element(source: ElementOrSpace) -> Element:
    """The UFL element of a function space or an element, on a mesh that the method covers."""
    if isinstance(source, ufl.FunctionSpace):
        element = source.ufl_element()
        n, domain = cell_dimension(element.cell_type), source.ufl_domain()
        # UFL's geometric_dimension is a method in one release and a property in the next.
        if domain.ufl_coordinate_element().reference_value_shape != (n,):
            require_flat(domain.ufl_cargo())
        return element
    if isinstance(source, basix.finite_element.FiniteElement):
        return basix.ufl.wrap_element(source)
    if isinstance(source, Element):
        return source
    raise ValueError(f"Expected a function space or an element, not a {type(source).__name__}.")


def identify(source: ElementOrSpace) -> ElementKind:
    """The kind of an element, or of a function space's element.

    Basix's Lagrange, Nédélec, Raviart–Thomas and DG elements of any variant are ``"trimmed"``,
    and DG of degree d has r = d + 1. Anything else not made by `element` raises a ValueError.
    """
    element = ufl_element(source)
    if isinstance(element, QTildeElement):
        return element.kind
    n = cell_dimension(element.cell_type)
    if element.is_mixed or element.sub_elements:
        raise ValueError(
            f"A {'mixed' if element.is_mixed else 'blocked'} element is not one space of "
            "differential forms. Take a part of it, with V.sub(i).collapse()."
        )
    if (family := element.element_family) is not None:
        degree = element.basix_element.degree
        if family == basix.ElementFamily.P and element.discontinuous:
            return ElementKind("trimmed", n, n, degree + 1, None)
        if family == basix.ElementFamily.P:
            return ElementKind("trimmed", n, 0, degree, None)
        if family == basix.ElementFamily.N1E and not element.discontinuous:
            return ElementKind("trimmed", n, 1, degree, "hcurl")
        if family == basix.ElementFamily.RT and not element.discontinuous:
            return ElementKind("trimmed", n, n - 1, degree, "hdiv")
    raise ValueError(
        f"{element} is neither Q̃_r Λ^k nor Q_r^- Λ^k. Make the element with "
        "basix_qtilde.element or basix_qtilde.trimmed_element."
    )


def identify_nodal(source: ElementOrSpace) -> ElementKind:
    """The kind of an element read as a nodal Q̃_r Λ^k, or a ValueError that says why it is not.

    Lagrange of degree r on the Gauss–Lobatto points is k = 0, or k = n if it is discontinuous.
    """
    element = ufl_element(source)
    kind = identify(element)
    if kind.family == "nodal":
        return kind
    if kind.family == "moments":
        raise ValueError(
            "With moment DOFs the lumped mass matrix has no block structure, because every basis "
            'function is non-zero at many nodes. Use dofs="nodal", which is the same space.'
        )
    if kind.proxy is not None:
        name = "Nédélec H(curl)" if kind.proxy == "hcurl" else "Raviart–Thomas H(div)"
        raise ValueError(
            f"The trimmed {name} element has too few DOFs for a full vector at each Gauss–Lobatto "
            "node, so its mass matrix cannot be lumped. Use basix_qtilde.element."
        )
    r = element.basix_element.degree
    if r == 0:
        raise ValueError(
            "DG of degree 0 is not a Q̃_r Λ^n, whose degree is r ≥ 1. Its exact mass matrix is "
            "already diagonal."
        )
    if not _has_lobatto_values(element.basix_element):
        raise ValueError(
            f"The DOFs of {element.basix_element.lagrange_variant.name} Lagrange of degree {r} are "
            "not values at the Gauss–Lobatto points, so its mass matrix cannot be lumped. Use "
            "the gll_warped variant, which basix_qtilde.element gives."
        )
    return replace(kind, family="nodal", r=r)


def _has_lobatto_values(lagrange: basix.finite_element.FiniteElement) -> bool:
    """Several variants share these DOFs at low degree, so look at the DOFs and not the name."""
    distances = np.abs(np.asarray(lagrange.points)[..., None] - lobatto(lagrange.degree)[0])
    return lagrange.interpolation_is_identity and bool(distances.min(axis=-1).max() < 1e-5)
