"""The answers to a question that allows several: a column for each option, or lists in one column."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, Mask
from calopt.errors import InputError
from calopt.tables import columns
from calopt.tables.labels import as_number, canonical, spelt, value_labels
from calopt.tables.level_sets import MISSING, LevelSets, is_word, pieces_of
from calopt.wording import quote, some

SELECTED = "(selected)"

_HAS = re.compile(r"(?is)\s*\(has (.+)\)\s*")
_YES = re.compile(r"yes|y|ja|oui|s[ií]|sì|sim|tak|да")
_NO = re.compile(
    r"no|n|nein|non|n[aã]o|ne[eij]?|nie|нет|off|unchecked|unselected|(?:not|nicht|no to) .*|"
)
_DELIMITERS = (";", "|", "\n", "\t", ",")


def is_selection(level: Hashable) -> bool:
    """Whether it is `SELECTED`, or such as "(has tv)"."""
    if not (isinstance(level, str) and "(" in level):
        return False
    return is_word(level, SELECTED) or bool(_HAS.fullmatch(level))


def chosen(data: pd.DataFrame, name: Hashable, level: Hashable, live: Mask | None) -> Floats:
    """1 or 0 for such a level. A blank is 0, and the label `MISSING` is NaN."""
    if not (has := _HAS.fullmatch(str(level))):
        return ticked(data, name, live)
    codes, lists = lists_in(columns.find(data, name, "a target"))
    wanted = set(map(canonical, pieces_of(has[1])))
    held = [
        np.nan if own == [MISSING] else any(canonical(x) in wanted for x in own) for own in lists
    ]
    return np.asarray(np.array([*held, 0], dtype=float)[codes])


def ticked(data: pd.DataFrame, name: Hashable, live: Mask | None) -> Floats:
    """1 or 0 for the column of one option: it has the code 1, or one text, where that was chosen."""
    axis = LevelSets.of(data, name, [], live)
    codes = {canonical(label): as_number(code) for code, label in value_labels(data, axis.name)}
    named = {as_number(code): canonical(label) for code, label in value_labels(data, axis.name)}
    values, marks, sure = [], dict[Hashable, Hashable](), True
    for label, count in zip(axis.found.labels.tolist(), axis.counts.tolist(), strict=True):
        code = codes.get(read := canonical(label), as_number(label))
        text = str(named.get(code, read))
        values.append(np.nan if read == MISSING else float(code != 0 and not _NO.fullmatch(text)))
        if values[-1] == 1 and count:
            # A text that every row has may as well mean no.
            sure &= (
                code == 1 or bool(_YES.fullmatch(text)) or (np.isnan(code) and count < _rows(axis))
            )
            marks[read] = label
    if len(marks) > 1 or not sure:
        raise InputError(
            f"Column {quote(name)} has {some(list(marks.values()), 8)}, where an option that was chosen "
            "has 1, and one that was not has 0 or a blank. Recode it, or treat it as a question of one "
            "answer."
        )
    return np.asarray(np.array([*values, 0], dtype=float)[axis.found.codes])


def _rows(axis: LevelSets) -> int:
    return len(axis.data) if axis.live is None else int(axis.live.sum())


def lists_in(column: pd.Series) -> tuple[Ints, list[list[str]]]:
    """A code for each row, or −1 for a blank; and the options of each code.

    The delimiter is the first of `_DELIMITERS` that the column has, or else a space between codes.
    """
    if column.dtype == object:
        column = column.map(_joined, na_action="ignore")
    if columns.is_numeric(column) and (column.dropna() % 1 != 0).any():
        raise InputError(
            f"Column {quote(column.name)} holds fractions, as lists such as 1,2 do if they are read as "
            "numbers. Read it as text: name it in `categorical`."
        )
    found = columns.Categories.of(column)
    texts = [spelt(label).strip() for label in found.labels]
    if all(text[:1] + text[-1:] == "[]" for text in texts if text != MISSING):
        texts = [re.sub(r"""^\[['"]?|['"]?\]$|['"](?=,)|(?<=, )['"]""", "", text) for text in texts]
    mark = next((x for x in _DELIMITERS if any(x in text for text in texts)), None)
    if mark is None and not _are_codes(texts):
        return found.codes, [[text] for text in texts]
    return found.codes, [[x.strip() for x in text.split(mark) if x.strip()] for text in texts]


def _joined(cell: object) -> object:
    if isinstance(cell, list | tuple | set | frozenset | np.ndarray):
        return ";".join(map(spelt, cell)) + ";"
    return cell


def _are_codes(texts: Sequence[str]) -> bool:
    """Whether their words are numbers, or combine freely: most stand both alone and with others."""
    lists = [text.split() for text in texts]
    alone = {own[0] for own in lists if len(own) == 1}
    among = {word for own in lists if own[1:] for word in own}
    return all(word.isdecimal() for word in among) or 2 * len(alone & among) > len(among)
