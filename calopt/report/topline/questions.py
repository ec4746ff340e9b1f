"""The columns of a survey as questions, with their answers in the file's own labels and order."""

from __future__ import annotations

import fnmatch
import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Mask
from calopt.errors import InputError
from calopt.tables import Categories, columns
from calopt.tables.bands import band_of
from calopt.tables.labels import QUESTIONS, canonical, match_column, spelt, value_labels
from calopt.tables.level_sets import recoded
from calopt.tables.selections import lists_in, ticked
from calopt.wording import quote

# A numeric column with more values is an amount; and no question has more answers than the second.
_FEW_NUMBERS, _MOST_ANSWERS = 12, 500
# A column is tabulated unasked if it has at most so many.
_USUAL_ANSWERS = 30


@dataclass(frozen=True, eq=False)
class Question:
    """Attributes:
    kind: `"single"`, `"multiple"` or `"mean"`.
    values: For `"single"` the code of each row's answer, or −1; otherwise rows × answers.
    """

    name: str
    label: str
    kind: str
    answers: Sequence[str]
    values: np.ndarray

    @property
    def title(self) -> str:
        named = self.label.casefold().startswith(self.name.casefold())
        return self.label if named else f"{self.name}: {self.label}" if self.label else self.name

    @property
    def answered(self) -> Mask:
        return np.asarray(
            self.values >= 0 if self.kind == "single" else ~np.isnan(self.values[:, 0])
        )


