"""Weighted inner products of forms, as matrices on the reference components at each point."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from basix_qtilde.coefficients.field import Field
from basix_qtilde.domain.maps import Proxy
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.kernels.metric import Metric
from basix_qtilde.parallel.collective import together

# From cells to matrices of shape (cells, points or 1, m, m), without the quadrature weights.
Pullback = Callable[[np.ndarray], np.ndarray]


class Product(ABC):
    """A bilinear form with no derivatives, on the forms that have one proxy."""

    proxy: Proxy

    @property
    @abstractmethod
    def domain(self) -> Domain: ...

    @property
    @abstractmethod
    def cellwise(self) -> bool:
        """Whether the matrix is constant on each cell."""

    @property
    @abstractmethod
    def symmetric(self) -> bool: ...

    @abstractmethod
    def on(self, points: np.ndarray) -> Pullback:
        """Prepare for the tensor grid of these points on [0, 1]. Collective."""

    def record(self, points: np.ndarray) -> None:  # noqa: B027
        """Call any callable now, so that `on` these points gives the same from here on."""

    def metric(self, points: np.ndarray, m: int) -> Metric:
        """The matrices of all cells, stored for the cell kernels. Collective."""
        domain, pullback = self.domain, self.on(points)
        count = 1 if self.cellwise else len(points) ** domain.n
        metric = Metric(domain.batches, count, m)
        with together(domain.comm):
            for cells in domain.chunks(count):
                metric[cells] = pullback(cells)
        return metric


@dataclass(frozen=True)
class InnerProduct(Product):
    """The integral of ``factor`` (C u) · v, for the proxies u and v of two forms.

    Attributes:
        coefficient: C, or its inverse if ``inverted``. It must be positive definite, unless
            ``semidefinite``.
        factor: A scalar that is not negative.
        centred: Take C, and the Jacobian of v, at the cell's centre. This is the non-symmetric
            rule of Wheeler, Xue and Yotov.
        transposed: Let u and v change places.
    """

    proxy: Proxy
    coefficient: Field
    inverted: bool = False
    semidefinite: bool = False
    factor: Field | None = None
    centred: bool = False
    transposed: bool = False

    @property
    def domain(self) -> Domain:
        return self.coefficient.domain

    @property
    def symmetric(self) -> bool:
        return not self.centred

    @property
    def cellwise(self) -> bool:
        fields = (self.coefficient, self.factor or self.coefficient)
        return self.coefficient.domain.affine and all(field.cellwise for field in fields)

    def _sampled_at(self, points: np.ndarray) -> tuple[Grid, bool]:
        """Where the coefficient is read, and whether that is on the cell's boundary."""
        grid = Grid.tensor(self.domain, np.array([0.5]) if self.centred else points)
        return grid, points[0] == 0 and not self.centred

    def record(self, points: np.ndarray) -> None:
        grid, one_sided = self._sampled_at(points)
        for field in filter(None, (self.coefficient, self.factor)):
            field.record([grid], one_sided=one_sided)

    def on(self, points: np.ndarray) -> Pullback:
        field, grid = self.coefficient, Grid.tensor(self.domain, points)
        centre, one_sided = self._sampled_at(points)
        sample = field.sampler([centre], one_sided=one_sided)
        factor = self.factor and self.factor.sampler([grid], one_sided=one_sided)

        def pullback(cells: np.ndarray) -> np.ndarray:
            values = sample(cells, 0)
            if self.semidefinite:
                values = semidefinite(field, cells, values)
                return grid.pull_back(cells, self.proxy, values, use="as it is")[0]
            matrices, bad = grid.pull_back(
                cells,
                self.proxy,
                values,
                use="inverted" if self.inverted else "checked",
                centre=centre if self.centred else None,
            )
            if bad >= 0:
                cell, point = divmod(bad, matrices.shape[1])
                fault = "not symmetric positive definite" if values.ndim == 4 else "not positive"
                raise field.reject(cells[cell], values[cell, point % values.shape[1]], fault)
            if self.factor and factor:
                return (
                    matrices * semidefinite(self.factor, cells, factor(cells, 0))[..., None, None]
                )
            return matrices.swapaxes(2, 3).copy() if self.transposed else matrices

        return pullback


@dataclass(frozen=True)
class Rescaled(Product):
    """Another product, times a positive number in each cell."""

    product: Product
    factors: np.ndarray

    @property
    def proxy(self) -> Proxy:  # type: ignore[override]
        return self.product.proxy

    @property
    def domain(self) -> Domain:
        return self.product.domain

    @property
    def symmetric(self) -> bool:
        return self.product.symmetric

    @property
    def cellwise(self) -> bool:
        return self.product.cellwise

    def on(self, points: np.ndarray) -> Pullback:
        pullback = self.product.on(points)
        return lambda cells: pullback(cells) * self.factors[cells, None, None, None]


@dataclass(frozen=True)
class Sum(Product):
    """Two products on the same forms."""

    first: Product
    second: Product

    @property
    def proxy(self) -> Proxy:  # type: ignore[override]
        return self.first.proxy

    @property
    def domain(self) -> Domain:
        return self.first.domain

    @property
    def symmetric(self) -> bool:
        return self.first.symmetric and self.second.symmetric

    @property
    def cellwise(self) -> bool:
        return self.first.cellwise and self.second.cellwise

    def on(self, points: np.ndarray) -> Pullback:
        first, second = self.first.on(points), self.second.on(points)
        return lambda cells: first(cells) + second(cells)


def by_cell(domain: Domain, proxy: Proxy, weights: np.ndarray) -> Product:
    """The plain inner product, times a number in each cell."""
    return Rescaled(InnerProduct(proxy, Field(domain, 1.0, "1", [()])), weights)


def semidefinite(field: Field, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the field's samples, or raise an error if any is negative."""
    if values.ndim == 4:
        slack = 1e-12 * np.abs(values).max(axis=(2, 3))
        bad = np.abs(values - values.swapaxes(2, 3)).max(axis=(2, 3)) > slack
        bad |= np.linalg.eigvalsh(values)[..., 0] < -slack
    else:
        bad = values < 0
    if bad.any():
        cell, point = np.argwhere(bad)[0, :2]
        fault = "not symmetric positive semidefinite" if values.ndim == 4 else "negative"
        raise field.reject(cells[cell], values[cell, point], fault)
    return values


def coefficient_sizes(
    domain: Domain, cells: np.ndarray, proxy: Proxy, matrices: np.ndarray
) -> np.ndarray:
    """The size of the coefficient in each cell, from its `Pullback` there."""
    maps = Grid.tensor(domain, np.array([0.5])).at(cells)
    plain = (maps.frames(proxy)[:, 0] ** 2).sum(axis=1) * maps.volume
    return (np.einsum("cpii->ci", matrices) / plain).max(axis=1) / matrices.shape[1]
