"""The loops of cell_matrix.c: S for pressures in dense blocks, and its incomplete factor."""

import numpy as np
import scipy.sparse as sp

from basix_qtilde.kernels import build, reference
from basix_qtilde.kernels.blocks import BlockPattern, DiagonalPattern
from basix_qtilde.kernels.signed_indices import SignedIndices


class CellMatrix:
    """Some blocks of diag(scales) D M⁻¹ Dᵀ diag(scales), with one block row and column a cell.

    Args:
        pattern: The wanted pairs of cells, with sorted columns. The last rows may be left off.
        dofs: Each cell's nodal DOFs among the rows of M⁻¹; shape (cells, DOFs).
        blocks, inverse: The storage of M⁻¹, and its values.
        scales: One for each cell, to bring the entries into range.
        exact: Whether the blocks are in double precision, or in single for `factor` and `solve`.

    Attributes:
        blocks: Shape (pairs, pressures, pressures).
    """

    def __init__(
        self,
        n: int,
        r: int,
        *,
        pattern: sp.csr_array,
        dofs: SignedIndices,
        blocks: BlockPattern | DiagonalPattern,
        inverse: np.ndarray,
        scales: np.ndarray,
        exact: bool = False,
    ) -> None:
        size, rows = r**n, reference.nodal_derivative(n, n - 1, r).toarray().T
        width = 8 if -size % 8 <= size // 5 and not exact else 4
        stride, real = size + -size % width, np.float64 if exact else np.float32
        group = n if isinstance(blocks, BlockPattern) else 1
        macros = {
            "SIZE": size,
            "STRIDE": stride,
            "WIDTH": width,
            "NODAL": len(rows),
            "GROUP": group,
            "FACTORED": int(not exact),
        }
        header = [f"#define {name} {value}" for name, value in macros.items()]
        header.append(f"typedef {'double' if exact else 'float'} real;")
        self._call = build.load("cell_matrix.c", "\n".join(header)).call
        starts, columns = (
            a.astype(np.int32, copy=False) for a in (pattern.indptr, pattern.indices)
        )
        self._pattern = (pattern.shape[0], starts, columns)
        self._padded = np.zeros((pattern.nnz, size, stride), real)
        self._work = np.zeros((pattern.shape[0], stride), real)
        self.blocks = self._padded[:, :, :size]

        packed, legs = dofs.contiguous().packed, np.full(2 * blocks.size, -1, np.int64)
        self._call("find_legs", len(packed), packed, legs)
        gradient = np.zeros((len(rows), stride), real)
        gradient[:, :size], longest = rows, np.diff(starts).max(initial=0)
        places, touched = np.full(len(packed), -1, np.int32), np.empty(longest + 1, np.int32)
        scratch = (places, np.zeros((longest, group, stride), real), touched)
        symmetric, lines = blocks.row_tables()
        # In the order in which M⁻¹ is stored, most of what a cell needs is in the cache.
        firsts = lines["start"][dofs[: pattern.shape[0], 0].indices // build.LANES]
        order = np.argsort(firsts, kind="stable").astype(np.int32)
        source = (order, packed, legs, symmetric, lines, inverse, scales, gradient)
        self._call("assemble", *self._pattern, *source, *scratch, self._padded)

    def factor(self) -> bool:
        """Overwrite an upper triangle with its Cholesky factor without fill, if that exists."""
        return bool(self._call("factor", *self._pattern, self._padded))

    def solve(self, load: np.ndarray) -> np.ndarray:
        """Solve by the incomplete factor, for a load (cells, pressures). The result is reused."""
        entries = self._work[:, : load.shape[1]]
        entries[:] = load
        self._call("solve", *self._pattern, self._padded, self._work)
        return entries
