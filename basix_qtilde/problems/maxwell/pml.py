"""The user's choice of a perfectly matched layer, checked against the mesh and the medium."""

import math
from collections.abc import Mapping
from numbers import Real

import numpy as np

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.values import widen
from basix_qtilde.domain.boundary import each_side, facet_grid
from basix_qtilde.domain.lining import ROUNDING, Lining, positions
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.forms import line
from basix_qtilde.operators.layer import FEWEST_NODES, Layer, Materials
from basix_qtilde.operators.wave import magnetic_rule
from basix_qtilde.parallel.collective import anywhere, largest, together, warn
from basix_qtilde.problems.maxwell.medium import Medium

# One thickness for all sides, or one for each of "x-", "x+", "y-" and so on, or "x" for both.
Thickness = float | Mapping[str, float]


def lining_of(domain: Domain, pml: Thickness) -> Lining:
    """Collective."""
    axes, box = "xyz"[: domain.n], domain.box
    names = [axis + end for axis in axes for end in ("", "-", "+")]
    thickness = np.zeros((2, domain.n))
    with together(domain.comm):
        given = pml if isinstance(pml, Mapping) else dict.fromkeys(axes, pml)
        if not given or any(name not in names for name in given):
            raise ValueError(f"pml must name some of the sides {names}, not {list(given)}.")
        for name, value in sorted(given.items(), key=lambda item: len(item[0])):
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 < value < math.inf:
                raise ValueError(f"pml must be a positive thickness, not {value!r}.")
            thickness[{"": [0, 1], "-": [0], "+": [1]}[name[1:]], axes.index(name[0])] = value
    if anywhere(domain.comm, thickness != domain.comm.bcast(thickness)):
        raise ValueError("pml must be the same on every rank.")
    for axis, needed, width in zip(axes, thickness.sum(axis=0), box[1] - box[0], strict=True):
        if needed >= width * (1 - 1e-9):
            raise ValueError(
                f"The pml is thicker than the box allows: it takes {needed:.6g} along {axis}, where"
                f" the mesh is {width:.6g} wide. It lies inside the mesh, so make that larger."
            )
    return Lining(box, thickness).on_the_grid(domain)


def layer_of(medium: Medium, r: int, lining: Lining, conductivity: Field | None) -> Layer:
    """Collective."""
    domain, rule = medium.domain, magnetic_rule(medium.magnetic, r)
    cells, n = lining.cells(domain), domain.n
    _check_walls(medium, lining)
    nodes = Grid.tensor(domain, line.lobatto(r)[0])
    depths = lining.depths(np.moveaxis(domain.coordinates(cells), 0, -1))
    stretched = depths.max(axis=(1, 2)) > ROUNDING

    def sampled(field: Field, grid: Grid, m: int) -> np.ndarray:
        sample = field.sampler([grid], one_sided=grid is nodes)
        with together(domain.comm):
            values = widen(sample(cells, 0), (m, m)) if len(cells) else np.empty((0, 1, m, m))
            _require_aligned(field, cells, values, stretched)
        return values

    epsilon, mu = (
        sampled(medium.epsilon, nodes, n),
        sampled(medium.mu, Grid.tensor(domain, rule[0]), math.comb(n, 2)),
    )
    losses = sampled(conductivity, nodes, n) if conductivity else None
    with together(domain.comm):
        least = []
        for field, values in (medium.epsilon, epsilon), (medium.mu, mu):
            least.append(np.linalg.eigvalsh(values)[..., 0].min(axis=1))
            for row in np.flatnonzero(least[-1] <= 0)[:1]:
                raise field.reject(cells[row], values[row, 0], "not positive definite")
        if n == 3:
            _refuse_conical_refraction(
                medium, cells, epsilon.mean(axis=1), mu.mean(axis=1), stretched
            )
    speed = largest(domain.comm, (least[0] * least[1]) ** -0.5)

    materials = Materials(epsilon, losses if losses is not None and losses.any() else None, mu)
    layer = Layer(domain, r, rule, lining, cells, materials, speed)
    if layer.nodes_across < FEWEST_NODES:
        warn(
            f"The pml is only {layer.nodes_across / r:.2g} cells thick, or less, so it will"
            f" reflect. At r = {r} give it {math.ceil(FEWEST_NODES / r)} cells or more."
        )
    return layer


def _check_walls(medium: Medium, lining: Lining) -> None:
    """In the layer, the mesh's boundary must be that of the box."""
    domain, slack = medium.domain, ROUNDING * lining.thickness.max()
    points = [np.linspace(0, 1, domain.element.degree + 1)] * domain.n
    with together(domain.comm):
        for number, side, cells in each_side(domain, domain.exterior, domain.element.dim):
            x = positions(facet_grid(domain, side, points), cells)
            inside = lining.depths(x).max(axis=(1, 2, 3)) > ROUNDING
            on_box = (np.abs(x[:, :, None] - lining.box) <= slack).all(axis=1).any(axis=(1, 2))
            for cell in cells[inside & ~on_box][:1]:
                raise ValueError(
                    f"The mesh does not fill the pml: {domain.describe(cell)} has a wall inside"
                    " it. The layer lines the mesh's bounding box. Mesh all of that, or name only"
                    ' the sides that the mesh fills, as in pml={"x+": thickness}.'
                )
            for cell in cells[inside & medium.absorbing[cells, number]][:1]:
                raise ValueError(
                    f"An absorbing wall runs through the pml, at {domain.describe(cell)}. Give"
                    " that side a layer instead, or make it conducting or magnetic."
                )


def _require_aligned(
    field: Field, cells: np.ndarray, values: np.ndarray, stretched: np.ndarray
) -> None:
    """Otherwise some waves carry energy out of the layer while their phase runs into it."""
    if values.shape[2] > 1:
        sizes = np.abs(values).max(axis=(2, 3), keepdims=True)
        coupled = np.abs(values * (1 - np.eye(values.shape[2]))) > 1e-9 * sizes
        for row, point in np.argwhere((coupled.any(axis=3) & stretched[:, None]).any(axis=2))[:1]:
            fault = "a tensor with no axis normal to the pml, which would be unstable,"
            raise field.reject(cells[row], values[row, point], fault)


def _refuse_conical_refraction(
    medium: Medium, cells: np.ndarray, epsilon: np.ndarray, mu: np.ndarray, stretched: np.ndarray
) -> None:
    """A biaxial medium has such waves along the axis of its middle index."""
    ratios = np.linalg.solve(mu, epsilon)
    values, along = np.linalg.eigvals(ratios).real, np.einsum("cii->ci", ratios)
    low, high = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
    between = (along > low * (1 + 1e-6)) & (along < high * (1 - 1e-6))
    for row in np.flatnonzero((between & stretched).any(axis=1))[:1]:
        fault = "biaxial with its middle axis normal to the pml, which would be unstable,"
        raise medium.epsilon.reject(cells[row], epsilon[row], fault)
