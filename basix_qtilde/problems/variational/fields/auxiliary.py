"""A field in H(curl) or H(div) whose own block is a stiffness plus a mass, as for eddy currents."""

import numpy as np
from petsc4py import PETSc

from basix_qtilde.coefficients.products import by_cell
from basix_qtilde.domain.maps import proxy_of
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.metric import Metric
from basix_qtilde.kernels.pivoting import inverses_of
from basix_qtilde.parallel.collective import anywhere, together, total
from basix_qtilde.problems.variational.bases import NodeBasis, SubGridBasis
from basix_qtilde.problems.variational.couplings import KernelCoupling
from basix_qtilde.problems.variational.fields.block import FieldBlock, cell_weights
from basix_qtilde.problems.variational.schur_complement import SchurComplement
from basix_qtilde.problems.variational.tables import TableCoupling
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners.auxiliary_spaces import AuxiliarySpaces
from basix_qtilde.solvers.preconditioners.subgrid import SubGrid, Weights
from basix_qtilde.solvers.shell import Shell
from basix_qtilde.spaces.trimmed import TrimmedSpace

_LEAST_MASS = 1e-8  # of the stiffness of the longest wave, so that rounding does not rival it


def _through(schur: SchurComplement, number: int, lumped: int) -> np.ndarray | None:
    """Each cell's mean metric of du, which eliminating a field that pairs with du leaves.

    It is zero in a cell whose own mass is singular.
    """
    system = schur.system
    mass, means = system.lumped[lumped], []
    if not (isinstance(mass, NodeBasis) and mass.form.is_one_form):
        return None
    for side, block in enumerate([(number, lumped), (lumped, number)]):
        found = [
            each.metric.mean(axis=3)
            for each in system.couplings(*block)
            if isinstance(each, TableCoupling)
            and (each.test.is_derivative, each.trial.is_derivative) == (side == 0, side == 1)
        ]
        if not found:
            return None
        means.append(np.sum(found, axis=0)[np.argsort(mass.form.space.domain.batches.order)])
    nodal = mass.form.spaces[0]
    pullback = mass.form.product(1.0, False).on(line.lobatto(nodal.r)[0])
    own = np.empty((nodal.domain.count, nodal.m, nodal.m))
    with together(system.comm):
        for cells in nodal.domain.chunks(nodal.points):
            own[cells] = pullback(cells).mean(axis=1)
    inverses, singular = inverses_of(own)
    return -means[0] @ inverses @ means[1] * ~singular[:, None, None]


def _mean(terms: list[KernelCoupling], count: int, m: int) -> np.ndarray:
    cells = np.arange(count)
    return sum((x.metric[cells].mean(axis=1) for x in terms if x.metric), np.zeros((count, m, m)))


class AuxiliaryBlock(FieldBlock):
    """Preconditioned in the auxiliary spaces of Hiptmair and Xu, with each cell's mean weights."""

    name = "auxiliary spaces"

    @classmethod
    def of(cls, schur: SchurComplement, field: int) -> "AuxiliaryBlock | None":
        """The block of a field in H(curl) or H(div) with a stiffness of one sign, or None."""
        system = schur.system
        basis = system.bases[number := system.homes[field][0]]
        if not isinstance(basis, SubGridBasis) or basis.space.m == 1:
            return None
        space, domain = basis.space, basis.space.domain
        du = TrimmedSpace(domain, space.k + 1, space.r, proxy_of(domain.n, space.k + 1))
        own = [x for x in system.couplings(number, number) if isinstance(x, KernelCoupling)]
        stiffness = _mean([x for x in own if x.kind == "stiffness"], domain.count, du.m)
        for lumped in schur.paths(number, number):
            if (through := _through(schur, number, lumped)) is not None:
                stiffness += (through + through.swapaxes(1, 2)) / 2
        diagonals = np.einsum("cii->ci", stiffness)
        sign = float(np.sign(total(system.comm, np.sign(diagonals).sum())))
        if anywhere(system.comm, ~(sign * diagonals > 0)):
            return None
        mass = _mean([x for x in own if x.kind == "mass"], domain.count, space.m)
        # A mass of the other sign, as a frequency gives, is best met by one of this sign.
        mass *= np.sign(np.einsum("cii->c", mass))[:, None, None]
        return cls(schur, field, sign, _weights(du, sign * stiffness), _weights(space, mass))

    def __init__(
        self, schur: SchurComplement, field: int, sign: float, stiffness: Weights, mass: Weights
    ) -> None:
        super().__init__(schur, field)
        assert isinstance(self._basis, SubGridBasis)
        self._space = space = self._basis.space
        self.sign, self._stiffness, self._mass, domain = sign, stiffness, mass, space.domain
        self._grid = SubGrid(domain, space.k, space.r, self._basis.essential)
        plain = _plain_weights(space)
        self._add(plain.times(_LEAST_MASS * stiffness.sizes * (np.pi / domain.diameter) ** 2))

    def _add(self, more: Weights) -> None:
        space, self._mass = self._space, Weights(*map(np.add, self._mass, more))
        incidence = abs(reference.incidence(space.domain.n, space.k, space.r)).toarray()
        self.mass = self._summed(self._mass.diagonals)
        self.diagonal = self.mass + self._summed(self._stiffness.diagonals @ incidence)

    def _summed(self, by_cell: np.ndarray) -> np.ndarray:
        layout, x = self._space.layout, self._space.layout.zeros()
        layout.add_unsigned(x, slice(None), by_cell)
        return layout.halo.reverse(x)[: layout.halo.owned] * ~self.fixed

    def add_mass(self, diagonal: np.ndarray) -> None:
        layout, plain = self._space.layout, _plain_weights(self._space)
        self._added = self._added + self.sign * diagonal
        self._add(plain.times(cell_weights(layout, diagonal, self._summed(plain.diagonals))))

    def configure(
        self, pc: PETSc.PC, operator: PETSc.Mat, factor: float, options: Options, prefix: str
    ) -> None:
        grid, mass = self._grid, self._mass
        lower = grid.like(grid.j - 1, grid.r)
        exact = AuxiliarySpaces(
            lower, stiffness=mass, mass=None, exact=None, options=options, prefix=f"{prefix}exact_"
        )
        spaces = AuxiliarySpaces(
            grid,
            stiffness=self._stiffness,
            mass=mass,
            exact=exact,
            options=options,
            prefix=f"{prefix}sheets_",
        )
        fixed, size = self.fixed, abs(factor)
        Shell(
            lambda load: np.where(fixed, load, spaces(load) / size),
            "Auxiliary spaces on the sub-grid, each under algebraic multigrid",
        ).precondition(pc)


def _weights(space: TrimmedSpace, means: np.ndarray) -> Weights:
    metric = Metric(space.domain.batches, 1, space.m)
    metric[np.arange(space.domain.count)] = means[:, None]
    return Weights.of(space, metric, line.gauss(space.r + 1))


def _plain_weights(space: TrimmedSpace) -> Weights:
    rule = line.gauss(space.r + 1)
    unit = by_cell(space.domain, space.proxy, np.ones(space.domain.count))
    return Weights.of(space, unit.metric(rule[0], space.m), rule)
