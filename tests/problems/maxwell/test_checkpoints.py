"""A run that is saved and loaded, against the unbroken one."""

import itertools
import math
import os
import resource
import sys
import warnings

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt
from basix_qtilde.domain import cell_file
from meshes import rough, scrambled_mesh
from waves import box, bump

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore:The (pml is only|mesh is)")]

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF


def run(mesh, r=2, **arguments):
    n = mesh.topology.dim
    source = {"dipoles": [((0.2, 0.1, 0.3)[:n], (1, 2, 3)[:n])], "waveform": math.sin}
    return qt.MaxwellSolver(mesh, r, **{"pml": {"x": 2, "y+": 2}, **source} | arguments)


def state(solver):
    return solver.t, solver.energy(), solver.E.x.array.tolist(), solver.B.x.array.tolist()


@pytest.mark.parametrize(
    ("counts", "r", "move", "arguments"),
    [
        ((6, 6), 3, None, {}),
        ((6, 6), 1, rough(6), {"conductivity": 0.1, "adiabatic": "x-"}),
        ((6, 6), 2, None, {"order": 4}),
        ((6, 6), 2, None, {"order": 4, "pml": None, "permittivity": [[2, 0.5], [0.5, 1]]}),
        ((6, 6, 2), 2, None, {}),
        ((6, 6, 2), 1, None, {"order": 4, "permeability": lambda x: 2 + x[2]}),
    ],
)
def test_a_run_goes_on_exactly_on_other_ranks(counts, r, move, arguments, shared_path, monkeypatch):
    """From all ranks to one, and back. The step changes at each break."""
    monkeypatch.setattr(cell_file, "_SLAB", 5000)
    whole, alone, last = (
        run(box(*counts, move=move, comm=comm), r, **arguments) for comm in (WORLD, SELF, WORLD)
    )
    points = np.array([(0.5, -0.4, 0.1), (2.5, 2.4, -0.3)])[:, : len(counts)]
    whole.step(0.08, 60)
    whole.save(shared_path / "first.vtkhdf")
    alone.load(shared_path / "first.vtkhdf")
    assert (alone.t, alone.energy()) == pytest.approx((whole.t, whole.energy()), rel=1e-13)
    for solver in whole, alone:
        solver.step(0.07, 10)
    alone.save(str(shared_path / "new" / f"{WORLD.rank}.vtkhdf"))
    WORLD.barrier()
    last.step(0.05, 3)  # which is lost
    last.load(shared_path / "new" / "0.vtkhdf")
    expected, found = whole.probe(points), last.probe(points)
    for solver in whole, last:
        solver.step(0.09, 140)
    np.testing.assert_array_equal(found.t, expected.t)
    np.testing.assert_allclose(found.E, expected.E, rtol=0, atol=1e-12)
    np.testing.assert_allclose(found.B, expected.B, rtol=0, atol=1e-12)


def test_so_does_one_on_a_refined_mesh_whose_numbers_depend_on_the_ranks(shared_path):
    solvers = []
    for comm in WORLD, SELF:
        coarse = box(3, 3, move=lambda x: 2 * x - 0.5, comm=comm)
        coarse.topology.create_entities(1)
        mesh = dmesh.uniform_refine(coarse)
        time = fem.Constant(mesh, 1.0)
        solvers.append(run(mesh, time=time))
    solvers[0].step(0.1, 40)
    solvers[0].save(shared_path / "run.vtkhdf")
    solvers[1].load(shared_path / "run.vtkhdf")
    assert float(time) == solvers[0].t
    for solver in solvers:
        solver.step(0.1, 20)
    assert solvers[1].energy() == pytest.approx(solvers[0].energy(), rel=1e-12)


def test_and_one_in_which_some_ranks_have_no_cells(shared_path):
    solvers = [
        run(scrambled_mesh(2, 6, lambda x: 6 * x - 3, one_rank=one_rank))
        for one_rank in (True, False, True)
    ]
    for solver, following in itertools.pairwise(solvers):
        solver.step(0.1, 30)
        solver.save(shared_path / "run.vtkhdf")
        following.load(shared_path / "run.vtkhdf")
    solvers[0].step(0.1, 30)
    assert solvers[2].energy() == pytest.approx(solvers[0].energy(), rel=1e-12)


