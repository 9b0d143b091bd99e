"""Set-up sends data only between ranks that share entities."""

import ast

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.domain.topology import pieces
from basix_qtilde.parallel.delivery import Delivery
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.parallel.split_matrix import local_rows, owned_rows
from processes import ROOT

COMM = MPI.COMM_WORLD


def test_no_rank_hears_from_all_others_but_to_write_a_file():
    wide = {"allgather", "allgatherv", "alltoall", "alltoallv", "alltoallw"}
    users = {
        path.name
        for path in (ROOT / "basix_qtilde").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute) and node.attr.lower() in wide
    }
    assert users == {"writer.py", "cell_file.py"}  # each gathers one count from each rank


@pytest.mark.parallel
@pytest.mark.parametrize("count", [0, 1, 50])
def test_a_delivery_and_its_reply_on_any_ranks(count):
    to = np.random.default_rng(COMM.rank).integers(COMM.size, size=count * (COMM.rank != 1))
    rows = np.column_stack([to, 2**40 * COMM.rank + np.arange(len(to))])
    delivery, everyones = Delivery(COMM, to), np.concatenate(COMM.allgather(rows))
    arrived = delivery.send(rows)
    np.testing.assert_array_equal(arrived, everyones[everyones[:, 0] == COMM.rank])
    np.testing.assert_array_equal(delivery.reply(-arrived), -rows)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(5))
def test_pieces_that_wind_through_the_ranks(seed):
    """Some entities are linked only by ranks that do not own them, and some by none."""
    owned, rng = 40, np.random.default_rng([seed, COMM.rank])
    links, start = rng.integers(owned * COMM.size, size=(18, 2)), owned * COMM.rank
    ghosts = np.setdiff1d(links, start + np.arange(owned))
    halo = Halo.create(COMM, owned, ghosts, ghosts // owned)
    count, labels = pieces(halo, halo.index_map.global_to_local(links.ravel()).reshape(-1, 2))
    links, labels = (np.concatenate(COMM.allgather(each)) for each in (links, labels))
    graph = sp.coo_array((np.ones(len(links)), links.T), (owned * COMM.size,) * 2)
    expected = sp.csgraph.connected_components(graph, directed=False)[1][links[:, 0]]
    np.testing.assert_array_equal(labels[:, None] == labels, expected[:, None] == expected)
    np.testing.assert_array_equal(np.unique(labels), np.arange(count))


def test_global_columns_beyond_32_bits():
    class OneRow:
        """What a PETSc with 64-bit indices says of one rank's share of a very large matrix."""

        local_size, size = (1, 1), (2**33, 2**33)

        def getValuesCSR(self):
            return np.int64([0, 2]), np.int64([5, 2**32 + 3]), np.ones(2)

    rows = local_rows(OneRow())
    assert rows.indices.tolist() == [5, 2**32 + 3]
    if np.iinfo(PETSc.IntType).bits == 32:
        with pytest.raises(OverflowError, match="with-64-bit-indices"):
            owned_rows(rows, 1, MPI.COMM_SELF)
