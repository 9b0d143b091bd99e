"""A bilinear UFL form, taken apart into coefficients times pairs of its arguments' components.

In that state a term no longer shows how it was spelt.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx.mesh import MeshTags
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.core.expr import Expr

from basix_qtilde.domain.mesh import Domain


class Operand(NamedTuple):
    """One component of a test or trial function, or of a derivative of it."""

    field: int
    component: tuple[int, ...]
    axes: tuple[int, ...] = ()
    side: str = ""

    def of(self, argument: Expr) -> Expr:
        value = argument[self.component] if self.component else argument
        for axis in self.axes:
            value = value.dx(axis)
        return value(self.side) if self.side else value


Terms: TypeAlias = dict[tuple[Operand, Operand], Expr]  # by test and trial operand
# From an argument's number and a component of it, to the field and the component of that.
FieldOf: TypeAlias = Callable[[int, tuple[int, ...]], tuple[int, tuple[int, ...]]]


@dataclass(frozen=True)
class Integrand:
    """What one integral adds to one block.

    Attributes:
        metadata: The integral's, with the degree that FFCx would choose for the whole form.
    """

    integral: ufl.Integral
    metadata: dict
    terms: Terms

    @property
    def kind(self) -> str:
        return self.integral.integral_type()

    @property
    def rule(self) -> tuple[str, int] | None:
        """("gauss" or "lobatto", points a direction), or None for any other rule."""
        scheme, degree = (
            self.metadata.get("quadrature_rule", "default"),
            self.metadata["quadrature_degree"],
        )
        rules = {
            "default": ("gauss", degree // 2 + 1),
            "GLL": ("lobatto", degree // 2 + 2),
            "vertex": ("lobatto", 2),
        }
        return rules.get(scheme)

    @property
    def has_derivatives(self) -> bool:
        return any(test.axes or trial.axes for test, trial in self.terms)

    def entities(self, domain: Domain) -> np.ndarray | None:
        """A mask of its owned cells, or of their boundary facets; None for all the cells."""
        tags, data = self.integral.subdomain_id(), self.integral.subdomain_data()
        if tags in ("everywhere", "otherwise"):
            return None if self.kind == "cell" else domain.exterior
        tags = tags if isinstance(tags, tuple) else (tags,)
        mask = np.zeros(domain.count if self.kind == "cell" else domain.exterior.shape, bool)
        if isinstance(data, MeshTags):
            marked = data.indices[np.isin(data.values, tags)]
            mask.flat = np.isin(domain.numbering.entities(domain.n - (self.kind != "cell")), marked)
        for tag, entities in data if isinstance(data, list | tuple) else ():
            rows = np.reshape(entities, (-1, mask.ndim))
            mask[*rows[rows[:, 0] < domain.count].T] |= tag in tags
        return mask if self.kind == "cell" else mask & domain.exterior

    def form(self, test: Expr, trial: Expr) -> ufl.Form:
        """Put together again, on the arguments of the block's own fields."""
        products = (value * u.of(trial) * v.of(test) for (v, u), value in self.terms.items())
        return ufl.Form(
            [self.integral.reconstruct(integrand=sum(products), metadata=self.metadata)]
        )


