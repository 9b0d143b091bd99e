"""The mixed system with a reaction that varies, so that nothing splits."""

import numpy as np

from basix_qtilde.domain.mesh import Domain
from basix_qtilde.kernels import reference
from basix_qtilde.operators.mixed import MixedSystem
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners import algebraic
from basix_qtilde.solvers.preconditioners.algebraic import Cycle
from basix_qtilde.solvers.preconditioners.auxiliary_spaces import AuxiliarySpaces
from basix_qtilde.solvers.preconditioners.subgrid import SubGrid, cell_scales, vertex_laplacian
from basix_qtilde.solvers.progress import Progress
from basix_qtilde.solvers.saddle.riesz_maps import (
    InnerSolver,
    LaplacianWeights,
    SigmaPreconditioner,
    exact_forms,
)
from basix_qtilde.solvers.system import softest_wave


def _felt(
    domain: Domain, stiffness: np.ndarray, reaction: np.ndarray, options: Options
) -> np.ndarray:
    """The reaction that each cell feels. A strong one holds the field down in the cells nearby too.

    If -div stiffness grad v + reaction v = 1, then 1 / v and stiffness |grad v / 2v|² bound that
    operator from below, the second as in Hardy's inequality. Both vary slowly from cell to cell.
    """
    vertices = SubGrid(domain, 0, 1, np.zeros_like(domain.exterior))
    (slopes, volumes), layout = cell_scales(domain), vertices.layout
    load, corners = layout.zeros(), 2**domain.n
    layout.add(load, slice(None), np.repeat(volumes[:, None] / corners, corners, axis=1))
    cycle = Cycle(
        vertex_laplacian(vertices, stiffness, reaction), options, "reaction_", algebraic.AUXILIARY
    )
    v = layout.gather(
        layout.halo.extend(np.abs(cycle(layout.halo.reverse(load)[: layout.halo.owned])))
    )
    steps = (
        (v @ reference.incidence(domain.n, 0, 1).T)
        .reshape(len(v), domain.n, corners // 2)
        .mean(axis=2)
    )
    mean = v.mean(axis=1)
    return reaction + 1 / mean + stiffness * (slopes * steps**2).sum(axis=1) / (2 * mean) ** 2


class Minres:
    """Has the `correct` of a `HodgeSplitting`.

    With t for the reaction that a cell feels, and no less than the lowest eigenvalue, the blocks of
    the preconditioner approximate the inverses of M + Dᵀ W_(b/t) D and dᵀ W_c d + W_(b t).
    """

    description = "MINRES on σ and u, with auxiliary spaces on the sub-grid for each"

    def __init__(
        self, system: MixedSystem, weights: LaplacianWeights, options: Options, progress: Progress
    ) -> None:
        operator, (a, b, c, reaction), count = system.operator, weights, system.halo.owned
        domain, softer = operator.domain, np.minimum(b.sizes / a.sizes, c.sizes / b.sizes)
        t = _felt(domain, softer, reaction + softest_wave(domain, softer, np.ones(1)), options)
        for_sigma = SigmaPreconditioner(system, b.times(1 / t), a, 1.0, options)
        exact = exact_forms(operator, b.times(t), options)
        for_u = AuxiliarySpaces(
            SubGrid.of(operator),
            stiffness=c,
            mass=b.times(t),
            exact=exact,
            options=options,
            prefix="u_",
        )

        def multiply(x: np.ndarray) -> np.ndarray:
            sigma, u = x[:count], x[count:]
            return np.concatenate(
                [system.adjoint(u) - system.mass(sigma), system.balance(sigma, u)]
            )

        def precondition(x: np.ndarray) -> np.ndarray:
            return np.concatenate([for_sigma(x[:count]), for_u(x[count:])])

        self._count, size = count, count + operator.halo.owned
        self._solver = InnerSolver(
            "minres",
            "σ and u",
            matrix=multiply,
            preconditioner=precondition,
            size=size,
            progress=progress,
            comm=operator.comm,
        )

    def correct(
        self, first: np.ndarray, second: np.ndarray, rtol: float, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        x = self._solver.solve(np.concatenate([-first, second]), rtol, most)[0]
        return x[: self._count], x[self._count :]
