"""Entropies: the convex functions G that weights minimise (book 9.1, 9.4 and 15.2)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from calopt.convex.arrays import Floats, Ints, PerRow, for_rows
from calopt.convex.kernel import Link
from calopt.errors import InputError

if TYPE_CHECKING:
    import cvxpy as cp


class Entropy(ABC):
    """A strictly convex function G of one weight, or of its ratio to the design weight.

    A subclass gives G, its derivative g and the inverse of g, each on arrays, and sets
    `domain` when G is not defined on the whole line. `curvature` and `conic` are optional.
    """

    domain: tuple[PerRow, PerRow] = (-math.inf, math.inf)

    @property
    def name(self) -> str:
        """What results and messages call this entropy."""
        return type(self).__name__

    @abstractmethod
    def value(self, w: Floats) -> Floats:
        """G(w)."""

    @abstractmethod
    def derivative(self, w: Floats) -> Floats:
        """g(w) = G′(w)."""

    @abstractmethod
    def inverse(self, u: Floats) -> Floats:
        """The w for which g(w) = u. What it returns outside the range of g is ignored."""

    def curvature(self, w: Floats) -> Floats:
        """g′(w), by central differences unless a subclass knows better."""
        low, high = self.domain
        step = 1e-5 * np.minimum(np.minimum(w - low, high - w), np.maximum(np.abs(w), 1.0))
        return (self.derivative(w + step) - self.derivative(w - step)) / (2 * step)

    def conic(self, w: cp.Expression) -> cp.Expression:
        """G(w) for a cvxpy expression w. Only the solvers that go through cvxpy need it."""
        raise InputError(f"Give the entropy {self.name} a `conic` method to use it with cvxpy.")

    @cached_property
    def _derivative_range(self) -> tuple[float, float]:
        ends = np.array(self.domain, dtype=float)
        with np.errstate(all="ignore"):
            limits = self.derivative(ends)
            # A formula such as ∞/∞ has no value at the end itself, but has one just inside.
            inside = np.clip(np.nextafter(ends, ends[::-1]), -1e150, 1e150)
            limits = np.where(np.isnan(limits), self.derivative(inside), limits)
        return float(limits[0]), float(limits[1])


def is_built_in(entropy: Entropy) -> bool:
    return type(entropy).__module__ == __name__


def derivative_range(entropy: Entropy) -> tuple[float, float]:
    """The limits of g at the two ends of the domain."""
    return entropy._derivative_range


def reaches_an_end(entropy: Entropy) -> bool:
    """Whether a finite u can put a weight at an end of the domain, which then acts as a bound."""
    ends = zip(derivative_range(entropy), entropy.domain, strict=True)
    return any(math.isfinite(slope) and math.isfinite(end) for slope, end in ends)


def link(entropy: Entropy, u: Floats) -> Floats:
    """The maximiser of u·w − G(w): g⁻¹(u), or the end of the domain when u is past g's range."""
    w, (low, high) = entropy.inverse(u), derivative_range(entropy)
    if low > -math.inf and u.min() <= low:
        w = np.where(u <= low, entropy.domain[0], w)
    if high < math.inf and u.max() >= high:
        w = np.where(u >= high, entropy.domain[1], w)
    return w


def compiled_link(entropy: Entropy) -> tuple[Link, tuple[PerRow, ...]] | None:
    """The form of a built-in entropy's g⁻¹ in the kernel, with its parameters."""
    if not is_built_in(entropy):
        return None
    if isinstance(entropy, Renyi):
        return (Link.POWER if entropy.alpha else Link.EXPONENTIAL), (entropy.alpha,)
    if isinstance(entropy, Logit):
        return Link.LOGIT, (entropy.low, entropy.below, entropy.q, entropy.rate)
    if isinstance(entropy, PseudoHuber):
        return Link.HUBER, (entropy.m,)
    forms = {
        "chi2": Link.LINEAR,
        "cross": Link.CROSS,
        "shifted_kl": Link.SHIFTED,
        "sinh": Link.SINH,
    }
    return (forms[entropy.name], ()) if entropy.name in forms else None


def excludes(entropy: Entropy, w: PerRow) -> bool:
    """Whether `w` is a finite end of the domain at which G is infinite, so that no weight lies there."""
    if entropy == BY_NAME["kl"]:
        return False
    with np.errstate(all="ignore"):
        return bool(np.isfinite(w).all() and np.isposinf(entropy.value(np.atleast_1d(w))).any())


