"""The Gauss–Lobatto measure, under which the mass matrix has one block for each mesh node."""

from typing import Any, cast

import basix
import ufl

from basix_qtilde.elements.custom import Element, QTildeElement
from basix_qtilde.elements.recognition import ElementOrSpace, identify_nodal, ufl_element


def lumped_dx(V: ElementOrSpace, *, subdomain_data: Any = None) -> ufl.Measure:
    """The measure of the lumped inner product: r + 1 Gauss–Lobatto points along each axis.

    Args:
        V: A nodal Q̃_r Λ^k element or a function space of it. It may be blocked, or mixed with
            other elements, provided that the Q̃ parts have one degree.
        subdomain_data: Cell tags, so that ``lumped_dx(V, subdomain_data=tags)(tag)`` is the
            measure on a part of the mesh.

    Returns:
        A UFL measure over cells.

    Raises:
        ValueError: V has no DOFs at the Gauss–Lobatto points, or its Q̃ parts differ in degree.
    """
    degrees = {identify_nodal(part).r for part in _parts_to_lump(ufl_element(V))}
    if len(degrees) > 1:
        raise ValueError(
            f"The mixed element has Q̃ parts of degrees {sorted(degrees)}, and no one rule lumps "
            "them all. Give each its own measure, with lumped_dx(V.sub(i))."
        )
    return ufl.Measure(
        "dx",
        domain=V.ufl_domain() if isinstance(V, ufl.FunctionSpace) else None,
        # Degree 2r would give r + 2 points, and silently lose the lumping.
        metadata={"quadrature_rule": "GLL", "quadrature_degree": 2 * degrees.pop() - 1},
        subdomain_data=subdomain_data,
    )


def _leaves(element: Element) -> list[Element]:
    parts = cast(list[Element], element.sub_elements)
    return [leaf for part in parts for leaf in _leaves(part)] or [element]


def _parts_to_lump(element: Element) -> list[Element]:
    """The parts of a mixed element that decide the degree.

    Lagrange and DG are both trimmed and Q̃. Beside a flux of degree r, the DG pressure of degree
    r - 1 must not count, so a scalar counts only if nothing before it here is present.
    """
    leaves = _leaves(element)
    enriched = [leaf for leaf in leaves if isinstance(leaf, QTildeElement)]
    lagrange = [
        leaf
        for leaf in leaves
        if leaf.element_family == basix.ElementFamily.P and not leaf.discontinuous
    ]
    return [*enriched] or lagrange or leaves
