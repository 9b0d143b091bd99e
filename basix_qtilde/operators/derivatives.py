"""Π_h, d and the local coderivative on Functions, and d as a matrix."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.products import InnerProduct
from basix_qtilde.coefficients.values import Value, coefficient_shapes
from basix_qtilde.domain import flat
from basix_qtilde.domain.maps import check_proxy, proxy_of, reference_frame
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.elements import ElementKind, identify
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.laplacian import Laplacian
from basix_qtilde.spaces.public import ElementBasis, PublicSpace, local_values
from basix_qtilde.spaces.trimmed import TrimmedSpace


def _inspect(V: fem.FunctionSpace) -> tuple[Domain, ElementKind]:
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"Expected a dolfinx.fem.FunctionSpace, not {type(V).__name__}.")
    if V.component():
        raise ValueError("This is part of a mixed space. Use collapse() first.")
    domain, kind = Domain(V.mesh), identify(V)
    flat.require_signs(domain, proxy_of(kind.n, kind.k, kind.proxy))
    return domain, kind


def _space_of(u: fem.Function) -> fem.FunctionSpace:
    if not isinstance(u, fem.Function):
        raise TypeError(f"Expected a dolfinx.fem.Function, not {type(u).__name__}.")
    return u.function_space


def _tabulate(V: fem.FunctionSpace, points: np.ndarray) -> np.ndarray:
    """The element's basis on a tensor grid; shape (points, DOFs, components)."""
    grid = reference.grid([points] * V.mesh.topology.dim)
    return np.asarray(V.element.basix_element.tabulate(0, grid))[0]


def _projection(V: fem.FunctionSpace, kind: ElementKind) -> np.ndarray:
    """Π of each of the element's basis functions, from their values on the Lobatto grid."""
    n, k, r = kind.n, kind.k, kind.r
    values = _tabulate(V, line.lobatto(r)[0])
    values = values @ reference_frame(n, proxy_of(n, k, kind.proxy))
    return reference.projection(n, k, r) @ values.transpose(2, 0, 1).reshape(-1, values.shape[1])


def _map_cells(
    u: fem.Function, matrix: np.ndarray, target: TrimmedSpace, name: str
) -> fem.Function:
    basis, values, x = ElementBasis(u.function_space), local_values(u), target.layout.zeros()
    for cells in target.domain.chunks(target.cell_size):
        local = basis.read(values, cells) @ matrix.T
        if target.is_pressure:
            local *= target.domain.orientation[cells, None]
        target.layout.put(x, cells, local)
    return PublicSpace(target).function(target.layout.synchronise(x), name)


def trim(u: fem.Function) -> fem.Function:
    """Π_h u: the canonical interpolant in Q_r^- Λ^k of u in Q̃_r Λ^k. It has the same d as u.

    A discontinuous function of degree r is read as one in Q̃_r Λ^n, and loses one degree.

    Args:
        u: A Function in Q̃_r Λ^k.

    Returns:
        A new Function in Q_r^- Λ^k.

    Raises:
        ValueError: u is in another space, or is piecewise constant.
    """
    V = _space_of(u)
    domain, kind = _inspect(V)
    n, k, r = kind.n, kind.k, kind.r
    if k < n:
        target = TrimmedSpace(domain, k, r, proxy_of(n, k, kind.proxy))
        return _map_cells(u, _projection(V, kind), target, u.name)
    r = V.ufl_element().embedded_superdegree
    if r == 0:
        raise ValueError("A piecewise constant is not in any Q̃_r Λ^n, which needs r ≥ 1.")
    points, weights = line.gauss(r)
    values = _tabulate(V, points)[:, :, 0]
    moments = reference.kron([line.histopolation(r, points).T * weights] * n)
    return _map_cells(u, moments @ values, TrimmedSpace(domain, n, r, "pressure"), u.name)


