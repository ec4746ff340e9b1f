"""A sample with imputed values, and the estimates from it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, marked
from calopt.design.estimators import Estimators, Uses, Work
from calopt.design.state import DesignState
from calopt.errors import InputError
from calopt.estimation.rubin import by_rubins_rules
from calopt.estimation.state import EstimateState
from calopt.models.formulas import stack
from calopt.models.imputation.support import Completed, Support
from calopt.tables import columns
from calopt.tables.copies import concat, own
from calopt.variance import Replication
from calopt.wording import plural, quote


@dataclass(frozen=True, eq=False)
class Item:
    """One imputed variable.

    Attributes:
        name: Its column.
        method: The option of `impute`.
        rows: The positions of the missing values.
        values: The imputed values; several sets under multiple imputation.
        make: Gives their support for a kind of use.
        labels: What the values 0 and 1 stand for, if not for themselves.
    """

    name: Hashable
    method: str
    rows: Ints
    values: Sequence[pd.Series]
    make: Callable[[str], Support] | None
    labels: pd.Index | None = None
    _supports: dict[str, Support] = field(default_factory=dict)

    @property
    def flag(self) -> str:
        """The column that marks the imputed values."""
        return f"{self.name}_imputed"

    @property
    def fractional(self) -> bool:
        return self.method.startswith("fractional")

    def labelled(self, values: pd.Series) -> pd.Series:
        """The values as the column has them."""
        return values if self.labels is None else pd.Series(self.labels[values.to_numpy(int)])

    def support(self, use: str) -> Support:
        """Estimates must share it, for their covariance to be complete."""
        assert self.make is not None
        if self.method == "regression" and use != "sums":
            raise InputError(
                f"The imputed values of {quote(self.name)} are predictions, which vary less than real "
                "values. They suit its total, mean and ratios; for anything else, impute it with "
                'method="stochastic", "model" or "fractional".'
            )
        if use not in self._supports:
            self._supports.setdefault(use, self.make(use))
        return self._supports[use]


def _joined(column: pd.Series, values: pd.Series) -> pd.Series:
    """The column and then the values: in the column's type, if that loses nothing."""
    if values.dtype != column.dtype or column.dtype == object:
        booleans = pd.api.types.infer_dtype(column) == "boolean"
        if isinstance(column.dtype, pd.CategoricalDtype):
            known = {label: label for label in column.cat.categories}  # True is found under 1.0
            values = pd.Series([known.get(x, x) for x in values], dtype=object)
            return stack([column, values])
        if values.dtype.kind != "f":
            column = column if column.notna().any() else values.iloc[:0].reindex(column.index)
        elif booleans and values.isin([0, 1]).all():
            values = values.astype(bool).astype(column.dtype)
        elif column.dtype.kind in "iu" and (values % 1 == 0).all():
            column, values = column.astype("Int64"), values.astype("Int64")
        else:
            column = pd.Series(columns.to_floats(column, "The outcome"))
    return concat([column, values], ignore_index=True)


def _put(column: pd.Series, rows: Ints, values: pd.Series) -> pd.Series:
    """The column with these values in these rows."""
    places = np.arange(len(column))
    places[rows] = len(column) + np.arange(len(rows))
    return (_joined(column, values) if len(rows) else column).take(places).set_axis(column.index)


def _nearest(column: pd.Series, values: pd.Series) -> pd.Series:
    """For each of the values, the nearest one that the column has."""
    known = np.unique(columns.to_floats(column.dropna(), "The outcome"))
    return pd.Series(known[np.searchsorted((known[1:] + known[:-1]) / 2, values)])


@dataclass(frozen=True, eq=False)
class ImputationState:
    """A design, its imputed variables, and its replicates replayed through their models."""

    design: DesignState
    items: Sequence[Item]
    replication: Replication | None