@pytest.mark.parametrize("n", [2, 3])
def test_fields_that_are_given_in_the_layer_warn_once(n):
    mesh, pml = box(16, *[1] * (n - 1)), {"x": 4}
    pulse = bump([0], 1)
    with warnings.catch_warnings(action="error"):
        first = qt.MaxwellSolver(
            mesh, 2, pml=pml, E=lambda x: np.outer([0, 1, 0][:n], pulse(x)), magnetic="all"
        )
        first.step(0.1, 50)
        first.B.x.array[:] *= 1.001  # the layer keeps its memory
        first.step(0.1)
    with pytest.warns(UserWarning, match=r"not small in the pml.*save\(\)") as caught:
        qt.MaxwellSolver(mesh, 2, pml=pml, E=first.E, B=first.B, magnetic="all").step(0.1, 3)
    assert len(caught) == 1
    second = qt.MaxwellSolver(mesh, 2, pml=pml, magnetic="all")
    with pytest.warns(UserWarning, match="not small in the pml") as caught:
        for _ in range(3):
            second.B.x.array[:] = first.B.x.array
            second.step(0.1)
    assert len(caught) == 1


@pytest.fixture
def saved(shared_path):
    solver = run(box(6, 6))
    solver.step(0.1, 40)
    solver.save(shared_path / "run.vtkhdf")
    return solver, shared_path / "run.vtkhdf"


def test_another_set_up_is_refused_on_all_ranks(saved):
    for mesh, arguments, message in [
        (box(6, 7), {}, "another mesh"),
        (box(6, 6, low=(-3, -2.9)), {}, "another mesh"),
        (scrambled_mesh(2, 6, lambda x: 6 * x - 3, seed=1), {}, "another mesh"),
        (box(6, 6, 2), {}, "mesh dimension is 2, and this solver's is 3"),
        (box(6, 6), {"r": 3}, "degree is 2, and this solver's is 3"),
        (box(6, 6), {"order": 4}, "order is 2, and this solver's is 4"),
        (box(6, 6), {"pml": None}, "pml thickness is 2, 2, 0, 2, and this solver's is 0, 0, 0, 0"),
        (box(6, 6), {"pml": 2}, "pml thickness"),
        (box(6, 6), {"permittivity": 2.0}, "pml wave speed"),
        (box(6, 6), {"adiabatic": "y"}, "pml adiabatic"),
    ]:
        solver = run(mesh, **arguments)
        solver.step(0.05, 2)
        before = state(solver)
        with pytest.raises(ValueError, match=message):
            solver.load(saved[1])
        assert state(solver) == before


def test_a_missing_or_damaged_file_is_refused_on_all_ranks(saved):
    (solver, path), random = saved, np.random.default_rng(0)
    good, before, other = path.read_bytes(), state(solver), path.with_name("other")
    with pytest.raises(FileNotFoundError, match="other"):
        solver.load(other)
    flipped = [bytearray(good) for _ in range(24)]
    for data in flipped:
        data[random.integers(len(good))] ^= 0x10
    refusals = []
    for data in b"", b"no HDF5", good[: len(good) // 2], good[:-1], *flipped:
        if WORLD.rank == 0:
            other.write_bytes(data)
        try:
            solver.load(other)  # a flip may be in what only ParaView reads
        except ValueError as error:
            refusals.append("damaged" in str(error))
        else:
            refusals.append(False)
        assert (solver.t, solver.energy()) == pytest.approx(before[:2], rel=1e-14)
    assert all(refusals[:4]) and sum(refusals) > len(refusals) / 2


def test_a_failed_save_keeps_the_earlier_file_on_all_ranks(saved, monkeypatch):
    (solver, path), good = saved, saved[1].read_bytes()
    solver.step(0.1)

    def fail(*_):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", fail)
        solver.save(path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in 100, len(good) // 2, len(good) - 1:  # as on a disk that fills up
        with pytest.raises(OSError, match="too large"):
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
            try:
                solver.save(path)
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    with pytest.raises(OSError):
        solver.save(path / "below a file")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "h5py", None)
        for call in solver.save, solver.load:
            with pytest.raises(ImportError, match=r"basix-qtilde\[checkpoints\]"):
                call(path)
    solver.E.x.array[:] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        solver.save(path)
    assert path.read_bytes() == good and list(path.parent.glob("*")) == [path]
    solver.load(path)
    assert solver.t == pytest.approx(4.0) and solver.energy() > 0


@pytest.mark.parametrize("n", [2, 3])
def test_vtk_reads_the_file(n, shared_path):
    reader = pytest.importorskip("vtkmodules.vtkIOHDF").vtkHDFReader()
    from vtkmodules.util.numpy_support import vtk_to_numpy

    solver = run(box(*(6, 6, 2)[:n]), 1)
    solver.step(0.1, 5)
    solver.save(shared_path / "run.vtkhdf")
    reader.SetFileName(str(shared_path / "run.vtkhdf"))
    reader.Update()
    grid = reader.GetOutput()
    assert grid.GetNumberOfCells() == 36 * (n - 1) and grid.GetBounds()[:4] == (-3, 3, -3, 3)
    assert vtk_to_numpy(grid.GetFieldData().GetArray("t")) == [solver.t]
    assert vtk_to_numpy(grid.GetCellData().GetArray("E")).shape == (36 * (n - 1), n * 2**n)
