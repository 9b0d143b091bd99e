"""Each demo, run as a user runs it, and the numbers that it prints."""

import re
import sys

import meshio
import numpy as np
import pytest

from mesh_files import mesh_box, save_exodus
from processes import ROOT, run


def demo(name, folder, *flags, **options):
    script = ROOT / "demos" / f"{name}.py"
    return run(sys.executable, script, "--output", folder, *flags, cwd=folder, **options)


def value(output, label):
    return float(re.search(rf"{re.escape(label)}:? +(\S+?),?\s", output)[1])


def rows(output, pattern):
    lines = [line for line in output.splitlines() if re.match(pattern, line)]
    return [[float(x) for x in re.findall(r"-?\d+\.\d+(?:e[-+]\d+)?", line)] for line in lines]


def test_hodge_laplace(tmp_path):
    output = demo("hodge_laplace", tmp_path, "--levels", 3, ranks=2)
    assert rows(output, r" +8 ")[0][1::2] == pytest.approx([2] * 4, abs=0.05)
    assert (tmp_path / "hodge_laplace.pvd").is_file()


def test_hodge_laplace_on_a_file(tmp_path, data):
    output = demo("hodge_laplace", tmp_path, "--mesh", data / "meshes/step49_example_v41.msh")
    assert value(output, "harmonic forms") == 2
    assert value(output, "norm of p") > 0


@pytest.mark.slow
def test_hodge_laplace_on_exodus_and_med_files(tmp_path, gmsh):
    mesh_box(gmsh, 3)
    gmsh.write(str(tmp_path / "box.med"))
    gmsh.write(str(tmp_path / "box.msh"))
    box = meshio.read(tmp_path / "box.msh", "gmsh")
    save_exodus(
        tmp_path / "box.exo", box.points, [(1, "", "HEX8", 1 + box.cells_dict["hexahedron"])]
    )
    outputs = [
        demo("hodge_laplace", tmp_path, "--mesh", f"box.{suffix}", ranks=2)
        for suffix in ("med", "exo")
    ]
    assert all("8 cells" in output for output in outputs)
    assert value(outputs[0], "norm of u") == pytest.approx(value(outputs[1], "norm of u"), rel=1e-5)


def test_bad_input_ends_with_one_line(tmp_path):
    output = demo("hodge_laplace", tmp_path, "--mesh", "absent.msh", ranks=2, status=1)
    assert output.count("absent.msh") == 1 and "Traceback" not in output


def test_darcy_convergence(tmp_path):
    output = demo("darcy_convergence", tmp_path, "--degrees", 1)
    rates = np.array(rows(output, "box|smooth|rough"))[:, 1::2]
    np.testing.assert_allclose(rates[[0, 1, 3]], [[1, 1, 2]] * 3, atol=0.1)
    assert abs(rates[2, 0]) < 0.1  # the symmetric rule on the rough mesh


def test_five_spot(tmp_path):
    output = demo("five_spot", tmp_path)
    assert "synthetic" in output
    assert value(output, "injector's cells") == pytest.approx(1, abs=1e-8)
    assert value(output, "another cell") < 1e-8
    assert value(output, "iterations") <= 60


def test_hodge_decomposition(tmp_path):
    output = demo("hodge_decomposition", tmp_path)
    assert value(output, "harmonic forms") == 2
    assert value(output, "sum over the parts") == pytest.approx(value(output, "norm of f"))
    assert value(output, "norm of harmonic") > 1


def test_ring_resonator(tmp_path):
    """Against the roots of the ring's Bessel determinant."""
    found = np.array(rows(demo("ring_resonator", tmp_path, ranks=2), r" +\d "))
    known = np.array([[0.11819169, 0.14743103, 0.17577937], [77.26, 343.92, 1634.2]])
    np.testing.assert_allclose(found[:, 0], known[0], rtol=1e-4)
    np.testing.assert_allclose(found[:, 2], known[1], rtol=0.02)
    np.testing.assert_allclose(found[:, 1::2].T, known, rtol=1e-4)


def test_maxwell_cavity(tmp_path):
    found, known = np.array(rows(demo("maxwell_cavity", tmp_path), r" +\d "))[:, :2].T
    np.testing.assert_allclose(found, known, rtol=4e-4)
    assert len(found) == 5


def test_maxwell_pulse(tmp_path):
    output = demo("maxwell_pulse", tmp_path, "-r", 2)
    assert value(output, "the ordinary pulse") == pytest.approx(1, rel=0.04)
    assert value(output, "extraordinary pulse") == pytest.approx(1 / 1.5, rel=0.04)
    assert "12/12" in output
    assert (tmp_path / "maxwell_pulse.pvd").read_text().count("timestep") == 13


def test_method_figures(tmp_path):
    demo("method_figures", tmp_path)
    drawn = {path.name for path in tmp_path.glob("*.png")}
    assert drawn == set(re.findall(r"figures/(\w+\.png)", (ROOT / "docs/method.md").read_text()))


def test_magnetostatics(tmp_path):
    output = demo("magnetostatics", tmp_path, "--cells", 4, ranks=2)
    # Jackson, Classical Electrodynamics, section 5.12, for μ = 2000 and a / b = 0.8.
    assert value(output, "shielding factor") == pytest.approx(4.59407e-3, rel=2e-3)
    assert (tmp_path / "magnetostatics.png").is_file()


def test_magnetostatics_on_a_file(tmp_path):
    """Three slabs along the field. H is the same in all, so B goes with the permeability."""
    points = np.indices((4, 2, 2)).reshape(3, -1).T / 10
    cells = np.array([0, 4, 6, 2, 1, 5, 7, 3]) + 4 * np.arange(3)[:, None]
    meshio.write(
        tmp_path / "slabs.vtu",
        meshio.Mesh(points, [("hexahedron", cells)], cell_data={"material": [[1, 7, 3]]}),
    )
    output = demo("magnetostatics", tmp_path, "--mesh", "slabs.vtu", "--permeability", "7=500")
    assert [value(output, f"tag {tag}") for tag in (1, 3, 7)] == pytest.approx(
        [5e-5, 5e-5, 2.5e-2], rel=1e-4
    )


def test_forchheimer(tmp_path):
    """With no lens the flux is uniform, and (1 + β u) u = 1."""
    output = demo("forchheimer", tmp_path, "--lens", 1, "--beta", 20, ranks=2)
    assert value(output, "β = 0, flow rate") == pytest.approx(1, rel=1e-7)
    assert value(output, "β = 20, flow rate") == pytest.approx(0.2, rel=1e-7)


@pytest.mark.slow
def test_mandel(tmp_path):
    """Against its series. With incompressible constituents the overshoot fades as ν nears 1/2."""
    (_, peak, error), (_, flat, stiff_error) = rows(demo("mandel", tmp_path), "ν")
    assert peak > 1.08 and flat < 1.002 and max(error, stiff_error) < 0.01


@pytest.mark.slow
def test_subsidence(tmp_path):
    output = demo("subsidence", tmp_path, ranks=2)
    assert value(output, "subsidence") == pytest.approx(value(output, "Geertsma"), rel=0.03)


@pytest.mark.slow
def test_eddy_currents(tmp_path):
    assert value(demo("eddy_currents", tmp_path), "largest error") < 0.02


def test_advection_diffusion(tmp_path):
    assert value(demo("advection_diffusion", tmp_path), "relative error") < 0.01


@pytest.mark.slow
def test_inversion(tmp_path):
    output = demo("inversion", tmp_path, "--steps", 20, ranks=2)
    assert value(output, "at the start") < 0.01 and value(output, "error in log K") < 0.3