@dataclass(frozen=True, eq=False)
class Questionnaire:
    """Attributes:
    live: The rows that have a weight.
    levels: For some columns, the bands or other levels to show.
    known: For the columns of targets, the levels of those.
    """

    data: pd.DataFrame
    live: Mask
    levels: Mapping[Hashable, Sequence[Hashable]]
    known: Mapping[Hashable, Sequence[Hashable]]

    @cached_property
    def _asked(self) -> dict[str, tuple[str, list[str]]]:
        return dict(json.loads(self.data.attrs.get(QUESTIONS, "{}")))

    def _label(self, name: Hashable) -> str:
        return self._asked.get(str(name), ("", []))[0]

    def named(self, pattern: Hashable, role: str) -> list[Hashable]:
        """The column of that name; or, in the file's order, those that fit a pattern such as "q5_*"."""
        if columns.spelling(self.data, pattern) is None and isinstance(pattern, str):
            fitting = (x for x in self.data if fnmatch.fnmatchcase(str(x).lower(), pattern.lower()))
            if found := list(fitting):
                return list(found)
        return [columns.find(self.data, pattern, role).name]

    def usual(self, unwanted: Sequence[Hashable]) -> list[Hashable]:
        """The columns that look like closed questions."""

        def closed(name: Hashable) -> bool:
            column = self.data[name][self.live]
            if column.dtype.kind in "mM" or not all(map(columns.is_name, column.iloc[:100])):
                return False
            count, few = (
                column.nunique(),
                _FEW_NUMBERS if columns.is_numeric(column) else _USUAL_ANSWERS,
            )
            whole = not columns.is_numeric(column) or (column.dropna() % 1 == 0).all()
            return name in self.levels or bool(
                whole and 0 < count <= min(few, max(column.count() / 2, 2))
            )

        return [
            x
            for x in self.data.columns.drop_duplicates(keep=False)
            if x not in unwanted and closed(x)
        ]

    def single(self, name: Hashable, amounts: bool = True) -> Question:
        """One answer a row. A column of many numbers gives their mean, if `amounts` are allowed."""
        column, label = self.data[name], self._label(name)
        many = columns.is_numeric(column) and column[self.live].nunique() > _FEW_NUMBERS
        bands = self.levels.get(name)
        if bands is None and many and any(map(band_of, self.known.get(name, ()))):
            try:
                column, many = recoded(self.data, name, self.known[name], self.live), False
            except InputError:  # as its targets took some values for missing
                bands = None if amounts else self.known[name]
        if bands is not None:
            column, many = recoded(self.data, name, bands, self.live), False
        if many and amounts:
            values = self._amounts(column)
            return Question(str(name), label, "mean", ["Mean"], values[:, None])
        found = Categories.of(column.where(self.live), sort=True)
        if len(found.labels) > _MOST_ANSWERS or (many and len(found.labels) > _USUAL_ANSWERS):
            raise InputError(
                f"{quote(name)} has {len(found.labels):,} values, too many for a table. "
                "Give it `levels`, "
                "such as bands."
            )
        answers, places = self._in_order(name, column, found.labels.tolist())
        return Question(
            str(name), label, "single", answers, np.append(places, -1)[found.codes].astype(int)
        )

    def _amounts(self, column: pd.Series) -> Floats:
        values = columns.to_floats(column, subject := f"Column {quote(column.name)}")
        columns.require_finite(self.data, np.where(np.isnan(values), 0, values), subject, self.live)
        return np.where(self.live, values, np.nan)

    def _in_order(
        self, name: Hashable, column: pd.Series, labels: list[Hashable]
    ) -> tuple[list[str], list[int]]:
        """The answers, with any that nobody gave; and the place among them of each label."""
        texts, offered = [spelt(x) for x in labels], self._asked.get(str(name), ("", []))[1]
        order = list(range(len(labels)))
        if columns.is_numeric(column):
            named = {canonical(code): label for code, label in value_labels(self.data, name)}
            texts = [named.get(canonical(x), text) for x, text in zip(labels, texts, strict=True)]
        elif not isinstance(column.dtype, pd.CategoricalDtype):
            known = list(self.known.get(name, ()))
            places = (
                match_column(self.data, name, labels, known) if known else np.full(len(labels), -1)
            )
            order.sort(key=lambda k: (places[k] < 0, places[k], _rank(labels[k])))
        if set(texts) <= set(offered) and len(set(texts)) == len(texts):
            return offered, [offered.index(text) for text in texts]
        return [texts[k] for k in order], np.argsort(order).tolist()

    def multiple(self, pattern: Hashable) -> Question:
        """Several answers a row: a column of lists, or a column for each option."""
        names = self.named(pattern, "multiple")
        if names[1:] or columns.spelling(self.data, pattern) is None:
            labels = [self._label(x) or str(x) for x in names]
            stem = _stem(labels) if all(map(self._label, names)) else ""
            answers = [label[len(stem) :] for label in labels]
            values = np.column_stack([ticked(self.data, x, self.live) for x in names])
            return Question(
                str(pattern), stem.strip(" -–:"), "multiple", answers, np.nan_to_num(values)
            )
        codes, lists = lists_in(self.data[names[0]].where(self.live))
        used = (lists[k] for k in np.unique(codes[codes >= 0]))
        options = {canonical(x): x for own in used for x in own}
        if not 0 < len(options) <= _MOST_ANSWERS:
            raise InputError(
                f"The lists in {quote(names[0])} have {len(options):,} options. Leave it out."
            )
        keys = sorted(options, key=lambda key: _rank(options[key]))
        held = [
            [key in own for key in keys] for own in ({*map(canonical, x)} for x in [*lists, []])
        ]
        values, answers = np.array(held, dtype=float)[codes], [options[key] for key in keys]
        return Question(str(names[0]), self._label(names[0]), "multiple", answers, values)


def _rank(label: Hashable) -> tuple[bool, float, str]:
    """Numbers and bands come first, by their size."""
    band, number = band_of(label), canonical(label)
    start = band.low if band else float(number) if isinstance(number, Decimal) else None
    return start is None, start or 0, str(label).casefold()


def _stem(labels: Sequence[str]) -> str:
    """The question with which the labels of all its options begin."""
    common = labels[0] if labels[1:] else ""
    while not all(label.startswith(common) for label in labels):
        common = common[:-1]
    return common[
        : max(common.rfind(x) + len(x) if x in common else 0 for x in (" - ", ": ", "? "))
    ]
