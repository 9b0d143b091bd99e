"""The Hodge Laplacian in a user's system, if it has one."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast, get_args

from mpi4py import MPI

import numpy as np

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.form_products import FormProduct
from basix_qtilde.coefficients.products import InnerProduct, Product, by_cell, coefficient_sizes
from basix_qtilde.domain.maps import proxy_of
from basix_qtilde.forms import line
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.laplacian import Laplacian
from basix_qtilde.parallel.collective import anywhere, together, total
from basix_qtilde.problems.variational.bases import (
    ConvertedBasis,
    NodeBasis,
    SubGridBasis,
    fixed_facets,
)
from basix_qtilde.problems.variational.block_system import BlockSystem
from basix_qtilde.problems.variational.couplings import KernelCoupling, Kind
from basix_qtilde.solvers.preconditioners.subgrid import cell_scales
from basix_qtilde.spaces.trimmed import TrimmedSpace, cell_sizes


class HodgePart(NamedTuple):
    """The Schur complement is about ``scale`` times this operator.

    Attributes:
        exact: Whether the terms on the kernels are that and nothing else.
        response: σ is this times the operator's.
    """

    operator: Condensed
    scale: float
    response: float
    exact: bool

    def is_all_of(self, system: BlockSystem) -> bool:
        return self.has_all_terms(system) and not isinstance(system.bases[-1], ConvertedBasis)

    def has_all_terms(self, system: BlockSystem) -> bool:
        """Whether the Laplacian lacks at most some conditions on the remaining field."""
        couplings = (link.coupling for link in system.links)
        return self.exact and all(isinstance(x, KernelCoupling) or x.is_zero for x in couplings)


def _diagonal_signs(comm: MPI.Comm, couplings: Sequence[KernelCoupling]) -> set[int]:
    """The signs that the diagonals of their summed metrics take."""
    metrics = [each.metric for each in couplings if each.metric]
    diagonals = sum(metric.diagonals().mean(axis=1) for metric in metrics)
    return {sign for sign in (-1, 0, 1) if anywhere(comm, np.sign(diagonals) == sign)}


def _product(couplings: Sequence[KernelCoupling], factor: float) -> FormProduct:
    products = [each.product for each in couplings if each.product]
    if len(products) == 1:
        return replace(products[0], factor=factor)
    return FormProduct(products[0].proxy, sum((each.coefficients for each in products), ()), factor)


def _ratio(comm: MPI.Comm, first: KernelCoupling, second: KernelCoupling) -> tuple[float, bool]:
    """The ratio of the second coupling's metric to the first's, and whether it is uniform."""
    assert first.metric and second.metric
    sums = total(
        comm,
        np.array([each.diagonals().mean(axis=1).sum() for each in (first.metric, second.metric)]),
    )
    ratio, (x, y) = float(sums[1] / sums[0]), (first.metric.values, second.metric.values)
    return ratio, not anywhere(comm, x.shape != y.shape or not np.allclose(ratio * x, y, 1e-12, 0))


def _partner(system: BlockSystem, number: int) -> int | None:
    """The lumped form that d and its transpose join to this basis."""
    for each, mass in enumerate(system.lumped):
        kinds = {x.kind for x in system.couplings(number, each) + system.couplings(each, number)}
        if (
            isinstance(mass, NodeBasis)
            and mass.form.is_one_form
            and {"derivative", "adjoint"} <= kinds
        ):
            return each
    return None


def _missing_half(
    space: TrimmedSpace, a: Product, b: Product, reaction: Product | None, is_constrained: bool
) -> Product | None:
    """An inner product of du, for a system that has none.

    If a multiplier gives du, any will do, and the one that balances the halves is the easiest.
    Otherwise it must be too weak to show beside the reaction.
    """
    domain, nodes = space.domain, line.lobatto(space.r)[0]
    sizes = np.empty(domain.count)
    pullback = a.on(nodes)
    with together(domain.comm):
        for cells in domain.chunks(len(nodes) ** domain.n):
            sizes[cells] = coefficient_sizes(domain, cells, a.proxy, pullback(cells))
    points = line.gauss(space.r + 1)[0]
    weights = cell_sizes(space, b.metric(points, space.m)) ** 2 / sizes
    if not is_constrained:
        if reaction is None:
            return None
        mass = cell_sizes(space, reaction.metric(points, space.m))
        weights = 1e-3 * mass / (cell_scales(domain)[0].sum(axis=1) * space.r**4) + 1e-12 * weights
    return by_cell(domain, proxy_of(domain.n, space.k + 1), weights)


def find_hodge_part(
    system: BlockSystem, number: int, like: Condensed | None = None, is_constrained: bool = False
) -> HodgePart | None:
    """The Hodge Laplacian of a basis that d and its transpose join to a lumped one, or None.

    Args:
        is_constrained: Whether a multiplier acts on the derivative of the field.
    """
    comm, basis = system.comm, system.bases[number]
    exact = len(system.bases) == 2
    basis = basis.sub_grid if isinstance(basis, ConvertedBasis) else basis
    if (partner := _partner(system, number)) is None or not isinstance(basis, SubGridBasis):
        return None
    nodal = cast(NodeBasis, system.lumped[partner])
    kinds: dict[Kind, list[KernelCoupling]] = {kind: [] for kind in get_args(Kind)}
    for link in system.links:
        if isinstance(link.coupling, KernelCoupling) and {link.row, link.column} <= {
            number,
            partner,
        }:
            kinds[link.coupling.kind].append(link.coupling)
    masses, stiffnesses, forward, backward = kinds.values()
    if anywhere(comm, (nodal.inverse.diagonal[: nodal.size] <= 0) & ~nodal.fixed):
        return None
    space, domain, field = basis.space, basis.space.domain, system.homes.index((partner, 0))
    essential = fixed_facets(domain, nodal.form.spaces[0].V, system.public_fixed[field])
    b: Product
    c: Product | None = None
    reaction = of_sigma = None
    if space.is_pressure:
        b = InnerProduct("pressure", Field(domain, 1.0, "1", [()]))
        into, back = (sum(each.factor for each in couplings) for couplings in (forward, backward))
    else:
        if (signs := _diagonal_signs(comm, forward)) not in ({1}, {-1}):
            return None
        if anywhere(comm, essential != basis.essential):
            essential, of_sigma, exact = basis.essential, essential, False
        into, (ratio, uniform) = signs.pop(), _ratio(comm, forward[0], backward[0])
        b, back, exact = _product(forward, into), ratio * into, exact and uniform
    if (scale := -into * back * nodal.sign) == 0:
        return None
    a = nodal.form.product(nodal.sign, nodal.blocks.symmetric)
    if masses and -np.sign(scale) not in _diagonal_signs(comm, masses):
        reaction = _product(masses, 1 / scale)
    if stiffnesses:
        if _diagonal_signs(comm, stiffnesses) != {np.sign(scale)}:
            return None
        c = _product(stiffnesses, 1 / scale)
    elif not space.is_pressure:
        c, exact = _missing_half(space, a, b, reaction, is_constrained), False
        if c is None:
            return None
    weighed = [each for couplings in kinds.values() for each in couplings if each.product]
    rule = max((each.rule for each in weighed or forward), key=lambda rule: len(rule[0]))
    exact = exact and bool(reaction or not masses) and all(each.rule is rule for each in weighed)
    boundary_terms = functools.partial(nodal.form.boundary_terms, nodal.sign)
    laplacian = Laplacian(domain, space.k, a, b, c, essential, reaction, boundary_terms, of_sigma)
    return HodgePart(
        Condensed(laplacian, space.r, rule, nodal.inverse, like), scale, -back * nodal.sign, exact
    )
