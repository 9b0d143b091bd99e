"""The shape functions: Q_r Λ^k = Q_r^- Λ^k ⊕ B_r Λ^k, and Q̃_r Λ^k = Q_r^- Λ^k + dκ B_r Λ^k."""

from itertools import product
from numbers import Integral

from basix_qtilde.forms.cube import components
from basix_qtilde.forms.polynomial import Form, Term


def check_indices(n: int, k: int, r: int) -> None:
    """Raise a ValueError unless n, k and r name a space Q̃_r Λ^k on R^n."""
    for name, value in (("dimension n", n), ("form degree k", k), ("polynomial degree r", r)):
        if isinstance(value, bool) or not isinstance(value, Integral):
            raise ValueError(f"The {name} must be an integer, but it is {value!r}.")
    if n < 1:
        raise ValueError(f"The dimension n must be at least 1, but it is {n}.")
    if not 0 <= k <= n:
        raise ValueError(f"The form degree k must be between 0 and n = {n}, but it is {k}.")
    if r < 1:
        raise ValueError(f"The polynomial degree r must be at least 1, but it is {r}.")


def is_trimmed(term: Term, r: int) -> bool:
    """Whether L_α dx_σ is in Q_r^- Λ^k: of degree below r along σ, and at most r across it."""
    sigma, alpha = term
    return all(degree <= r - (axis in sigma) for axis, degree in enumerate(alpha))


def _tensor_product_terms(n: int, k: int, r: int) -> list[Term]:
    """The (σ, α) of Q_r Λ^k."""
    check_indices(n, k, r)
    return list(product(components(n, k), product(range(r + 1), repeat=n)))


def trimmed_space(n: int, k: int, r: int) -> list[Form]:
    """A basis of Q_r^- Λ^k.

    Args:
        n: The dimension, from 1.
        k: The form degree, from 0 to n.
        r: The polynomial degree, from 1.

    Returns:
        C(n, k) r^k (r + 1)^(n - k) forms.

    Raises:
        ValueError: An argument is out of range.
    """
    return [Form([(term, 1)]) for term in _tensor_product_terms(n, k, r) if is_trimmed(term, r)]


def enrichment(n: int, k: int, r: int) -> list[Form]:
    """A basis of dκ B_r Λ^k, up to members of Q_r^- Λ^k.

    The paper spans B_r by the x^α dx_σ with degree r along some axis of σ. These are the
    L_α dx_σ, which span the same space modulo Q_r^- Λ^k; and dκ maps Q_r^- Λ^k into itself.
    """
    complement = [term for term in _tensor_product_terms(n, k, r) if not is_trimmed(term, r)]
    return [Form([(term, 1)]).koszul().d() for term in complement]


def shape_functions(n: int, k: int, r: int) -> list[Form]:
    """A basis of Lee's space Q̃_r Λ^k.

    Args:
        n: The dimension, from 1.
        k: The form degree, from 0 to n.
        r: The polynomial degree, from 1.

    Returns:
        C(n, k) (r + 1)^n forms, of which those of `trimmed_space` come first.

    Raises:
        ValueError: An argument is out of range.
    """
    return trimmed_space(n, k, r) + enrichment(n, k, r)
