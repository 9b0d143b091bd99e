"""Any change to a valid file gives a mesh, or a ValueError that names the file."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mesh_files import CUBE, RECTANGLES, read, save_exodus, saved, volume

CASES = Path(__file__).with_name("cases")
WORDS = [
    b"",
    b"0",
    b"-1",
    b"1e999",
    b"nan",
    b"9" * 30,
    b"2000000000",
    b",",
    b"\n",
    b"*",
    b"$",
    b"\0",
]
XDMF = """<Xdmf><Domain><Grid><Topology Type="Mixed"><DataItem Dimensions="9">5 0 1 2 3 2 2 0 1
</DataItem></Topology><Geometry Type="XY"><DataItem Dimensions="4 2">0 0 1 0 1 1 0 1</DataItem>
</Geometry><Attribute Center="Cell" Name="tags"><DataItem>3 4</DataItem></Attribute></Grid>
</Domain></Xdmf>"""
EDITS = st.lists(
    st.tuples(
        st.integers(0, 1000), st.integers(0, 12), st.sampled_from(WORDS) | st.binary(max_size=2)
    ),
    min_size=1,
    max_size=3,
)


def valid_file(folder, name):
    brick = meshio.Mesh(np.array(CUBE, float), {"hexahedron": [range(8)]})
    if name in ("gmsh.msh", "gmsh22.msh"):
        brick.write(folder / name, name.removesuffix(".msh"), binary=True)
        return (folder / name).read_bytes()
    if name == "brick.exo":
        blocks = [(1, "rock", "HEX8", [range(1, 9)])]
        sets = [(1, "top", [1], [6])], [(2, "", [1, 2, 3, 4])]
        return save_exodus(folder / name, CUBE, blocks, *sets).read_bytes()
    texts = {**RECTANGLES, "square.xdmf": XDMF}
    return texts[name].encode() if name in texts else (CASES / name).read_bytes()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name",
    [
        *("plate.msh", "large_label.msh", "gmsh.msh", "gmsh22.msh", "plate.inp", "ucd.inp"),
        *("same_set_name.inp", "free_surface.inp", "square.xdmf", "brick.exo", "raw_appended.vtu"),
    ],
)
def test_a_mutation_reads_or_names_the_file(tmp_path, without_vtk, name):
    original = valid_file(tmp_path, name)
    assert volume(read(saved(tmp_path, name, original))) > 0

    @settings(max_examples=100, derandomize=True, database=None, deadline=None)
    @given(EDITS)
    def check(edits):
        content = original
        for place, length, word in edits:
            start = place * len(content) // 1000
            content = content[:start] + word + content[start + length :]
        try:
            mesh = read(saved(tmp_path, name, content)).mesh
        except ValueError as error:
            assert str(error).startswith(f"Cannot read {tmp_path / name}: ")
        else:
            assert np.isfinite(mesh.geometry.x).all() and len(mesh.geometry.dofmaps[0]) > 0

    check()
