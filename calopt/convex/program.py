"""The calibration program, which every weighting method fills in and every backend solves."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from calopt.convex.arrays import Floats, Ints, Mask, PerRow, anywhere, each_row, for_rows, packed
from calopt.convex.entropy import (
    BY_NAME,
    Entropy,
    compiled_link,
    entropy_of_rows,
    link,
    reaches_an_end,
)
from calopt.convex.matrix import ConstraintMatrix


@dataclass(frozen=True, eq=False)
class Program:
    """Find weights w = a·r that solve

        minimise    Σ_i a_i v_i [G(r_i) − o_i r_i]  +  Σ_j (X′w − t)_j² / (2 s_j)
        subject to  lower ≤ r ≤ upper,  and  low_j ≤ (X′w)_j ≤ high_j  wherever s_j = 0.

    The second sum runs over the targets with s_j > 0, for which low_j = high_j = t_j. A target with
    a finite price may leave its interval, and adds that price times its miss to the objective. With
    multipliers λ, the solution is r_i = clip(g⁻¹(o_i + x_i′λ / v_i), lower_i, upper_i). A multiplier
    is never larger than the price, and a target is missed only where the two are equal.

    Attributes:
        entropy: G.
        matrix: X, rows × targets.
        base: a ≥ 0, for each row.
        offset: o, one number or one for each row, as are the next three.
        scale: v > 0.
        lower: The least r, within the domain of G.
        upper: The greatest r, within the domain of G.
        low: The least total, for each target.
        high: The greatest total; equal to `low` for an exact target.
        softness: s, for each target.
        sizes: What the error of each target is measured against; positive.
        prices: 2 × targets: that of a miss below `low`, and above `high`. None if all are infinite.
    """

    entropy: Entropy
    matrix: ConstraintMatrix
    base: Floats
    offset: PerRow
    scale: PerRow
    lower: PerRow
    upper: PerRow
    low: Floats
    high: Floats
    softness: Floats
    sizes: Floats
    prices: Floats | None = None

    @cached_property
    def exact(self) -> Mask:
        """The targets that must be met at one value."""
        return np.asarray((self.low == self.high) & (self.softness == 0) & ~priced(self))

    @cached_property
    def _all_exact(self) -> bool:
        return bool(self.exact.all())

    @cached_property
    def _is_bounded(self) -> bool:
        low, high = self.entropy.domain
        return anywhere(self.lower != low) or anywhere(self.upper != high)

    @cached_property
    def _link(self) -> tuple[object, ...] | None:
        if (found := compiled_link(self.entropy)) is None:
            return None
        kind, parameters = found
        terms = (self.offset, self.scale, self.lower, self.upper, *parameters, 0, 0, 0, 0)[:8]
        return int(kind), *map(_for_kernel, terms)

    def __getstate__(self) -> dict[str, object]:
        """Without the kernel's arrays, as for its matrix."""
        return {name: value for name, value in vars(self).items() if name != "_link"}

    def weights(self, multipliers: Floats) -> Floats:
        """The weights that the multipliers imply."""
        return self.base * made_finite(self, ratios_at(self, multipliers))

    def weight_bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest weight of each row."""
        live = self.base > 0
        lower, upper = (np.where(live, each_row(r, len(live)), 0) for r in (self.lower, self.upper))
        return self.base * lower, self.base * upper

    def errors(self, totals: Floats, multipliers: Floats) -> Floats:
        """How far each total is from what its target allows, as a share of the target's size.

        A soft target allows t − sλ, where its pull and the entropy's are in balance. One with a price
        allows any miss if its multiplier is that price, and must else lie where its multiplier holds it.
        """
        if self._all_exact:
            return np.fmin(np.abs(totals - self.low) / self.sizes, math.inf)
        soft = self.softness > 0
        reached = totals + self.softness * np.where(soft, multipliers, 0)
        errors = np.abs(reached - np.clip(reached, self.low, self.high)) / self.sizes
        if self.prices is not None:
            least, greatest = limits_of(self)
            off = np.abs(totals - aims_at(self, multipliers, totals)) / self.sizes
            off[(multipliers < least) | (multipliers > greatest)] = math.inf
            errors = np.where(priced(self), off, errors)
        return np.where(np.isfinite(errors), errors, math.inf)


@dataclass(frozen=True, eq=False)
class Solution:
    """What a backend found. It is checked before anything is made of it.

    Attributes:
        weights: w, for each row of the program.
        multipliers: λ, for each target: the rate at which the objective rises with the target.
        iterations: The solver's count of its iterations.
        status: Why the solver stopped, in its own words; quoted if the check fails.
        stationary: Whether the weights were computed from the multipliers.
        history: The largest error of a target after each iteration, if known.
        certificate: Multipliers that may prove that no solution exists; they are checked too.
    """

    weights: Floats
    multipliers: Floats
    iterations: int = 0
    status: str = ""
    stationary: bool = False
    history: tuple[float, ...] = ()
    certificate: Floats | None = None


def is_bounded(program: Program) -> bool:
    """Whether any bound on r is tighter than the domain of the entropy."""
    return program._is_bounded


def compiled_pass(program: Program) -> Callable[..., Floats] | None:
    """`Compiled.evaluate` with the program's link, or None if NumPy must get r from x′λ."""
    compiled = program.matrix.compiled
    return partial(compiled.evaluate, program._link) if compiled and program._link else None


def link_in_kernel(program: Program) -> tuple[object, ...] | None:
    """The form of its g⁻¹, its o, v and bounds, and the entropy's parameters; None unless built in."""
    return program._link


def _for_kernel(value: PerRow) -> PerRow:
    if not isinstance(value, np.ndarray):
        return float(value)
    return float(value.flat[0]) if value.size == 1 else packed(value)