def entropy_of_rows(entropy: Entropy, rows: Ints | slice) -> Entropy:
    """The entropy of some of the rows, if it has parameters by row."""
    if not isinstance(entropy, Logit):
        return entropy
    return Logit(for_rows(entropy.low, rows), for_rows(entropy.domain[1], rows), entropy.centre)


@dataclass(frozen=True)
class ChiSquare(Entropy):
    """G(w) = w²/2. Weights are linear in the auxiliary variables, and can be negative."""

    name = "chi2"

    def value(self, w: Floats) -> Floats:
        return w * w / 2

    def derivative(self, w: Floats) -> Floats:
        return w

    def inverse(self, u: Floats) -> Floats:
        return u

    def curvature(self, w: Floats) -> Floats:
        return np.ones_like(w)


def _power(x: Floats, exponent: float) -> Floats:
    """x ** exponent. For the usual orders, roots and products are several times faster."""
    if exponent not in (-0.5, -1.5, -2, -3):
        return x**exponent
    y = 1 / x
    if exponent % 1:
        return np.sqrt(y) if exponent == -0.5 else np.sqrt(y) * y
    return y * y if exponent == -2 else y * y * y


_RENYI_NAMES = {0.0: "kl", -1.0: "el", -0.5: "hellinger", -2.0: "inverse"}


@dataclass(frozen=True)
class Renyi(Entropy):
    """G(w) = w^(α+1) / (α(α+1)) on w ≥ 0.

    Order 0 is the limit w log w − w (`"kl"`) and order −1 the limit −log w (`"el"`). Order
    −1/2 is `"hellinger"`, −2 is `"inverse"`, and 1 is `"chi2"` without negative weights.
    """

    alpha: float
    domain = (0.0, math.inf)

    def __post_init__(self) -> None:
        if not (isinstance(self.alpha, Real) and math.isfinite(self.alpha)):
            raise InputError(f"The Rényi order must be a finite number, not {self.alpha!r}.")

    @property
    def name(self) -> str:
        return _RENYI_NAMES.get(self.alpha, f"renyi({self.alpha:g})")

    def value(self, w: Floats) -> Floats:
        if self.alpha == 0:
            return np.asarray(special.xlogy(w, w) - w)
        if self.alpha == -1:
            return -np.log(w)
        return w ** (self.alpha + 1.0) / (self.alpha * (self.alpha + 1))

    def derivative(self, w: Floats) -> Floats:
        return np.log(w) if self.alpha == 0 else w ** float(self.alpha) / self.alpha

    def inverse(self, u: Floats) -> Floats:
        return np.exp(u) if self.alpha == 0 else _power(self.alpha * u, 1 / self.alpha)

    def curvature(self, w: Floats) -> Floats:
        return _power(w, self.alpha - 1.0)


@dataclass(frozen=True)
class CrossEntropy(Entropy):
    """G(w) = (w − 1) log(w − 1) − w log w on w ≥ 1, so that g(1/π) = log(1 − π)."""

    name = "cross"
    domain = (1.0, math.inf)

    def value(self, w: Floats) -> Floats:
        return np.asarray(special.xlog1py(w - 1, -1 / w) - np.log(w))

    def derivative(self, w: Floats) -> Floats:
        return np.log1p(-1 / w)

    def inverse(self, u: Floats) -> Floats:
        return -1 / np.expm1(u)

    def curvature(self, w: Floats) -> Floats:
        return 1 / (w * (w - 1))


@dataclass(frozen=True)
class ShiftedKL(Entropy):
    """G(w) = (w − 1)(log(w − 1) − 1) on w ≥ 1: 1/w follows a logistic model."""

    name = "shifted_kl"
    domain = (1.0, math.inf)

    def value(self, w: Floats) -> Floats:
        return np.asarray(special.xlogy(w - 1, w - 1) - (w - 1))

    def derivative(self, w: Floats) -> Floats:
        return np.log(w - 1)

    def inverse(self, u: Floats) -> Floats:
        return 1 + np.exp(u)

    def curvature(self, w: Floats) -> Floats:
        return 1 / (w - 1)


