"""A sample with imputed values, and the estimates from it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, marked
from calopt.design.design import Design
from calopt.design.estimators import Estimators, Uses
from calopt.errors import InputError
from calopt.estimation.estimate import Estimate
from calopt.estimation.rubin import by_rubins_rules
from calopt.models.formulas import stack
from calopt.models.imputation.support import Completed, Support
from calopt.tables import columns
from calopt.tables.copies import concat, own
from calopt.variance.replicates import Replication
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
    values: Sequence[pd.Series[Any]]
    make: Callable[[str], Support] | None
    labels: pd.Index[Any] | None = None
    _supports: dict[str, Support] = field(default_factory=dict)

    @property
    def flag(self) -> str:
        """The column that marks the imputed values."""
        return f"{self.name}_imputed"

    @property
    def fractional(self) -> bool:
        return self.method.startswith("fractional")

    def labelled(self, values: pd.Series[Any]) -> pd.Series[Any]:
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


def _joined(column: pd.Series[Any], values: pd.Series[Any]) -> pd.Series[Any]:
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


def _put(column: pd.Series[Any], rows: Ints, values: pd.Series[Any]) -> pd.Series[Any]:
    """The column with these values in these rows."""
    places = np.arange(len(column))
    places[rows] = len(column) + np.arange(len(rows))
    return (_joined(column, values) if len(rows) else column).take(places).set_axis(column.index)


def _nearest(column: pd.Series[Any], values: pd.Series[Any]) -> pd.Series[Any]:
    """For each of the values, the nearest one that the column has."""
    known = np.unique(columns.to_floats(column.dropna(), "The outcome"))
    return pd.Series(known[np.searchsorted((known[1:] + known[:-1]) / 2, values)])


class Imputation(Estimators):
    """A sample with imputed values, whose estimates have variances that account for them.

    `impute` makes it. It has the estimators of a `Design`, and serves `glm` and `solve_equation`.
    """

    _not_accepted = (
        "An Imputation cannot be used here. Weight or replicate the design first and impute last. To "
        "write it, or to treat its values as observed, take `data.assign(weight=weights)`, and use only "
        "those weights."
    )

    def __init__(
        self, design: Design, items: Sequence[Item], replication: Replication | None
    ) -> None:
        self._design, self._items, self._replication = design, items, replication
        self._steps: dict[tuple[Support, ...], Completed] = {}

    def _completed(self, copy: int = 0) -> pd.DataFrame:
        data = self._design._data.copy(deep=False)
        for item in self._items:
            data[item.name] = _put(data[item.name], item.rows, item.labelled(item.values[copy]))
            data[item.flag] = marked(item.rows, len(data))
        return data

    @cached_property
    def _copies(self) -> list[pd.DataFrame]:
        return [self._completed(copy) for copy in range(len(self._items[0].values))]

    def _extended(self, data: pd.DataFrame, uses: dict[Item, str], tame: bool = False) -> Design:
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
        step = Completed(self._design._step, supports, self._items[0].fractional)
        step = self._steps.setdefault(tuple(supports), step)
        design = self._design._holding(longer)
        design._step, design._replication, design._sampled = step, self._replication, len(data)
        design._shares = np.concatenate(step.fractions([each.weights for each in supports]))
        design._live = None if design._live is None else design._live[rows]
        return design

    @cached_property
    def _table(self) -> tuple[pd.DataFrame, Floats]:
        data, w, item = self._copies[0], self._design._step.weights, self._items[0]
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
        order = order[np.asarray(design._shares)[order] > 0]
        return design._data.assign(fraction=design._shares).take(order), design._step.weights[order]

    @property
    def data(self) -> pd.DataFrame:
        """The completed rows, with a column `NAME_imputed` that flags each imputed value.

        Multiple imputation repeats all rows, numbered in `imputation`. Fractional imputation has a
        row for each imputed value, with its `fraction`.
        """
        return own(self._table[0])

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
        notes, data = {}, self._table[0]
        for item in self._items:
            if columns.is_numeric(data[item.name]):
                below = columns.to_floats(data[item.name], "The outcome") < 0
                if below.any() and data[item.flag].to_numpy()[below].all():
                    count = plural(int(below.sum()), "imputed value")
                    notes[item.name] = (
                        f"{quote(item.name)} has {count} below zero, and no observed one."
                    )
        return notes

    @property
    def _columns(self) -> list[Hashable]:
        return list(self._copies[0])

    def _analyse(self, work: Callable[[Design], Estimate], uses: Uses) -> Estimate:
        data, kinds = self._copies[0], {}
        for use in ("sums", "other", "levels"):  # the last that applies is the most demanding
            for name in columns.as_list(getattr(uses, use)):
                column = columns.find(data, name, "the estimate")
                kinds[column.name] = use if columns.is_numeric(column) else "levels"
        used = {
            item: kinds[item.name] for item in self._items if item.name in kinds and len(item.rows)
        }
        if not used:
            return work(self._design._holding(data))
        estimate = self._imputed(work, data[[name for name in data if name in kinds]], used)
        for item in used:
            count = plural(len(item.rows), "value")
            notes = [f"{quote(item.name)} has {count} imputed by {quote(item.method)}."]
            notes += filter(None, [self._own_notes.get(item.name)])
            for each in (estimate, *estimate._copies):
                each._notes += notes
        return estimate

    def _imputed(
        self, work: Callable[[Design], Estimate], data: pd.DataFrame, used: dict[Item, str]
    ) -> Estimate:
        if self._items[0].method == "multiple":
            return by_rubins_rules([work(self._design._holding(each)) for each in self._copies])
        try:
            return work(self._extended(data, used))
        except InputError:
            # If the completed sample is at fault, this says so in terms of its own rows. If not, a
            # point lies where a term has no value, such as below zero under a logarithm.
            if not self._items[0].fractional:
                work(self._design._holding(data))
            return work(self._extended(data, used, tame=True))

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        w = self._design._step.weights
        rows = [(i.name, i.method, len(i.rows), w[i.rows].sum() / w.sum()) for i in self._items]
        table = pd.DataFrame(rows, columns=["variable", "method", "imputed", "weighted_share"])
        return [f"Imputation: {plural(len(w), 'row')}", *self.notes], table