def priced(program: Program) -> Mask:
    """The targets that may be missed at a price."""
    if program.prices is None:
        return np.zeros(len(program.low), dtype=bool)
    return np.asarray(np.isfinite(program.prices).any(axis=0))


def limits_of(program: Program) -> tuple[Floats, Floats]:
    """The least and the greatest multiplier that the prices allow."""
    if program.prices is None:
        return np.full(len(program.low), -math.inf), np.full(len(program.low), math.inf)
    return -program.prices[1], program.prices[0]


def within_prices(program: Program, multipliers: Floats, before: Floats) -> Floats:
    """The multipliers after a step, with those that rounding leaves beside their price put on it."""
    if program.prices is None:
        return multipliers
    least, greatest = limits_of(program)
    noise = 1e-15 * (np.abs(before) + np.abs(multipliers))
    inside = np.where(multipliers <= least + noise, least, multipliers)
    return np.where(multipliers >= greatest - noise, greatest, inside)


def aims_at(program: Program, multipliers: Floats, totals: Floats) -> Floats:
    """The total that each target pulls towards: the end of its interval that binds, if any.

    A target whose multiplier has reached its price pulls no further than it has come.
    """
    low, high = program.low, program.high
    if program._all_exact:
        return low
    least, most = np.where(multipliers < 0, high, low), np.where(multipliers > 0, low, high)
    if program.prices is not None:
        least = np.where(multipliers >= program.prices[0], -math.inf, least)
        most = np.where(-multipliers >= program.prices[1], math.inf, most)
    return np.clip(totals, least, most)


def balanced(program: Program, multipliers: Floats, totals: Floats, give: Floats) -> Floats:
    """The multiplier that each target would take on its own, if its total rose by `give` a unit of it."""
    free = totals - give * multipliers
    with np.errstate(all="ignore"):
        wanted = (np.clip(free, program.low, program.high) - free) / give
    return np.clip(np.where(np.isnan(wanted), 0, wanted), *limits_of(program))


def on_rows(program: Program, rows: slice | Ints) -> Program:
    """The same targets on some of the rows. A slice of them shares its memory with these."""
    return replace(
        program,
        entropy=entropy_of_rows(program.entropy, rows),
        matrix=program.matrix.take(rows),
        base=program.base[rows],
        offset=for_rows(program.offset, rows),
        scale=for_rows(program.scale, rows),
        lower=for_rows(program.lower, rows),
        upper=for_rows(program.upper, rows),
    )


def arguments_at(program: Program, multipliers: Floats) -> Floats:
    """u = o + Xλ/v for each row."""
    u = program.matrix.dot(multipliers)
    if isinstance(program.scale, np.ndarray) or program.scale != 1:
        u /= program.scale
    if isinstance(program.offset, np.ndarray) or program.offset != 0:
        u += program.offset
    return u


def ratios_for(program: Program, u: Floats) -> Floats:
    """r = clip(g⁻¹(u)); infinite where u is out of range and no bound holds r back."""
    with np.errstate(all="ignore"):
        r = link(program.entropy, u)
    return np.clip(r, program.lower, program.upper) if is_bounded(program) else r


def ratios_at(program: Program, multipliers: Floats) -> Floats:
    """The same for the u that the multipliers give."""
    if (compiled := compiled_pass(program)) is None:
        return ratios_for(program, arguments_at(program, multipliers))
    compiled(multipliers, None, r := np.empty(program.matrix.shape[0]))
    return r


def starting_ratios(program: Program) -> Floats:
    """r at λ = 0: one number in an array, or one for each row."""
    return ratios_for(program, np.atleast_1d(program.offset))


def central_ratios(program: Program) -> Floats:
    """The same if no bound held it back, or 1 if it would then be infinite."""
    with np.errstate(all="ignore"):
        r = link(program.entropy, np.atleast_1d(program.offset))
    return np.where(np.isfinite(r), r, 1)


def made_finite(program: Program, r: Floats) -> Floats:
    """r, made finite in the rows of base zero, which take no part in the program."""
    return r if program.base.all() else np.where(program.base != 0, r, starting_ratios(program))


def evaluate(program: Program, multipliers: Floats) -> tuple[Floats, Floats]:
    """r and X′w at the multipliers; the totals are not finite if a weight is not."""
    with np.errstate(all="ignore"):
        if (compiled := compiled_pass(program)) is None:
            r = ratios_at(program, multipliers)
            totals = program.matrix.totals(program.base * r)
        else:
            totals = compiled(multipliers, program.base, r := np.empty(len(program.base)))
        if not np.isfinite(totals).all() and not program.base.all():
            r = made_finite(program, r)
            totals = program.matrix.totals(program.base * r)
    return r, totals


def flexibility(program: Program, r: Floats, at_bounds: bool = False) -> Floats:
    """h = a / (v g′(r)), the derivative of each weight with respect to x′λ.

    It is zero for a row at a bound or, with `at_bounds`, only for a row that cannot move.
    """
    with np.errstate(all="ignore"):
        if program.entropy == BY_NAME["kl"]:  # which spares two divisions
            h = program.base * r
        else:
            h = program.base / program.entropy.curvature(r)
        if isinstance(program.scale, np.ndarray) or program.scale != 1:
            h /= program.scale
        if is_bounded(program) or reaches_an_end(program.entropy):
            moves = np.less(program.lower, program.upper)
            h *= moves if at_bounds else (r > program.lower) & (r < program.upper)
    if not math.isfinite(h.sum()):
        h[~np.isfinite(h)] = 0
    return h


def finite_multipliers(multipliers: Floats) -> Floats:
    """Zero in place of an infinite one, whose target holds its rows at a weight of zero."""
    return np.where(np.isfinite(multipliers), multipliers, 0)
