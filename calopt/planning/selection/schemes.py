"""The ways of selecting units from one stratum (book 3 and 5)."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from calopt.convex.arrays import Floats, Ints, Table
from calopt.design.description import HAJEK
from calopt.errors import InfeasibleError, InputError
from calopt.planning.selection.max_entropy import MaxEntropy
from calopt.planning.selection.probabilities import in_range, proportional_to
from calopt.variance.sampling import joint_form
from calopt.wording import number

Random = np.random.Generator

# Joint probabilities are held for samples of up to this many units.
_JOINT_UNITS = 3000

_DIFFERENCES = (
    "A systematic sample has no unbiased variance; successive differences approximate it."
)
_PARETO = (
    "Pareto sampling meets its probabilities only nearly. The variance is Rosén's approximation."
)
_ROUGH = (
    " With so few units drawn by chance, a probability can be off by several percent of itself."
)


@dataclass(frozen=True, eq=False)
class Drawn:
    """The units drawn from a stratum, and what their variance needs.

    Attributes:
        units: Their positions, in order; one that was drawn twice stands twice.
        entropy: That of the design, if it has a closed form.
        form: Ω for the drawn units, if the usual formula of a stage does not apply.
        note: Which approximation the variance is, if it is one.
    """

    units: Ints
    entropy: float | None = None
    form: Table | None = None
    note: str | None = None


@dataclass(frozen=True)
class Scheme:
    """A way of selecting.

    Attributes:
        select: Takes the expected number of times that each unit is drawn, n, and a generator.
        sized: Whether it needs a measure of size (True), takes none (False) or may (None).
        replaces: Whether it draws with replacement.
        independent: Whether it draws each unit on its own, so that n is only expected.
        by_numbers: Selects as `select` does, from a uniform number of each unit.
        needs: The option with the variables that it selects by. It then takes all strata at once.
    """

    select: Callable[[Floats, int, Random], Drawn] | None
    sized: bool | None
    replaces: bool = False
    independent: bool = False
    by_numbers: Callable[[Floats, int, Floats], Drawn] | None = None
    needs: str | None = None

    def expected_counts(self, sizes: Floats, n: float) -> Floats:
        """π, or n·p with replacement."""
        if self.replaces:
            if not sizes.any():
                raise InfeasibleError("No unit has a size above zero.")
            sizes = in_range(sizes)
            return sizes * (n / float(sizes.sum()))
        if n > len(sizes):
            raise InfeasibleError(
                f"n = {number(n)} is out of reach: there are {len(sizes):,} units."
            )
        return proportional_to(sizes, n)


def log_binomial(size: Floats | float, n: Floats | float) -> Floats:
    """log C(size, n): the entropy of simple random sampling."""
    return np.asarray(
        special.gammaln(size + 1) - special.gammaln(n + 1) - special.gammaln(size - n + 1)
    )


def _simple(pi: Floats, n: int, rng: Random) -> Drawn:
    return Drawn(np.sort(rng.choice(len(pi), n, replace=False)), float(log_binomial(len(pi), n)))


def _lowest(pi: Floats, n: int, numbers: Floats) -> Drawn:
    return Drawn(np.sort(np.argsort(numbers, kind="stable")[:n]), float(log_binomial(len(pi), n)))


def _below(pi: Floats, n: int, numbers: Floats) -> Drawn:
    entropy = float((special.entr(pi) + special.entr(1 - pi)).sum())
    return Drawn(np.flatnonzero((numbers < pi) | (pi == 1)), entropy)


def _independent(pi: Floats, n: int, rng: Random) -> Drawn:
    return _below(pi, n, rng.random(len(pi)))


def _lowest_odds(pi: Floats, n: int, numbers: Floats) -> Drawn:
    """Rosén's Pareto sampling: the n units whose numbers have the least odds over those of π."""
    with np.errstate(all="ignore"):
        odds = np.minimum(numbers / (1 - numbers) * (1 - pi) / pi, 1e300)
    ranked = np.where(pi == 1, -1, np.where(pi == 0, math.inf, odds))
    units, open_ = np.sort(np.argsort(ranked, kind="stable")[:n]), pi[(pi > 0) & (pi < 1)]
    if not len(open_) or not np.ptp(open_):
        return Drawn(units)
    return Drawn(units, note=_PARETO + _ROUGH * bool(open_ @ (1 - open_) < 3))


def _pareto(pi: Floats, n: int, rng: Random) -> Drawn:
    return _lowest_odds(pi, n, rng.random(len(pi)))


def _cumulative(counts: Floats, n: int, rng: Random) -> Drawn:
    totals = np.cumsum(counts)
    units = np.searchsorted(totals, rng.random(n) * totals[-1], side="right")
    return Drawn(np.sort(units), n * float(special.entr(counts / n).sum()))


def _lahiri(counts: Floats, n: int, rng: Random) -> Drawn:
    chances, units = counts / counts.max(), np.zeros(0, dtype=np.intp)
    while len(units) < n:
        tried = rng.integers(len(counts), size=min(math.ceil(n / chances.mean()) + 8, 1_000_000))
        units = np.append(units, tried[rng.random(len(tried)) < chances[tried]])
    return Drawn(np.sort(units[:n]), n * float(special.entr(counts / n).sum()))


