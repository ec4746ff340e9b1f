"""The variance of a population, and Eurostat's indicators of inequality and poverty.

Below, p is a row's share of its domain's weight W. Each linearized variable z gives the derivative z/W
of its estimate with respect to a row's weight.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from typing import ClassVar

import numpy as np
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, diagonal_table, divide, each_row
from calopt.convex.matrix import Coded, ConstraintMatrix
from calopt.errors import InputError
from calopt.estimation.descriptive.ranked import Ranked
from calopt.estimation.descriptive.sums import Domains, Outcome, extents_of
from calopt.estimation.statistic import Gradient, Statistic
from calopt.variance import Influence, Term, Weights
from calopt.variance.extents import Extent
from calopt.wording import quote

LINEARIZED = (
    "The jackknife fails for a statistic of quantiles, so its replicates are of the linearized one."
)
_POVERTY_LINE, _FIFTH = 0.6, 0.2


class Measure:
    """One variable's estimate in each domain."""

    title: ClassVar[str]
    smooth: ClassVar[bool] = True

    def __init__(self, outcome: Outcome, domains: Domains) -> None:
        self.outcome, self._domain = outcome, domains.codes
        self.ranked = Ranked(outcome.y, outcome.present, domains.codes, domains.count)
        self.counts = self.ranked.sums(each_row(domains.shares, len(outcome.y))[self.ranked.rows])

    @abstractmethod
    def fit(self, weights: Floats) -> tuple[Floats, Floats]:
        """The estimates, and z in each of the ranked rows."""

    def terms(self, weights: Floats) -> list[Term]:
        return [_term(self.ranked, self._domain, weights, self.fit(weights)[1])]

    def notes(self, weights: Floats) -> list[str]:
        return []


def _term(ranked: Ranked, codes: Ints, weights: Floats, z: Floats) -> Term:
    factor = np.zeros(len(weights))
    factor[ranked.rows] = np.nan_to_num(z)
    scale = diagonal_table(divide(1.0, ranked.shares(weights)[1]))
    return Term(ConstraintMatrix.of([Coded(codes, ranked.count)]), scale, factor)


def _on_ties(title: str, ranked: Ranked, weights: Floats, levels: Sequence[float]) -> list[str]:
    """The note on a quantile that holds over 5% of its domain's weight, in five rows or more."""
    p, _ = ranked.shares(weights)
    tied = (ranked.y == ranked.quantile(p, level)[ranked.codes] for level in levels)
    if not any(
        ((ranked.sums(p * x) > 0.05) & (ranked.sums(x.astype(float)) >= 5)).any() for x in tied
    ):
        return []
    return [
        f"Many rows share the value of a quantile behind the {title}, which then jumps from sample to "
        "sample. Only bootstrap replicates show that in its standard error."
    ]


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom != 0, bottom, np.nan)


class Variance(Measure):
    """n/(n − 1) · Σ p (y − ȳ)², for the n sampled rows of the domain."""

    title = "variance"

    def fit(self, weights: Floats) -> tuple[Floats, Floats]:
        ranked, (p, totals) = self.ranked, self.ranked.shares(weights)
        growth = _ratio(self.counts, (self.counts - 1) * (self.counts > 1 + 1e-9) * (totals != 0))
        squares = growth[ranked.codes] * (ranked.y - ranked.sums(p * ranked.y)[ranked.codes]) ** 2
        found = np.where(np.isnan(growth), np.nan, ranked.sums(p * squares))
        return found, squares - found[ranked.codes]


class _OfIncome(Measure):
    def notes(self, weights: Floats) -> list[str]:
        if not (self.ranked.y[weights[self.ranked.rows] != 0] < 0).any():
            return []
        return [f"{quote(self.outcome.name)} has negative values, which distort the {self.title}."]


class Gini(_OfIncome):
    """G = Σ p D / 2ȳ, where D is a row's mean distance from the others. z = D/ȳ − G (1 + y/ȳ)."""

    title = "Gini coefficient"

    def fit(self, weights: Floats) -> tuple[Floats, Floats]:
        ranked, (p, _) = self.ranked, self.ranked.shares(weights)
        means = ranked.sums(p * ranked.y)
        y = divide(ranked.y, means[ranked.codes])
        distances = y * (2 * ranked.running(p) - 1) + 1 - 2 * ranked.running(p * y)
        found = np.where(means != 0, ranked.sums(p * distances) / 2, np.nan)
        return found, distances - found[ranked.codes] * (1 + y)