def split_form(form: ufl.Form, field_of: FieldOf) -> dict[tuple[int, int], list[Integrand]]:
    """The integrands of each block, by test and trial field."""
    integrals = apply_derivatives(apply_algebra_lowering(form)).integrals()

    def group(integral: ufl.Integral) -> str:  # FFCx integrates each of these with one rule
        return repr(
            (integral.integral_type(), integral.subdomain_id(), sorted(integral.metadata().items()))
        )

    degrees: dict[str, int] = {}
    for integral in integrals:
        degree = (
            estimate_total_polynomial_degree(integral.integrand())
            + compute_integrand_scaling_factor(integral)[1]
        )
        degrees[group(integral)] = max(degrees.get(group(integral), 0), degree)
    blocks: dict[tuple[int, int], list[Integrand]] = {}
    for integral in integrals:
        metadata = dict(integral.metadata())
        by_block: dict[tuple[int, int], Terms] = {}
        if metadata.get("quadrature_degree", -1) < 0:
            metadata["quadrature_degree"] = degrees[group(integral)]
        for operands, value in _factorise(
            expand_indices(integral.integrand()), field_of, {}
        ).items():
            if [number for number, _ in operands] != [0, 1]:
                raise ValueError("Each term of the form must hold one test and one trial function.")
            test, trial = (operand for _, operand in operands)
            by_block.setdefault((test.field, trial.field), {})[test, trial] = value
        for block, terms in by_block.items():
            blocks.setdefault(block, []).append(Integrand(integral, metadata, terms))
    return blocks


def _as_operand(node: Any, field_of: FieldOf) -> tuple[int, Operand] | None:
    """With its argument's number, if the node is a component of an argument or of its gradients."""
    indices: tuple[int, ...] = ()
    order = 0
    if isinstance(node, classes.Indexed):
        node, indices = node.ufl_operands[0], tuple(map(int, node.ufl_operands[1]))
    while isinstance(node, classes.Grad):
        node, order = node.ufl_operands[0], order + 1
    if not isinstance(node, classes.Argument):
        return None
    rank = len(indices) - order
    return node.number(), Operand(*field_of(node.number(), indices[:rank]), indices[rank:])


def _factorise(node: Any, field_of: FieldOf, known: dict) -> dict[tuple, Expr]:
    """A scalar expression as coefficients of products of numbered operands."""
    if node in known:
        return known[node]
    if operand := _as_operand(node, field_of):
        return {(operand,): ufl.as_ufl(1)}
    parts = [_factorise(each, field_of, known) for each in node.ufl_operands]
    result: dict[tuple, Any] = {}
    if all(part.keys() <= {()} for part in parts):
        result = {(): node}
    elif isinstance(node, classes.Sum):
        result = {key: parts[0].get(key, 0) + parts[1].get(key, 0) for key in parts[0] | parts[1]}
    elif isinstance(node, classes.Product):
        for (left, first), (right, second) in itertools.product(*(part.items() for part in parts)):
            result[tuple(sorted(left + right))] = first * second
    elif isinstance(node, classes.Division) and parts[1].keys() == {()}:
        result = {key: value / node.ufl_operands[1] for key, value in parts[0].items()}
    elif isinstance(node, classes.Conditional):
        for key in parts[1] | parts[2]:
            result[key] = ufl.conditional(
                node.ufl_operands[0], parts[1].get(key, 0), parts[2].get(key, 0)
            )
    elif isinstance(node, classes.Conj | classes.Real | classes.Variable):
        result = parts[0]
    elif isinstance(node, classes.Restricted):
        for key, value in parts[0].items():
            sided = tuple((number, each._replace(side=node.side())) for number, each in key)
            result[sided] = (
                value if isinstance(value, classes.ConstantValue) else value(node.side())
            )
    else:
        raise ValueError(
            f"The form is not linear in its arguments, which are under {type(node).__name__}."
        )
    known[node] = {
        key: value for key, value in result.items() if not isinstance(value, classes.Zero)
    }
    return known[node]


def fingerprints(values: Iterable[Expr | float]) -> np.ndarray:
    """Numbers that are equal where the expressions are, whatever the order of their arithmetic."""
    random, known = np.random.default_rng(0), {}
    operations: dict[type, Callable] = {
        classes.Sum: np.add,
        classes.Product: np.multiply,
        classes.Division: np.divide,
    }

    def number(node: Any) -> float:
        if isinstance(node, classes.ScalarValue | classes.Zero | int | float):
            return float(node)
        if node not in known:
            operation = operations.get(type(node))
            known[node] = (
                operation(*map(number, node.ufl_operands)) if operation else 1 + random.random()
            )
        return known[node]

    return np.array([number(value) for value in values])
