"""Terms of a user's form as matrices at each point, of any sign and with any symmetry."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.integrands import fingerprints
from basix_qtilde.coefficients.products import Product, Pullback
from basix_qtilde.coefficients.samplers import Sampler
from basix_qtilde.domain.maps import Proxy
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.metric import Metric


def current_value(value: Expr) -> float:
    """The present value of a scalar expression that `is_uniform`."""
    numbers = {
        each: (ufl.as_tensor if each.ufl_shape else ufl.as_ufl)(each.value.tolist())
        for each in extract_type(value, fem.Constant)
    }
    return float(ufl.replace(value, numbers) if numbers else value)


def is_symmetric(matrix: np.ndarray) -> bool:
    """Whether an array of UFL expressions is, whatever their values."""
    numbers = fingerprints(matrix.flat).reshape(matrix.shape)
    return np.allclose(numbers, numbers.T, rtol=1e-12, atol=0)


class FormCoefficient:
    """A matrix of UFL expressions, on some cells or boundary facets.

    It is read exactly at the points, as FFCx reads it.

    Attributes:
        where: A mask of them, or None for all the cells.
    """

    def __init__(
        self, domain: Domain, matrix: np.ndarray, where: np.ndarray | None, name: str
    ) -> None:
        self.matrix, self.where = matrix, where
        self.field = Field(domain, ufl.as_tensor(matrix.tolist()), name, [matrix.shape])

    def expressions(self) -> list[Expr]:
        return [ufl.as_ufl(value) for value in self.matrix.flat]

    def _sampler(self, grid: Grid) -> Sampler:
        """A quadrature element has no values at a preconditioner's points, so its mean serves."""
        for function in extract_type(ufl.as_tensor(self.matrix.tolist()), fem.Function):
            if function.ufl_element().has_custom_quadrature:
                points = function.ufl_element().custom_quadrature()[0]
                stored = points[reference.grid_order(points)]
                if stored.shape != grid.points.shape or not np.allclose(stored, grid.points):
                    sample = self.field.sampler([Grid(grid.domain, stored)])
                    return lambda cells, _: sample(cells, 0).mean(axis=1, keepdims=True)
        return self.field.sampler([grid])

    def on(self, grid: Grid) -> Callable[[np.ndarray], np.ndarray]:
        """A sampler of matrices (cells, points or 1, ...), zero outside the coefficient's cells."""
        sample = self._sampler(grid)
        where, shape = self.where, self.matrix.shape

        def masked(cells: np.ndarray) -> np.ndarray:
            if where is None or where[cells].all():
                return sample(cells, 0)
            inside = (
                sample(cells[where[cells]], 0) if where[cells].any() else np.zeros((0, 1, *shape))
            )
            values = np.zeros((len(cells), *inside.shape[1:]))
            values[where[cells]] = inside
            return values

        return masked


@dataclass(frozen=True)
class FormProduct(Product):
    """The integral of ``factor`` (C u) · v, where C is the sum of the coefficients.

    Attributes:
        metrics: Those made so far, without the factor. Clear it when the coefficients change.
    """

    proxy: Proxy
    coefficients: tuple[FormCoefficient, ...]
    factor: float = 1.0
    is_symmetric: bool = True
    metrics: dict[bytes, Metric] = dataclasses.field(default_factory=dict)

    @property
    def domain(self) -> Domain:
        return self.coefficients[0].field.domain

    @property
    def symmetric(self) -> bool:
        return self.is_symmetric

    @property
    def cellwise(self) -> bool:
        return self.domain.affine and all(each.field.cellwise for each in self.coefficients)

    def on(self, points: np.ndarray) -> Pullback:
        grid = Grid.tensor(self.domain, points)
        samplers = [each.on(grid) for each in self.coefficients]

        def pullback(cells: np.ndarray) -> np.ndarray:
            values = functools.reduce(np.add, (each(cells) for each in samplers))
            values = values if self.factor == 1 else self.factor * values
            return grid.pull_back(cells, self.proxy, values, use="as it is")[0]

        return pullback

    def metric(self, points: np.ndarray, m: int) -> Metric:
        if points.tobytes() not in self.metrics:
            self.metrics[points.tobytes()] = Product.metric(replace(self, factor=1.0), points, m)
        metric = self.metrics[points.tobytes()]
        return metric if self.factor == 1 else metric.times(self.factor)
