"""The node blocks of a user's form."""

import functools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from dolfinx import fem

from basix_qtilde.coefficients.form_products import FormCoefficient, FormProduct, is_symmetric
from basix_qtilde.coefficients.integrands import Integrand, Terms
from basix_qtilde.coefficients.watch import Watch, holders
from basix_qtilde.domain.mesh import Grid
from basix_qtilde.forms import line
from basix_qtilde.kernels.metric import is_nearly_symmetric
from basix_qtilde.operators.lumped_terms import Term, boundary_term, volume_term
from basix_qtilde.operators.node_blocks import NodeBlocks
from basix_qtilde.parallel.collective import anywhere
from basix_qtilde.spaces.nodal import JoinedSpaces, NodalSpace
from basix_qtilde.spaces.traces import node_grids


def why_not_lumped(integrands: Sequence[Integrand], r: int) -> str | None:
    """What keeps these from coupling DOFs only at the nodes of degree r, with the remedy."""
    for integrand in integrands:
        if integrand.has_derivatives:
            return "has a derivative of its test or trial function. Give that a field of its own"
        if integrand.kind not in ("cell", "exterior_facet"):
            return (
                "has an integral over inner facets or vertices, which is not lumped. Leave it out"
            )
        if integrand.rule != ("lobatto", r + 1):
            for function in holders([integrand.integral.integrand()]):
                if isinstance(function, fem.Function) and function.ufl_element().is_quadrature:
                    return (
                        f"holds the Function '{function.name}', whose quadrature element overrules "
                        f"the measure. Give that scheme='GLL' and degree={2 * r - 1}, or use DG"
                    )
            if integrand.kind == "cell":
                return f"has a term under plain dx, or a rule not that of r = {r}. Use lumped_dx(V)"
            return "has a term under plain ds. Use ufl.ds(metadata=lumped_dx(V).metadata())"
    return None


def coefficient_matrix(terms: Terms, rows: int, columns: int) -> np.ndarray:
    """Of terms without derivatives, as an array of UFL expressions."""
    matrix = np.zeros((rows, columns), object)
    for (test, trial), value in terms.items():
        if max(test.component, default=0) < rows and max(trial.component, default=0) < columns:
            matrix[sum(test.component), sum(trial.component)] = value  # a flat mesh has no third
    return matrix


class LumpedForm:
    """The lumped blocks among some nodal fields of one degree.

    Args:
        integrands: By the places of the test and the trial field among the spaces.

    Attributes:
        space: The only one, or all of them joined.
    """

    def __init__(
        self,
        spaces: Sequence[NodalSpace],
        integrands: Mapping[tuple[int, int], Sequence[Integrand]],
        name: str,
    ) -> None:
        self.spaces, self.name, domain = spaces, name, spaces[0].domain
        self.space: NodalSpace | JoinedSpaces = (
            spaces[0] if len(spaces) == 1 else JoinedSpaces(spaces)
        )
        self._volume: dict[tuple[int, int], list[FormCoefficient]] = {}
        self._boundary: list[tuple[tuple[int, int], FormCoefficient]] = []
        self._surely_symmetric, expressions = len(spaces) == 1, []
        for (i, j), of_block in integrands.items():
            for integrand in of_block:
                matrix = coefficient_matrix(integrand.terms, spaces[i].m, spaces[j].m)
                coefficient = FormCoefficient(
                    domain,
                    matrix,
                    integrand.entities(domain),
                    f"The coefficient of {name[0].lower()}{name[1:]}",
                )
                if integrand.kind == "cell":
                    self._volume.setdefault((i, j), []).append(coefficient)
                else:
                    self._boundary.append(((i, j), coefficient))
                self._surely_symmetric = self._surely_symmetric and is_symmetric(matrix)
                expressions += coefficient.expressions()
        self.watch = Watch(domain.comm, expressions)
        self._terms = [(block, self._volume_term(*block)) for block in self._volume]
        self._terms += [
            ((i, j), self._boundary_term(spaces[i], spaces[j], each))
            for (i, j), each in self._boundary
        ]

    def product(self, factor: float, symmetric: bool) -> FormProduct:
        """The first field's own terms over the cells."""
        return FormProduct(
            self.spaces[0].proxy, tuple(self._volume.get((0, 0), [])), factor, symmetric
        )

    def _volume_term(self, i: int, j: int) -> Term:
        test, trial, coefficients = self.spaces[i], self.spaces[j], self._volume[i, j]
        if i == j:
            return volume_term(test, FormProduct(test.proxy, tuple(coefficients)))
        grid = Grid.tensor(test.domain, line.lobatto(test.r)[0])
        samplers = [each.on(grid) for each in coefficients]

        def term() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for cells in test.domain.chunks(test.points, test.domain.batches.order):
                maps, values = (
                    grid.at(cells),
                    functools.reduce(np.add, (each(cells) for each in samplers)),
                )
                yield (
                    cells,
                    maps.dual_frames(test.proxy).swapaxes(2, 3) @ values @ maps.frames(trial.proxy),
                )

        return term

    def _boundary_term(
        self, test: NodalSpace, trial: NodalSpace, coefficient: FormCoefficient, factor: float = 1.0
    ) -> Term:
        sample = coefficient.field.sampler(node_grids(test), test.domain.sides)
        assert coefficient.where is not None
        return boundary_term(
            test, coefficient.where, lambda cells, side, _: factor * sample(cells, side), trial
        )

    def boundary_terms(self, factor: float, space: NodalSpace) -> list[Term]:
        """Those of a single field, on its space at any degree."""
        return [self._boundary_term(space, space, each, factor) for _, each in self._boundary]

    def assemble(self, like: NodeBlocks | None = None, try_diagonal: bool = True) -> NodeBlocks:
        """With the current coefficients. Only one triangle is stored while they are symmetric."""
        ends = np.cumsum([0, *(space.m for space in self.spaces)])
        symmetric, asymmetries = len(self.spaces) == 1 and (like is None or like.symmetric), []

        def placed(block: tuple[int, int], term: Term) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for cells, matrices in term():
                if len(self.spaces) > 1:
                    widths = [(ends[i], ends[-1] - ends[i + 1]) for i in block]
                    matrices = np.pad(matrices, [(0, 0), (0, 0), *widths])
                elif symmetric and not self._surely_symmetric:
                    asymmetries.append(not is_nearly_symmetric(matrices))
                yield cells, matrices

        sums = [[functools.partial(placed, *each) for each in self._terms]]
        blocks = NodeBlocks(
            self.space, sums, symmetric, try_diagonal and len(self.spaces) == 1, like
        )
        if symmetric and anywhere(self.space.domain.comm, any(asymmetries)):
            symmetric = False
            blocks = NodeBlocks(self.space, sums, symmetric, False)
        return blocks
