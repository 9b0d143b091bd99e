"""The small files in cases/, each of which stands for a kind that is easily misread."""

import re
import sys
from pathlib import Path

import dolfinx
import numpy as np
import pytest

from mesh_files import MSH22, midpoints, read, saved, volumes
from processes import run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CASES = Path(__file__).with_name("cases")
TWO_CUBES = [
    *("lz4appended.vtu", "emptyfield_default.vtu", "normals_ascii.vtk", "stringcell_ascii.vtk"),
    "struct51.vtk",
]


def tags_along_x(data):
    tags = data.cell_tags
    x = dolfinx.mesh.compute_midpoints(data.mesh, tags.dim, tags.indices)[:, 0]
    return tags.values[np.argsort(x)].tolist()


@pytest.mark.parametrize("name", ["raw_appended.vtu", "raw_offsets.vtu"])
def test_raw_arrays_are_not_mixed_up(name, either_vtk_reader):
    data = read(CASES / name)
    assert np.abs(volumes(data.mesh)) == pytest.approx([1, 1])
    assert tags_along_x(data) == [7, 7]


@pytest.mark.parametrize("name", TWO_CUBES)
def test_files_that_vtk_wrote(name):
    data = read(CASES / name)
    assert np.abs(volumes(data.mesh)) == pytest.approx([1, 1])
    assert tags_along_x(data) == [1, 2]


def test_without_vtk_the_message_says_to_install_it(without_vtk):
    with pytest.raises(ValueError, match=r"lz4appended.*pip install vtk"):
        read(CASES / "lz4appended.vtu")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("reference_point.inp", [1, 1]),
        *((name, [1]) for name in ("blank_coordinate.inp", "mass.inp", "ucd.inp")),
        *((name, [1]) for name in ("reference.xdmf", "slab.xdmf")),
        *((name, [1]) for name in ("huge_generate.inp", "large_label.msh")),
    ],
)
def test_volumes(name, expected):
    assert np.abs(volumes(read(CASES / name).mesh)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("abbreviated_generate.inp", {"rock": (2, 5)}),
        ("continued_keyword.inp", {"rock": (2, 5)}),
        ("same_set_name.inp", {"Set-1": (3, 1), "P-1.Set-1": (3, 1)}),
        ("free_surface.inp", {"OUTER": (1, 6), "ROCK": (2, 2)}),
        ("huge_generate.inp", {"A": (2, 1)}),
    ],
)
def test_groups(name, sizes):
    data = read(CASES / name)
    found = data.physical_groups.items()
    assert {name: (group.dim, len(midpoints(data, name))) for name, group in found} == sizes


def test_unmerged_nodes():
    with pytest.warns(UserWarning, match=r"1 pair.*coincide.*merge_points=True"):
        read(CASES / "unmerged_nodes.vtk")
    for merge, points in (True, 6), (False, 8):
        assert len(read(CASES / "unmerged_nodes.vtk", merge_points=merge).mesh.geometry.x) == points


def test_memory_follows_the_mesh_and_not_labels_or_claims(tmp_path):
    """In a process that may not grow by more than 300 MB."""
    many = "2000000000"
    legacy, xml = ((CASES / name).read_text() for name in ("unmerged_nodes.vtk", "lz4appended.vtu"))
    msh, ucd = ((CASES / name).read_text() for name in ("large_label.msh", "ucd.inp"))
    image = "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS "
    binary = f'<DataItem Format="Binary" Dimensions="{many} 4">points.vtk</DataItem>'
    claims = {
        "points.vtk": legacy.replace("POINTS 8", f"POINTS {many}"),
        "cells.vtk": legacy.replace("CELLS 2 10", f"CELLS 2 {many}"),
        "field.vtk": legacy + f"CELL_DATA 2\nFIELD f 1\nrock 1 {many} int\n1 2\n",
        "image.vtk": image + "2000 2000 2000\nORIGIN 0 0 0\nSPACING 1 1 1\n",
        "image.vti": '<VTKFile type="ImageData"><ImageData WholeExtent="0 999 0 999 0 999"/>'
        "</VTKFile>",
        "points.vtu": xml.replace('NumberOfPoints="12"', f'NumberOfPoints="{many}"'),
        "nodes.msh": msh.replace("2 1 0 4", f"2 1 0 {many}"),
        "elements.msh": MSH22.replace("$Elements\n3", f"$Elements\n{many}"),
        "nodes.ucd": ucd.replace("4 1 0 0 0", f"{many} 1 0 0 0"),
        "cells.xdmf": f'<Xdmf><Domain><Grid><Topology Type="Quad">{binary}</Topology>'
        f"<Geometry>{binary}</Geometry></Grid></Domain></Xdmf>",
    }
    script = f"""
import resource, sys
from mpi4py import MPI
import basix_qtilde as qt
qt.read_mesh({str(CASES / "mass.inp")!r})
cap = int(open("/proc/self/statm").read().split()[5]) * resource.getpagesize() + 300 * 10**6
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
for path in sys.argv[1:]:
    try:
        print("cells:", qt.read_mesh(path).mesh.geometry.dofmaps[0].shape[0])
    except ValueError as error:
        print(error)
"""
    if sys.platform != "linux":
        pytest.skip("only Linux caps a process's memory")
    paths = [saved(tmp_path, name, text) for name, text in claims.items()]
    sparse = [CASES / "huge_generate.inp", CASES / "large_label.msh"]
    lines = run(sys.executable, "-c", script, *sparse, *paths, cwd=tmp_path).splitlines()
    assert lines[:2] == ["cells: 1"] * 2
    for path, line in zip(paths, lines[2:], strict=True):
        assert re.match(rf"Cannot read {path}: .*(announces|and the limit|VTK|crashed)", line)
