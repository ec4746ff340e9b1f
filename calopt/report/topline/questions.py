"""The columns of a survey as questions, with their answers in the file's own labels and order."""

from __future__ import annotations

import fnmatch
import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Mask
from calopt.errors import InputError
from calopt.tables import Categories, columns
from calopt.tables.bands import band_of
from calopt.tables.gap_codes import GapCodes
from calopt.tables.labels import QUESTIONS, as_number, canonical, match_column, spelt, value_labels
from calopt.tables.level_sets import LevelSets, recoded
from calopt.tables.selections import lists_in, ticked
from calopt.wording import quote, some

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
    gaps: Gives the values of a column that the weighting took for no answer.
    notes: On what was made of such values.
    """

    data: pd.DataFrame
    live: Mask
    levels: Mapping[Hashable, Sequence[Hashable]]
    known: Mapping[Hashable, Sequence[Hashable]]
    gaps: Callable[[Hashable], Sequence[Hashable]]
    notes: list[str] = field(default_factory=list)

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
        numbers, others = self._parted(name)
        many = (
            len(others) <= _FEW_NUMBERS
            and len(np.unique(numbers[~np.isnan(numbers)])) > _FEW_NUMBERS
        )
        bands = self.levels.get(name)
        if bands is None and many and any(map(band_of, self.known.get(name, ()))):
            bands = self.known[name]
        if bands is not None:
            column, many = self._cut(name, bands, others), False
        if many and amounts:
            columns.require_finite(
                self.data, np.where(np.isnan(numbers), 0, numbers), f"Column {quote(name)}"
            )
            left = f"The mean of {quote(name)} leaves out {some(list(others.values()))}."
            self.notes.extend([left] * bool(others))
            self.notes.extend(GapCodes.of(self.data, None, numbers).notes(name, "the mean"))
            return Question(str(name), label, "mean", ["Mean"], numbers[:, None])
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

    def _parted(self, name: Hashable) -> tuple[Floats, dict[Hashable, str]]:
        """The amounts in a column, with NaN for all else; and its other values, with their labels."""
        column = self.data[name].where(self.live)
        found = Categories.of(column, sort=True)
        named = {canonical(code): label for code, label in value_labels(self.data, name)}
        numeric = columns.is_numeric(column)
        own = (
            np.asarray(found.labels, float)
            if numeric
            else np.array([as_number(x) for x in found.labels])
        )
        coded = (
            GapCodes.of(self.data, name, np.append(own, np.nan)[found.codes]).labelled
            if numeric
            else {}
        )
        gaps = [*map(as_number, self.gaps(name)), *coded]
        odd = np.flatnonzero(np.isnan(own) | np.isin(own, gaps))
        others = {
            x: named.get(canonical(x), spelt(x)) if numeric else spelt(x) for x in found.labels[odd]
        }
        return np.append(np.where(np.isin(own, gaps), np.nan, own), np.nan)[found.codes], others

    def _cut(
        self, name: Hashable, levels: Sequence[Hashable], others: Mapping[Hashable, str]
    ) -> pd.Series:
        """Into the levels. Of its `others`, each that no level has keeps an answer of its own."""
        axis, column = LevelSets.of(self.data, name, levels, self.live), self.data[name]
        unlisted = axis.unlisted & ~axis.others.any()
        amounts = ~np.isnan([as_number(x) if x in others else np.nan for x in axis.found.labels])
        apart = [x for x in axis.found.labels[unlisted | (amounts & ~axis.labelled)] if x in others]
        rows = column.isin(apart).to_numpy()
        cut, notes = recoded(self.data, name, levels, self.live & ~rows)
        self.notes.extend(notes)
        cut = cut.cat.add_categories(list(dict.fromkeys(others[x] for x in apart)))
        cut[rows] = column[rows].astype(object).map(others).to_numpy()
        return cut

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
