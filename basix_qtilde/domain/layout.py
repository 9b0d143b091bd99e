"""Where each cell's DOFs lie in a distributed vector, and with which signs."""

import functools
from collections.abc import Callable

import numpy as np

from basix_qtilde.kernels import indices
from basix_qtilde.kernels.batches import Batches
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.parallel.halo import Halo

Cells = np.ndarray | slice


class Layout:
    """A signed map from the DOFs of the owned cells to a local vector.

    Args:
        dofs: The map, or a function that makes it anew on one rank alone. That allows `release`.
    """

    def __init__(self, halo: Halo, dofs: SignedIndices | Callable[[], SignedIndices]) -> None:
        self.halo, self._source = halo, dofs if callable(dofs) else dofs.contiguous()

    @functools.cached_property
    def dofs(self) -> SignedIndices:
        """Each cell's signed DOFs, in the order of `kernels.reference`; shape (cells, DOFs)."""
        return self._source().contiguous() if callable(self._source) else self._source

    def release(self) -> None:
        """Free the map if it can be made again, and keep what `synchronise` needs. Collective."""
        if self.halo.comm.size > 1:
            _ = self._border_shares
        self.forget()

    def forget(self) -> None:
        """Free the map without communication. A later `synchronise` may have to make it again."""
        vars(self).pop("dofs", None)

    def zeros(self) -> np.ndarray:
        return np.zeros(self.halo.size)

    def in_runs(self, batches: Batches) -> tuple["Layout", np.ndarray]:
        """Renumber the owned entries for the batches. Returns the layout and the new positions."""
        old = self.halo
        positions = batches.first_seen(self.dofs, old.owned)
        halo = old.renumbered(positions)
        if old.size > old.owned:
            positions = np.append(positions, np.arange(old.owned, old.size, dtype=np.int32))
        return self.moved(halo, positions), positions

    def moved(self, halo: Halo, positions: np.ndarray) -> "Layout":
        """The layout of vectors with another halo, whose local entries lie at ``positions``.

        Collective. A map that can be made again is released, and its memory taken over.
        """
        if not callable(source := self._source):
            return Layout(halo, indices.renumber(SignedIndices(source.packed.copy()), positions))
        moved, dofs = Layout(halo, lambda: indices.renumber(source(), positions)), self.dofs
        self.release()
        moved.dofs = indices.renumber(dofs, positions)
        return moved

    def gather(self, x: np.ndarray, cells: Cells = slice(None)) -> np.ndarray:
        """Each cell's own view of x; shape (cells, DOFs)."""
        return indices.gather(x, self.dofs[cells])

    def gather_unsigned(self, x: np.ndarray, cells: Cells = slice(None)) -> np.ndarray:
        """`gather` without signs, for values such as a matrix's diagonal."""
        return indices.gather(x, self.dofs[cells], signed=False)

    def add(self, x: np.ndarray, cells: Cells, values: np.ndarray) -> None:
        """Add cell vectors to this rank's x."""
        indices.add(x, self.dofs[cells], values)

    def add_unsigned(self, x: np.ndarray, cells: Cells, values: np.ndarray) -> None:
        """`add` without signs, for values that have no direction."""
        dofs = self.dofs[cells]
        indices.add(x, dofs, values.reshape(dofs.shape), signed=False)

    def put(self, x: np.ndarray, cells: Cells, values: np.ndarray) -> None:
        """Store cell vectors that agree where cells meet. Call `synchronise` after the last."""
        indices.put(x, self.dofs[cells], values)

    def put_unsigned(self, x: np.ndarray, cells: Cells, values: np.ndarray) -> None:
        """`put` without signs, for values that have no direction."""
        indices.put(x, self.dofs[cells], values, signed=False)

    def synchronise(self, x: np.ndarray) -> np.ndarray:
        """Make all entries right, in place, of a vector that is right on each rank's own cells."""
        if self.halo.comm.size > 1:
            border, shares = self._border_shares
            x[border] *= shares
        return self.halo.sum(x)

    def cell_counts(self) -> np.ndarray:
        """How many cells hold each DOF, over all ranks, and at least one; a local vector."""
        counts = self.zeros()
        indices.call("count", self.dofs.packed.size, self.dofs.packed, counts)
        return np.maximum(self.halo.sum(counts), 1, out=counts)

    @functools.cached_property
    def _border_shares(self) -> tuple[np.ndarray, np.ndarray]:
        held, border = np.zeros(self.halo.size, bool), self.halo.border
        indices.call("mark", self.dofs.packed.size, self.dofs.packed, held)
        return border, held[border] / np.maximum(self.halo.sum_on_border(held[border]), 1)

    def untouched(self) -> np.ndarray:
        """The local entries that no owned cell has. Collective."""
        if self.halo.comm.size == 1:
            return np.empty(0, int)
        border, shares = self._border_shares
        return border[shares == 0]

    @property
    def share(self) -> np.ndarray:
        """One over the number of ranks whose cells hold a DOF, or zero if ours do not.

        On a submesh the owner need not be among those ranks.
        """
        shares = np.ones(self.halo.size)
        if self.halo.comm.size > 1:
            border, values = self._border_shares
            shares[border] = values
        return shares


class Mean:
    """Builds a vector from values on some cells' DOFs. Where cells disagree it takes their mean."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._sum, self._count = layout, layout.zeros(), layout.zeros()

    def add(self, cells: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        dofs = self._layout.dofs[cells[:, None], columns]
        indices.add(self._sum, dofs, values)
        indices.add(self._count, dofs, np.ones(1), signed=False)

    def result(self) -> np.ndarray:
        halo = self._layout.halo
        return halo.sum(self._sum) / np.maximum(halo.sum(self._count), 1)
