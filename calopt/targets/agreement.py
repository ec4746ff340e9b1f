"""Margins that describe the same total must agree on it."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, diagonal_table, divide, sum_by
from calopt.convex.matrix import Coded
from calopt.errors import InputError
from calopt.tables.labels import canonical, common_reading
from calopt.tables.level_sets import may_be_set
from calopt.targets.margin import POPULATION, Derived, Margin, Matrix
from calopt.targets.sources import Source
from calopt.wording import apart, number, quote

# With rescale=True, sums may be this far apart. More than that is not rounding.
_ROUNDING = 0.02

# Shares that may be missed need not sum to 1, but so far from it they are no shares.
_OTHER_UNIT = 0.5


@dataclass(frozen=True, eq=False)
class Agreed:
    """Margins in the units of the population, which agree with one another.

    Attributes:
        margins: Those that were shares keep that mark.
        population: The population size, if the targets fix it.
        growth: Its ratio to the sum of the input weights.
        follows_weights: Whether that size is only the sum of the input weights.
        notes: What was assumed or rescaled.
        leader: The counts that give that size, if any do.
    """

    margins: list[Margin]
    population: float | None
    growth: float | None
    follows_weights: bool
    notes: list[str]
    leader: Margin | None = None


def agree(
    margins: Sequence[Margin],
    weight_sum: float,
    rescale: bool | float,
    tol: float,
    lenient: bool = False,
) -> Agreed:
    """Turn shares into totals, and check (or, with `rescale`, make) the sums agree.

    If `lenient`, margins that disagree are left for the solver to come as close to as it can.
    """
    allowed = _ROUNDING if rescale is True else float(rescale or 0)
    notes = [note for margin in margins for note in margin.notes]
    margins = sorted(margins, key=lambda margin: margin.source is not None)  # known figures lead
    margins = _with_one_source(margins)
    counts = [m for m in margins if m.amount is None and not m.shares]
    leader = next((m for m in counts if m.exact), None)
    population = None if leader is None else float(leader.low.sum())
    if leader is not None and population == 0:
        raise InputError(f"The counts of {quote(leader.name)} are all zero. Correct the targets.")
    follows_weights = population is None and any(m.shares for m in margins)
    if follows_weights:
        if counts:
            raise InputError(
                f"Shares need one population size, and the targets for {quote(counts[0].name)} "
                "leave it open. Give `population` as a number."
            )
        population = weight_sum
    agreed: list[Margin] = []
    for given in margins:
        margin = given
        if margin.shares and population is not None:
            if margin.amount is None and margin.exact:
                margin = _sum_to_one(margin, allowed, tol, notes)
            elif margin.amount is None and margin.plain:
                gap = abs(float(margin.low.sum()) - 1)
                if gap <= allowed or gap > _OTHER_UNIT:
                    margin = _sum_to_one(margin, allowed, tol, notes)
            margin = _of_population(margin, population, leader)
        if margin.exact and (rescale or not lenient) and not isinstance(margin.amount, Matrix):
            earlier = [m for m in agreed if m.amount == margin.amount and m.exact]
            margin = _reconcile(margin, earlier, allowed, tol, notes)
        elif margin.plain and rescale and not isinstance(margin.amount, Matrix):
            earlier = [m for m in agreed if m.amount == margin.amount and m.plain]
            with contextlib.suppress(InputError):  # targets that may be missed need not agree
                margin = _reconcile(margin, earlier, allowed, tol, notes)
        agreed.append(margin)
    if follows_weights and not any(m.amount is None and m.exact for m in agreed):
        agreed.insert(0, replace(Margin.read((), None, population), shares=True))
    return Agreed(
        agreed, population, population and population / weight_sum, follows_weights, notes, leader
    )


def _with_one_source(margins: list[Margin]) -> list[Margin]:
    """Estimated shares of a size that is estimated elsewhere move with both."""
    leader = next((m for m in margins if m.amount is None and m.exact and not m.shares), None)
    own = [leader, *(m for m in margins if m.shares)] if leader and leader.source else []
    sources = list(dict.fromkeys(m.source for m in own if m.source is not None))
    if len(sources) < 2:
        return margins
    joined = Source.joined(sources)

    def lifted(margin: Margin) -> Margin:
        none = (sparse.csr_array((len(margin.low), len(x.totals))) for x in sources)
        parts = [
            margin.loadings if x is margin.source else y for x, y in zip(sources, none, strict=True)
        ]
        return replace(margin, source=joined, loadings=sparse.csr_array(sparse.hstack(parts)))

    return [lifted(m) if m.source in sources else m for m in margins]


def _of_population(shares: Margin, population: float, leader: Margin | None) -> Margin:
    """Shares as totals, which move with the population size if that is an estimate."""
    margin = shares.times(population)
    if isinstance(shares.amount, Derived) and shares.amount.centre is not None:
        margin = replace(margin, aims=shares.aims)  # it stays the distance from that centre
    complete = margin.exact or (margin.plain and abs(shares.low.sum() - 1) < 1e-6)
    if margin.source is not None and margin.amount is None and complete:
        whole = Overlap.of(Margin.read((), None, population), margin)
        margin = whole.scaled(margin)  # whatever their errors, the shares sum to one
    if leader is None or leader.source is None or leader.loadings is None:
        return margin
    loadings = sparse.csr_array(np.outer(shares.middles, leader.loadings.sum(axis=0)))
    if margin.loadings is not None:
        loadings = loadings + margin.loadings
    return replace(margin, source=leader.source, loadings=loadings)


def _advice(gap: float, allowed: float) -> str:
    if allowed:
        return f"That is more than the {allowed:.1%} that `rescale` allows. Correct the targets."
    if gap <= _ROUNDING:
        return "Correct the targets or, if this is rounding, pass rescale=True."
    return "Correct the targets."


def _sum_to_one(margin: Margin, allowed: float, tol: float, notes: list[str]) -> Margin:
    total = float(margin.low.sum())
    if abs(total - 1) <= tol / 2:
        return margin
    if abs(total - 1) > allowed:
        advice = _advice(abs(total - 1), allowed)
        if abs(total - 100) < 5:
            advice = "Divide percentages by 100, or in a file name their column percent."
        elif abs(100 * total - 1) < 0.05:
            advice = "If these are fractions given as percent, give them as shares."
        elif total > 1.5 and abs(total - round(total)) < 0.05:
            advice = "They must be shares of the whole table, not of each row or column."
        raise InputError(
            f"The shares of {quote(margin.name)} sum to {apart(total, 1)[0]}, not 1. {advice}"
        )
    notes.append(f"The shares of {quote(margin.name)} summed to {number(total)} and were rescaled.")
    return margin.times(1 / total)


@dataclass(frozen=True, eq=False)
class Overlap:
    """The sums of an earlier margin over the variables that it shares with a later one."""

    earlier: Margin
    shared: list[Hashable]
    labels: list[tuple[Hashable, ...]]
    codes: Ints
    earlier_codes: Ints
    sums: Floats
    sizes: Floats

    @classmethod
    def of(cls, earlier: Margin, later: Margin) -> Overlap:
        shared = [
            x for x in later.variables if x in earlier.variables and _alike(earlier, later, x)
        ]
        axes = ((m, m.variables.index(name)) for m in (earlier, later) for name in shared)
        read = common_reading(*([level[k] for level in m.levels] for m, k in axes))
        cells: dict[Hashable, tuple[int, tuple[Hashable, ...]]] = {}

        def codes(margin: Margin) -> Ints:
            if not shared:
                cells[()] = (0, ())
                return np.zeros(len(margin.levels), dtype=np.intp)
            places = [margin.variables.index(name) for name in shared]
            labels = (tuple(level[k] for k in places) for level in margin.levels)
            found = (cells.setdefault(tuple(map(read, x)), (len(cells), x)) for x in labels)
            return np.array([code for code, _ in found])

        first, second = codes(earlier), codes(later)
        sums, sizes = (sum_by(first, x, len(cells)) for x in (earlier.low, np.abs(earlier.low)))
        return cls(
            earlier, shared, [label for _, label in cells.values()], second, first, sums, sizes
        )

    def own_sums(self, margin: Margin) -> Floats:
        return sum_by(self.codes, margin.low, len(self.sums))

    def scaled(self, margin: Margin) -> Margin:
        """The margin scaled to the earlier sums, and made to move with them."""
        sums = self.own_sums(margin)
        margin = margin.times(np.where(sums != 0, divide(self.sums, sums), 1)[self.codes])
        if margin.loadings is None:
            return margin
        if self.earlier.source not in (None, margin.source):
            raise InputError(
                f"{quote(margin.name)} and {quote(self.earlier.name)} estimate the same total from "
                "different sources. Combine those with Targets.of([…]), or add a known `population`."
            )
        ours, theirs = (Coded(c, len(sums)).to_sparse() for c in (self.codes, self.earlier_codes))
        drift = ours.T @ margin.loadings
        if self.earlier.loadings is not None:
            drift = drift - theirs.T @ self.earlier.loadings
        if abs(drift).max() <= 1e-14 * abs(margin.loadings).max():
            return margin
        shares = diagonal_table(divide(margin.low, self.sums[self.codes]))
        return replace(margin, loadings=sparse.csr_array(margin.loadings - shares @ ours @ drift))

    def gaps(self, margin: Margin) -> Floats:
        sizes = np.maximum(self.sizes, sum_by(self.codes, np.abs(margin.low), len(self.sums)))
        return divide(np.abs(self.own_sums(margin) - self.sums), sizes)

    def describe(self, margin: Margin) -> str:
        cell = int(self.gaps(margin).argmax())
        theirs, ours = apart(self.sums[cell], self.own_sums(margin)[cell])
        pairs = zip(self.shared, self.labels[cell], strict=True)
        where = "".join(f" for {quote(name)} = {quote(label)}" for name, label in pairs)
        other = self.earlier.name
        first = "the population is" if other == POPULATION else f"those of {quote(other)} sum to"
        return f"The targets of {quote(margin.name)} sum to {ours}{where}, but {first} {theirs}"


def _alike(first: Margin, second: Margin, name: Hashable) -> bool:
    """Whether their levels of a variable can be compared by label, as those of other bands cannot."""
    both = [
        {x[m.variables.index(name)] for x, total in zip(m.levels, m.low, strict=True) if total}
        for m in (first, second)
    ]
    if not any(may_be_set(label) for own in both for label in own):
        return True
    ours, theirs = (set(map(canonical, own)) for own in both)
    return ours == theirs or not any(may_be_set(label) for label in map(str, ours ^ theirs))


def _reconcile(
    margin: Margin, earlier: list[Margin], allowed: float, tol: float, notes: list[str]
) -> Margin:
    """Check a margin against the first one's sum, and against each table that it overlaps."""
    related = earlier[:1] + [m for m in earlier[1:] if set(m.variables) & set(margin.variables)]
    if (
        margin.source is not None
        and margin.source.consistent
        and all(m.source is margin.source for m in earlier)
    ):
        return margin
    if (
        len(related) == 1
        and margin.source is None
        and not set(related[0].variables) & set(margin.variables)
    ):
        total = margin.low.sum()  # the usual case, which needs no table of overlaps
        if abs(total - related[0].low.sum()) <= tol * abs(total):
            return margin
    overlaps = [Overlap.of(other, margin) for other in related]
    gaps = [float(overlap.gaps(margin).max()) for overlap in overlaps]
    if max(gaps, default=0) <= tol and (margin.source is None or not gaps):
        return margin
    worst = overlaps[int(np.argmax(gaps))]
    # Combining several designs leaves more rounding than known figures have.
    if max(gaps) > (tol if margin.source is None else max(tol, 1e-6)):
        if max(gaps) > allowed:
            raise InputError(f"{worst.describe(margin)}. {_advice(max(gaps), allowed)}")
        notes.append(f"{worst.describe(margin)}; they were rescaled.")
    for _ in range(500):
        for overlap in overlaps:
            margin = overlap.scaled(margin)
        if max(overlap.gaps(margin).max() for overlap in overlaps) <= 1e-14:
            return margin
    worst = max(overlaps, key=lambda overlap: float(overlap.gaps(margin).max()))
    if worst.gaps(margin).max() > tol:
        raise InputError(
            f"{worst.describe(margin)}, and no rescaling makes it agree with all the tables that it "
            "overlaps. Correct the targets."
        )
    return margin
