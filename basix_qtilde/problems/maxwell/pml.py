"""The user's choice of a perfectly matched layer, checked against the mesh and the medium."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real

from mpi4py import MPI

import numpy as np

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.values import widen
from basix_qtilde.domain.boundary import each_side, facet_grid
from basix_qtilde.domain.lining import ROUNDING, Lining, glued_sides, positions
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.forms import line
from basix_qtilde.operators.layer import FEWEST_NODES, Layer, Materials, Sides
from basix_qtilde.operators.wave import magnetic_rule
from basix_qtilde.parallel.collective import anywhere, largest, together, total, warn
from basix_qtilde.problems.maxwell.medium import Medium

# One thickness for all sides, or one for each of "x-", "x+", "y-" and so on, or "x" for both.
Thickness = float | Mapping[str, float]
# All of the layer's sides or none, some by those names, or None for those that need it.
Adiabatic = bool | str | Sequence[str] | None

_ENDS = {"": [0, 1], "-": [0], "+": [1]}
_AMPLE_NODES, _SPEED_RATIO = 15, 4.0  # across a side, and the spread of speeds that they bear
_CORE_CONTRAST = 5.0  # of ε μ, above which a closed guide's waves soon grow in a matched layer


def lining_of(domain: Domain, pml: Thickness) -> Lining:
    """Check the argument ``pml``, and find where the layer lies. Collective."""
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
            thickness[_ENDS[name[1:]], axes.index(name[0])] = value
    if anywhere(domain.comm, thickness != domain.comm.bcast(thickness)):
        raise ValueError("pml must be the same on every rank.")
    is_glued = glued_sides(domain) & (thickness > 0)
    if is_glued.any() and (isinstance(pml, Mapping) or is_glued.all()):
        end, number = np.argwhere(is_glued)[0]
        raise ValueError(
            f"The mesh is periodic, and its side {axes[number]}{'-+'[end]} is glued to another, so "
            "it cannot have a pml. That can line only sides that are walls."
        )
    thickness[is_glued] = 0
    for axis, needed, width in zip(axes, thickness.sum(axis=0), box[1] - box[0], strict=True):
        if needed >= width * (1 - 1e-9):
            raise ValueError(
                f"The pml is thicker than the box allows: it takes {needed:.6g} along {axis}, where"
                f" the mesh is {width:.6g} wide. It lies inside the mesh, so make that larger."
            )
    return Lining(box, thickness).on_the_grid(domain)


def layer_of(
    medium: Medium, r: int, lining: Lining, conductivity: Field | None, adiabatic: Adiabatic
) -> Layer:
    """Build the layer's coefficients for a medium. Collective."""
    domain, rule = medium.domain, magnetic_rule(medium.magnetic, r)
    cells, n = lining.cells(domain), domain.n
    _check_walls(medium, lining)
    nodes = Grid.tensor(domain, line.lobatto(r)[0])
    depths = lining.depths(np.moveaxis(domain.coordinates(cells), 0, -1))
    on_side = depths.max(axis=1) > ROUNDING  # (cells, 2, n)
    absorbers = _named_sides(domain, lining, adiabatic)
    stretched = on_side.any(axis=1)

    def sampled(field: Field, grid: Grid, m: int) -> np.ndarray:
        sample = field.sampler([grid], one_sided=grid is nodes)
        with together(domain.comm):
            values = widen(sample(cells, 0), (m, m)) if len(cells) else np.empty((0, 1, m, m))
            _require_aligned(field, cells, values, stretched)
        return values

    epsilon = sampled(medium.epsilon, nodes, n)
    mu = sampled(medium.mu, Grid.tensor(domain, rule[0]), math.comb(n, 2))
    losses = sampled(conductivity, nodes, n) if conductivity else None
    with together(domain.comm):
        least = []
        for field, values in (medium.epsilon, epsilon), (medium.mu, mu):
            least.append(np.linalg.eigvalsh(values)[..., 0].min(axis=1))
            for row in np.flatnonzero(least[-1] <= 0)[:1]:
                raise field.reject(cells[row], values[row, 0], "not positive definite")
        if n == 3:
            matched = (on_side & ~absorbers).any(axis=1)
            _refuse_conical_refraction(
                medium, cells, epsilon.mean(axis=1), mu.mean(axis=1), matched
            )
    speeds = (least[0] * least[1]) ** -0.5
    fastest, slowness, widest = by_side = np.array(
        [
            (on_side * values).max(axis=0, initial=0)
            for values in (speeds[:, None, None], 1 / speeds[:, None, None], np.ptp(depths, axis=1))
        ]
    )
    domain.comm.Allreduce(MPI.IN_PLACE, by_side, MPI.MAX)
    if adiabatic is None:
        is_lossy = np.zeros(len(cells), bool) if losses is None else losses.any(axis=(1, 2, 3))
        absorbers = _ends_of_loaded_guides(
            domain, lining, cells, speeds=speeds, on_side=on_side, is_lossy=is_lossy
        )

    materials = Materials(epsilon, losses if losses is not None and losses.any() else None, mu)
    sides = Sides(fastest, absorbers, fastest * slowness)
    layer = Layer(domain, r, rule, lining=lining, cells=cells, materials=materials, sides=sides)
    if layer.nodes_across < FEWEST_NODES:
        warn(
            f"The pml is only {layer.nodes_across / r:.2g} cells thick, or less, so it will"
            f" reflect. At r = {r} give it {math.ceil(FEWEST_NODES / r)} cells or more."
        )
    else:
        _warn_of_mixed_sides(r, sides.spreads * ~absorbers, widest)
    return layer


