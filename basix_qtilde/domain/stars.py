"""The star of each vertex, which is the cells around it, on the rank that owns the vertex."""

import numpy as np

from basix_qtilde.domain.layout import Layout
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.kernels.stencil import Vertices, corner_order
from basix_qtilde.parallel.collective import together
from basix_qtilde.parallel.delivery import Delivery
from basix_qtilde.parallel.halo import Halo


class Stars:
    """The owned vertices, with the lowest-order nodal fluxes of all the cells around them.

    Attributes:
        sent: Our cells that other ranks need, once for each such rank, ascending.
        cells: The exchange of a value for each cell. Its ghosts are the cells that came here.
        layout: The given fluxes, with further ghosts for the fluxes of those cells.
        elsewhere: The entries of its vectors that lie at other ranks' vertices.
    """

    def __init__(self, domain: Domain, fluxes: Layout, *, symmetric: bool) -> None:
        comm, n, dofs = domain.comm, domain.n, fluxes.dofs
        halo, vertices = domain.numbering.halo(0), domain.numbering.entities(0)
        cells, corners = np.divmod(np.flatnonzero(vertices >= halo.owned), 2**n)
        pairs = np.column_stack([cells, halo.owners(vertices[cells, corners])])
        self.sent, ranks = np.unique(pairs, axis=0).T
        self._delivery = Delivery(comm, ranks)
        senders = self.send(np.full(len(ranks), comm.rank))
        numbers = self.send((comm.exscan(domain.count) or 0) + self.sent)
        self.cells = Halo.create(comm, domain.count, numbers, senders)

        far_vertices = self.send(halo.to_global(vertices[self.sent])) - halo.start
        is_ours = (far_vertices >= 0) & (far_vertices < halo.owned)
        order = corner_order(n)
        wanted = np.tile(is_ours[:, order], n)
        self.layout, far_dofs = self._with_far_fluxes(fluxes, wanted)
        fluxes.forget()  # or a later `Layout.moved` would overwrite the map that is now ours
        away = dofs.reshape(-1, n, 2**n)[cells, :, order[corners]].indices
        unused = self.layout.untouched()
        self.elsewhere = np.union1d(away, np.setdiff1d(unused, far_dofs.indices[wanted]))
        if len(far_vertices):
            vertices = np.concatenate([vertices, np.where(is_ours, far_vertices, -1)], dtype="i4")
        with together(comm):
            self.vertices = Vertices(vertices, halo.owned, dofs, far_dofs, symmetric=symmetric)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Deliver a row for each of the cells `sent`, and get one for each ghost. Collective."""
        return self._delivery.send(rows)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """Return a row for each ghost cell, and get one for each cell `sent`. Collective."""
        return self._delivery.reply(rows)

    def _with_far_fluxes(self, fluxes: Layout, wanted: np.ndarray) -> tuple[Layout, SignedIndices]:
        """A layout that has the ghost cells' ``wanted`` fluxes, and where those lie in it."""
        halo, sent = fluxes.halo, fluxes.dofs[self.sent]
        owners, is_ghost = np.full(sent.shape, halo.comm.rank), sent.indices >= halo.owned
        owners[is_ghost] = halo.owners(sent.indices[is_ghost])
        far = SignedIndices(self.send(sent.with_indices(halo.to_global(sent.indices)).packed))
        numbers, owners = far.indices[wanted], self.send(owners)[wanted]
        local = halo.index_map.global_to_local(numbers)
        is_new = local < 0
        ghosts, first, places = np.unique(numbers[is_new], return_index=True, return_inverse=True)
        local[is_new] = halo.size + places
        indices = np.zeros(wanted.shape, np.int32)
        indices[wanted] = local
        ghosts = np.append(halo.index_map.ghosts, ghosts)
        owners = np.append(halo.index_map.owners, owners[is_new][first])
        wider = Halo.create(halo.comm, halo.owned, ghosts, owners)
        return Layout(wider, fluxes.dofs), far.with_indices(indices)
