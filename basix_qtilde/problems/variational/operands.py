"""The coefficient that some terms of a form put between a test and a trial function."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from basix_qtilde.coefficients.form_products import is_symmetric
from basix_qtilde.coefficients.integrands import Operand, Terms, fingerprints
from basix_qtilde.domain.maps import Proxy, reference_frame
from basix_qtilde.kernels import reference


class Shown(NamedTuple):
    """The values of a field, or a derivative, as a matrix on the components of some operands."""

    operands: list[Operand]
    matrix: np.ndarray


def values_of(field: int, shape: tuple[int, ...]) -> Shown:
    return Shown([Operand(field, each) for each in np.ndindex(shape)], np.eye(math.prod(shape)))


def gradient_of(field: int, shape: tuple[int, ...], n: int) -> Shown:
    operands = [Operand(field, each, (axis,)) for each in np.ndindex(shape) for axis in range(n)]
    return Shown(operands, np.eye(len(operands)))


def shape_of(m: int) -> tuple[int, ...]:
    """The UFL shape of a differential form with m components."""
    return (m,) * (m > 1)


def derivative_of(field: int, n: int, k: int, proxy: Proxy, target: Proxy) -> Shown:
    """d of a k-form's proxy, shown as the ``target`` proxy."""
    m, into = math.comb(n, k), reference_frame(n, target)
    d = np.zeros((len(into), m, n))
    for source, axis, component, sign in reference.derivative_terms(n, k):
        d[component, source, axis] = sign
    matrix = np.einsum("tc,csa,js->tja", into, d, reference_frame(n, proxy))
    return Shown(gradient_of(field, shape_of(m), n).operands, matrix.reshape(len(into), -1))


def take_coefficient(terms: Terms, test: Shown, trial: Shown) -> np.ndarray | None:
    """The C of (C trial) · test, if the terms on those operands are of that form.

    They are then taken out of ``terms``.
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
    for key in keys:
        terms.pop(key, None)
    return given[np.ix_(rows, columns)] * signs.astype(int).astype(object)


def take_symmetric_part(terms: Terms, test: Shown, trial: Shown) -> np.ndarray | None:
    """Take a square coefficient's symmetric part out of ``terms``, and leave the skew part."""
    if (C := take_coefficient(terms, test, trial)) is None or is_symmetric(C):
        return C
    for (i, v), (j, u) in itertools.product(np.argwhere(test.matrix), np.argwhere(trial.matrix)):
        if i != j:
            weight = float(test.matrix[i, v] * trial.matrix[j, u]) / 2
            terms[test.operands[v], trial.operands[u]] = weight * (C[i, j] - C[j, i])
    return (C + C.T) / 2
