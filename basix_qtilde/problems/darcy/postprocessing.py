"""Better fields from a Darcy solution, computed cell by cell."""

from typing import NamedTuple

import basix.ufl
import numpy as np
from dolfinx import fem

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.products import InnerProduct
from basix_qtilde.domain import flat
from basix_qtilde.domain.maps import reference_frame
from basix_qtilde.domain.mesh import Grid
from basix_qtilde.elements import element
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel.collective import together
from basix_qtilde.spaces.nodal import NodalSpace, lagrange_order
from basix_qtilde.spaces.trimmed import transformed


class Solution(NamedTuple):
    """The local vectors of one solve, and gravity as it then was."""

    flux: np.ndarray
    pressure: np.ndarray
    gravity: Field | None


def postprocess_pressure(
    operator: Condensed,
    permeability: Field,
    solution: Solution,
) -> fem.Function:
    """The pressure in Q_r with p's cell means, whose gradient best fits Darcy's law.

    The fit is made on the reference cell, so one matrix serves all cells.
    """
    domain, n, r = operator.domain, operator.domain.n, operator.r
    (sigma, p, gravity), (nodes, weights) = solution, line.lobatto(r)
    slope, volume = line.lagrange(nodes, nodes, 1), reference.kron([weights] * n)
    gradient = np.vstack(
        [reference.kron([slope if a == b else np.eye(r + 1) for b in range(n)]) for a in range(n)]
    )
    weighted = gradient.T * np.tile(volume, n)
    fit = np.linalg.solve(weighted @ gradient + np.outer(volume, volume), weighted)  # of mean zero
    grid = Grid.tensor(domain, nodes)
    means = p.reshape(-1, r**n) @ (volume @ operator.space.tabulate(grid.points)[0])
    resistance = InnerProduct("hdiv", permeability, inverted=True).on(nodes)
    force = gravity and gravity.sampler([grid], one_sided=True)
    space = NodalSpace(
        domain, fem.functionspace(domain.mesh, element(domain.mesh.basix_cell(), n, r))
    )
    result, frame = fem.Function(space.V, name="pressure"), reference_frame(n, "hdiv")
    with together(domain.comm):
        for cells in domain.chunks(len(volume)):
            flux = operator.inverse.layout.gather(sigma, cells).reshape(len(cells), n, -1)
            drag = (resistance(cells) @ flux.swapaxes(1, 2)[..., None])[..., 0] @ frame.T
            target = -drag * domain.orientation[cells, None, None]
            if force:
                jacobians = np.moveaxis(grid.jacobians(cells), (0, 1), (2, 3))
                target += (force(cells, 0)[:, :, None] @ jacobians)[:, :, 0]
            values = target.swapaxes(1, 2).reshape(len(cells), -1) @ fit.T + means[cells, None]
            space.layout.put(result.x.array, cells, values)
    result.x.scatter_forward()
    return result


def postprocess_flux(operator: Condensed, sigma: np.ndarray) -> fem.Function:
    """The discontinuous vector field in Q_r that has the flux's values at the nodes.

    Unlike the Piola-mapped space, that one holds the constants on every cell.
    """
    domain, n, r = operator.domain, operator.domain.n, operator.r
    scalar = element(domain.mesh.basix_cell(), n, r)
    width = flat.ufl_dimension(domain.mesh)
    V = fem.functionspace(domain.mesh, basix.ufl.blocked_element(scalar, (width,)))
    grid, result = Grid.tensor(domain, line.lobatto(r)[0]), fem.Function(V, name="flux")
    values, order = result.x.array.reshape(-1, width), lagrange_order(scalar.basix_element)
    for cells in domain.chunks(len(grid.points)):
        form = operator.inverse.layout.gather(sigma, cells).reshape(len(cells), n, -1)
        values[V.dofmap.list[cells][:, order], :n] = transformed(
            grid.at(cells).frames("hdiv"), form.swapaxes(1, 2)
        )
    result.x.scatter_forward()
    return result