def _warn_of_mixed_sides(r: int, ratios: np.ndarray, widest: np.ndarray) -> None:
    """σ cannot vary along a side, so it suits the fastest medium there and is steep for the rest.

    Args:
        ratios, widest: By side, the spread of the speeds, and a cell's share of the thickness.
    """
    needed = np.ceil(_AMPLE_NODES * np.cbrt(ratios / 2) / r)
    for end, axis in np.argwhere((ratios > _SPEED_RATIO) & (needed * widest > 1 + ROUNDING))[:1]:
        warn(
            f"The wave speeds in the pml at {'xyz'[axis]}{'-+'[end]} differ by a factor of"
            f" {ratios[end, axis]:.2g}, so it will reflect over 1e-4 of the slow waves. At r = {r}"
            f" give it {needed[end, axis]:.0f} cells or more."
        )


def _named_sides(domain: Domain, lining: Lining, adiabatic: Adiabatic) -> np.ndarray:
    lined = lining.thickness > 0
    chosen = np.zeros_like(lined)
    with together(domain.comm):
        if isinstance(adiabatic, bool | np.bool_ | None):
            chosen = lined & bool(adiabatic)
        else:
            places = {
                axis + end: (ends, number)
                for number, axis in enumerate("xyz"[: domain.n])
                for end, ends in _ENDS.items()
                if lined[ends, number].any()
            }
            for name in adiabatic if isinstance(adiabatic, list | tuple | set) else [adiabatic]:
                if not isinstance(name, str) or name not in places:
                    raise ValueError(
                        f"adiabatic must be True, False or some of the pml's sides {list(places)},"
                        f" not {adiabatic!r}."
                    )
                chosen[places[name]] = True
    if anywhere(domain.comm, chosen != domain.comm.bcast(chosen)):
        raise ValueError("adiabatic must be the same on every rank.")
    return chosen & lined


def _ends_of_loaded_guides(
    domain: Domain,
    lining: Lining,
    cells: np.ndarray,
    *,
    speeds: np.ndarray,
    on_side: np.ndarray,
    is_lossy: np.ndarray,
) -> np.ndarray:
    """The sides where a core of another index runs into the layer, with walls all round it.

    Such a guide has waves whose energy runs against their phase, and any matched layer feeds them.
    """
    comm, found = domain.comm, np.zeros((2, domain.n), bool)
    lined = np.argwhere(lining.thickness > 0)
    if domain.n == 2 or np.ptp(lined[:, 1]):
        return found
    axis, slack = lined[0, 1], ROUNDING * (lining.box[1] - lining.box[0])
    x = np.moveaxis(domain.coordinates(cells), 0, -1)
    for end in lined[:, 0]:
        here = on_side[:, end, axis]
        fastest, slowest = largest(comm, speeds[here]), 1 / largest(comm, 1 / speeds[here])
        if (fastest / slowest) ** 2 <= _CORE_CONTRAST or anywhere(comm, is_lossy[here]):
            continue
        is_dense = speeds**2 < fastest * slowest
        for part in is_dense, ~is_dense:
            reached = (np.abs(x[here & part][:, :, None] - lining.box) <= slack).any(axis=(0, 1))
            spans = (total(comm, reached) > 0).all(axis=0)
            found[end, axis] |= not np.delete(spans, axis).any()
    if names := ["xyz"[axis] + "-+"[end] for end in np.flatnonzero(found[:, axis])]:
        warn(
            "A closed guide with a dielectric core runs into the pml, where a matched layer is"
            f" unstable. So {' and '.join(names)} will absorb adiabatically, which echoes far more:"
            f" make the pml several wavelengths thick. Give adiabatic={names} to accept that, or"
            " adiabatic=False to match it for a short run."
        )
    return found


def _check_walls(medium: Medium, lining: Lining) -> None:
    """Refuse a mesh whose boundary in the layer is not that of the box."""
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
