"""S at r = 1 with every mass lumped. With diagonal masses it is Yee's staggered scheme."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.domain.layout import Layout
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.sparse_rows import copy_cell_rows, pruned
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import anywhere


def lumped(operator: Condensed) -> Condensed:
    """The operator of the same Laplacian, for k < n."""
    inverse = operator.inverse_mass if operator.r == 1 else None
    return Condensed(operator.laplacian, 1, line.lobatto(1), inverse)


def _weighted_derivative(
    operator: Condensed, layouts: tuple[Layout, Layout], k: int, *weights: np.ndarray
) -> sp.csr_array:
    """d on k-forms, between the local indices of two layouts, with weights for both."""
    (rows, columns), incidence = layouts, reference.incidence(operator.domain.n, k, 1)
    d = copy_cell_rows(
        rows.dofs, columns.dofs, incidence, weights=weights[0], width=columns.halo.size
    )
    d.data *= weights[1][d.indices]
    return d


def _factor(operator: Condensed, mass: np.ndarray, diagonal: np.ndarray) -> sp.csr_array:
    """The local rows of the B with S + diag(diagonal) = BᵀB, with global column indices.

    They are those of the identity, of d and of its transpose, each with the root of a weight.
    """
    assert operator.c is not None
    domain, k, layout, halo = operator.domain, operator.k, operator.space.layout, operator.halo
    free, upper = halo.extend(operator.free()), operator.du_space()
    roots = np.sqrt(upper.mass_diagonal(operator.c, operator.rule)) * upper.layout.share
    d = _weighted_derivative(operator, (upper.layout, layout), k, roots, free)
    blocks = [sparse.summed_rows(d, upper.halo, halo)]
    if k > 0:
        inverse, lower = operator.inverse, domain.numbering.by_entity(k - 1, 1)
        sums, squares = lower.zeros(), reference.projection(domain.n, k - 1, 1).power(2).toarray()
        for cells in domain.slices(squares.shape[1]):
            entries = inverse.layout.gather_unsigned(inverse.diagonal, cells)
            lower.put_unsigned(sums, cells, entries @ squares.T)
        weights = halo.extend(mass) * free * layout.share, np.sqrt(lower.synchronise(sums))
        d = _weighted_derivative(operator, (layout, lower), k - 1, *weights)
        blocks.append(sparse.summed_rows(d.T, lower.halo, halo))
    rows = np.flatnonzero(diagonal)
    places = (
        np.asarray(each, blocks[0].indices.dtype)
        for each in (halo.start + rows, np.arange(len(rows) + 1))
    )
    own = np.sqrt(diagonal[rows]), *places
    blocks.append(sp.csr_array(own, (len(rows), halo.index_map.size_global)))
    return sp.vstack(blocks, format="csr")


def assemble_lumped(operator: Condensed, diagonal: np.ndarray, shift: float) -> PETSc.Mat:
    """`Condensed.assemble` of a `lumped` operator, by one sparse product if the masses allow."""
    masses = [operator.inverse_mass, operator.b, operator.c, operator.reaction]
    if anywhere(operator.comm, not all(each.is_diagonal for each in masses if each)):
        return operator.assemble(diagonal, shift)
    own = shift * (mass := operator.mass_diagonal())
    if operator.reaction:
        own += operator.space.mass_diagonal(operator.reaction, operator.rule)[: len(mass)]
    factor = _factor(operator, mass, diagonal + own * operator.free())
    ranges = sparse.wrap(mass, operator.halo).getOwnershipRanges()
    rows, halo = sparse.localised(factor, ranges, operator.comm)
    return sparse.to_petsc(pruned(rows.T.tocsr() @ rows), halo, halo)
