"""Which methods a problem gets, and in which order."""

import math
from typing import NamedTuple

from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.solvers.difficulty import Difficulty
from basix_qtilde.solvers.methods import METHODS, Method
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.system import System

# Names that programs may still use.
_ALIASES = {
    "two_point_multigrid": "tpfa_multigrid",
    "multipoint_multigrid": "mpfa_multigrid",
    "multipoint_multigrid_by_its_own_couplings": "mpfa_multigrid",
    "incomplete_factor": "block_icc",
    "incomplete_factor_and_two_point_multigrid": "block_icc_tpfa",
    "multigrid_in_the_degree": "p_multigrid",
    "subgrid_multigrid": "lor_multigrid",
    "saddle_point": "auxiliary_space",
    "factorisation": "direct",
}

_LARGEST_FACTORED = {2: 500_000, 3: 50_000}  # unknowns, whose factors take a few gigabytes
_BEFORE_FACTORING = 400  # iterations, which cost about as much as those factors
_NEED_SYMMETRY = ("cg", "cr", "minres", "symmlq", "pipecg", "pipecr", "groppcg", "chebyshev")


class Attempt(NamedTuple):
    """A method, and how many more iterations cost as much as starting over with the next one."""

    method: Method
    patience: float = math.inf


def _table(system: System, found: Difficulty) -> list[tuple[str, bool, float]]:
    """Each method, whether it is worth trying where it applies, and its patience."""
    operator = system.operator
    k, is_small = operator.k, _is_small(operator)
    has_remedy = operator.r == 1 or METHODS["block_icc"].applies(operator)
    # Two-point iterations grow with the root of the skew. From 30 on, the next method is faster.
    is_aligned = found.skew < 30 or not has_remedy
    # A point smoother fails on cells beyond 10 : 1, and on the weaker half of the Laplacian.
    is_even = found.stretch <= 100 and (k == 0 or found.imbalance <= 30)
    is_even &= k > 0 or not system.has_pins  # which its coarser levels would lack
    is_even |= not operator.laplacian.symmetric  # which no other method takes
    return [
        ("tpfa_multigrid", is_aligned, 45 if found.skew > 4 else 100),
        ("mpfa_multigrid", True, 100),
        ("block_icc", True, 100),
        ("block_icc_tpfa", True, 100),
        # Its iterations cost more as the smoother's degree grows with the stretch.
        ("p_multigrid", is_even, max((25 + 30 * k) / found.stretch**0.3, 35)),
        ("lor_multigrid", True, 400),
        ("auxiliary_space", True, math.inf),
        # Those two see no skew. Where that is the trouble, this one is best after all.
        ("p_multigrid", operator.laplacian.symmetric and not is_small, math.inf),
        ("direct", is_small, math.inf),
    ]


def _is_small(operator: Condensed) -> bool:
    return operator.halo.index_map.size_global <= _LARGEST_FACTORED[operator.domain.n]


def named(options: Options) -> str | None:
    """The value of qtilde_method, by its present name."""
    name = options.get("qtilde_method")
    return None if name is None else _ALIASES.get(name, name)


def _require(name: str, operator: Condensed) -> Method:
    fitting = [each for each, method in METHODS.items() if method.applies(operator)]
    if name not in fitting:
        why = f"is only for {METHODS[name].scope}" if name in METHODS else "is not a method"
        raise ValueError(
            f"qtilde_method '{name}' {why}. This problem, with k = {operator.k} and "
            f"r = {operator.r} in {operator.domain.n}D, takes {', '.join(fitting)}."
        )
    return METHODS[name]


def plan(system: System, found: Difficulty, options: Options) -> list[Attempt]:
    """The methods to try, as far as the options leave a choice."""
    operator = system.operator
    if (name := named(options)) is not None:
        options.use("qtilde_method")
        return [Attempt(_require(name, operator))]
    rows = [row for row in _table(system, found) if METHODS[row[0]].applies(operator)]
    first = Attempt(METHODS[rows[0][0]])
    if options.chosen("mg_", "pc_mg_", "pc_gamg_", "mat_type"):  # of the first method's levels
        return [first]
    attempts = [Attempt(METHODS[name], patience) for name, worth, patience in rows if worth]
    if options.get("ksp_type") in _NEED_SYMMETRY:
        attempts = [each for each in attempts if each.method.ksp_type != "fgmres"]
    if options.chosen("ksp_max_it"):
        attempts = [each for each in attempts if each.method.name != "direct"]
    if all(each.method.name == "direct" for each in attempts):
        attempts.insert(0, first)
    if attempts[-1].method.name == "direct":
        method, patience = attempts[-2]
        attempts[-2] = Attempt(method, max(patience, _BEFORE_FACTORING))
    return [*attempts[:-1], Attempt(attempts[-1].method)]
