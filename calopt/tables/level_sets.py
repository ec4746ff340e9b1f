"""Levels that stand for several values of a column: bands, "a|b", "(other)" and "(missing)".

A level is read so only if no value of the column bears it as its own label.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, Mask
from calopt.errors import InputError
from calopt.tables import columns
from calopt.tables.bands import Band, as_written, band_of
from calopt.tables.columns import Categories
from calopt.tables.gap_codes import GapCodes, states
from calopt.tables.labels import as_number, canonical, match_column, spelt, value_labels
from calopt.wording import number, quote, some, suggest

OTHER, MISSING, OR = "(other)", "(missing)", "|"

# Of a numeric column with more values, only those that some level names are matched as labels.
_MANY = 1000


def pieces_of(level: Hashable) -> list[Hashable]:
    """Those of "a|b"."""
    return [x.strip() for x in level.split(OR)] if isinstance(level, str) else [level]


def is_word(piece: Hashable, *words: str) -> bool:
    """Whether it is one of `OTHER` and `MISSING`, as given."""
    return isinstance(piece, str) and piece.strip().casefold() in words


def may_be_set(level: Hashable) -> bool:
    """Whether it could stand for several values."""
    return bool(pieces_of(level)[1:] or is_word(level, OTHER, MISSING) or band_of(level))


@dataclass(frozen=True, eq=False)
class LevelSets:
    """Some levels, laid against the values of a column.

    Attributes:
        found: The column. Its missing value comes after its labels in every array here.
        live: The rows that take part, or None for all.
    """

    data: pd.DataFrame
    name: Hashable
    levels: Sequence[Hashable]
    found: Categories
    live: Mask | None = None

    @classmethod
    def of(
        cls,
        data: pd.DataFrame,
        name: Hashable,
        levels: Sequence[Hashable],
        live: Mask | None = None,
    ) -> LevelSets:
        column = columns.find(data, name, "a target")
        return cls(data, column.name, levels, Categories.of(column), live)

    @cached_property
    def counts(self) -> Ints:
        """The live rows that have each label."""
        codes = self.found.codes if self.live is None else self.found.codes[self.live]
        return np.bincount(codes.astype(np.intp) + 1, minlength=len(self.found.labels) + 1)[1:]

    @cached_property
    def _numbers(self) -> Floats | None:
        labels = self.found.labels
        if not columns.is_numeric(labels.to_series()):
            return None
        return np.asarray(labels, dtype=float)

    @cached_property
    def _coded(self) -> dict[Hashable, tuple[float, str]]:
        """The code and the value label of each value that has both."""
        pairs, by_code = value_labels(self.data, self.name), self._numbers is not None
        return {canonical(x if by_code else label): (as_number(x), label) for x, label in pairs}

    def _matched(self, known: Sequence[Hashable]) -> Ints:
        """The position of each label among these, or −1."""
        labels, numbers = self.found.labels, self._numbers
        chosen = np.arange(len(labels))
        if numbers is not None and len(labels) > _MANY:
            named = [*map(as_number, known), *(code for code, _ in self._coded.values())]
            chosen = np.flatnonzero(np.isin(as_written(numbers, *named), named))
        own = labels[chosen].tolist()
        if numbers is not None and (numbers != numbers.round()).any():
            own = as_written(numbers[chosen], *map(as_number, known)).tolist()
        places = np.full(len(labels), -1)
        places[chosen] = match_column(self.data, self.name, own, known) if own else []
        return places

    @cached_property
    def _read(self) -> tuple[list[list[Hashable]], dict[str, int], Ints]:
        """The pieces of each level; a number for each text among them; and that of each label."""
        every = (x for level in self.levels for x in (level, *pieces_of(level)))
        known = {spelt(x).strip(): x for x in every}
        numbers, places = {x: k for k, x in enumerate(known)}, self._matched(list(known.values()))
        borne = set(places.tolist())
        whole = [numbers[spelt(level).strip()] in borne for level in self.levels]
        pieces = [[x] if own else pieces_of(x) for x, own in zip(self.levels, whole, strict=True)]
        return pieces, numbers, places

    def _labelled(self, piece: Hashable) -> Mask:
        _, numbers, places = self._read
        return np.asarray(places == numbers[spelt(piece).strip()])

    @property
    def labelled(self) -> Mask:
        """The labels that some level, or a piece of one, is itself."""
        return np.asarray(self._read[2] >= 0)

    @cached_property
    def _spans(self) -> tuple[Floats, Floats, Mask]:
        """The least and greatest number of each label; and where that is just a code, whose value label
        says something else, as "Don't know" does of 98.
        """
        labels, numbers, coded = self.found.labels, self._numbers, self._coded
        low = np.array([as_number(x) for x in labels]) if numbers is None else numbers.copy()
        high, codes = low.copy(), np.zeros(len(labels), dtype=bool)
        worded = np.isnan(low) if numbers is None else np.isin(low, [x for x, _ in coded.values()])
        measured = not worded.all()
        for k in np.flatnonzero(worded).tolist():
            code, label = coded.get(canonical(labels[k]), (np.nan, labels[k]))
            band = band_of(label)
            if band and not (measured and band.low <= code <= band.high):
                low[k], high[k] = band
            else:
                low[k] = high[k] = code if np.isnan(own := as_number(label)) else own
                codes[k] = np.isnan(own) and not states(label, code)
        return low, high, codes & ~np.isnan(low)

    def _in_band(self, band: Band) -> Mask:
        low, high, codes = self._spans
        low, high = as_written(low, *band), as_written(high, *band)
        return np.asarray((low >= band.low) & (high <= band.high) & ~(codes & band.is_open))

    def _sets(self, level: int) -> list[Hashable]:
        """Its pieces that are no labels of the column."""
        return [x for x in self._read[0][level] if not self._labelled(x).any()]

    def _has(self, word: str) -> Mask:
        count = len(self.levels)
        return np.array([any(is_word(x, word) for x in self._sets(k)) for k in range(count)])

    @cached_property
    def others(self) -> Mask:
        """The levels that take the labels which no other level has."""
        return self._has(OTHER)

    @cached_property
    def members(self) -> Mask:
        """Labels × levels."""
        table = np.zeros((len(self.found.labels) + 1, len(self.levels)), dtype=bool, order="F")
        for k, pieces in enumerate(self._read[0]):
            for piece in pieces:
                own, band = self._labelled(piece), band_of(piece)
                table[:-1, k] |= self._in_band(band) if band and not own.any() else own
        table[-1] = self._has(MISSING)
        return table

    @cached_property
    def _bands(self) -> list[list[Band]]:
        return [list(filter(None, map(band_of, self._sets(k)))) for k in range(len(self.levels))]

    def refuse_overlaps(self, chosen: Sequence[int]) -> None:
        """Raise if two of these levels could hold one value, whether or not some row has it."""
        owners: dict[Hashable, int] = {}
        spans = [(band, k) for k in chosen for band in self._bands[k]]
        for k, piece in [(j, x) for j in chosen for x in self._read[0][j]]:
            if (first := owners.setdefault(spelt(piece).strip().casefold(), k)) != k and (
                self._read[0][k][1:] or self._read[0][first][1:]
            ):
                raise self.overlap(first, k)
            if spans and not np.isnan(point := as_number(piece)):
                spans.append((Band(point, point), k))
        reach, last = -np.inf, -1
        for band, k in sorted(spans):
            if band.low <= reach and last not in (-1, k):
                raise self.overlap(*sorted((last, k)))
            reach, last = max((reach, last), (band.high, k))

    def overlap(self, first: int, second: int) -> InputError:
        return InputError(
            f"The levels {quote(self.levels[first])} and {quote(self.levels[second])} of "
            f"{quote(self.name)} overlap. Give each value one level. A band includes both its ends; to "
            "leave out the upper, write it as '18 to under 35'."
        )

    @cached_property
    def unlisted(self) -> Mask:
        """The labels of live rows that no level names."""
        return np.asarray(~self.members[:-1].any(axis=1) & (self.counts > 0))

    def refuse_misfits(self) -> None:
        """Raise if a label that no level names lies partly in a band, or only by its code."""
        for k, band in [(j, x) for j, own in enumerate(self._bands) for x in own]:
            low, high, codes = self._spans
            for j in np.flatnonzero(self.unlisted & (low <= band.high) & (high >= band.low))[:1]:
                label, level = quote(self._shown(j)), quote(self.levels[k])
                if not codes[j]:
                    raise InputError(
                        f"In {quote(self.name)}, {label} lies only partly in the band {level}. Give "
                        "bands that hold whole levels of the sample."
                    )
                if not self.others.any():
                    raise InputError(
                        f"In {quote(self.name)}, {label} is the label of the code {number(low[j])}, "
                        f"which may be no amount in the band {level}. If it is one, give the band an "
                        "end on both sides. If it means no answer, pass "
                        f'missing_levels=["{self._shown(j)}"] and missing="spread".'
                    )

    def _shown(self, label: int | np.integer) -> Hashable:
        own: Hashable = self.found.labels[int(label)]
        return self._coded.get(canonical(own), (0, own))[1]

    def on_others(self) -> Iterator[str]:
        """The notes on what `OTHER` holds."""
        subject = f"In {quote(self.name)},"
        if self.others.any() and len(rest := np.flatnonzero(self.unlisted)):
            shown = some(
                sorted((self._shown(k) for k in rest[:200]), key=str) + [""] * (len(rest) - 200), 8
            )
            if len(rest) > 8 and self._numbers is not None:
                ends = (number(x(self._numbers[rest]), 4) for x in (np.min, np.max))
                shown = f"{len(rest):,} values from {' to '.join(ends)}"
            yield f"{subject} {OTHER} holds {shown}."
            yield from self.on_idle_pieces()

    def notes(self) -> Iterator[str]:
        """What a slip could hide in."""
        subject = f"In {quote(self.name)},"
        yield from self.on_others()
        for k in [j for j, bands in enumerate(self._bands) if bands]:
            (low, _, codes), held = self._spans, self.members[:-1, k] & (self.counts > 0)
            level = quote(self.levels[k])
            if len(own := np.flatnonzero(held & codes)):
                yield f"{subject} the band {level} holds {some([self._shown(j) for j in own], 8)}."
            if any(x.is_open for x in self._bands[k]):
                odd = GapCodes.of(self.data, None, low.repeat(self.counts.clip(max=2))).bare
                inside = [x for x in odd if held[low == x].any()]
                yield from GapCodes({}, inside).notes(self.name, f"the band {level}")

    def on_idle_pieces(self) -> Iterator[str]:
        """The notes on pieces of "a|b" that no row has, which may be misspelt."""
        others = self.found.labels[self.unlisted][:200].tolist()
        for k, pieces in enumerate(self._read[0]):
            for piece in (x for x in self._sets(k) if pieces[1:] and not may_be_set(x)):
                yield f"In {quote(self.name)}, no row has {quote(piece)}.{suggest(piece, others)}"

    def rows(self) -> Mask:
        """Those that are in any of the levels."""
        held = np.array(self.members.any(axis=1))
        held[:-1] |= self.others.any()
        return np.asarray(held[self.found.codes])


@dataclass(frozen=True, eq=False)
class Placed:
    """The rows in the cells of a table.

    Attributes:
        cells: That of each row, or −1 for none. A row that lacks a value has a number past the cells.
        possible: For each such number, the cells that its rows could be in.
    """

    cells: Ints
    possible: Mask


def placed_in(axes: Sequence[LevelSets], by_cell: Sequence[Ints]) -> Placed:
    """`by_cell` has the level of every cell on each axis. A named level goes before `OTHER`."""
    _refuse_overlaps(axes, by_cell)
    combined: Ints = np.zeros(len(axes[0].data), dtype=np.intp)
    count, far = len(by_cell[0]), 1000
    for axis in axes:
        axis.refuse_misfits()
        kinds: Ints = (np.arange(len(axis.members)) == len(axis.members) - 1).astype(np.intp)
        for column in axis.members.T:
            kinds = columns.renumber(2 * kinds + column, 2 * int(kinds.max()) + 2)[0]
        combined = combined * (int(kinds.max()) + 1) + kinds[axis.found.codes]
        combined = columns.renumber(combined, int(combined.max()) + 1)[0]
    cells, possible, live = [], list[Mask](), axes[0].live
    taking = np.bincount(combined if live is None else combined[live], minlength=combined.max() + 1)
    for row, needed in zip(columns.any_row(combined, len(taking)), taking > 0, strict=True):
        known, sure = np.zeros(count), np.ones(count, dtype=bool)
        for axis, levels in zip(axes, by_cell, strict=True):
            member = axis.members[axis.found.codes[row]]
            if axis.found.codes[row] < 0:
                sure &= member[levels]
            else:
                known += np.where(member, 0, np.where(axis.others, 1, far))[levels]
        fits = (known == known.min()) & (known < far) & needed
        if len(found := np.flatnonzero(fits & sure)) > 1:
            axis, levels = next(
                x for x in zip(axes, by_cell, strict=True) if np.ptp(x[1][found[:2]])
            )
            raise axis.overlap(*levels[found[:2]])
        cells.append(found[0] if len(found) else count + len(possible) if fits.any() else -1)
        possible += [fits] * bool(cells[-1] >= count)
    return Placed(np.array(cells)[combined], np.array(possible, dtype=bool).reshape(-1, count))


def _refuse_overlaps(axes: Sequence[LevelSets], by_cell: Sequence[Ints]) -> None:
    """Among the cells that differ on one axis only."""
    for k, axis in enumerate(axes):
        lines: dict[tuple[int, ...], list[int]] = {}
        for cell in zip(*(own.tolist() for own in by_cell), strict=True):
            lines.setdefault(cell[:k] + cell[k + 1 :], []).append(cell[k])
        for line in set(map(tuple, lines.values())):
            axis.refuse_overlaps(line)


def recoded(
    data: pd.DataFrame, name: Hashable, levels: Sequence[Hashable], live: Mask | None = None
) -> tuple[pd.Series, list[str]]:
    """The column as categories with these levels, and notes. A gap stays one, unless a level has it."""
    if not levels or not all(map(columns.is_name, levels)) or len(set(levels)) < len(levels):
        raise InputError(f"The `levels` of {quote(name)} must be a list of different labels.")
    axis = LevelSets.of(data, name, levels, live)
    cells = placed_in([axis], [np.arange(len(levels))]).cells
    if (lost := (cells < 0) & (True if live is None else live) & (axis.found.codes >= 0)).any():
        labels = axis.found.labels[np.unique(axis.found.codes[lost])].tolist()
        raise InputError(
            f"The `levels` of {quote(name)} leave out {some(labels, 8)}, found in "
            f"{columns.rows(data, lost)}. Add those, or the level {OTHER}."
        )
    every: Any = list(levels)
    codes = np.where(cells < len(levels), cells, -1)
    values = pd.Categorical(every, categories=every).take(codes, allow_fill=True)
    return pd.Series(values, data.index, name=axis.name), list(axis.notes())
