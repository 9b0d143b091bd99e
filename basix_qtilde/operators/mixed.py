"""The blocks of the mixed system, for 0 < k < n, before σ is eliminated."""

import numpy as np

from basix_qtilde.kernels.metric import Metric
from basix_qtilde.operators.condensed import Condensed


class MixedSystem:
    """M σ = Dᵀ W_b u and W_b D σ + (dᵀ W_c d + W_reaction) u = load, on owned entries.

    The entries of fixed DOFs, and of the padding among those of σ, are zero throughout.
    """

    def __init__(self, operator: Condensed) -> None:
        self.operator, inverse, layout = operator, operator.stored, operator.space.layout
        self.halo = inverse.layout.halo
        self.free = inverse.diagonal[: self.halo.owned] > 0
        self._mass, self._shares = inverse.mass(), 1 / layout.cell_counts()

    def mass(self, sigma: np.ndarray) -> np.ndarray:
        """M σ."""
        product = sigma.copy()
        self.operator.stored.blocks.pattern.multiply(self._mass, product)
        return product

    def _adjoint(self, metric: Metric | None, local: np.ndarray) -> np.ndarray:
        result = np.zeros(self.halo.size)
        self.operator.kernels.adjoint(metric, local, result)
        return self.halo.reverse(result)[: self.halo.owned] * self.free

    def adjoint(self, u: np.ndarray) -> np.ndarray:
        """Dᵀ W_b u."""
        return self._adjoint(self.operator.b, self.operator.halo.extend(u))

    def transposed_derivative(self, load: np.ndarray) -> np.ndarray:
        """Dᵀ load. The cells around a DOF each take their share of it."""
        return self._adjoint(None, self.operator.halo.extend(load) * self._shares)

    def derivative(self, sigma: np.ndarray) -> np.ndarray:
        """D σ."""
        return self.operator.derivative(self.halo.extend(sigma))[: self.operator.halo.owned]

    def stiffness(self, sigma: np.ndarray) -> np.ndarray:
        """Dᵀ W_b D σ."""
        local = self.operator.space.layout.zeros()
        self.operator.kernels.derivative(self.halo.extend(sigma), local)
        return self._adjoint(self.operator.b, local)

    def balance(
        self, sigma: np.ndarray | None, u: np.ndarray | None, reaction: Metric | None = None
    ) -> np.ndarray:
        """The left side of the second equation, by default with its own reaction."""
        operator = self.operator
        local_sigma = None if sigma is None else self.halo.extend(sigma)
        return operator.balance(
            local_sigma, None if u is None else operator.halo.extend(u), reaction=reaction
        )