def _derivative(V: fem.FunctionSpace, proxy: str | None) -> tuple[np.ndarray, TrimmedSpace]:
    domain, kind = _inspect(V)
    n, k, r = kind.n, kind.k, kind.r
    if k == n:
        raise ValueError(f"An n-form has no derivative: k must be below n = {n}.")
    check_proxy(n, k + 1, proxy)
    target = TrimmedSpace(domain, k + 1, r, proxy_of(n, k + 1, proxy))
    return reference.incidence(n, k, r) @ _projection(V, kind), target


def derivative(u: fem.Function, *, proxy: str | None = None) -> fem.Function:
    """The exterior derivative du: the gradient, curl or divergence of u.

    For k + 1 = n on cells that are not affine, du is not a polynomial, and this is its L2
    projection.

    Args:
        u: A Function in Q̃_r Λ^k or Q_r^- Λ^k, with k < n.
        proxy: In 2D, "hdiv" gives the gradient of a 0-form as (∂u/∂y, -∂u/∂x).

    Returns:
        A new Function in Q_r^- Λ^(k+1).

    Raises:
        ValueError: u is an n-form, or is in another space.
    """
    return _map_cells(u, *_derivative(_space_of(u), proxy), f"d{u.name}")


def derivative_matrix(V: fem.FunctionSpace, *, proxy: str | None = None) -> PETSc.Mat:
    """The matrix of `derivative` on V, with no stored zeros.

    Its rows follow ``functionspace(mesh, trimmed_element(cell, k + 1, r, proxy=proxy))``.

    Args:
        V: A function space of Q̃_r Λ^k or Q_r^- Λ^k, with k < n.
        proxy: In 2D, "hdiv" gives the gradient of a 0-form as (∂u/∂y, -∂u/∂x).

    Returns:
        A PETSc matrix of shape (DOFs of Q_r^- Λ^(k+1), DOFs of V).

    Raises:
        ValueError: V holds n-forms, or is another space.
    """
    matrix, target = _derivative(V, proxy)
    source = ElementBasis(V)

    def on_source(local: np.ndarray, cells: np.ndarray) -> np.ndarray:
        local = np.broadcast_to(local @ matrix, (len(cells), *matrix.shape)).copy()
        return source.transform("T_apply", local.swapaxes(1, 2), cells).swapaxes(1, 2)

    return PublicSpace(target).assemble(source.layout, on_source)


def coderivative(
    u: fem.Function, *, coefficient: Value | None = None, proxy: str | None = None
) -> fem.Function:
    """The σ in Q̃_r Λ^(k-1) with ⟨coefficient σ, τ⟩_h = ⟨u, dτ⟩ for all τ, with no global solve.

    Args:
        u: A Function in Q_r^- Λ^k, with k ≥ 1.
        coefficient: A positive scalar or tensor; 1 by default.
        proxy: For k = n = 2, "hcurl" gives the curl of u in place of the H(div) field -grad u.

    Returns:
        A new Function for σ.

    Raises:
        ValueError: u is a 0-form, or is not in Q_r^- Λ^k.
    """
    V = _space_of(u)
    domain, kind = _inspect(V)
    n, k, r = kind.n, kind.k, kind.r
    if k == 0:
        raise ValueError("A 0-form has no coderivative: k must be at least 1.")
    if kind.family != "trimmed":
        raise ValueError("The coderivative needs u in Q_r^- Λ^k. Use trim(u) to get there.")
    check_proxy(n, k - 1, proxy)
    shapes = coefficient_shapes(len(reference.components(n, k - 1)))
    field = Field(domain, 1.0 if coefficient is None else coefficient, "coefficient", shapes)
    a = InnerProduct(proxy_of(n, k - 1, proxy or "hdiv"), field)
    b = InnerProduct(
        "pressure" if k == n else proxy_of(n, k, kind.proxy), Field(domain, 1.0, "1", [()])
    )
    operator = Condensed(Laplacian(domain, k, a, b, None, np.zeros_like(domain.exterior)), r)
    sigma = operator.sigma(PublicSpace(operator.space, V).vector(local_values(u)))
    return operator.inverse.function(sigma, f"delta_{u.name}")
