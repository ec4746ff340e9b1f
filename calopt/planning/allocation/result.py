"""The result of an allocation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calopt.convex.allocation.whole_sizes import by_priority
from calopt.convex.arrays import Floats, divide
from calopt.errors import InputError
from calopt.planning.allocation.precision import Precision
from calopt.tables import Printable
from calopt.wording import number


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(Printable):
    """Sample sizes for strata. `allocate` makes it.

    Attributes:
        cost: The total cost, the fixed cost included.
        gap: The share by which better whole sizes could at most improve the objective.
        solver: The solver of the problem in real numbers.
        notes: What was assumed, or looks unintended.
    """

    cost: float
    gap: float
    solver: str
    _index: pd.Index
    _sizes: Floats
    _integer: bool
    _population: Floats
    _lower: Floats
    _priority: Floats | None
    _precision: Precision | None
    _prices: Floats | None
    notes: tuple[str, ...] = ()
    _already: Floats | None = None
    _rates: Floats | None = None

    @property
    def sizes(self) -> pd.Series:
        """The sample size of each stratum, on their index; in a later wave, the further units."""
        further = self._sizes if self._already is None else self._sizes - self._already
        return pd.Series(
            further.astype(int if self._integer else float), index=self._index, name="n"
        )

    @property
    def variance(self) -> float:
        """The variance of the total (of the first variable) or of the contrast; NaN without `sd`."""
        known = self._precision
        return np.nan if known is None else float(known.variance_at(self._sizes)[0])

    @property
    def table(self) -> pd.DataFrame:
        """A row for each stratum: `N`, `n`, `fraction`, `take_all` and its part of the `variance`.

        In a later wave it has what there was `already` and the `total`, which the last three are of. With
        response rates it has the expected `respondents`.
        """
        n, size = self._sizes, self._population
        table = pd.DataFrame({"N": size, "n": self.sizes.to_numpy()}, index=self._index)
        if self._already is not None:
            table["already"] = self._already.astype(table["n"].dtype.type)
            table["total"] = table["n"] + table["already"]
        if self._rates is not None:
            table["respondents"] = n * self._rates
        table = table.assign(fraction=divide(n, size), take_all=(n >= size) & (n > 0))
        if self._precision is not None:
            q = self._precision.q[[0]].toarray()[0]
            table["variance"] = np.where(
                (n == 0) & (q > 0), np.inf, q * self._precision.unsampled(n)
            )
        return table

    @property
    def precision(self) -> pd.DataFrame:
        """A row for each variable and domain: `se`, `cv` and, under limits, `se_limit` and `price`.

        The price is how much less the sample would cost if that limit were 1% looser.
        """
        found = self._precision
        if found is None:
            raise InputError("The precision is not known without the standard deviations in `sd`.")
        se = np.sqrt(found.variance_at(self._sizes))
        table = found.labels.assign(
            se=se, cv=se / np.abs(np.where(found.totals == 0, np.nan, found.totals))
        )
        if self._prices is None:
            return table
        return table.assign(se_limit=np.sqrt(found.ceilings), price=self._prices)

    @property
    def priorities(self) -> pd.DataFrame:
        """The units beyond the minimum in the order of their priority values (book 4.2)."""
        if self._priority is None or not self._integer:
            raise InputError("Only whole sizes under one constraint have a priority list.")
        strata, k = by_priority(self._priority, self._lower, self._sizes)
        values = np.sqrt(divide(self._priority[strata], k * (k + 1)))
        return pd.DataFrame(
            {"stratum": self._index[strata], "n": k.astype(int) + 1, "priority": values}
        )

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        units = "units" if self._already is None else "further units"
        line = f"Allocation of {number(self.sizes.sum())} {units}, at a cost of {number(self.cost)}"
        if self._precision is not None:
            line += f"; standard error {number(np.sqrt(self.variance), 5)}"
        gap = [f"Proved to be within {self.gap:.2g} of the optimum, relatively."] * (self.gap > 0)
        return [line, *gap, *self.notes], self.table.reset_index(allow_duplicates=True)