@dataclass(frozen=True)
class PseudoHuber(Entropy):
    """G(w) = m² √(1 + (w/m)²): quadratic for weights below m, linear far above it."""

    m: float

    def __post_init__(self) -> None:
        if not (isinstance(self.m, Real) and 0 < self.m < math.inf):
            raise InputError(f"PseudoHuber needs a positive, finite m, not {self.m!r}.")

    @property
    def name(self) -> str:
        return f"huber({self.m:g})"

    def value(self, w: Floats) -> Floats:
        return self.m * np.hypot(self.m, w)

    def derivative(self, w: Floats) -> Floats:
        return self.m * (w / np.hypot(self.m, w))

    def inverse(self, u: Floats) -> Floats:
        return self.m * u / np.sqrt((self.m - u) * (self.m + u))

    def curvature(self, w: Floats) -> Floats:
        stretch = 1 + (w / self.m) ** 2
        return 1 / (stretch * np.sqrt(stretch))


class Logit(Entropy):
    """The bounded distance of Deville and Särndal, between limits L and U that may vary by row.

    g(w) = [log((w − L)/(C − L)) − log((U − w)/(U − C))] / A, with A chosen so that g′ is 1 at
    the centre C. The formulas use q = (C − L)/(U − L), which lets U be infinite.
    """

    name = "logit"
    _derivative_range = (-math.inf, math.inf)

    def __init__(self, low: PerRow, high: PerRow, centre: float = 1.0) -> None:
        self.domain = (low, high)
        self.low, self.centre = low, centre
        self.below = centre - low
        self.q = self.below / (high - low)
        self.rate = 1 / (self.below * (1 - self.q))

    def _distances(self, w: Floats) -> tuple[Floats, Floats]:
        """(w − L)/(C − L) and (U − w)/(U − C)."""
        left = (w - self.low) / self.below
        return left, np.maximum(1 - self.q * left, 0) / (1 - self.q)

    def value(self, w: Floats) -> Floats:
        left, right = self._distances(w)
        with np.errstate(all="ignore"):
            far = special.xlogy(right, right) * (1 - self.q) / self.q
        far = np.where(np.greater(self.q, 0), far, 1 - left)
        return np.asarray((special.xlogy(left, left) + far) * self.below / self.rate)

    def derivative(self, w: Floats) -> Floats:
        left, right = self._distances(w)
        return np.log(left / right) / self.rate

    def inverse(self, u: Floats) -> Floats:
        return self.low + self.below / (self.q + (1 - self.q) * np.exp(-self.rate * u))

    def curvature(self, w: Floats) -> Floats:
        left, right = self._distances(w)
        return 1 / (left * right)


@dataclass(frozen=True)
class Sinh(Entropy):
    """g(w) = sinh(w − 1/w)/2 on w > 0, as in Calmar 2 and R survey's `cal.sinh`.

    G has no closed form. With Bessel functions J, sinh(w − 1/w) is the sum over odd k of
    J_k(2)(w^k − w^−k), which integrates to a series of convex powers.
    """

    name = "sinh"
    domain = (0.0, math.inf)

    def value(self, w: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            log_w = np.log(w)
            total = special.jv(1, 2) * (w * w / 2 - log_w)
            # J_k(2) < 1/k!, so the terms die out once k passes e·max(w, 1/w).
            reach = min(float(np.exp(np.abs(log_w).max(initial=0))), 720)
            for k in range(3, int(3 * reach) + 25, 2):
                log_j = np.log(special.hyp0f1(k + 1, -1)) - special.gammaln(k + 1)
                total += np.exp(log_j + (k + 1) * log_w) / (k + 1)
                total += np.exp(log_j - (k - 1) * log_w) / (k - 1)
        return np.asarray(total / 2)

    def derivative(self, w: Floats) -> Floats:
        return np.sinh(w - 1 / w) / 2

    def inverse(self, u: Floats) -> Floats:
        half = np.arcsinh(2 * u) / 2
        return half + np.sqrt(half * half + 1)

    def curvature(self, w: Floats) -> Floats:
        reciprocal = 1 / w
        return np.cosh(w - reciprocal) * (1 + reciprocal * reciprocal) / 2


# By the name that the option `entropy` takes. "logit" is made from the bounds.
BY_NAME: dict[str, Entropy] = {
    "chi2": ChiSquare(),
    "kl": Renyi(0),
    "el": Renyi(-1),
    "hellinger": Renyi(-0.5),
    "inverse": Renyi(-2),
    "cross": CrossEntropy(),
    "shifted_kl": ShiftedKL(),
    "sinh": Sinh(),
}
