"""The terms of a block that the kernels can apply: d, its transpose, a mass or a stiffness."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl

from basix_qtilde.coefficients.form_products import FormCoefficient, is_symmetric
from basix_qtilde.coefficients.integrands import Integrand, Operand, Terms, fingerprints
from basix_qtilde.coefficients.values import is_uniform
from basix_qtilde.domain.maps import Proxy, proxy_of, reference_frame
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.problems.variational.bases import NodalField, SubGridBasis
from basix_qtilde.problems.variational.couplings import KernelCoupling, Kind
from basix_qtilde.problems.variational.reading import Refusal
from basix_qtilde.problems.variational.user_forms import Block

# What the kernels make of a field: a nodal form, a trimmed one, or nothing, perhaps for a reason.
Side: TypeAlias = NodalField | SubGridBasis | Refusal | None

_WEIGHTED = Refusal(
    "its divergence term has a weight that varies in space",
    "Solve for the weight times the flux, or divide that equation by the weight",
)
_INEXACT = Refusal("its divergence term has too few quadrature points", "Raise its degree")


class Shown(NamedTuple):
    """The values of a field, or its d, as a matrix on the components of some operands."""

    operands: list[Operand]
    matrix: np.ndarray


def values_of(field: int, m: int) -> Shown:
    return Shown([Operand(field, (i,) * (m > 1)) for i in range(m)], np.eye(m))


def derivative_of(field: int, n: int, k: int, proxy: Proxy, target: Proxy) -> Shown:
    """d of a k-form's proxy, shown as the ``target`` proxy."""
    m, into = math.comb(n, k), reference_frame(n, target)
    d = np.zeros((len(into), m, n))
    for source, axis, component, sign in reference.derivative_terms(n, k):
        d[component, source, axis] = sign
    matrix = np.einsum("tc,csa,js->tja", into, d, reference_frame(n, proxy))
    operands = [Operand(field, (j,) * (m > 1), (axis,)) for j in range(m) for axis in range(n)]
    return Shown(operands, matrix.reshape(len(into), -1))


def take_coefficient(terms: Terms, test: Shown, trial: Shown) -> np.ndarray | None:
    """The symmetric C of (C trial) · test, if the terms on those operands are of that form.

    They are then taken out of ``terms``, all but the part that an unsymmetric C leaves.
    """
    keys = list(itertools.product(test.operands, trial.operands))
    if not any(key in terms for key in keys):
        return None
    given: np.ndarray = np.empty(len(keys), object)
    for place, key in enumerate(keys):
        given[place] = terms.get(key, 0)
    given = given.reshape(len(test.operands), -1)
    # Each row of those matrices has entries of ±1 only, in columns of its own.
    rows, columns = (np.abs(each.matrix).argmax(axis=1) for each in (test, trial))
    signs = np.outer(
        *(each.matrix[np.arange(len(at)), at] for each, at in ((test, rows), (trial, columns)))
    )
    numbers = fingerprints(given.flat).reshape(given.shape)
    rebuilt = test.matrix.T @ (signs * numbers[np.ix_(rows, columns)]) @ trial.matrix
    if not np.allclose(rebuilt, numbers, rtol=1e-12, atol=0):
        return None
    C = given[np.ix_(rows, columns)] * signs.astype(int).astype(object)
    for key in keys:
        terms.pop(key, None)
    if is_symmetric(C):
        return C
    for (i, v), (j, u) in itertools.product(np.argwhere(test.matrix), np.argwhere(trial.matrix)):
        if i != j:
            weight = float(test.matrix[i, v] * trial.matrix[j, u]) / 2
            terms[test.operands[v], trial.operands[u]] = weight * (C[i, j] - C[j, i])
    return (C + C.T) / 2


def _candidates(
    block: Block, sides: tuple[Side, Side]
) -> Iterator[tuple[Kind, SubGridBasis, NodalField | None, Shown, Shown]]:
    """What the kernels can do in a block, with the test and the trial function that it takes."""
    kinds: tuple[Kind, Kind] = "derivative", "adjoint"
    for own, kind in enumerate(kinds):
        basis, nodal = sides[own], sides[1 - own]
        if isinstance(basis, SubGridBasis) and isinstance(nodal, NodalField):
            space, sigma = basis.space, nodal.space
            if (sigma.k + 1, sigma.r) == (space.k, space.r):
                values = values_of(block[own], space.m)
                d = derivative_of(block[1 - own], space.domain.n, sigma.k, sigma.proxy, space.proxy)
                yield kind, basis, nodal, *((d, values) if own else (values, d))
    if block[0] == block[1] and isinstance(basis := sides[0], SubGridBasis):
        field, space, n = block[0], basis.space, basis.space.domain.n
        yield "mass", basis, None, values_of(field, space.m), values_of(field, space.m)
        if space.k < n:
            d = derivative_of(field, n, space.k, space.proxy, proxy_of(n, space.k + 1))
            yield "stiffness", basis, None, d, d


class Split(NamedTuple):
    """A block's terms on the kernels, the others, and why one of those is not on the kernels."""

    couplings: list[KernelCoupling]
    rest: list[Integrand]
    refusal: Refusal | None


def split_block(block: Block, sides: tuple[Side, Side], integrands: Sequence[Integrand]) -> Split:
    """Give the kernels what they can take of a block between these fields. Collective."""
    rest, couplings = [replace(each, terms=dict(each.terms)) for each in integrands], []
    refusal = next((side for side in sides if isinstance(side, Refusal)), None)
    for kind, basis, nodal, test, trial in _candidates(block, sides):
        found: dict[tuple[str, int], list[FormCoefficient]] = {}
        domain, r = basis.space.domain, basis.space.r
        for each in rest:
            if each.kind != "cell" or (rule := each.rule) is None:
                continue
            if (C := take_coefficient(terms := dict(each.terms), test, trial)) is None:
                continue
            where = each.entities(domain)
            if nodal and basis.space.is_pressure:  # which the kernels take exactly, and unweighted
                if where is not None or not is_uniform([ufl.as_ufl(C[0, 0])]):
                    refusal = _WEIGHTED
                    continue
                if rule[1] < r + (rule[0] == "lobatto"):
                    refusal = _INEXACT
                    continue
                rule = ("gauss", r + 1)
            each.terms.clear()
            each.terms.update(terms)
            name = f"A coefficient of block {block}"
            found.setdefault(rule, []).append(FormCoefficient(domain, C, where, name))
        for (family, points), coefficients in found.items():
            nodes = line.gauss(points) if family == "gauss" else line.lobatto(points - 1)
            couplings.append(KernelCoupling(kind, basis, nodal, nodes, coefficients))
    return Split(couplings, [each for each in rest if each.terms], refusal)
