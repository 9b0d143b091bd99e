"""The derivative of the mixed system in its coefficients, between a solution and an adjoint."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from basix_qtilde.coefficients.products import InnerProduct, Product
from basix_qtilde.coefficients.sensitivity import Sensitivity
from basix_qtilde.domain.mesh import Grid
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.geometry import cofactors_of
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.spaces.trimmed import as_vectors, transformed

# From cells to a form's reference components at the points of a rule: (cells, points, m).
Components = Callable[[np.ndarray], np.ndarray]


class MixedVectors(NamedTuple):
    """Local vectors of σ, which is None for k = 0, and of u and its harmonic partner."""

    sigma: np.ndarray | None
    u: np.ndarray
    harmonic: np.ndarray | None = None


def nodal_components(operator: Condensed, sigma: np.ndarray) -> Components:
    layout, m = operator.inverse.layout, operator.inverse.space.m
    return lambda cells: layout.gather(sigma, cells).reshape(len(cells), m, -1).swapaxes(1, 2)


def _components(operator: Condensed, u: np.ndarray, of_du: bool = False) -> Components:
    n, space = operator.domain.n, operator.du_space() if of_du else operator.space
    table = space.tabulate(reference.grid([operator.rule[0]] * n))

    def components(cells: np.ndarray) -> np.ndarray:
        local = operator.space.layout.gather(u, cells)
        if of_du:
            local = local @ reference.incidence(n, operator.k, operator.r).T
        return space.evaluated(table, local)

    return components


def _inverses(matrices: np.ndarray) -> np.ndarray:
    """The inverses of symmetric matrices, by cofactors, which is far faster than LAPACK."""
    cofactors, determinants, _ = cofactors_of(np.moveaxis(matrices, (2, 3), (0, 1)))
    return np.moveaxis(cofactors / determinants, (0, 1), (2, 3))


def _differentiate(
    sensitivity: Sensitivity,
    product: Product | None,
    rule: reference.Rule,
    trial: Components,
    test: Components,
) -> None:
    """Add the derivative of an inner product of two fixed forms."""
    assert isinstance(product, InnerProduct)
    domain, field, factor = product.domain, product.coefficient, product.factor
    grid, weights = Grid.tensor(domain, rule[0]), reference.kron([rule[1]] * domain.n)[:, None]
    where = Grid.tensor(domain, np.array([0.5])) if product.centred else grid
    one_sided = rule[0][0] == 0 and not product.centred
    sample = field.sampler([where], one_sided=one_sided)
    scale = factor and factor.sampler([grid], one_sided=one_sided)

    def weighted(in_factor: bool) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
        for cells in domain.chunks(len(weights)):
            maps, C = grid.at(cells), sample(cells, 0)
            dual = (where.at(cells) if product.centred else maps).dual_frames(product.proxy)
            x = transformed(maps.frames(product.proxy), trial(cells))
            y = transformed(dual, test(cells)) * weights
            if product.inverted:
                C = _inverses(C) if C.ndim == 4 else 1 / C
            if in_factor:
                yield cells, 0, (as_vectors(x, C) * y).sum(axis=2, keepdims=True)
                continue
            if product.inverted:
                x, y = as_vectors(x, C), as_vectors(y, -C)
            if scale:
                y *= scale(cells, 0)[..., None]
            if product.centred or field.cellwise:
                yield cells, 0, (y.swapaxes(1, 2) @ x)[:, None]
            else:
                yield cells, 0, y[..., None] * x[..., None, :]

    sensitivity.add(field, [where], weighted(False), one_sided=one_sided)
    if factor:
        sensitivity.add(factor, [grid], weighted(True), one_sided=one_sided)


def differentiate_mass(
    sensitivity: Sensitivity, operator: Condensed, u: np.ndarray, v: np.ndarray
) -> None:
    """Add the derivative of v · W u, for local vectors."""
    forms = (_components(operator, each) for each in (u, v))
    _differentiate(sensitivity, operator.laplacian.b, operator.rule, *forms)


def differentiate_operator(
    sensitivity: Sensitivity, operator: Condensed, state: MixedVectors, adjoint: MixedVectors
) -> None:
    """Add that of -adjoint · A state, for A = [[-M, Dᵀ W_b], [W_b D, dᵀ W_c d + W_reaction]]."""
    laplacian, u, v = operator.laplacian, state.u, -adjoint.u
    if state.sigma is not None and adjoint.sigma is not None:
        forms = (nodal_components(operator, each) for each in (state.sigma, adjoint.sigma))
        _differentiate(sensitivity, laplacian.a, line.lobatto(operator.r), *forms)
        if operator.pairing:
            differentiate_mass(sensitivity, operator, u, -operator.derivative(adjoint.sigma))
            differentiate_mass(sensitivity, operator, operator.derivative(state.sigma), v)
    for product, of_du in ((laplacian.c, True), (laplacian.reaction, False)):
        if product:
            forms = (_components(operator, each, of_du) for each in (u, v))
            _differentiate(sensitivity, product, operator.rule, *forms)


def sigma_reactions(operator: Condensed, adjoint: MixedVectors, load: np.ndarray) -> np.ndarray:
    """The functional's derivative in the fixed DOFs of σ, from its ``load``; a local vector."""
    assert adjoint.sigma is not None
    halo, driven = operator.inverse.layout.halo, operator.inverse.layout.zeros()
    operator.kernels.adjoint(operator.pairing, adjoint.u, driven)
    owned = (load - halo.reverse(driven))[: halo.owned]
    return halo.extend(owned + operator.inverse.on_fixed(adjoint.sigma))


def u_reactions(operator: Condensed, adjoint: MixedVectors, load: np.ndarray) -> np.ndarray:
    """The functional's derivative in the fixed DOFs of u, from its owned ``load``."""
    y, kernels = operator.space.layout.zeros(), operator.kernels
    kernels.balance(
        y,
        sigma=adjoint.sigma,
        b=operator.pairing,
        u=adjoint.u,
        c=operator.c,
        reaction=operator.reaction,
    )
    if adjoint.harmonic is not None:
        kernels.balance(y, u=adjoint.harmonic, reaction=operator.b)
    return operator.halo.extend(load - operator.halo.reverse(y)[: operator.halo.owned])
