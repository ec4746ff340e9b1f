"""What the weights must add up to."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calopt.design.design import Design, design_state
from calopt.errors import InputError
from calopt.tables import Column, Names, Printable, columns, keyed
from calopt.tables.cells import is_table
from calopt.tables.labels import spelt
from calopt.tables.level_sets import OR
from calopt.tables.selections import is_selection
from calopt.targets.encoding.given_matrix import margin_of_matrix
from calopt.targets.margin import Margin, Statistic, among_in_words
from calopt.targets.published_errors import with_errors
from calopt.targets.relaxing import relaxed
from calopt.targets.tabulation import (
    as_keys,
    estimated,
    names_in,
    published,
    tabulate,
    with_statistics,
)
from calopt.targets.values import Between, Near, Relaxed
from calopt.wording import check_flag, check_number, plural, quote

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
            matched by their names, and a row or column of sums is left out. A level may be a band
            such as `"18-34"`, several as `"a|b"`, `"(other)"` or `"(missing)"`; or an option,
            `"(selected)"` or `"(has tv)"`. A target of None is free.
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
        sds: For a numeric column, its standard deviation about the target mean, with the divisor Σw.
        quantiles: For a numeric column, a mapping from a share to the value that so many are at or below.
        among: A mapping from columns to levels. All the figures are then of the rows that have those.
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
        sds: Tables | None = None,
        quantiles: Tables | None = None,
        among: Tables | None = None,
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
        statistics = [_spread(key, value) for key, value in _items(sds, "sds")]
        statistics += [x for pair in _items(quantiles, "quantiles") for x in _quantiles(*pair)]
        if not (margins or statistics):
            raise InputError("There are no targets. Give totals, shares or a population.")
        if covariance is not None and published_se is not None:
            raise InputError("`covariance` holds the standard errors. Leave out `published_se`.")
        if covariance is not None:
            margins = published(margins, covariance)
        elif published_se is not None:
            margins = with_errors(margins, published_se)
        subgroup = tuple((key, _one_level(value)) for key, value in _items(among, "among"))
        every = [*margins, *statistics]
        self._margins = tuple(replace(m, among=subgroup) if subgroup else m for m in every)

    @classmethod
    def of(
        cls,
        source: pd.DataFrame | Design | Sequence[Design],
        variables: Hashable | Sequence[Hashable],
        *,
        weights: Column | None = None,
        by: Names | None = None,
        categorical: Names | None = None,
        population: bool = False,
        levels: Mapping[Any, Sequence[Hashable]] | None = None,
        sds: Names | None = None,
        quantiles: Tables | None = None,
    ) -> Targets:
        """The true figures of a population frame, or the estimates of a design with their error.

        Args:
            source: A row for each unit of the population, or a `Design`. Several designs are
                combined by generalized least squares, each for the variables that it has.
            variables: A text, Boolean or categorical column gives counts and a numeric one its
                total. A tuple gives a cross-table or, if one column of it is numeric, the totals
                of that column within the levels of the others.
            weights: Those of a frame that is a sample, whose figures then count as fixed.
            by: Columns to cross every variable with, for `calibrate(by=…)`.
            categorical: Numeric columns that hold the codes of categories.
            population: Whether the population size is a target too. Counts imply it.
            levels: For a column, the bands, options or other levels to count its values in.
            sds: Numeric columns whose mean and standard deviation are targets.
            quantiles: For a numeric column, the order of a quantile that is a target, or a list of them.
        """
        outer = names_in(as_keys(by))
        spreads, orders = names_in(as_keys(sds)), dict(_items(quantiles, "quantiles"))
        given = source if isinstance(source, list | tuple) else [source]
        if (spreads or orders) and (outer or len(given) > 1):
            raise InputError(
                "`sds` and `quantiles` take one source and no `by`. Map each group to its own Targets."
            )
        keys: list[Hashable] = [()] * bool(
            check_flag("population", population) or spreads or orders
        )
        keys += [*as_keys(variables), *(x for x in spreads if x not in as_keys(variables))]
        if outer:
            keys = [(*outer, *columns.as_list(key)) for key in keys]
        coded, classes = [*names_in(as_keys(categorical)), *outer], dict(_items(levels, "levels"))
        if idle := [x for x in classes if not any(columns.same_name(x, y) for y in names_in(keys))]:
            raise InputError(f"`levels` names {quote(idle[0])}, which is not among the variables.")
        options = [x for x, own in classes.items() if any(map(is_selection, columns.as_list(own)))]
        if options and (outer or len(given) > 1):
            raise InputError(
                "Options take one source and no `by`. Map each group to its own Targets."
            )
        keys = [key for key in keys if not any(columns.same_name(key, name) for name in options)]
        designs = [design_state(each) for each in given if isinstance(each, Design)]
        if len(designs) < max(len(given), 1):
            frame = columns.as_frame(source, "population frame")
            w = np.ones(len(frame)) if weights is None else design_state(frame, weights).weights
            frame, made, notes = with_statistics(frame, w, classes, spreads, orders)
            margins = tabulate(frame, w, [*keys, *made], coded)[0]
        elif weights is not None:
            raise InputError("A Design has its weights already. For fixed figures, give its data.")
        else:
            notes = []
            for k, each in enumerate(designs):
                own = {x: y for x, y in classes.items() if len(designs) == 1 or x in each.data}
                frame, made, said = with_statistics(each.data, each.weights, own, spreads, orders)
                designs[k] = replace(each, data=frame)
                notes += said
            margins = estimated(designs, [*keys, *made], coded)
        margins[0] = replace(
            margins[0], notes=tuple(f"At the source of the targets: {x}" for x in notes)
        )
        return cls(Margins([replace(m, **made.get(m.amount, {})) for m in margins]))

    @classmethod
    def matrix(
        cls, X: Any, totals: ArrayLike | Tables, names: Sequence[Hashable] | None = None
    ) -> Targets:
        """Targets for the columns of a matrix. One that is sparse stays so.

        Args:
            X: A SciPy sparse or NumPy matrix with a row for each row of the data, in its order. The
                rows of a frame are matched by their index.
            totals: For each column a number, `Between`, `Near` or None: in order, or by name.
            names: Those of the columns; by default a frame's own, the keys of `totals`, or 0, 1, ….
        """
        return cls(Margins([margin_of_matrix(X, totals, names)]))

    def relaxed(
        self, tolerance: ArrayLike | Tables = 0, importance: ArrayLike | Tables = 1
    ) -> Targets:
        """Each exact target t, but for the population size, as one that may be missed.

        Each argument is a number; a list with one for each target; or a mapping from some variables to
        a number, or to numbers by level.

        Args:
            tolerance: The share of |t| by which it may be missed at no cost.
            importance: What a further miss of |t| costs, beside the distance over Σd.
        """
        return type(self)(Margins(relaxed(self._margins, tolerance, importance)))

    def __or__(self, other: Targets | Tables) -> Targets:
        """Both sets of targets together."""
        both = copy.copy(self)
        both._margins = (*self._margins, *margins_of(other))
        return both

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        rows = [
            (name, label, _kind(margin), _describe(low, high, se))
            for margin in self._margins
            for name, label, low, high, se in zip(
                margin.owners, margin.labels, margin.low, margin.high, margin.se, strict=True
            )
        ]
        table = pd.DataFrame(rows, columns=["variable", "level", "kind", "target"], dtype=object)
        for column in ("among", "group"):
            if any(own := [getattr(m, column) for m in self._margins for _ in m.levels]):
                table[column] = [among_in_words(x).replace("None=", "") for x in own]
        for column in ("tolerance", "importance"):
            terms = np.concatenate([getattr(margin, f"{column}s") for margin in self._margins])
            if np.isfinite(terms).any():
                table[column] = np.where(np.isfinite(terms), terms, np.nan)
        if any(margin.errors is not None for margin in self._margins):
            errors = (m.se * 0 if m.errors is None else m.errors for m in self._margins)
            table["published_se"] = np.concatenate(list(errors))
        return [plural(len(rows), "target")], table


GivenTargets: TypeAlias = Targets | Tables | None


def margins_of(targets: GivenTargets) -> tuple[Margin, ...]:
    """Those of an argument that holds targets. A plain mapping means totals."""
    return (targets if isinstance(targets, Targets) else Targets(targets))._margins


def _kind(margin: Margin) -> str:
    if margin.statistic and margin.statistic.kind == "sd":
        return "variance" if margin.shares else "sum of squares"
    return "share" if margin.shares else "total"


def _describe(low: float, high: float, se: float) -> object:
    if np.isinf(low) and np.isinf(high):
        return "free"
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


def _spread(name: Hashable, value: object) -> Margin:
    sd = Margin.read((), name, value, shares=True)
    if not sd.high[0] > 0 or -np.inf < sd.low[0] < 0:
        raise InputError(f"The standard deviation of {quote(name)} must be above zero.")
    low, high = (x.clip(min=0) ** 2 for x in (sd.low, sd.high))
    return replace(sd, low=low, high=high, se=2 * sd.se * sd.middles, statistic=Statistic("sd"))


def _quantiles(name: Hashable, given: object) -> list[Margin]:
    if not isinstance(given, Mapping | pd.Series) or not len(given):
        raise InputError(
            f"The quantiles of {quote(name)} must be a mapping such as {{0.5: 31000}}."
        )
    terms = {q: x for q, x in given.items() if isinstance(x, Relaxed)}
    values = ((q, x.value if q in terms else x) for q, x in given.items())
    pairs = sorted(
        (check_number("The order of a quantile", q, 0, 1), check_number("A quantile", x, -np.inf))
        for q, x in values
    )
    if any(first[1] >= second[1] for first, second in itertools.pairwise(pairs)):
        raise InputError(
            f"The quantiles of {quote(name)} must rise with their order. Of equal ones, keep the last."
        )
    return [
        replace(
            Margin.read((), name, replace(terms[q], value=q) if q in terms else q, shares=True),
            statistic=Statistic("quantile", x),
        )
        for q, x in pairs
    ]


def _one_level(given: object) -> Hashable:
    levels = list(given) if isinstance(given, set | tuple) or columns.is_array(given) else [given]
    if not levels or not all(columns.is_name(x) and x is not None for x in levels):
        raise InputError(
            '`among` maps a column to a level or a list of them, as in {"voted": "yes"}.'
        )
    return levels[0] if len(levels) == 1 else OR.join(sorted(map(spelt, levels)))
