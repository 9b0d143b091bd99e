"""Mixed systems drawn from a grammar, as users might write them.

A `Structure` fixes the forms, which FFCx must compile. A `Scenario` then gives them values and
conditions, which costs nothing, so one structure serves several scenarios.
"""

import functools
import operator
from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from hypothesis import strategies as st

import plain_ufl as plain
from basix_qtilde import lumped_dx
from meshes import scrambled_mesh, shear, smooth, tag_sides
from systems import spaces

SCALARS = [
    "number",
    "constant",
    "cellwise",
    "lagrange",
    "formula",
    "conditional",
    "volume",
    "points",
]
TENSORS = ["tensor", "tensor field", "skew"]
REGIONS = ["all", "halves", "bare tag", "tuple", "overlap", "list"]


@dataclass(frozen=True)
class Term:
    coefficient: str
    spelling: str
    region: str
    rule: str


@dataclass(frozen=True)
class Structure:
    shape: tuple[int, int, int]  # n, k, r
    curved: bool
    grouping: str
    mass: Term
    wall: bool
    forward: Term
    backward: Term
    reaction: Term | None
    extra: str | None
    third: str | None


@dataclass(frozen=True)
class Scenario:
    seed: int
    sizes: tuple[int, ...]  # exponents of the mass, the reaction, the third field and the loads
    rows: tuple[int, ...]  # exponents of each equation's unit
    contrast: int
    conditions: str
    moves: bool


def _terms(coefficients, regions=REGIONS, rules=("auto", "gauss", "lobatto")):
    choices = coefficients, ["inner", "indices", "components"], regions, rules
    return st.builds(Term, *map(st.sampled_from, choices))


_PLAIN = Term("number", "inner", "all", "gauss")
_COUPLINGS = st.just(_PLAIN) | _terms(["number", "constant", "formula"], ["all", "tuple", "halves"])
structures = st.builds(
    Structure,
    shape=st.sampled_from(
        [(2, 2, 1), (2, 2, 2), (2, 2, 2), (2, 1, 1), (2, 1, 2), (3, 3, 1), (3, 2, 1), (3, 1, 1)]
    ),
    curved=st.booleans(),
    grouping=st.sampled_from(["lists", "lists", "mixed space", "mixed element", "compiled"]),
    mass=_terms(SCALARS + TENSORS, rules=["lobatto"]),
    wall=st.booleans(),
    forward=_COUPLINGS,
    backward=_COUPLINGS,
    reaction=st.none() | _terms(SCALARS),
    extra=st.sampled_from([None, None, "drift", "upwind"]),
    third=st.sampled_from([None, None, None, "diffusion", "real", "lumped", "displacement"]),
)
_EXPONENTS = st.sampled_from([0, 0, 0, 1, -2, 4, -6, 10, -10, -15])
scenarios = st.builds(
    Scenario,
    seed=st.integers(0, 99),
    sizes=st.tuples(*[_EXPONENTS] * 4),
    rows=st.tuples(*[_EXPONENTS] * 3),
    contrast=st.sampled_from([0, 0, 2, -4, 6, -8]),
    conditions=st.sampled_from(["none", "side", "both fields", "all but a side", "one DOF"]),
    moves=st.booleans(),
)


def _product(u, v, spelling):
    if not u.ufl_shape:
        return v * u if spelling == "indices" else u * v
    if spelling == "indices":
        (i,) = ufl.indices(1)
        return u[i] * v[i]
    if spelling == "components":
        return sum(v[i] * u[i] for i in reversed(range(u.ufl_shape[0])))
    return ufl.inner(u, v)


