"""Draw the pictures of docs/method.md: the nodal DOFs, and the blocks of the lumped mass matrix.

Run it in serial. It needs Matplotlib.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.sparse.csgraph import connected_components

from basix_qtilde.elements import element, lumped_dx

COLOURS = {"edge": "#0072b2", "face": "#d55e00", "interior": "#555555"}
OBLIQUE = np.array([[1, 0], [0.42, 0.3], [0, 1]])  # from the cube to the page


def draw_dofs(axes, cell, k, r, proxy, title):
    """One arrow for each DOF, coloured by the entity that it belongs to."""
    e = element(cell, k, r, proxy=proxy)
    n, points = e.reference_value_size, e.basix_element.points
    page = OBLIQUE if n == 3 else np.eye(2)
    for edge in e.reference_topology[1]:
        axes.plot(*(e.reference_geometry[edge] @ page).T, color="0.8", zorder=0)

    functionals = e.basix_element.interpolation_matrix.reshape(e.dim, n, -1)
    for dimension, entity_dofs in enumerate(e.entity_dofs):
        colour = COLOURS["interior" if dimension == n else "edge" if dimension == 1 else "face"]
        for dof in np.concatenate(entity_dofs).astype(int):
            (axis,), (point,) = functionals[dof].nonzero()
            start = points[point] @ page
            step = 0.16 * page[axis] / np.linalg.norm(page[axis]) ** 0.5
            axes.arrow(*start, *step, color=colour, width=0.006, head_width=0.035, linewidth=0)
            axes.plot(*start, "k.", markersize=5)
    axes.set_title(f"{title}\n{e.dim} DOFs")
    axes.set_aspect("equal")
    axes.set_axis_off()


def dof_figure():
    figure = Figure(figsize=(11, 3.9), layout="constrained")
    panels = figure.subplots(1, 4)
    draw_dofs(panels[0], "quadrilateral", 1, 2, "hcurl", "2D, k = 1, r = 2, H(curl)")
    draw_dofs(panels[1], "quadrilateral", 1, 2, "hdiv", "2D, k = 1, r = 2, H(div)")
    draw_dofs(panels[2], "hexahedron", 1, 1, "hcurl", "3D, k = 1, r = 1, H(curl)")
    draw_dofs(panels[3], "hexahedron", 2, 1, "hdiv", "3D, k = 2, r = 1, H(div)")
    keys = [Line2D([], [], color=colour, label=f"{name} DOF") for name, colour in COLOURS.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    return figure


def mass_patterns():
    """Where the exact and the lumped mass matrices are not zero, with DOFs sorted by node."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2, dolfinx.mesh.CellType.quadrilateral)
    V = dolfinx.fem.functionspace(mesh, element("quadrilateral", 1, 2, proxy="hdiv"))
    integrand = ufl.inner(
        ufl.as_matrix([[3, 1], [1, 2]]) * ufl.TrialFunction(V), ufl.TestFunction(V)
    )
    exact, lumped = (
        abs(dolfinx.fem.assemble_matrix(dolfinx.fem.form(integrand * dx)).to_dense()) > 1e-12
        for dx in (ufl.dx, lumped_dx(V))
    )
    count, blocks = connected_components(lumped)
    print(f"{len(blocks)} DOFs in {count} blocks, of at most {np.bincount(blocks).max()} DOFs")
    order = np.ix_(*[np.argsort(blocks, kind="stable")] * 2)
    return exact[order], lumped[order]


def mass_figure():
    titles = "Exact mass matrix", "Lumped mass matrix"
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    for axes, title, pattern in zip(figure.subplots(1, 2), titles, mass_patterns(), strict=True):
        axes.imshow(pattern, cmap="Blues", vmax=1.2)
        axes.set(title=f"{title}\n{pattern.sum()} non-zeros", xticks=[], yticks=[])
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the PNGs")
    output = parser.parse_args().output
    output.mkdir(parents=True, exist_ok=True)
    for name, figure in [("nodal_dofs.png", dof_figure()), ("mass_blocks.png", mass_figure())]:
        figure.savefig(output / name, dpi=110, bbox_inches="tight")
        print(f"Wrote {output / name}")


if __name__ == "__main__":
    main()
