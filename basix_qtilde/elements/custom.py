"""A reference element of the forms layer, handed to Basix as a custom element."""

import basix
import basix.ufl
import numpy as np
import ufl

from basix_qtilde.elements.kind import CELLS, ElementKind
from basix_qtilde.forms import ReferenceElement
from basix_qtilde.forms.line import Array

# Basix has no public name for the base of its UFL elements, nor for the wrapper that QTildeElement
# extends. Only this module uses the private ones.
Element = basix.ufl._ElementBase

_MAPS = {
    None: (basix.MapType.identity, ufl.identity_pullback),
    "hcurl": (basix.MapType.covariantPiola, ufl.covariant_piola),
    "hdiv": (basix.MapType.contravariantPiola, ufl.contravariant_piola),
}


class QTildeElement(basix.ufl._BasixElement):
    """Basix's UFL wrapper of a custom element, known by a name and not by all its floats.

    `basix.ufl.custom_element` signs an element with every digit of numbers that come out of
    LAPACK. Their last bits can depend on the BLAS and its threads, so runs would not share their
    compiled forms. Printing them all is also slower than building the element.
    """

    def __init__(self, kind: ElementKind, dtype: np.dtype) -> None:
        element = _basix_element(kind, dtype)
        # FFCx caches a form under this name, with Basix's hash inside for DOLFINx to check. That
        # hash truncates floats, so it can differ between BLAS builds, which then must not share.
        name = (
            f"Q-tilde element ({element.cell_type.name}, k={kind.k}, r={kind.r}, "
            f"{kind.family}, {kind.proxy}, {dtype.name}, {element.hash():016x})"
        )
        Element.__init__(
            self,
            name,
            element.cell_type.name,
            tuple(element.value_shape),
            element.degree,
            _MAPS[kind.proxy][1],
        )
        self._element = element
        self._is_custom = True
        self.kind = kind

    def __eq__(self, other: object) -> bool:
        return isinstance(other, QTildeElement) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return super().__hash__()


def _to_proxy(values: Array, kind: ElementKind) -> Array:
    """Turn the form components on axis 1 into those of the vector proxy.

    With the contravariant map, v_i is ±ω_σ for the σ that leaves out axis i. This is a signed
    permutation, so it serves for the functionals as well as for the functions.
    """
    if kind.proxy != "hdiv":
        return values
    return values[:, ::-1] * (-1.0) ** np.arange(kind.n)[:, None]


def _sobolev_space(kind: ElementKind) -> basix.SobolevSpace:
    if kind.proxy is None:
        return basix.SobolevSpace.H1 if kind.k == 0 else basix.SobolevSpace.L2
    return basix.SobolevSpace.HCurl if kind.proxy == "hcurl" else basix.SobolevSpace.HDiv


def _basix_element(kind: ElementKind, dtype: np.dtype) -> basix.finite_element.FiniteElement:
    reference = ReferenceElement(kind.n, kind.k, kind.r, kind.family)
    return basix.create_custom_element(
        CELLS[kind.n],
        (kind.n,) if kind.proxy else (),
        _to_proxy(reference.span, kind).reshape(reference.dim, -1),
        [[dofs.points for dofs in row] for row in reference.functionals],
        [
            [_to_proxy(dofs.weights, kind)[..., None] for dofs in row]
            for row in reference.functionals
        ],
        interpolation_nderivs=0,
        map_type=_MAPS[kind.proxy][0],
        sobolev_space=_sobolev_space(kind),
        discontinuous=kind.k == kind.n,
        embedded_subdegree=kind.r - 1 if kind.proxy else kind.r,
        embedded_superdegree=reference.degree,
        poly_type=basix.PolysetType.standard,
        dtype=dtype,
    )
