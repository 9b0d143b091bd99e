"""The terms of a block that the kernels can apply.

Those of the Hodge Laplacian are sum-factorised: d, its transpose, a mass or a stiffness. Any other
term over cells goes by the tables of its two fields, where they have some.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from basix_qtilde.coefficients.form_products import FormCoefficient
from basix_qtilde.coefficients.integrands import Integrand, Terms, fingerprints
from basix_qtilde.coefficients.values import is_uniform
from basix_qtilde.domain.maps import proxy_of
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.parallel.collective import anywhere
from basix_qtilde.problems.variational.aspects import Aspect
from basix_qtilde.problems.variational.bases import NodalField, SubGridBasis
from basix_qtilde.problems.variational.couplings import KernelCoupling, Kind
from basix_qtilde.problems.variational.operands import (
    Shown,
    derivative_of,
    shape_of,
    take_coefficient,
    take_symmetric_part,
    values_of,
)
from basix_qtilde.problems.variational.reading import Refusal
from basix_qtilde.problems.variational.tables import TableCoupling
from basix_qtilde.problems.variational.user_forms import Block
from basix_qtilde.spaces.nodal import BlockedSpace

Rule = tuple[str, int]  # as in `Integrand`


class Side(NamedTuple):
    """What the kernels make of a field.

    Attributes:
        form: The field as a nodal or a trimmed form, if it is one.
    """

    form: NodalField | SubGridBasis | None = None
    aspects: Sequence[Aspect] = ()


class Split(NamedTuple):
    """A block's terms on the kernels, the others, and why one of those is not on the kernels."""

    couplings: list[KernelCoupling | TableCoupling]
    rest: list[Integrand]
    refusal: Refusal | None = None


class _Part(NamedTuple):
    """What a sum-factorised kernel can take of an integrand, and the terms that it would leave."""

    integrand: Integrand
    rest: Terms
    C: np.ndarray
    where: np.ndarray | None
    rule: Rule

    @property
    def weight(self) -> Expr:
        return ufl.as_ufl(self.C[0, 0])


def _candidates(
    block: Block, sides: tuple[Side, Side]
) -> Iterator[tuple[Kind, SubGridBasis, NodalField | None, Shown, Shown]]:
    """The sum-factorised terms of a block, with the test and the trial function that each takes."""
    kinds: tuple[Kind, Kind] = "derivative", "adjoint"
    for own, kind in enumerate(kinds):
        basis, nodal = sides[own].form, sides[1 - own].form
        if isinstance(basis, SubGridBasis) and isinstance(nodal, NodalField):
            space, sigma = basis.space, nodal.space
            if (sigma.k + 1, sigma.r) == (space.k, space.r) and not isinstance(sigma, BlockedSpace):
                values = values_of(block[own], shape_of(space.m))
                d = derivative_of(block[1 - own], space.domain.n, sigma.k, sigma.proxy, space.proxy)
                yield kind, basis, nodal, *((d, values) if own else (values, d))
    if block[0] == block[1] and isinstance(basis := sides[0].form, SubGridBasis):
        field, space, n = block[0], basis.space, basis.space.domain.n
        values = values_of(field, shape_of(space.m))
        yield "mass", basis, None, values, values
        if space.k < n:
            d = derivative_of(field, n, space.k, space.proxy, proxy_of(n, space.k + 1))
            yield "stiffness", basis, None, d, d


def _nodes(rule: Rule) -> reference.Rule:
    return line.gauss(rule[1]) if rule[0] == "gauss" else line.lobatto(rule[1] - 1)


def _is_plain(domain: Domain, parts: Sequence[_Part], r: int) -> bool:
    """Whether divergence terms are exact and have no weight, as the kernels take them.

    Those on some cells must be alike, and cover each cell once.
    """
    if not all(x.rule[1] >= r + (x.rule[0] == "lobatto") and is_uniform([x.weight]) for x in parts):
        return False
    if not (partial := [each for each in parts if each.where is not None]):
        return True
    is_alike = np.ptp(fingerprints(each.weight for each in partial)) == 0
    counts = np.sum([each.where for each in partial], axis=0)
    return bool(is_alike) and not anywhere(domain.comm, counts != 1)


def split_block(
    domain: Domain, block: Block, sides: tuple[Side, Side], integrands: Sequence[Integrand]
) -> Split:
    """Give the kernels what they can take of a block between these fields. Collective."""
    rest = [replace(x, terms=dict(x.terms)) for x in integrands]
    name = f"A coefficient of block {block}"
    over_cells = [(x, x.rule) for x in rest if x.kind == "cell" and x.rule]
    couplings: list[KernelCoupling | TableCoupling] = []
    found: dict[Rule, list[FormCoefficient]]
    for kind, basis, nodal, test, trial in _candidates(block, sides):
        found, parts = {}, []
        for each, rule in over_cells:
            if (C := take_symmetric_part(terms := dict(each.terms), test, trial)) is not None:
                parts.append(_Part(each, terms, C, each.entities(domain), rule))
        is_divergence = bool(nodal and basis.space.is_pressure)
        if is_divergence and not _is_plain(domain, parts, basis.space.r):
            parts = [x for x in parts if x.where is None and _is_plain(domain, [x], basis.space.r)]
        for part in parts:
            part.integrand.terms.clear()
            part.integrand.terms.update(part.rest)
        if is_divergence:  # where one of the parts on some cells stands for them all
            whole = [x for x in parts if x.where is None] + [
                x for x in parts if x.where is not None
            ][:1]
            parts = [x._replace(where=None, rule=("gauss", basis.space.r + 1)) for x in whole]
        for part in parts:
            found.setdefault(part.rule, []).append(
                FormCoefficient(domain, part.C, part.where, name)
            )
        couplings += [KernelCoupling(kind, basis, nodal, _nodes(x), found[x]) for x in found]
    for left, right in itertools.product(*(side.aspects for side in sides)):
        found = {}
        for each, rule in over_cells:
            if (C := take_coefficient(each.terms, left.shown, right.shown)) is not None:
                coefficient = FormCoefficient(domain, C, each.entities(domain), name)
                found.setdefault(rule, []).append(coefficient)
        couplings += [TableCoupling(left, right, _nodes(x), found[x]) for x in found]
    return Split(couplings, [each for each in rest if each.terms])
