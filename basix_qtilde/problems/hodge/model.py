"""A Hodge Laplace problem's arguments, checked and discretised."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import MeshTags

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.values import Value
from basix_qtilde.domain.boundary import Boundary, Facets
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.domain.tags import Tag, tag_list
from basix_qtilde.problems.functionals import watch_of
from basix_qtilde.problems.hodge.discretisation import Coefficients, Discretisation
from basix_qtilde.solvers.flux_balance import Drive
from basix_qtilde.spaces.loads import BoundaryLoad, natural_load
from basix_qtilde.spaces.traces import interpolate_traces
from basix_qtilde.spaces.trimmed import Adder

Conditions = Tag | Sequence[Tag] | Mapping[Tag, Mapping[str, Value] | None] | None

# The data of each kind of condition, with their degrees less k.
_DATA = {"essential": {"sigma": -1, "u": 0}, "natural": {"u": 0, "du": 1}}


class HodgeInput(NamedTuple):
    """The user's arguments. `update` may replace those from f on."""

    k: int
    r: int
    proxy: str | None
    facet_tags: MeshTags | None
    cell_tags: MeshTags | None
    f: Value
    coefficients: Coefficients
    reaction: Value | None
    essential: Conditions
    natural: Conditions


class HodgeModel:
    """The operator, with the coefficients as they are now, and the data that each solve reads.

    Args:
        like: An earlier model on the same mesh, which lends its index maps.

    Attributes:
        data: The boundary data, by the kind of condition and the field's name.
        coefficients: Tells whether they have changed since.
    """

    def __init__(self, domain: Domain, given: HodgeInput, like: "HodgeModel | None" = None) -> None:
        self.domain, self.given, k, r = domain, given, given.k, given.r
        boundary, fixed = Boundary(domain, given.facet_tags), np.zeros_like(domain.exterior)
        listed = []
        for kind, conditions in (("essential", given.essential), ("natural", given.natural)):
            for tag in tag_list(conditions):
                facets = boundary.claim(tag, kind)
                fixed |= facets & (kind == "essential")
                data = conditions[tag] if isinstance(conditions, Mapping) else None
                if data is not None and (
                    not isinstance(data, Mapping) or data.keys() - _DATA[kind]
                ):
                    raise ValueError(
                        f"{kind}[{tag!r}] must be a dict with keys in {[*_DATA[kind]]}."
                    )
                listed += [(kind, name, tag, facets, value) for name, value in (data or {}).items()]
        self.discrete: Discretisation
        self.discrete = discrete = Discretisation(
            domain,
            k,
            r,
            essential=fixed,
            coefficients=given.coefficients,
            reaction=given.reaction,
            cell_tags=given.cell_tags,
            proxy=given.proxy,
            like=like.discrete if like else None,
        )
        self.data: dict[tuple[str, str], list[tuple[Facets, Field]]] = {}
        for kind, name, tag, facets, value in listed:
            if (kind, name, k) in (("essential", "u", domain.n), ("natural", "u", 0)):
                raise ValueError(f"For k = {k} a value of u is not {kind} data but the other kind.")
            field = discrete.field(value, f"{kind}[{tag!r}][{name!r}]", k + _DATA[kind][name])
            self.data.setdefault((kind, name), []).append((facets, field))
        self.f = discrete.field(given.f, "f", k)
        operator = discrete.operator
        self.u_load = self.du_load = None
        if ("natural", "u") in self.data:
            self.u_load = natural_load(operator.inverse.space, discrete.proxy(k), discrete.b)
        if discrete.c and ("natural", "du") in self.data:
            self.du_load = BoundaryLoad(operator.space, discrete.proxy(k + 1), r + 2, discrete.c)
        self.coefficients = watch_of(domain.comm, discrete.fields)

    def warn_if_rough(self) -> None:
        if inverse := self.discrete.operator.inverse_mass:
            inverse.warn_if_rough("σ")

    def drive(self) -> Drive:
        """The boundary data that cause a σ when u is zero."""
        inverse = self.discrete.operator.inverse

        def add_loads(add: Adder) -> None:
            if self.u_load:
                self.u_load.add(lambda cells, loads: add(cells, -loads), self.data["natural", "u"])

        given = self.data.get(("essential", "sigma"), [])
        return Drive(add_loads, interpolate_traces(inverse.space, inverse.layout, given))

    def natural_du(self) -> np.ndarray:
        operator = self.discrete.operator
        load = operator.space.layout.zeros()
        if self.du_load:
            self.du_load.add(operator.space.adder(load), self.data["natural", "du"])
        return operator.halo.reverse(load)[: operator.halo.owned] * operator.free()
