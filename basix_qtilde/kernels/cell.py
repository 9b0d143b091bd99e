"""The sum-factorised cell loops of cell.c, specialised to one space and one quadrature rule."""

import math
from collections.abc import Iterator

import numpy as np

from basix_qtilde.forms import line
from basix_qtilde.kernels import build, reference
from basix_qtilde.kernels.batches import Batches
from basix_qtilde.kernels.blocks import BlockPattern, DiagonalPattern
from basix_qtilde.kernels.metric import Metric
from basix_qtilde.kernels.schedule import Schedule, Tasks
from basix_qtilde.kernels.signed_indices import SignedIndices


def _terms(n: int, k: int, masks: list[int]) -> Iterator[str]:
    """The terms of d, each with whether it is the first from its source and to its target."""
    sources, targets = set(), set()
    for source, axis, target, sign in reference.derivative_terms(n, k):
        firsts = f"{source not in sources:d}, {target not in targets:d}"
        yield f"X({source}, {masks[source]}, {axis}, {target}, {sign}, {firsts})"
        sources.add(source)
        targets.add(target)


def _header(n: int, k: int, r: int, rule: reference.Rule, is_pressure: bool) -> str:
    points, weights = rule
    # With the root of the weights in the bases, a constant metric needs one value a cell.
    root = np.sqrt(weights)[:, None]
    edge = root * reference.edge_basis(r, points, is_pressure)
    node = root * line.lagrange(line.lobatto(r)[0], points)
    macros: dict[str, object] = {"N": n, "K": k, "R": r, "Q": len(points)}
    macros.update(POINTS=len(points) ** n, NODES=(r + 1) ** n, LARGEST=max(len(points), r + 1) ** n)
    for name, degree in (("LOWER", max(k - 1, 0)), ("FORM", k), ("UPPER", min(k + 1, n))):
        masks = [sum(1 << axis for axis in sigma) for sigma in reference.components(n, degree)]
        macros[f"{name}_COMPONENTS"] = math.comb(n, degree)
        macros[f"{name}_SIZE"] = r**degree * (r + 1) ** (n - degree)
        macros[f"EACH_{name}(X)"] = " ".join(f"X({c}, {mask})" for c, mask in enumerate(masks))
        macros[f"EACH_{name}_TERM(X)"] = " ".join(_terms(n, degree, masks))
    tables = {"EDGE": edge, "NODE": node, "EDGE_MASS": edge.T @ edge, "NODE_MASS": node.T @ node}
    tables["TRUNCATION"] = line.truncation(r)
    tables["SMOOTH"] = line.histopolation(r, line.lobatto(r)[0]) @ line.truncation(r)
    lines = [f"#define {name} {value}" for name, value in macros.items()]
    for name, table in tables.items():
        lines.append(f"static const double {name}[] = {{{', '.join(map(float.hex, table.flat))}}};")
    return "\n".join(lines)


def _unpack(metric: Metric | None) -> tuple[int, np.ndarray | None]:
    return (0, None) if metric is None else (metric.kind, metric.values)


class CellKernels:
    """D = dΠ from nodal (k - 1)-forms σ to trimmed k-forms u, and the masses W around it.

    Args:
        batches: Those of the metrics that will be given.
        dofs: Each cell's DOFs in the vector u; shape (cells, DOFs).
        nodal_dofs: The same for σ, or None where only u is needed.
        is_pressure: Whether u is a pressure, in the basis dual to the n-forms.
    """

    _source = "cell.c"

    def __init__(
        self,
        n: int,
        k: int,
        r: int,
        rule: reference.Rule,
        *,
        batches: Batches,
        dofs: SignedIndices,
        nodal_dofs: SignedIndices | None,
        is_pressure: bool = False,
    ) -> None:
        self._library = build.load(self._source, _header(n, k, r, rule, is_pressure))
        self._call = self._library.call
        self._width = 0 if nodal_dofs is None else nodal_dofs.shape[1]
        self._cells = (
            batches.count,
            batches.pack(dofs),
            None if nodal_dofs is None else batches.pack(nodal_dofs),
        )

    @classmethod
    def prepare(cls, n: int, k: int, r: int, rule: reference.Rule, is_pressure: bool) -> None:
        """Start to compile them."""
        build.load_ahead(cls._source, _header(n, k, r, rule, is_pressure))

    def derivative(self, sigma: np.ndarray, y: np.ndarray) -> None:
        """y = D σ."""
        self._call("derivative", *self._cells, sigma, y)

    def adjoint(self, b: Metric | None, u: np.ndarray, sigma: np.ndarray) -> None:
        """σ += Dᵀ W_b u. With no metric ``b``, W_b is the identity."""
        self._call("adjoint", *self._cells, *_unpack(b), u, sigma)

    def balance(
        self,
        y: np.ndarray,
        *,
        sigma: np.ndarray | None = None,
        b: Metric | None = None,
        u: np.ndarray | None = None,
        c: Metric | None = None,
        reaction: Metric | None = None,
    ) -> None:
        """y += W_b D σ + dᵀ W_c d u + W_reaction u, for the terms that are given."""
        metrics = (*_unpack(b), *_unpack(c), *_unpack(reaction))
        self._call("balance", *self._cells, *metrics, sigma, u, y)

    def schedule(
        self, pattern: BlockPattern | DiagonalPattern, shared: np.ndarray | None = None
    ) -> Schedule:
        """The schedule of a product that has a block-diagonal matrix on σ in its middle."""
        count, _, nodal = self._cells
        assert nodal is not None
        return Schedule(count, self._width, nodal, pattern, shared)

    def product(
        self,
        tasks: Tasks | None,
        inverse: np.ndarray,
        metrics: tuple[Metric | None, Metric | None, Metric | None],
        vectors: tuple[np.ndarray, np.ndarray, np.ndarray],
    ) -> None:
        """A schedule's share of `adjoint`, σ = inverse σ, and `balance`.

        The metrics are those of b, c and the reaction, and the vectors are σ, u and y.
        """
        if tasks:
            weights = (item for metric in metrics for item in _unpack(metric))
            self._call("product", *tasks, inverse, *self._cells[1:], *weights, *vectors)