class Imputation(Estimators):
    """A sample with imputed values, whose estimates have variances that account for them.

    `impute` makes it. It has the estimators of a `Design`, and serves `glm` and `solve_equation`.
    """

    _not_accepted = (
        "An Imputation cannot be used here. Weight or replicate the design first and impute last. To "
        "write it, or to treat its values as observed, take `data.assign(weight=weights)`, and use only "
        "those weights."
    )

    def __init__(self, state: ImputationState) -> None:
        self._state, self._design, self._items = state, state.design, state.items
        self._steps: dict[tuple[Support, ...], Completed] = {}

    def _completed(self, copy: int = 0) -> pd.DataFrame:
        data = self._design.data.copy(deep=False)
        for item in self._items:
            data[item.name] = _put(data[item.name], item.rows, item.labelled(item.values[copy]))
            data[item.flag] = marked(item.rows, len(data))
        return data

    @cached_property
    def _copies(self) -> list[pd.DataFrame]:
        return [self._completed(copy) for copy in range(len(self._items[0].values))]

    def _extended(
        self, data: pd.DataFrame, uses: dict[Item, str], tame: bool = False
    ) -> DesignState:
        """The design of these rows, followed by the points of each item's support.

        For levels, or if `tame`, a model's points move to the nearest values that the data have.
        """
        supports = [item.support(use) for item, use in uses.items()]
        rows = np.concatenate(
            [np.arange(len(data)), *(s.recipients.rows[s.owners] for s in supports)]
        )
        longer, start = data.take(rows), len(data)
        for item, support in zip(uses, supports, strict=True):
            places = np.arange(start, start := start + len(support.values))
            values, drawn = item.labelled(support.values), item.method in ("model", "stochastic")
            if (tame or uses[item] == "levels") and drawn and item.labels is None:
                values = _nearest(data[item.name], values)
            longer[item.name] = _put(longer[item.name], places, values)
        step = Completed(self._design.step, supports, self._items[0].fractional)
        step = self._steps.setdefault(tuple(supports), step)
        live = None if self._design.live is None else self._design.live[rows]
        shares = np.concatenate(step.fractions([each.weights for each in supports]))
        description, replication = self._design.description, self._state.replication
        return DesignState(
            longer, description, step, live, replication, shares, len(data), self._design.robust
        )

    @cached_property
    def _table(self) -> tuple[pd.DataFrame, Floats]:
        data, w, item = self._copies[0], self._design.weights, self._items[0]
        if item.method == "multiple":
            copies = [each.assign(imputation=k + 1) for k, each in enumerate(self._copies)]
            return concat(copies), np.tile(w / len(copies), len(copies))
        if not item.fractional:
            return data, w
        if not len(item.rows):
            return data.assign(fraction=1.0), w
        design, support = self._extended(data, {item: "other"}), item.support("other")
        order = np.argsort(
            np.append(np.arange(len(data)), item.rows[support.owners]), kind="stable"
        )
        order = order[np.asarray(design.shares)[order] > 0]
        return design.data.assign(fraction=design.shares).take(order), design.weights[order]

    @property
    def data(self) -> pd.DataFrame:
        """The completed rows, with a column `NAME_imputed` that flags each imputed value.

        Multiple imputation repeats all rows, numbered in `imputation`. Fractional imputation has a
        row for each imputed value, with its `fraction`.
        """
        data, _ = self._table
        return own(data)

    @property
    def weights(self) -> pd.Series[float]:
        """The weights of those rows, which give the point estimates."""
        data, w = self._table
        return pd.Series(w, index=data.index, name="weight", copy=True)

    @property
    def notes(self) -> tuple[str, ...]:
        """Those of the design, and on imputed values of a sign that no observed one has."""
        return (*self._design.notes, *self._own_notes.values())

    @cached_property
    def _own_notes(self) -> dict[Hashable, str]:
        notes, (data, _) = {}, self._table
        for item in self._items:
            if columns.is_numeric(data[item.name]):
                below = columns.to_floats(data[item.name], "The outcome") < 0
                if below.any() and data[item.flag].to_numpy()[below].all():
                    count = plural(int(below.sum()), "imputed value")
                    notes[item.name] = (
                        f"{quote(item.name)} has {count} below zero, and no observed one."
                    )
        return notes

    def _column_names(self) -> list[Hashable]:
        return list(self._copies[0])

    def _analyse(self, work: Work, uses: Uses) -> EstimateState:
        data, kinds = self._copies[0], {}
        for use in ("sums", "other", "levels"):  # the last that applies is the most demanding
            for name in columns.as_list(getattr(uses, use)):
                column = columns.find(data, name, "the estimate")
                kinds[column.name] = use if columns.is_numeric(column) else "levels"
        used = {
            item: kinds[item.name] for item in self._items if item.name in kinds and len(item.rows)
        }
        if not used:
            return work(replace(self._design, data=data))
        estimate = self._imputed(work, data[[name for name in data if name in kinds]], used)
        for item in used:
            count = plural(len(item.rows), "value")
            notes = [f"{quote(item.name)} has {count} imputed by {quote(item.method)}."]
            estimate = estimate.noting([*notes, *filter(None, [self._own_notes.get(item.name)])])
        return estimate

    def _imputed(self, work: Work, data: pd.DataFrame, used: dict[Item, str]) -> EstimateState:
        if self._items[0].method == "multiple":
            return by_rubins_rules(
                [work(replace(self._design, data=each)) for each in self._copies]
            )
        try:
            return work(self._extended(data, used))
        except InputError:
            # If the completed sample is at fault, this says so in terms of its own rows. If not, a
            # point lies where a term has no value, such as below zero under a logarithm.
            if not self._items[0].fractional:
                work(replace(self._design, data=data))
            return work(self._extended(data, used, tame=True))

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        w = self._design.weights
        rows = [(i.name, i.method, len(i.rows), w[i.rows].sum() / w.sum()) for i in self._items]
        table = pd.DataFrame(rows, columns=["variable", "method", "imputed", "weighted_share"])
        return [f"Imputation: {plural(len(w), 'row')}", *self.notes], table


def imputation_state(imputation: Imputation) -> ImputationState:
    return imputation._state
