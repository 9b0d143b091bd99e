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
from basix_qtilde.spaces.nodal import JoinedSpaces, NodalDofs, NodalSpace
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
    """The coefficient of terms without derivatives, as an array of UFL expressions."""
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
        ends, m = np.cumsum([0, *(space.m for space in spaces)]), self.space.m
        # All blocks' terms on the same cells or facets make one coefficient.
        regions: dict[tuple, tuple[Integrand, np.ndarray]] = {}
        for (i, j), of_block in integrands.items():
            for each in of_block:
                tags = each.integral.subdomain_id()
                key = each.kind, tags, tags == "everywhere" or id(each.integral.subdomain_data())
                matrix = regions.setdefault(key, (each, np.zeros((m, m), object)))[1]
                part = matrix[ends[i] : ends[i + 1], ends[j] : ends[j + 1]]
                part += coefficient_matrix(each.terms, *part.shape)
        self._volume: list[FormCoefficient] = []
        self._boundary: list[FormCoefficient] = []
        for each, matrix in regions.values():
            label = f"The coefficient of {name[0].lower()}{name[1:]}"
            coefficients = self._volume if each.kind == "cell" else self._boundary
            coefficients.append(FormCoefficient(domain, matrix, each.entities(domain), label))
        coefficients = self._volume + self._boundary
        self._surely_symmetric = all(is_symmetric(each.matrix) for each in coefficients)
        self.watch = Watch(domain.comm, (x for each in coefficients for x in each.expressions()))
        self._terms = [self._volume_term()] if self._volume else []
        self._terms += self.boundary_terms(1.0, self.space)

    @property
    def is_one_form(self) -> bool:
        """Whether the form is the mass of a single differential form."""
        return type(self.space) is NodalSpace

    def product(self, factor: float, symmetric: bool) -> FormProduct:
        """The terms over the cells, if it `is_one_form`."""
        return FormProduct(self.spaces[0].proxy, tuple(self._volume), factor, symmetric)

    def _volume_term(self) -> Term:
        if self.is_one_form:
            return volume_term(self.spaces[0], self.product(1.0, True))
        space, domain = self.space, self.space.domain
        grid = Grid.tensor(domain, line.lobatto(space.r)[0])
        samplers = [each.on(grid) for each in self._volume]

        def term() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for cells in domain.chunks(space.points * space.m, domain.batches.order):
                values = functools.reduce(np.add, (each(cells) for each in samplers))
                frames = space.frames(maps := grid.at(cells))
                yield cells, frames.swapaxes(2, 3) @ values @ frames * maps.volume[..., None, None]

        return term

    def boundary_terms(self, factor: float, space: NodalDofs) -> list[Term]:
        """The terms over facets, on the form's fields at any degree."""

        def term(coefficient: FormCoefficient) -> Term:
            sample = coefficient.field.sampler(node_grids(space), space.domain.sides)
            assert coefficient.where is not None
            return boundary_term(
                space, coefficient.where, lambda cells, side, _: factor * sample(cells, side), False
            )

        return [*map(term, self._boundary)]

    def assemble(self, like: NodeBlocks | None = None, try_diagonal: bool = True) -> NodeBlocks:
        """Assemble with the current coefficients, in one triangle while they are symmetric."""
        symmetric, asymmetries = like is None or like.symmetric, []

        def checked(term: Term) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for cells, matrices in term():
                if symmetric and not self._surely_symmetric:
                    asymmetries.append(not is_nearly_symmetric(matrices))
                yield cells, matrices

        sums = [[functools.partial(checked, each) for each in self._terms]]
        blocks = NodeBlocks(self.space, sums, symmetric, try_diagonal and self.is_one_form, like)
        if symmetric and anywhere(self.space.domain.comm, any(asymmetries)):
            symmetric = False
            blocks = NodeBlocks(self.space, sums, symmetric, False)
        return blocks