class ShareRatio(_OfIncome):
    """The total above the fourth quintile over that up to the first.

    For the total of the rows on one side of a quantile q, z is y − q in those rows, plus q times their
    share. That holds the error of q, and needs no density (Langel and Tillé, 2011).
    """

    title, smooth = "quintile share ratio", False

    def fit(self, weights: Floats) -> tuple[Floats, Floats]:
        ranked, (p, _) = self.ranked, self.ranked.shares(weights)
        y, codes = ranked.y, ranked.codes

        def side(level: float, above: bool) -> tuple[Floats, Floats]:
            q = np.nan_to_num(ranked.quantile(p, level))[codes]
            inside = (y > q) == above
            return ranked.sums(p * y * inside), (y - q) * inside + q * ranked.sums(p * inside)[
                codes
            ]

        (top, by_top), (bottom, by_bottom) = side(1 - _FIFTH, True), side(_FIFTH, False)
        found = _ratio(top, bottom)
        return found, divide(by_top - found[codes] * by_bottom, bottom[codes])

    def notes(self, weights: Floats) -> list[str]:
        ties = _on_ties(self.title, self.ranked, weights, (_FIFTH, 1 - _FIFTH))
        return super().notes(weights) + ties


class PovertyRate(Measure):
    """The share of a domain below t = 0.6 m, for the median m of all domains together.

    The error of m adds −0.6 f(t)/g(m) times that of the share up to m, where f is the density in the
    domain and g that of all (Osier, 2009).
    """

    title, smooth = "poverty rate", False

    def __init__(self, outcome: Outcome, domains: Domains) -> None:
        super().__init__(outcome, domains)
        whole = domains.whole()
        self._together, everyone = whole.codes, whole.amount(outcome.name, relative=True)
        self._all = Ranked(everyone.y, everyone.present, whole.codes, 1)

    def _median(self, weights: Floats) -> float:
        return float(self._all.quantile(self._all.shares(weights)[0], 0.5)[0])

    def fit(self, weights: Floats) -> tuple[Floats, Floats]:
        ranked, (p, totals) = self.ranked, self.ranked.shares(weights)
        poor = ranked.y < _POVERTY_LINE * self._median(weights)
        found = np.where(totals != 0, ranked.sums(p * poor), np.nan)
        return found, poor - found[ranked.codes]

    def terms(self, weights: Floats) -> list[Term]:
        whole, median, (p, _) = self._all, self._median(weights), self._all.shares(weights)
        deviation = np.sqrt(abs(p @ (whole.y - p @ whole.y) ** 2))
        quartiles = (whole.quantile(p, 0.75) - whole.quantile(p, 0.25))[0] / 1.349
        spread = float(min(deviation, quartiles or deviation))
        at_line = self.ranked.density(
            self.ranked.shares(weights)[0], _POVERTY_LINE * median, spread
        )
        slopes = -_POVERTY_LINE * divide(at_line, whole.density(p, median, spread))
        below = whole.y <= median
        moved = _term(whole, self._together, weights, below - p @ below)
        coefficients = moved.coefficients @ sparse.csr_array(slopes[None])
        return [*super().terms(weights), Term(moved.matrix, coefficients, moved.factor)]

    def notes(self, weights: Floats) -> list[str]:
        line = _POVERTY_LINE * self._median(weights)
        note = f"The poverty line of {quote(self.outcome.name)} is {line:,.6g}, for all domains."
        return [note, *_on_ties(self.title, self._all, weights, (0.5,))]


class Indicator(Statistic):
    """A measure of some variables, by domain.

    Attributes:
        linear: Whether other weights move it only along its derivative, as the jackknife needs.
    """

    def __init__(
        self, kind: type[Measure], domains: Domains, names: Sequence[Hashable], jackknife: bool
    ) -> None:
        if not names:
            raise InputError("Name at least one column to estimate.")
        self._measures = [kind(domains.amount(name, relative=True), domains) for name in names]
        self.title, self.steps = f"{kind.title} of {', '.join(map(str, names))}", (domains.step,)
        self.labels = domains.labels([(name, None) for name in names])
        self.counts = np.concatenate([x.counts for x in self._measures]).round().astype(int)
        self._domain, self._count = domains.codes, domains.count
        self.linear = jackknife and not kind.smooth
        if self.linear:
            self._origin = self._at(domains.step.weights), Influence(self.gradient()[domains.step])

    def _at(self, weights: Floats) -> Floats:
        return np.concatenate([measure.fit(weights)[0] for measure in self._measures])

    def value(self, weights: Weights) -> Floats:
        [step] = self.steps
        if not self.linear:
            return self._at(weights(step))
        values, derivatives = self._origin
        return values + derivatives.totals(weights(step) - step.weights)

    def gradient(self) -> Gradient:
        [step], terms = self.steps, []
        for k, measure in enumerate(self._measures):
            place = sparse.csr_array(sparse.eye(self._count, len(self.labels), k=k * self._count))
            terms += [
                Term(x.matrix, x.coefficients @ place, x.factor)
                for x in measure.terms(step.weights)
            ]
        return {step: terms}

    def extents(self, narrow: bool = False) -> list[Extent]:
        outcomes = [measure.outcome for measure in self._measures]
        return extents_of(self.steps[0], self._domain, self._count, outcomes)

    def notes(self) -> list[str]:
        own = [note for x in self._measures for note in x.notes(self.steps[0].weights)]
        return own + [LINEARIZED] * self.linear
