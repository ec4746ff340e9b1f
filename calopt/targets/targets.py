"""What the weights must add up to."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calopt.design.design import Design, design_state
from calopt.errors import InputError
from calopt.tables import Names, Printable, columns, keyed
from calopt.tables.cells import is_table
from calopt.targets.margin import Between, Margin, Near
from calopt.targets.published_errors import with_errors
from calopt.targets.tabulation import as_keys, estimated, names_in, published, tabulate
from calopt.wording import check_flag, plural, quote

Tables: TypeAlias = Mapping[Any, Any]


@dataclass(frozen=True, eq=False)
class Margins:
    """The record behind `Targets`, which takes one in place of `totals`."""

    each: Sequence[Margin]


class Targets(Printable):
    """Population figures to calibrate to.

    Args:
        totals: For a numeric column, its total. For a categorical column, a mapping (or Series)
            from level to count. For a tuple of columns, the counts of their cross-table: a mapping
            from tuples of levels, nested mappings, or a frame, two-way or long. Named axes are
            matched by their names, and a row or column of sums is left out.
        shares: The same as shares of the population, which sum to 1; for a numeric column, its
            mean. Without a population size or counts, the weights keep their sum.
        population: The number of units in the population.
        within: For a tuple of a numeric column and one or more categorical ones, a mapping from
            level to the total of the numeric column in that level.
        covariance: If the figures are estimates, their covariance matrix: for the population, the
            totals, the shares and the totals within levels, each in the order given. A frame
            is matched by its labels: levels, numeric columns, or pairs of column and level.
        published_se: In place of `covariance`, the standard errors of some of the figures, under the
            same keys and in the same units; `"population"` for that of the size.
    """

    def __init__(
        self,
        totals: Tables | Margins | None = None,
        shares: Tables | None = None,
        population: float | Between | Near | None = None,
        *,
        within: Tables | None = None,
        covariance: ArrayLike | pd.DataFrame | None = None,
        published_se: Tables | None = None,
    ) -> None:
        if isinstance(totals, Margins):
            self._margins = tuple(totals.each)
            return
        margins = [] if population is None else [Margin.read((), None, population)]
        if margins and margins[0].high[0] == 0:
            raise InputError("The population must be larger than zero.")
        margins += [_margin(key, value, False) for key, value in _items(totals, "totals")]
        margins += [_margin(key, value, True) for key, value in _items(shares, "shares")]
        for key, value in _items(within, "within"):
            if not (isinstance(key, tuple) and len(key) > 1):
                raise InputError(
                    f"A key of `within` is a tuple (numeric column, category, …), not {quote(key)}."
                )
            margins.append(Margin.read(key[1:], key[0], value))
        if not margins:
            raise InputError("There are no targets. Give totals, shares or a population.")
        if covariance is not None and published_se is not None:
            raise InputError("`covariance` holds the standard errors. Leave out `published_se`.")
        if covariance is not None:
            margins = published(margins, covariance)
        elif published_se is not None:
            margins = with_errors(margins, published_se)
        self._margins = tuple(margins)

    @classmethod
    def of(
        cls,
        source: pd.DataFrame | Design | Sequence[Design],
        variables: Hashable | Sequence[Hashable],
        *,
        by: Names | None = None,
        categorical: Names | None = None,
        population: bool = False,
    ) -> Targets:
        """The true figures of a population frame, or the estimates of a design with their error.

        Args:
            source: A row for each unit of the population, or a `Design`. Several designs are
                combined by generalized least squares, each for the variables that it has.
            variables: A text, Boolean or categorical column gives counts and a numeric one its
                total. A tuple gives a cross-table or, if one column of it is numeric, the totals
                of that column within the levels of the others.
            by: Columns to cross every variable with, for `calibrate(by=…)`.
            categorical: Numeric columns that hold the codes of categories.
            population: Whether the population size is a target too. Counts imply it.
        """
        outer = names_in(as_keys(by))
        keys = [()] * check_flag("population", population) + as_keys(variables)
        if outer:
            keys = [(*outer, *columns.as_list(key)) for key in keys]
        coded = [*names_in(as_keys(categorical)), *outer]
        given = source if isinstance(source, list | tuple) else [source]
        designs = [design_state(each) for each in given if isinstance(each, Design)]
        if designs and len(designs) == len(given):
            return cls(Margins(estimated(designs, keys, coded)))
        frame = columns.as_frame(source, "population frame")
        return cls(Margins(tabulate(frame, np.ones(len(frame)), keys, coded)[0]))

    def __or__(self, other: Targets | Tables) -> Targets:
        """Both sets of targets together."""
        both = copy.copy(self)
        both._margins = (*self._margins, *margins_of(other))
        return both

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        rows = [
            (margin.name, label, "share" if margin.shares else "total", _describe(low, high, se))
            for margin in self._margins
            for label, low, high, se in zip(
                margin.labels, margin.low, margin.high, margin.se, strict=True
            )
        ]
        table = pd.DataFrame(rows, columns=["variable", "level", "kind", "target"], dtype=object)
        if any(margin.errors is not None for margin in self._margins):
            errors = (m.se * 0 if m.errors is None else m.errors for m in self._margins)
            table["published_se"] = np.concatenate(list(errors))
        return [plural(len(rows), "target")], table


GivenTargets: TypeAlias = Targets | Tables | None


def margins_of(targets: GivenTargets) -> tuple[Margin, ...]:
    """Those of an argument that holds targets. A plain mapping means totals."""
    return (targets if isinstance(targets, Targets) else Targets(targets))._margins


def _describe(low: float, high: float, se: float) -> object:
    return f"{low:g} ± {se:g}" if se else float(low) if low == high else f"{low:g} to {high:g}"


def _items(given: object, option: str) -> list[tuple[Hashable, object]]:
    if given is None:
        return []
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"`{option}` must map columns to their targets, as in "
            f'{{"sex": {{"f": 510, "m": 490}}, "income": 3.2e7}}; it is a {type(given).__name__}. '
            "For the figures of a population frame, use Targets.of(frame, variables)."
        )
    return list(keyed.entries(given, option).items())


def _margin(key: Hashable, value: object, shares: bool) -> Margin:
    names = key if isinstance(key, tuple) else (key,)
    if len(names) == 1 and not is_table(value):
        return Margin.read((), names[0], value, shares)
    return Margin.read(names, None, value, shares)
