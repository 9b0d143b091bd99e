"""Polynomial differential forms on R^n in exact arithmetic, with d, κ, pullback and trace."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cache, lru_cache

from basix_qtilde.forms.cube import Axes, sign

Rational = int | Fraction
Degrees = tuple[int, ...]
Term = tuple[Axes, Degrees]
Series = Iterable[tuple[int, Rational]]  # (degree, coefficient) of Legendre polynomials in one x


class Form:
    """A polynomial differential form with rational coefficients, in any dimension.

    It is a sum of terms c L_α(x) dx_σ, where L_α is a product of Legendre polynomials on the
    paper's cube [-1, 1]^n. Monomials would lose most of their digits when rounded. Forms can be
    added, subtracted, compared, and multiplied by a rational number.

    Args:
        terms: Pairs ((σ, α), c). Those of one (σ, α) are added up.

    Attributes:
        terms: A dict from (σ, α) to c, with no zeros.
    """

    def __init__(self, terms: Iterable[tuple[Term, Rational]] = ()) -> None:
        """Add up pairs ((σ, α), c)."""
        total: dict[Term, Rational] = {}
        for term, coefficient in terms:
            total[term] = total[term] + coefficient if term in total else coefficient
        self.terms = {term: coefficient for term, coefficient in total.items() if coefficient}

    @classmethod
    def legendre(cls, alpha: Sequence[int], sigma: Sequence[int] = ()) -> "Form":
        """The form L_α dx_σ, of one term.

        Args:
            alpha: The degree of the Legendre polynomial along each axis; n integers.
            sigma: The axes of dx_σ, which count from zero and increase.

        Returns:
            A new form.

        Raises:
            ValueError: A degree is negative, or the axes do not increase or are out of range.
        """
        if min(alpha, default=0) < 0:
            raise ValueError(f"The degrees must not be negative, but they are {alpha}.")
        if list(sigma) != [axis for axis in range(len(alpha)) if axis in sigma]:
            raise ValueError(f"σ must be increasing axes below {len(alpha)}, but it is {sigma}.")
        return cls([((tuple(sigma), tuple(alpha)), 1)])

    @classmethod
    def monomial(cls, alpha: Sequence[int], sigma: Sequence[int] = ()) -> "Form":
        """The form x^α dx_σ.

        Args:
            alpha: The exponent of each variable; n integers.
            sigma: The axes of dx_σ, which count from zero and increase.

        Returns:
            A new form.

        Raises:
            ValueError: A degree is negative, or the axes do not increase or are out of range.
        """
        return cls.legendre(alpha, sigma)._along_every_axis(_power)

    def __iter__(self) -> Iterator[tuple[Term, Rational]]:
        return iter(self.terms.items())

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Form) and self.terms == other.terms

    def __add__(self, other: "Form") -> "Form":
        return Form([*self, *other])

    def __sub__(self, other: "Form") -> "Form":
        return self + -1 * other

    def __rmul__(self, factor: Rational) -> "Form":
        return Form((term, factor * coefficient) for term, coefficient in self)

    def __repr__(self) -> str:
        return f"Form({sorted(self)})"

    def d(self) -> "Form":
        """The exterior derivative, the sum of ∂_i u_σ dx_i ∧ dx_σ.

        Returns:
            A form of one degree more.
        """
        return Form(
            ((tuple(sorted((*sigma, i))), _with(alpha, i, degree)), sign(i, sigma) * factor * c)
            for (sigma, alpha), c in self
            for i in range(len(alpha))
            if i not in sigma
            for degree, factor in _derivative(alpha[i])
        )

    def koszul(self) -> "Form":
        """The Koszul operator κ, contraction with the position vector.

        Returns:
            A form of one degree less.
        """
        return Form(
            ((_without(sigma, place), _with(alpha, i, degree)), sign(i, sigma) * factor * c)
            for (sigma, alpha), c in self
            for place, i in enumerate(sigma)
            for degree, factor in _times_x(alpha[i])
        )

    def pullback(self, axis: int, scale: Rational, shift: Rational) -> "Form":
        """The pullback by the map that takes x_i to ``scale`` x_i + ``shift``.

        Args:
            axis: The axis i, from zero.
            scale: A rational number.
            shift: A rational number.

        Returns:
            A form in the same variables.

        Raises:
            ValueError: The form has no such axis.
        """
        if any(not 0 <= axis < len(alpha) for _, alpha in self.terms):
            raise ValueError(f"The form has no axis {axis}. Axes count from zero.")
        moved = self._along(axis, lambda degree: _composed(degree, scale, shift))
        return Form(
            ((sigma, alpha), c * scale if axis in sigma else c) for (sigma, alpha), c in moved
        )

    def trace(self, axis: int, position: Rational) -> "Form":
        """The trace on the hyperplane x_i = ``position``, a form in the other variables.

        Args:
            axis: The axis i, from zero.
            position: A rational number.

        Returns:
            A form in n - 1 variables.

        Raises:
            ValueError: The form has no such axis.
        """
        return Form(
            ((tuple(i - (i > axis) for i in sigma), _without(alpha, axis)), c)
            for (sigma, alpha), c in self.pullback(axis, 0, position)
        )

    def _along(self, axis: int, image: Callable[[int], Series]) -> "Form":
        """Apply along one axis the linear map that takes L_j to ``image(j)``."""
        return Form(
            ((sigma, _with(alpha, axis, degree)), factor * c)
            for (sigma, alpha), c in self
            for degree, factor in image(alpha[axis])
        )

    def _along_every_axis(self, image: Callable[[int], Series]) -> "Form":
        form = self
        for axis in range(max((len(alpha) for _, alpha in self.terms), default=0)):
            form = form._along(axis, image)
        return form


def _with(alpha: Degrees, axis: int, degree: int) -> Degrees:
    return (*alpha[:axis], degree, *alpha[axis + 1 :])


def _without(items: tuple[int, ...], place: int) -> tuple[int, ...]:
    return items[:place] + items[place + 1 :]


def _derivative(j: int) -> Series:
    """L_j' in the Legendre basis."""
    return [(degree, 2 * degree + 1) for degree in range(j - 1, -1, -2)]


@cache
def _times_x(j: int) -> Series:
    """x L_j in the Legendre basis."""
    return [(j + 1, Fraction(j + 1, 2 * j + 1)), (j - 1, Fraction(j, 2 * j + 1))] if j else [(1, 1)]


@cache
def _power(j: int) -> Series:
    """x^j in the Legendre basis."""
    power = Form.legendre([0])
    for _ in range(j):
        power = power._along(0, _times_x)
    return [(alpha[0], c) for (_, alpha), c in power]


@lru_cache(maxsize=1024)
def _composed(j: int, scale: Rational, shift: Rational) -> Series:
    """L_j(scale x + shift) in the Legendre basis, by Bonnet's recurrence."""
    previous, current = Form(), Form.legendre([0])
    for m in range(j):
        product = scale * current._along(0, _times_x) + shift * current
        previous, current = current, Fraction(1, m + 1) * ((2 * m + 1) * product - m * previous)
    return [(alpha[0], c) for (_, alpha), c in current]
