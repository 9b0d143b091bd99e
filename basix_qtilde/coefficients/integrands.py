"""A bilinear UFL form, taken apart into coefficients times pairs of its arguments' components.

In that state a term no longer shows how it was spelt.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_indices, extract_elements
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.domain_analysis import group_form_integrals
from ufl.core.expr import Expr

from basix_qtilde.domain.mesh import Domain
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.parallel.collective import anywhere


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
        integral: With the rule and the tags that DOLFINx gives it in the whole form.
    """

    integral: ufl.Integral
    terms: Terms

    @property
    def kind(self) -> str:
        return self.integral.integral_type()

    @property
    def rule(self) -> tuple[str, int] | None:
        """("gauss" or "lobatto", points a direction), or None for any other rule."""
        metadata = self.integral.metadata()
        scheme, degree = metadata.get("quadrature_rule", "default"), metadata["quadrature_degree"]
        if scheme == "custom":
            return _tensor_rule(metadata["quadrature_points"], metadata["quadrature_weights"])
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
        if tags == "everywhere":
            return None if self.kind == "cell" else domain.exterior
        possible = np.ones(domain.count, bool) if self.kind == "cell" else domain.exterior
        mask, listed = np.zeros_like(possible), 0
        for tag, entities in get_integration_domains(fem.IntegralType[self.kind], data, tags):
            if tag in tags:
                rows = np.reshape(entities, (-1, mask.ndim)).astype(int)
                mask[*rows[rows[:, 0] < domain.count].T] = True
                listed += len(rows)
        if anywhere(domain.comm, np.count_nonzero(mask & possible) != listed):
            raise ValueError(
                "A measure lists a ghost cell, an inner facet, or one entity twice. Give it "
                "MeshTags as its subdomain_data."
            )
        return mask if self.kind != "cell" or anywhere(domain.comm, ~mask) else None

    def form(self, test: Expr, trial: Expr) -> ufl.Form:
        """Put together again, on the arguments of the block's own fields."""
        products = (value * u.of(trial) * v.of(test) for (v, u), value in self.terms.items())
        return ufl.Form([self.integral.reconstruct(integrand=sum(products))])


def _tensor_rule(points: np.ndarray, weights: np.ndarray) -> tuple[str, int] | None:
    """Which rule these are, in any order."""
    n, count = points.shape[1], round(len(points) ** (1 / points.shape[1]))
    order, rules = reference.grid_order(points), {"gauss": line.gauss(count)}
    if count > 1:
        rules["lobatto"] = line.lobatto(count - 1)
    for family, (x, w) in rules.items():
        ours = np.column_stack([reference.grid([x] * n), reference.kron([w] * n)])
        given = np.column_stack([points, weights])[order]
        if ours.shape == given.shape and np.allclose(ours, given, rtol=0, atol=1e-13):
            return family, count
    return None


def _integrals(form: ufl.Form) -> Iterator[ufl.Integral]:
    """The integrals that FFCx makes of a form, each with its rule and its tags spelt out."""
    lowered = apply_derivatives(apply_algebra_lowering(form))
    for integral in group_form_integrals(lowered, form.ufl_domains(), False).integrals():
        metadata = dict(integral.metadata())
        if metadata.get("quadrature_degree", -1) < 0:
            metadata["quadrature_degree"] = (
                estimate_total_polynomial_degree(integral.integrand())
                + compute_integrand_scaling_factor(integral)[1]
            )
        for element in extract_elements(integral):  # a quadrature element overrules the measure
            if element.has_custom_quadrature:
                points, weights = element.custom_quadrature()
                metadata |= {"quadrature_points": points, "quadrature_weights": weights}
                metadata["quadrature_rule"] = "custom"
        # The tags of any integral serve all others of its type.
        given = form.subdomain_data()[integral.ufl_domain()][integral.integral_type()]
        data = next((each for each in given if each is not None), None)
        tags = tuple(tag for tag in integral.subdomain_id() if tag != "otherwise")
        for where in [tags] * bool(tags) + ["everywhere"] * (tags != integral.subdomain_id()):
            yield integral.reconstruct(subdomain_id=where, metadata=metadata, subdomain_data=data)


def with_one_set_of_tags(form: ufl.Form) -> ufl.Form:
    """The form, retagged if DOLFINx would refuse it for having several sets of tags."""
    integrals = []
    for kind in dict.fromkeys(each.integral_type() for each in form.integrals()):
        own = form.integrals_by_type(kind)
        given = [each.subdomain_data() for each in own if each.subdomain_data() is not None]
        if all(each is own[0].subdomain_data() for each in given):
            integrals += own
            continue
        domains: list[tuple[int, np.ndarray]] = []
        for each in own:
            tags, first = each.subdomain_id(), len(domains)
            if tags != "everywhere":
                tags = tags if isinstance(tags, tuple) else (tags,)
                data = given[0] if each.subdomain_data() is None else each.subdomain_data()
                found = dict(get_integration_domains(fem.IntegralType[kind], data, list(tags)))
                domains += enumerate((found.get(t, np.empty(0, np.int32)) for t in tags), first)
                tags = tuple(range(first, len(domains)))
            integrals.append(each.reconstruct(subdomain_id=tags, subdomain_data=domains))
    is_same = {*map(id, integrals)} == {*map(id, form.integrals())}
    return form if is_same else ufl.Form(integrals)


def split_form(form: ufl.Form, field_of: FieldOf) -> dict[tuple[int, int], list[Integrand]]:
    """The integrands of each block, by test and trial field."""
    blocks: dict[tuple[int, int], list[Integrand]] = {}
    for integral in _integrals(with_one_set_of_tags(form)):
        by_block: dict[tuple[int, int], Terms] = {}
        for operands, value in _factorise(
            expand_indices(integral.integrand()), field_of, {}
        ).items():
            if [number for number, _ in operands] != [0, 1]:
                raise ValueError("Each term of the form must hold one test and one trial function.")
            test, trial = (operand for _, operand in operands)
            by_block.setdefault((test.field, trial.field), {})[test, trial] = value
        for block, terms in by_block.items():
            blocks.setdefault(block, []).append(Integrand(integral, terms))
    return blocks


def _as_operand(node: Any, field_of: FieldOf) -> tuple[int, Operand] | None:
    """The argument's number and the operand, for a component of an argument or its gradients."""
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
