"""The sum-factorised cell loops of cell.c, specialised to one space and one quadrature rule."""

import math

import numpy as np

from basix_qtilde.forms import line
from basix_qtilde.kernels import build, reference
from basix_qtilde.kernels.metric import Metric


def _header(n: int, k: int, r: int, rule: reference.Rule, averaged: bool) -> str:
    points, weights = rule
    # With the root of the weights in the bases, a constant metric needs one value a cell.
    root = np.sqrt(weights)[:, None]
    edge = root * reference.edge_basis(r, points, averaged)
    node = root * line.lagrange(line.lobatto(r)[0], points)
    macros: dict[str, object] = {"N": n, "K": k, "R": r, "Q": len(points)}
    macros.update(POINTS=len(points) ** n, NODES=(r + 1) ** n, LARGEST=max(len(points), r + 1) ** n)
    for name, degree in (("LOWER", max(k - 1, 0)), ("FORM", k), ("UPPER", min(k + 1, n))):
        masks = [sum(1 << axis for axis in sigma) for sigma in reference.components(n, degree)]
        macros[f"{name}_COMPONENTS"] = math.comb(n, degree)
        macros[f"{name}_SIZE"] = r**degree * (r + 1) ** (n - degree)
        macros[f"EACH_{name}(X)"] = " ".join(f"X({c}, {mask})" for c, mask in enumerate(masks))
        macros[f"EACH_{name}_TERM(X)"] = " ".join(
            f"X({source}, {masks[source]}, {axis}, {target}, {sign})"
            for source, axis, target, sign in reference.derivative_terms(n, degree)
        )
    tables = {"EDGE": edge, "NODE": node, "EDGE_MASS": edge.T @ edge, "NODE_MASS": node.T @ node}
    tables["TRUNCATION"] = line.truncation(r)
    lines = [f"#define {name} {value}" for name, value in macros.items()]
    for name, table in tables.items():
        lines.append(f"static const double {name}[] = {{{', '.join(map(float.hex, table.flat))}}};")
    return "\n".join(lines)


def _interleave(codes: np.ndarray) -> np.ndarray:
    """As (batch, DOF, lane). Spare lanes read entry zero."""
    (cells, dofs), lanes = codes.shape, build.LANES
    packed = np.zeros((-(-cells // lanes), dofs, lanes), np.int32)
    for lane in range(lanes):
        packed[: len(codes[lane::lanes]), :, lane] = codes[lane::lanes]
    return packed


def _unpack(metric: Metric | None) -> tuple[int, np.ndarray | None]:
    return (0, None) if metric is None else (metric.kind, metric.values)


class CellKernels:
    """D = dΠ from nodal (k - 1)-forms σ to trimmed k-forms u, and the masses W around it.

    Args:
        codes: Signed indices of u, shape (cells, DOFs): twice the index, plus one for a minus sign.
        nodal_codes: The same for σ, or None where only u is needed.
        averaged: Whether u is a pressure, in the basis dual to the n-forms.
    """

    def __init__(
        self,
        n: int,
        k: int,
        r: int,
        rule: reference.Rule,
        codes: np.ndarray,
        nodal_codes: np.ndarray | None,
        averaged: bool = False,
    ) -> None:
        self._call = build.load("cell.c", _header(n, k, r, rule, averaged)).call
        self._cells = (
            len(codes),
            _interleave(codes),
            None if nodal_codes is None else _interleave(nodal_codes),
        )

    def derivative(self, sigma: np.ndarray, y: np.ndarray) -> None:
        """y = D σ."""
        self._call("derivative", *self._cells, sigma, y)

    def adjoint(self, pairing: Metric | None, u: np.ndarray, sigma: np.ndarray) -> None:
        """σ += Dᵀ W u. With no ``pairing``, W is the identity."""
        self._call("adjoint", *self._cells, *_unpack(pairing), u, sigma)

    def balance(
        self,
        y: np.ndarray,
        *,
        sigma: np.ndarray | None = None,
        pairing: Metric | None = None,
        u: np.ndarray | None = None,
        upper: Metric | None = None,
        zeroth: Metric | None = None,
    ) -> None:
        """y += W_pairing D σ + dᵀ W_upper d u + W_zeroth u, for the terms that are given."""
        metrics = (*_unpack(pairing), *_unpack(upper), *_unpack(zeroth))
        self._call("balance", *self._cells, *metrics, sigma, u, y)
