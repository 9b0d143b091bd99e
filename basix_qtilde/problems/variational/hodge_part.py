"""The Hodge Laplacian in a user's system, if it has one."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, get_args

from mpi4py import MPI

import numpy as np

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.form_products import FormProduct
from basix_qtilde.coefficients.products import InnerProduct, Product
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.laplacian import Laplacian
from basix_qtilde.parallel.collective import anywhere, total
from basix_qtilde.problems.variational.bases import NodeBasis, SubGridBasis, fixed_facets
from basix_qtilde.problems.variational.block_system import BlockSystem
from basix_qtilde.problems.variational.couplings import KernelCoupling, Kind
from basix_qtilde.solvers.harmonic import HarmonicSolver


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
        couplings = (link.coupling for link in system.links)
        return self.exact and all(
            isinstance(x, KernelCoupling) or x.block.is_zero for x in couplings
        )


class InnerSolve:
    """The Hodge Laplacian's solver as a preconditioner, no more accurate than is of use.

    Attributes:
        goal: The tolerance of the next application, or None for one of its own preconditioner.
    """

    def __init__(self, solver: HarmonicSolver, scale: float, fixed: np.ndarray) -> None:
        self.solver, self._scale, self._fixed = solver, scale, fixed
        self.goal: float | None = 0.1
        # Other terms may hold the harmonic forms, so they count as the lowest of the others.
        self._lowest = solver.sizes.lowest_eigenvalue() if solver.forms.basis.shape[1] else 1.0

    def __call__(self, load: np.ndarray) -> np.ndarray:
        free = np.where(self._fixed, 0, load / self._scale)
        forms, linear = self.solver.forms, self.solver.linear
        balanced = forms.balanced(free)
        x = (
            linear.precondition(balanced)
            if self.goal is None
            else linear.solve(balanced, self.goal).u
        )
        return np.where(self._fixed, load, forms.remove(x) + forms.part(free) / self._lowest)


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
    """Of the second's metric to the first's, and whether it is the same everywhere."""
    assert first.metric and second.metric
    sums = total(
        comm,
        np.array([each.diagonals().mean(axis=1).sum() for each in (first.metric, second.metric)]),
    )
    ratio, (x, y) = float(sums[1] / sums[0]), (first.metric.values, second.metric.values)
    return ratio, not anywhere(comm, x.shape != y.shape or not np.allclose(ratio * x, y, 1e-12, 0))


def find_hodge_part(system: BlockSystem, like: Condensed | None) -> HodgePart | None:
    """None unless the system has two fields, joined by d and its transpose, with fitting signs."""
    comm, (nodal, *others) = system.comm, system.bases
    if not (isinstance(nodal, NodeBasis) and len(nodal.form.spaces) == len(others) == 1):
        return None
    basis = others[0]
    kinds: dict[Kind, list[KernelCoupling]] = {kind: [] for kind in get_args(Kind)}
    exact = True
    for *_, coupling in system.links:
        if isinstance(coupling, KernelCoupling):
            kinds[coupling.kind].append(coupling)
    masses, stiffnesses, forward, backward = kinds.values()
    if not (isinstance(basis, SubGridBasis) and forward and backward) or anywhere(
        comm, (nodal.inverse.diagonal[: nodal.size] <= 0) & ~nodal.fixed
    ):
        return None
    space, domain, field = basis.space, basis.space.domain, system.homes.index((0, 0))
    essential = fixed_facets(domain, nodal.form.spaces[0].V, system.public_fixed[field])
    b: Product
    c = reaction = None
    if space.is_pressure:
        b = InnerProduct("pressure", Field(domain, 1.0, "1", [()]))
        into, back = (sum(each.factor for each in couplings) for couplings in (forward, backward))
    else:
        signs = _diagonal_signs(comm, forward)
        if (
            signs not in ({1}, {-1})
            or not stiffnesses
            or anywhere(comm, essential != basis.essential)
        ):
            return None
        into, (ratio, uniform) = signs.pop(), _ratio(comm, forward[0], backward[0])
        b, back, exact = _product(forward, into), ratio * into, exact and uniform
    if (scale := -into * back * nodal.sign) == 0:
        return None
    if stiffnesses:
        if _diagonal_signs(comm, stiffnesses) != {np.sign(scale)}:
            return None
        c = _product(stiffnesses, 1 / scale)
    if masses and -np.sign(scale) not in _diagonal_signs(comm, masses):
        reaction = _product(masses, 1 / scale)
    weighed = [each for couplings in kinds.values() for each in couplings if each.product]
    rule = max((each.rule for each in weighed or forward), key=lambda rule: len(rule[0]))
    exact = exact and bool(reaction or not masses) and all(each.rule is rule for each in weighed)
    a = nodal.form.product(nodal.sign, nodal.blocks.symmetric)
    boundary_terms = functools.partial(nodal.form.boundary_terms, nodal.sign)
    laplacian = Laplacian(domain, space.k, a, b, c, essential, reaction, boundary_terms)
    return HodgePart(
        Condensed(laplacian, space.r, rule, nodal.inverse, like), scale, -back * nodal.sign, exact
    )
