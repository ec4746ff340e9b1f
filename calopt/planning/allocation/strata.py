"""Making strata, and describing them for `allocate` (book 4.3 and 4.4)."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, divide, sum_by
from calopt.errors import InfeasibleError, InputError
from calopt.planning.allocation.allocate import allocate
from calopt.planning.allocation.boundaries import Search
from calopt.tables import Groups, Names, Printable, columns
from calopt.wording import check_choice, check_count


def strata_table(
    frame: pd.DataFrame,
    strata: Names,
    outcome: Names | None = None,
    *,
    cost: Hashable | None = None,
) -> pd.DataFrame:
    """A row for each stratum of a population frame, ready for `allocate`.

    The columns are the size `N`, the share `W`, the `mean` and the standard deviation `S` of the outcome
    (for a list, `mean_y` and `S_y` for each y), and the mean `cost`.
    """
    frame = columns.as_frame(frame, "population frame")
    groups = Groups.of(frame, strata, "strata")
    sizes = np.bincount(groups.codes)
    table = pd.DataFrame({"N": sizes, "W": sizes / len(frame)})
    for name in columns.as_list(outcome):
        values = columns.numbers(frame, name, "the outcome")
        means = sum_by(groups.codes, values, len(sizes)) / sizes
        squares = sum_by(groups.codes, (values - means[groups.codes]) ** 2, len(sizes))
        suffix = f"_{name}" if columns.as_list(outcome)[0] is not outcome else ""
        table[f"mean{suffix}"] = means
        table[f"S{suffix}"] = np.sqrt(divide(squares, (sizes - 1).astype(float)))
    if cost is not None:
        table["cost"] = (
            sum_by(groups.codes, columns.numbers(frame, cost, "cost"), len(sizes)) / sizes
        )
    names = list(groups.labels)
    return table.set_axis(groups.labels.set_index(names).index) if names else table


@dataclass(frozen=True, eq=False, repr=False)
class Stratification(Printable):
    """Strata cut from one variable.

    Attributes:
        boundaries: The largest value in each stratum but the last.
        labels: The stratum of each row, from 1.
        table: The strata, as from `strata_table`, with the `low` and `high` of each.
        variances: The variance of the total under Neyman allocation, by number of strata.
        exact: Whether it is proved that no other boundaries give a smaller variance.
    """

    boundaries: Floats
    labels: pd.Series[int]
    table: pd.DataFrame
    variances: pd.Series[float]
    exact: bool

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        proof = ", proved to be the best" if self.exact else ""
        return [f"{len(self.table)} strata{proof}"], self.table.reset_index()


def stratify(
    frame: pd.DataFrame,
    x: Hashable,
    count: int,
    *,
    n: int,
    method: str = "optimal",
    minimum: int = 2,
    bins: int | None = None,
) -> Stratification:
    """Cut a population into strata by the values of x.

    Args:
        frame: A row for each unit of the population.
        x: The column to cut, a proxy for the outcome.
        count: The number of strata.
        n: The sample size.
        method: `"optimal"` minimises the variance of the total of x under Neyman allocation of n
            whole units, with take-all strata. `"cum_sqrt_f"` is the rule of Dalenius and Hodges.
        minimum: The fewest units of a stratum to sample and, for `"optimal"`, to hold.
        bins: The intervals of equal width for `"cum_sqrt_f"`; 50 a stratum by default.
    """
    frame = columns.as_frame(frame, "population frame")
    check_choice("method", method, ["optimal", "cum_sqrt_f"])
    values, count = columns.numbers(frame, x, "the variable to cut"), check_count("count", count)
    minimum, exact = check_count("minimum", minimum), method == "optimal"
    if method == "optimal":
        if bins is not None:
            raise InputError('`bins` goes with method="cum_sqrt_f".')
        cuts, exact = _optimal(np.sort(values), count, check_count("n", n), minimum)
    else:
        cuts = _cumulative_root(
            values, count, 50 * count if bins is None else check_count("bins", bins, most=1e8)
        )
    if len(cuts) < count or len(cuts[-1]) < count - 1:
        raise InfeasibleError(
            f"That method can cut only {max(map(len, cuts)) + 1} strata from these values. Ask for "
            "fewer strata, a smaller `minimum` or more `bins`."
        )
    variances = {}
    for boundaries in cuts:
        rows = pd.DataFrame(
            {"stratum": np.searchsorted(boundaries, values) + 1, "x": values}, index=frame.index
        )
        table = strata_table(rows, "stratum", "x")
        variances[len(table)] = allocate(table, n, minimum=minimum).variance
    table = table.join(rows.groupby("stratum")["x"].agg(low="min", high="max"))
    by_count: pd.Series = pd.Series(variances, name="variance").rename_axis("strata")
    return Stratification(cuts[-1], rows["stratum"], table, by_count, exact)


def _cumulative_root(values: Floats, count: int, bins: int) -> list[Floats]:
    """For 1 to `count` strata, the boundaries that cut the cumulative √frequency most evenly."""
    if np.ptp(values) <= 4 * bins * np.spacing(np.abs(values).max()):
        return [np.zeros(0)]
    frequencies, edges = np.histogram(values, bins)
    filled = np.flatnonzero(frequencies)
    roots, ordered = np.cumsum(np.sqrt(frequencies[filled])), np.sort(values)
    tops = ordered[np.searchsorted(ordered, edges[filled[:-1] + 1]) - 1]
    cuts = [np.zeros(0)]
    for strata in range(2, count + 1 if len(tops) else 0):
        aims = roots[-1] * np.arange(1, strata) / strata
        cuts.append(np.unique(tops[np.abs(roots[:-1] - aims[:, None]).argmin(axis=1)]))
    return cuts


def _optimal(ordered: Floats, count: int, n: int, minimum: int) -> tuple[list[Floats], bool]:
    """For 1 to `count` strata, the best boundaries, and whether the last are proved to be."""
    if not count * minimum <= n <= len(ordered):
        raise InfeasibleError(
            f"n = {n:,} is out of reach: {count:,} strata with at least {minimum:,} in each, from "
            f"{len(ordered):,} units. Change `n`, `count` or `minimum`."
        )
    search = Search(ordered, n, minimum)
    counts = range(1, min(count, len(search.narrowest()) - 1) + 1)
    cuts = [search.best(k, prove=k == count or len(search.places) <= 2000) for k in counts]
    return [ordered[cut.ends[1:-1] - 1] for cut in cuts], cuts[-1].proved
