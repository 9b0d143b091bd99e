"""The benchmark's peers solve the problems that ours do, and a missing peer is skipped."""

import subprocess

from mpi4py import MPI  # noqa: F401  (it must load before PETSc)

import numpy as np
import pytest
from petsc4py import PETSc

from benchmarks import coupled, coupled_peers, environments, ours, sections, stock_hypre, user_forms

pytestmark = pytest.mark.slow
needs_hypre = pytest.mark.skipif(
    not PETSc.Sys.hasExternalPackage("hypre"), reason="this PETSc has no hypre"
)


def assert_as_accurate(peer, reference):
    assert peer["unknowns"] == reference["unknowns"]
    assert peer["errors"] == pytest.approx(reference["errors"], rel=0.25)


@needs_hypre
@pytest.mark.parametrize("r", [1, 2])
def test_raviart_thomas_is_as_accurate_as_ours(r):
    assert_as_accurate(stock_hypre.raviart_thomas(r, 6), ours.darcy(r, 6))


@needs_hypre
def test_lagrange_converges_at_its_rates():
    coarse, fine = (stock_hypre.lagrange(2, cells)["errors"] for cells in (4, 8))
    assert np.log2(np.divide(coarse, fine)) == pytest.approx([2, 3], abs=0.2)


@needs_hypre
@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(("r", "rule"), [(1, "Gauss"), (2, "Lobatto")])
def test_the_hodge_peer_is_as_accurate_as_ours(k, r, rule):
    peer = stock_hypre.hodge(k, r, 12 // r, rule)
    assert_as_accurate(peer, ours.hodge(k, r, 12 // r))
    assert peer["iterations"] < 50  # a wrong gradient or curl changes only this


@needs_hypre
def test_a_users_forms_give_one_answer_on_both_routes():
    found = [user_forms.own(2, 4, "convection", peer)["norm"] for peer in (False, True)]
    assert found[0] == pytest.approx(found[1], rel=1e-2)


@needs_hypre
@pytest.mark.parametrize("name", coupled.forms.FORMS)
def test_a_coupled_peer_does_the_same_work(name):
    r = next(row[1] for row in coupled.ROWS.values() if row[0] == name)
    cells = 18 if name == "elasticity" else 12 // r  # two methods differ at second order
    works = [route(name, r, cells)["work"] for route in (coupled_peers.run, coupled.ours)]
    assert works[0] == pytest.approx(works[1], rel=0.1)


def test_a_peer_that_cannot_be_set_up_is_skipped(monkeypatch, capsys):
    def fail():
        raise subprocess.CalledProcessError(1, "installer")

    monkeypatch.setitem(environments.PEERS, "absent", ("Absent", fail))
    monkeypatch.setattr(sections, "DARCY_PEERS", {"Absent": ("absent.darcy", {})})
    assert sections.darcy(None) is None
    assert capsys.readouterr().err.startswith("Skipping Absent")
