"""What the solvers ask of the inverse of a lumped mass, whether or not it is stored."""

from abc import ABC, abstractmethod

import numpy as np
from dolfinx import fem

from basix_qtilde.domain.layout import Layout
from basix_qtilde.domain.mesh import Grid
from basix_qtilde.forms import line
from basix_qtilde.operators import roughness
from basix_qtilde.parallel.collective import anywhere, together
from basix_qtilde.spaces.nodal import NodalSpace


class Inverse(ABC):
    """M⁻¹ on the DOFs that no essential condition fixes. Every method is collective.

    Attributes:
        layout: The cells' DOFs in the vectors that it acts on.
        largest: The largest entry of its `diagonal`.
        is_diagonal: Whether M is.
    """

    space: NodalSpace
    layout: Layout
    largest: float
    is_diagonal: bool

    @property
    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """The diagonal, or its mean on each facet, as a local vector."""

    @property
    def magnitudes(self) -> np.ndarray:
        """Numbers in proportion to the diagonal's entries or their means, at the least cost."""
        return self.diagonal

    @abstractmethod
    def release(self) -> None:
        """Free what only a set-up needs."""

    @abstractmethod
    def solve(self, x: np.ndarray) -> np.ndarray:
        """M⁻¹ of a cell-assembled vector, or of each row of an array, in place."""

    @abstractmethod
    def _subtract_trace(self, load: np.ndarray, trace: np.ndarray) -> None:
        """Take M times a vector of fixed DOFs off a cell-assembled one."""

    def lift(self, load: np.ndarray, trace: np.ndarray) -> np.ndarray:
        """The σ with this essential trace and M σ = load on the other DOFs. Overwrites load."""
        comm = self.layout.halo.comm
        if anywhere(comm, trace):
            self._subtract_trace(load, trace)
            return np.add(self.solve(load), trace, out=load)
        return self.solve(load) if anywhere(comm, load) else load

    @abstractmethod
    def on_fixed(self, x: np.ndarray) -> np.ndarray:
        """The owned entries of Mᵀ x, which are right on the fixed DOFs."""

    @abstractmethod
    def function(self, x: np.ndarray, name: str) -> fem.Function:
        """A new Function from a local vector."""

    @abstractmethod
    def vector(self, values: np.ndarray) -> np.ndarray:
        """A local vector from a Function's values, whose ghosts are up to date."""

    def warn_if_rough(self, field: str, remedy: str = "") -> None:
        """Warn if a constant field would be far off."""
        roughness.warn_if_rough(self.space, self.layout, self.solve, field=field, remedy=remedy)

    def _name_a_node(self, x: np.ndarray, name: str) -> None:
        """Raise an error about a node at which this local vector is not finite, if there is one."""
        space = self.space
        with together(space.domain.comm):
            for cell, dof in np.argwhere(~np.isfinite(x)[self.layout.dofs.indices])[:1]:
                at = Grid.tensor(space.domain, line.lobatto(space.r)[0]).positions(np.array([cell]))
                position = at[: space.domain.n, 0, dof % space.points]
                raise singular_node(name, position, space.domain.describe(cell))


def singular_node(name: str, position: np.ndarray, cell: str = "") -> ValueError:
    """The error for a node whose block has no inverse."""
    rounding = 1e-12 * np.abs(position).max()
    node = ", ".join(f"{each if abs(each) > rounding else 0:.6g}" for each in position)
    return ValueError(
        f"{name} is singular at the node ({node}){cell and f', of {cell}'}. Its coefficient must "
        "be regular there: look for a zero, or for cells that no term covers. If conditions fix "
        "all that a multiplier constrains there, as two tractions do for a rotation, fix it too."
    )