class System:
    """The forms of a structure, with the Constants and Functions that a scenario sets."""

    def __init__(self, structure):
        self.structure, (self.n, self.k, self.r) = structure, structure.shape
        self.mesh = mesh = scrambled_mesh(
            self.n,
            (4, 3, 2)[: self.n],
            smooth if structure.curved else None,
            ghost_mode=dmesh.GhostMode.shared_facet,
        )
        self._sides, self._x = tag_sides(mesh), ufl.SpatialCoordinate(mesh)
        self._origin = mesh.geometry.x.copy()
        cells = np.arange(mesh.topology.index_map(self.n).size_local, dtype=np.int32)
        halves = 1 + (dmesh.compute_midpoints(mesh, self.n, cells)[:, 0] > 0.5).astype(np.int32)
        self._tags = dmesh.meshtags(mesh, self.n, cells, halves)
        self._lists = [(tag, cells[halves == tag]) for tag in (1, 2)]
        self._data = self._lists if structure.mass.region == "list" else self._tags
        self._constants, self._functions = [], []
        self.sizes, self.rows = (fem.Constant(mesh, np.ones(count)) for count in (4, 3))
        self.contrast = fem.Constant(mesh, 1.0)
        self.spaces = spaces(mesh, self.k, self.r) + self._third_space()
        self._write(structure.grouping)

    def _third_space(self):
        third, cell = self.structure.third, self.mesh.basix_cell()
        is_mixed = self.structure.grouping == "mixed element"  # which cannot hold a real element
        element = {
            "diffusion": ("Lagrange", 1),
            "real": ("DG", 0) if is_mixed else basix.ufl.real_element(cell, ()),
            "lumped": ("Lagrange", self.r),
            "displacement": ("Lagrange", 1, (self.n,)),
        }
        return [fem.functionspace(self.mesh, element[third])] if third else []

    def _function(self, element):
        self._functions.append(fem.Function(fem.functionspace(self.mesh, element)))
        return self._functions[-1]

    def _constant(self, shape=()):
        self._constants.append(fem.Constant(self.mesh, np.ones(shape) if shape else 1.0))
        return self._constants[-1]

    def _coefficient(self, term, m):
        """Positive, or with a positive definite symmetric part."""
        x, n, kind = self._x, self.n, term.coefficient
        if kind in TENSORS and m > 1:
            A = (
                self._function(("DG", 0, (n, n)))
                if kind == "tensor field"
                else self._constant((n, n))
            )
            return A.T * A + ufl.Identity(n) / 10 + (30 * (A - A.T) if kind == "skew" else 0 * A)
        if kind == "points":
            is_lobatto = term.rule == "lobatto"
            scheme, degree = ("GLL", 2 * self.r - 1) if is_lobatto else ("default", 2 * self.r + 1)
            cell = self.mesh.basix_cell()
            return self._function(basix.ufl.quadrature_element(cell, (), scheme, degree))
        makers = {
            "number": lambda: 1,
            "cellwise": lambda: 1 / self._function(("DG", 0)),
            "lagrange": lambda: self._function(("Lagrange", 2)) ** 2 + 0.1,
            "formula": lambda: ufl.exp(x[0] * x[1]),
            "conditional": lambda: ufl.conditional(x[1] > 0.377, self._constant(), 3),
            "volume": lambda: ufl.CellDiameter(self.mesh),
        }
        return makers.get(kind, self._constant)()

    def _integral(self, term, u, v, factor, weighs_halves=True):
        C = self._coefficient(term, u.ufl_shape[0] if u.ufl_shape else 1)
        integrand = factor * _product(C * u, v, term.spelling)
        metadata = {
            "auto": None,
            "gauss": {"quadrature_degree": 2 * self.r + 1},
            "lobatto": lumped_dx(self.spaces[0]).metadata(),
        }[term.rule]
        bare = ufl.dx(domain=self.mesh, metadata=metadata)
        dx, other = bare(subdomain_data=self._data), self.contrast if weighs_halves else 1
        return {
            "all": lambda: integrand * bare,
            "tuple": lambda: integrand * dx((1, 2)),
            "bare tag": lambda: integrand * dx(1) + other * integrand * bare(2),
            "overlap": lambda: integrand * bare + other * integrand * dx(2),
        }.get(term.region, lambda: integrand * dx(1) + other * integrand * dx(2))()

    def _blocks(self, trials, tests):
        s, n, k, x = self.structure, self.n, self.k, self._x
        (sigma, u, *others), (tau, v, *other_tests) = trials, tests
        rows, sizes, dx = self.rows, self.sizes, plain.dx(self.mesh, self.r + 1)
        normal, lumped = ufl.FacetNormal(self.mesh), lumped_dx(self.spaces[0])

        def d(w, term):
            if k == n and term.spelling != "inner":
                return ufl.tr(ufl.grad(w)) if term.spelling == "indices" else ufl.nabla_div(w)
            return plain.d(w, n, k - 1, "hdiv" if k == n else "hcurl")

        yield (0, 0), self._integral(s.mass, sigma, tau, rows[0] * sizes[0])
        yield (0, 1), self._integral(s.backward, u, d(tau, s.backward), -rows[0], False)
        yield (1, 0), self._integral(s.forward, d(sigma, s.forward), v, rows[1], False)
        if s.wall:
            ds = ufl.ds(2, subdomain_data=self._sides, metadata=lumped.metadata())
            yield (0, 0), rows[0] * sizes[0] * self._constant() * ufl.inner(sigma, tau) * ds
        if k < n:
            stiffness = ufl.inner(plain.d(u, n, k), plain.d(v, n, k))
            yield (1, 1), rows[1] / sizes[0] * self._constant() * stiffness * dx
        if s.reaction:
            yield (1, 1), self._integral(s.reaction, u, v, rows[1] * sizes[1])
        wind = rows[1] * self._constant((n,))
        if s.extra == "drift" and k == n:
            yield (1, 0), ufl.dot(wind, sigma) * v * dx
        elif s.extra == "upwind" and k == n:
            out, degree = ufl.max_value(ufl.dot(wind, normal), 0), {"degree": 2 * self.r}
            yield (1, 1), -u * ufl.dot(wind, ufl.grad(v)) / sizes[0] * dx
            yield (1, 1), ufl.jump(out * u) * ufl.jump(v) / sizes[0] * ufl.dS(**degree)
        elif s.extra:
            yield (1, 1), ufl.inner(ufl.grad(u) * wind, v) / sizes[0] * dx
        if not s.third:
            return
        (w,), (z,), size = others, other_tests, rows[2] * sizes[2]
        scalar, test = (u, v) if k == n else (u[0], v[0])
        if s.third == "lumped":
            first, first_test = (sigma, tau) if k == 1 else (sigma[0], tau[0])
            yield (2, 2), size * w * z * lumped
            yield (2, 0), rows[2] * (1 + x[0]) * first * z * lumped
            yield (0, 2), -rows[0] * (1 + x[0]) * w * first_test * lumped
            return
        own = ufl.inner(w, z) + (0 if s.third == "real" else ufl.inner(ufl.grad(w), ufl.grad(z)))
        w, z = (ufl.div(w), ufl.div(z)) if s.third == "displacement" else (w, z)
        yield (2, 2), size * own * dx
        yield (2, 1), rows[2] * scalar * z * dx
        yield (1, 2), -rows[1] * w * test * dx

    def _write(self, grouping):
        spaces, x, dx = self.spaces, self._x, plain.dx(self.mesh, self.r + 1)
        trials, tests = ([f(V) for V in spaces] for f in (ufl.TrialFunction, ufl.TestFunction))
        self.W = None
        if grouping == "mixed element":
            element = basix.ufl.mixed_element([V.ufl_element() for V in spaces])
            self.W = fem.functionspace(self.mesh, element)
        if grouping.startswith("mixed"):
            W = self.W or ufl.MixedFunctionSpace(*spaces)
            trials, tests = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        terms, count = list(self._blocks(trials, tests)), len(spaces)
        L = [
            self.rows[i] * ufl.inner(plain.generic_form(x, self.n, int(bool(v.ufl_shape))), v) * dx
            for i, v in enumerate(tests)
        ]
        L[1] = ufl.replace(L[1], {self.rows: self.rows * self.sizes[3]})
        if grouping.startswith("mixed"):
            self.a, self.L = _sum(form for _, form in terms), _sum(L)
            return
        places = [[(i, j) for j in range(count)] for i in range(count)]
        self.a = [[_sum(f for at, f in terms if at == place) for place in row] for row in places]
        self.L = L

    def _condition(self, field, facets, random, scale):
        """On the DOFs of these facets, or with None on one DOF."""
        part = self.W.sub(field) if self.W else self.spaces[field]
        V = part.collapse()[0] if self.W else part
        values = plain.random_function(V, random.integers(100))
        values.x.array[:] *= scale
        pair = (part, V) if self.W else V
        if facets is not None:
            dofs = fem.locate_dofs_topological(pair, self.n - 1, facets)
        else:
            first = np.flatnonzero(np.asarray(self.mesh.topology.original_cell_index) == 0)
            local = [each.dofmap.list[first, -1] for each in (part, V)]
            dofs = local if self.W else local[0]
        return fem.dirichletbc(values, dofs, *[part] * bool(self.W))

    def enter(self, scenario):
        """Take the scenario's values, and return its conditions."""
        same, own = (np.random.default_rng([scenario.seed, i]) for i in (99, self.mesh.comm.rank))
        self.sizes.value, self.rows.value = (
            10.0 ** np.array(x) for x in (scenario.sizes, scenario.rows)
        )
        self.contrast.value = 10.0**scenario.contrast
        for constant in self._constants:
            constant.value = same.uniform(0.5, 2, constant.value.shape)
        for function in self._functions:
            function.x.array[:] = own.uniform(0.5, 2, len(function.x.array))
            function.x.scatter_forward()
        x = self._origin[:, : self.n]
        self.mesh.geometry.x[:, : self.n] = 3 * shear(x) if scenario.moves else x
        side, rest = self._sides.find(1), self._sides.indices[self._sides.values != 2]
        fixed = {
            "none": [],
            "side": [(0, side)],
            "both fields": [(0, side), (1, side)][: 1 + (self.k < self.n)],
            "all but a side": [(0, rest), (1, rest)][: 1 + (self.k < self.n)],
            "one DOF": [(1, None)] * (self.k == self.n and bool(self.structure.reaction)),
        }
        scales = 0.1 / self.sizes.value[0], 0.1
        return [
            self._condition(i, where, same, scales[i]) for i, where in fixed[scenario.conditions]
        ]


def _sum(forms):
    return functools.reduce(operator.add, forms) if (forms := list(forms)) else None