def _systematic(pi: Floats, n: int, rng: Random) -> Drawn:
    """A random start and a fixed step along the cumulative probabilities (book 3.6 and 5.7)."""
    certain, free = np.flatnonzero(pi == 1), np.flatnonzero((pi > 0) & (pi < 1))
    count = n - len(certain)
    if not count:
        return Drawn(certain, 0.0)
    totals = np.cumsum(pi[free], dtype=np.longdouble)
    totals *= count / totals[-1]
    chosen = free[np.searchsorted(totals, rng.random() + np.arange(count), side="right")]
    # Each gap between the fractional parts of the totals is the range of starts of one sample.
    gaps = np.diff(np.sort(np.append((totals % 1).astype(float), [0, 1])))
    units = np.union1d(certain, chosen)
    place, pairs = np.searchsorted(units, chosen), np.arange(count - 1)
    entries = (
        np.repeat([1.0, -1.0], count - 1),
        (np.tile(pairs, 2), np.append(place[1:], place[:-1])),
    )
    steps = sparse.csr_array(entries, shape=(count - 1, n))
    weight = (1 - (pi[chosen[1:]] + pi[chosen[:-1]]) / 2) * count / (2 * max(count - 1, 1))
    form = steps.T @ (steps * weight[:, None])
    return Drawn(units, float(special.entr(gaps[gaps > 1e-9]).sum()), form, _DIFFERENCES)


def _pair(pi: Floats, n: int, rng: Random, brewer: bool) -> Drawn:
    """Two units by the method of Brewer or of Durbin, which have the same π_ij (book 5.5)."""
    if n != 2 and n < np.count_nonzero(pi):
        raise InputError(
            "Brewer's and Durbin's methods draw two units. Use scheme=\"max_entropy\"."
        )
    if (pi == 1).any():
        return _max_entropy(
            pi, n, rng
        )  # at most one is left to draw, which every method does alike
    p = pi / 2
    lift = 1 / (1 - pi)
    first_chances = p * (1 - p) * lift if brewer else p
    first = rng.choice(len(p), p=first_chances / first_chances.sum())
    second_chances = (p if brewer else p * (lift[first] + lift)) * (np.arange(len(p)) != first)
    units = np.sort([first, rng.choice(len(p), p=second_chances / second_chances.sum())])

    def joint(chosen: Ints) -> Floats:
        lifts = lift[chosen, None] + lift[chosen]
        return 2 * np.outer(p[chosen], p[chosen]) * lifts / (1 + p @ lift)

    entropy = None
    if len(p) <= _JOINT_UNITS:
        entropy = float(special.entr(np.triu(joint(np.arange(len(p))), 1)).sum())
    form = joint_form(np.where(np.eye(2) > 0, pi[units], joint(units)), fixed_size=True)
    return Drawn(units, entropy, form)


def _brewer(pi: Floats, n: int, rng: Random) -> Drawn:
    return _pair(pi, n, rng, brewer=True)


def _durbin(pi: Floats, n: int, rng: Random) -> Drawn:
    return _pair(pi, n, rng, brewer=False)


def _chao(pi: Floats, n: int, rng: Random) -> Drawn:
    """Chao's reservoir, in which the first k units always have their πps probabilities.

    Units too large for a probability below 1 are held in a heap. As more units arrive, they are
    released into the pool, and only then can be the one that a newcomer displaces (book 5.6).
    """
    held: list[tuple[float, int]] = []
    pool: list[int] = []
    rest = 0.0
    for unit, (size, luck, choice) in enumerate(
        zip(pi.tolist(), *rng.random((2, len(pi))).tolist(), strict=True)
    ):
        if size == 0:
            continue
        heapq.heappush(held, (size, unit))
        released = []
        while held and (n - len(held) + 1) * held[0][0] < (rest + held[0][0]) * (1 - 1e-12):
            released.append(heapq.heappop(held))
            rest += released[-1][0]
        if not rest:
            continue
        factor = (n - len(held)) / rest
        older = [(x, k) for x, k in released if k != unit]
        stays_held = len(older) == len(released)
        entry = 1.0 if stays_held else factor * size
        if luck < entry:
            # An older unit leaves with the chance that takes it from 1 to its new probability.
            losses = np.cumsum([(1 - factor * x) / entry for x, _ in older]) if older else ()
            leaver = int(np.searchsorted(losses, choice, side="right")) if older else 0
            if leaver < len(older) or not pool:
                del older[min(leaver, len(older) - 1)]
            else:
                pool[int(rng.integers(len(pool)))] = pool[-1]
                pool.pop()
            if not stays_held:
                pool.append(unit)
        pool += [k for _, k in older]
    units = np.sort([*pool, *(k for _, k in held)])
    return Drawn(units, note=HAJEK if pi[units].min() < 1 else None)


def _max_entropy(pi: Floats, n: int, rng: Random) -> Drawn:
    design = MaxEntropy(pi)
    units = design.draw(rng)
    if pi[units].min() == 1:
        return Drawn(units, design.entropy)
    if n > _JOINT_UNITS:
        return Drawn(units, design.entropy, note=HAJEK)
    form = joint_form(design.joint_probabilities(units), fixed_size=True)
    return Drawn(units, design.entropy, form * (np.count_nonzero(pi[units] < 1) > 1))


SCHEMES = {
    "srs": Scheme(_simple, sized=False, by_numbers=_lowest),
    "replacement": Scheme(_cumulative, sized=False, replaces=True),
    "bernoulli": Scheme(_independent, sized=False, independent=True, by_numbers=_below),
    "poisson": Scheme(_independent, sized=True, independent=True, by_numbers=_below),
    "systematic": Scheme(_systematic, sized=None),
    "pps": Scheme(_cumulative, sized=True, replaces=True),
    "lahiri": Scheme(_lahiri, sized=True, replaces=True),
    "brewer": Scheme(_brewer, sized=True),
    "durbin": Scheme(_durbin, sized=True),
    "chao": Scheme(_chao, sized=True),
    "max_entropy": Scheme(_max_entropy, sized=True),
    "pareto": Scheme(_pareto, sized=None, by_numbers=_lowest_odds),
    "cube": Scheme(None, sized=None, needs="balance"),
    "local_pivotal": Scheme(None, sized=None, needs="spread"),
}
