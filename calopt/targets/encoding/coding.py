"""A margin laid against a sample: labels become codes here, and nothing later looks at them."""

from __future__ import annotations

import json
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, Mask
from calopt.convex.matrix import Block, Coded, Stored
from calopt.errors import InputError
from calopt.tables import Categories, columns
from calopt.tables.bands import band_of
from calopt.tables.gap_codes import GapCodes
from calopt.tables.labels import is_decimal_code, listed, match_column, spelt, value_labels
from calopt.tables.level_sets import (
    MISSING,
    OTHER,
    LevelSets,
    Placed,
    is_word,
    may_be_set,
    pieces_of,
    placed_in,
)
from calopt.targets.encoding.given_matrix import block_of
from calopt.targets.encoding.merging import Merge, pool
from calopt.targets.encoding.spreading import Spread, with_remainder
from calopt.targets.margin import Derived, Margin, Matrix
from calopt.targets.tabulation import is_sparse
from calopt.wording import plural, quote, some, suggest

_MISSING = -1


@dataclass(frozen=True, eq=False)
class Coder:
    """Turns margins into columns of the constraint matrix.

    Attributes:
        live: The rows that take part, or None for all. The others may hold anything.
        spread: Whether a row with a missing value counts as the population's average.
        merge: Which levels to merge.
        optional: Whether the caller has those two options, so that messages may offer them.
        notes: What was done under those rules, and which spellings were taken for one level.
        spreads: The margins that have spread rows.
    """

    data: pd.DataFrame
    live: Mask | None = None
    spread: bool = False
    merge: Merge | None = None
    optional: bool = False
    notes: list[str] = field(default_factory=list)
    spreads: list[Spread] = field(default_factory=list)

    def code(
        self, margin: Margin, population: float | None = None, size: Margin | None = None
    ) -> tuple[Margin, Block | Floats]:
        """The margin, with levels merged if asked, and its columns. `size` sums to the population."""
        if isinstance(margin.amount, Matrix):
            return margin, block_of(margin.amount, self.data, self.live)
        if self.optional and not margin.variables and (entries := self._entries(margin)):
            return margin, entries
        values = None if margin.amount is None else self._amounts(margin, population)
        if not margin.variables:
            ones = Coded(np.zeros(len(self.data), dtype=np.int8), 1)
            return margin, ones if values is None else values
        placed, count = self.placed(margin), len(margin.levels)
        cells, spread = self._with_gaps(margin, placed, population, size)
        if population and margin.amount is None and margin.has_free and not margin.yields.any():
            self._refuse_no_room(margin, cells, population)
        if self.merge is not None:
            counts = np.bincount(cells if self.live is None else cells[self.live], minlength=count)
            margin, places, notes = pool(margin, counts[:count], self.merge)
            self.notes.extend(notes)
            extra = np.arange(0 if spread is None else spread.patterns.max() + 1) + len(
                margin.levels
            )
            cells, count = np.append(places, extra)[cells], len(margin.levels)
            if spread is not None:
                spread = replace(spread, merging=Coded(places, count).to_sparse())
        if spread is None:
            return margin, Coded(cells, count, values)
        self._refuse_unobserved(margin, cells)
        self.spreads.append(spread)
        levels = spread.levels()
        return margin, Coded(cells, levels.shape[0], values, levels)

    def _refuse_unobserved(self, margin: Margin, cells: Ints) -> None:
        """Spread rows alone could fill a level only by taking all the weight from the others."""
        count = len(margin.levels)
        counts = np.bincount(cells if self.live is None else cells[self.live], minlength=count)
        if (empty := (counts[:count] == 0) & (margin.low > 0)).any():
            levels = some([margin.labels[k] for k in np.flatnonzero(empty)], 8)
            raise InputError(
                f"{quote(margin.name)} has a target but no sample rows for {levels}. Remove such targets "
                "if their codes are user-missing; otherwise correct the spelling, or pass merge=1."
            )

    def _refuse_no_room(self, margin: Margin, cells: Ints, population: float) -> None:
        taken = margin.low[~margin.free].sum() / population
        sampled = np.isin(
            cells if self.live is None else cells[self.live], np.flatnonzero(margin.free)
        )
        if taken > 1 + 1e-9 or (taken > 1 - 1e-9 and sampled.any()):
            free = some([margin.labels[k] for k in np.flatnonzero(margin.free)])
            raise InputError(
                f"The targets of {quote(margin.name)} take {100 * taken:.4g}% of the population, which "
                f"leaves nothing for {free}. Lower them. If they are shares of the other rows only, use "
                "`among`; or count those rows as missing, and spread them."
            )

    def _among_live(self, rows: Mask) -> Mask:
        return rows if self.live is None else rows & self.live

    def numbers(self, name: Hashable) -> Floats:
        """A column of amounts, with NaN for its gaps."""
        column = columns.find(self.data, name, "a target")
        advice = "For a categorical column, give a mapping from level to count."
        values = columns.to_floats(column, f"Column {quote(name)}", advice)
        if self.optional:
            self._check_codes(name, column.name, values if self.live is None else values[self.live])
        return values

    def _check_codes(self, name: Hashable, spelling: Hashable, values: Floats) -> None:
        codes = GapCodes.of(self.data, spelling, values)
        codes.refuse(name)
        self.notes.extend(x for x in codes.notes(name, "the column") if x not in self.notes)

    def _entries(self, margin: Margin) -> Stored | None:
        """Those of a sparse column of finite numbers, read without a pass over the rows."""
        if not is_sparse(self.data, margin):
            return None
        column = columns.find(self.data, margin.amount, "a target")
        held: Any = column.array
        values, rows = held.sp_values, held.sp_index.to_int_index().indices
        plain = values.dtype.kind in "fiub" and pd.notna(held.fill_value) and held.fill_value == 0
        if not (plain and np.isfinite(values).all()):
            return None
        values = values.astype(float)
        counted = values if self.live is None else values[self.live[rows]]
        self._check_codes(
            margin.amount, column.name, np.append(counted, [0] * (len(rows) < len(held)))
        )
        return Stored(sparse.csc_array((values, rows.copy(), [0, len(rows)]), (len(held), 1)))

    def _amounts(self, margin: Margin, population: float | None) -> Floats:
        if isinstance(margin.amount, Derived):
            subject, values = f"Column {quote(margin.name)}", margin.amount.values.copy()
        else:
            subject = f"Column {quote(margin.amount)}"
            values = self.numbers(margin.amount)
        if self.spread and (gaps := self._among_live(np.isnan(values))).any():
            if margin.variables or population is None or margin.low[0] != margin.high[0]:
                raise InputError(
                    f"{subject} is missing in {columns.rows(self.data, gaps)}. To spread those rows, "
                    "the targets must give its mean: one overall total and the population size."
                )
            values[gaps] = margin.low[0] / population
            self.spreads.append(Spread(margin, gaps.astype(np.int8) - 1, population=population))
            self._note_spread(margin, gaps, "at the population's mean")
        advice = ""
        if self.optional and not margin.variables and not np.isinf(values).any():
            advice = (
                'Fill in those values; or give its mean as a target, and pass missing="spread".'
            )
        return columns.require_finite(self.data, values, subject, self.live, advice)

    def _note_spread(self, margin: Margin, rows: Mask, how: str) -> None:
        count = plural(int(rows.sum()), "row")
        self.notes.append(f"{quote(margin.name)} is missing in {count}, counted {how}.")

    def placed(self, margin: Margin) -> Placed:
        """The cell of each row; only cells that have a target are ever numbered."""
        axes, none = [], np.zeros((0, len(margin.levels)), dtype=bool)
        for name, labels in zip(margin.variables, zip(*margin.levels, strict=True), strict=True):
            axes.append(LevelSets.of(self.data, name, list(dict.fromkeys(labels)), self.live))
        by_row = [self._codes(axis) for axis in axes]
        if len(axes) == 1 and by_row[0].min() >= 0:
            return Placed(by_row[0], none)
        places = [{label: k for k, label in enumerate(axis.levels)} for axis in axes]
        by_cell = [np.array([own[x[k]] for x in margin.levels]) for k, own in enumerate(places)]
        rows, cells = by_row[0], by_cell[0]
        for row_codes, cell_codes in zip(by_row[1:], by_cell[1:], strict=True):
            size = int(cell_codes.max()) + 1
            cells, used = pd.factorize(cells * size + cell_codes)
            found = pd.Index(used).get_indexer(pd.Index(rows.astype(np.intp) * size + row_codes))
            rows = np.where((rows < 0) | (row_codes < 0), -1, found)
        if rows.min() >= 0:
            return Placed(rows, none)
        gaps = self._among_live(np.any([axis.found.codes < 0 for axis in axes], axis=0))
        strangers = [(x < 0) & (own.found.codes >= 0) for x, own in zip(by_row, axes, strict=True)]
        lost = self._among_live(((rows < 0) & ~gaps) | np.any(strangers, axis=0))
        levels = [level for axis in axes for level in axis.levels]
        worded = any(is_word(x, OTHER, MISSING) for level in levels for x in pieces_of(level))
        if (lost.any() and any(map(may_be_set, levels))) or (gaps.any() and worded):
            placed = placed_in(axes, by_cell)
            self.notes.extend(note for axis in axes if self.optional for note in axis.notes())
            strangers = [
                np.append(x.unlisted & ~x.others.any(), False)[x.found.codes] for x in axes
            ]
            self._refuse_lost(margin, axes, strangers, self._among_live(placed.cells < 0))
            return replace(placed, cells=np.maximum(placed.cells, 0))
        self._refuse_lost(margin, axes, strangers, lost)
        rows = np.maximum(rows, 0).astype(np.intp)
        if not gaps.any():
            return Placed(rows, none)
        patterns, which = np.unique(np.column_stack(by_row)[gaps], axis=0, return_inverse=True)
        rows[gaps] = len(margin.levels) + which.ravel()
        fits = (patterns[:, None] == np.column_stack(by_cell)) | (patterns[:, None] == _MISSING)
        return Placed(rows, fits.all(axis=2))

    def _refuse_lost(
        self, margin: Margin, axes: Sequence[LevelSets], strangers: Sequence[Mask], lost: Mask
    ) -> None:
        for axis, rows in zip(axes, strangers, strict=True):
            if (rows := rows & lost).any():
                levels = axis.found.labels[np.unique(axis.found.codes[rows])].tolist()
                raise self._no_target(axis.name, levels, list(axis.levels), rows)
        if lost.any():
            found = self.data.loc[lost, [axis.name for axis in axes]].drop_duplicates()
            combinations = [row if row[1:] else row[0] for row in found.itertuples(False, None)]
            raise self._no_target(margin.name, combinations, margin.labels, lost)

    def _with_gaps(
        self, margin: Margin, placed: Placed, population: float | None, size: Margin | None
    ) -> tuple[Ints, Spread | None]:
        """The cells, with one past those of the targets for each pattern of missing values."""
        cells, possible = placed.cells, placed.possible
        if not len(possible):
            return cells, None
        count, free = len(margin.levels), margin.free
        idle = possible.any(axis=1) & ~(possible & ~free).any(axis=1)  # free in any case
        later = np.where(idle, possible.argmax(axis=1), count + np.cumsum(~idle) - 1)
        cells, possible = np.append(np.arange(count), later)[cells], possible[~idle]
        gaps = self._among_live(cells >= count)
        cells = np.where(gaps | (cells < count), cells, 0)
        if not gaps.any():
            return cells, None
        single = margin.amount is None and bool((margin.low == margin.high)[~free].all())
        for name in () if self.spread else margin.variables:
            advice = f"Impute the values, or give a target for the level {MISSING}."
            advice += ' Or pass missing="spread" to count them in every level.' * (
                self.optional and single
            )
            known = ~gaps | columns.find(self.data, name, "a target").notna().to_numpy()
            columns.require(self.data, known, f"Column {quote(name)} is missing", advice)
        if single and free.any() and population and possible[possible @ free].all():
            margin = with_remainder(margin, population, size)
        if not single or (possible @ margin.free).any() or not (possible @ margin.middles).all():
            raise InputError(
                f"{quote(margin.name)} is missing in {columns.rows(self.data, gaps)}. Those rows can "
                "be spread only over counts or shares that are single numbers and not all zero"
                + ", or over free levels of one variable in a known population" * bool(free.any())
                + "."
            )
        self._note_spread(margin, gaps, "in each level in proportion to its target")
        margin = replace(margin, low=margin.middles, high=margin.middles)
        return cells, Spread(margin, np.maximum(cells - count, -1), possible.astype(float))

    def _codes(self, axis: LevelSets) -> Ints:
        """The position of each row's own label among the levels, or −1."""
        found, known = axis.found, list(axis.levels)
        many = len(found.labels) > 100 and found.labels.dtype.kind in "fiu"
        if many and np.count_nonzero(axis.counts) > len(known) and any(map(may_be_set, known)):
            return np.full(len(found.codes), _MISSING)  # not each can have a level of its own
        narrow = found.labels.dtype == np.float32  # as a double, its 0.1 would be 0.10000000149
        labels = list(found.labels.to_numpy()) if narrow else listed(found.labels)
        alike = list(map(type, labels)) == list(map(type, known)) and labels == known
        if alike and not value_labels(self.data, axis.name):
            return found.codes
        positions = match_column(self.data, axis.name, labels, known)
        self._check_spellings(axis.name, found, labels, positions, known)
        if (positions == np.arange(len(positions))).all():
            return found.codes
        narrowest = np.min_scalar_type(-1 - len(known))
        return np.asarray(np.append(positions, _MISSING).astype(narrowest).take(found.codes))

    def _check_spellings(
        self,
        name: Hashable,
        found: Categories,
        labels: list[Hashable],
        positions: Ints,
        known: list[Hashable],
    ) -> None:
        """Say which labels were taken for another, where that is more than a matter of type."""
        shared = np.bincount(positions + 1)[positions + 1] > 1
        doubtful = []
        for k, place in enumerate(positions.tolist()):
            respelt = place >= 0 and labels[k] != known[place]
            if (place >= 0 and shared[k]) or (respelt and is_decimal_code(labels[k], known[place])):
                doubtful.append(k)
        if not doubtful:
            return
        sampled = set(np.unique(found.codes if self.live is None else found.codes[self.live]))
        spellings: dict[int, list[Hashable]] = {}
        for k in sampled.intersection(doubtful):
            spellings.setdefault(int(positions[k]), []).append(labels[k])
        for place, own in sorted(spellings.items()):
            own, level = sorted(own, key=spelt), known[place]
            if any(is_decimal_code(own[0], label) for label in own[1:]):
                raise InputError(
                    f"{quote(name)} has the codes {some(own)}, and one target for {quote(level)}. "
                    "Give each code its own target or, if they are one number, spell them alike."
                )
            if len(own) > 1 or is_decimal_code(own[0], level):
                self.notes.append(
                    f"In {quote(name)}, {some(own)} counted as the level {quote(level)}."
                )

    def _no_target(
        self, name: Hashable, levels: list[Hashable], known: list[Hashable], lost: Mask
    ) -> InputError:
        more = ""
        if any(map(band_of, known)) and any(isinstance(x, float) and x % 1 for x in levels):
            more = " For fractions, write bands as '18 to under 35'."
        elif self.optional and len(levels) <= 4 and not isinstance(levels[0], tuple):
            named = json.dumps([spelt(x) for x in levels], ensure_ascii=False)
            more = f' If they mean no answer, pass missing_levels={named} and missing="spread".'
        return InputError(
            f"{quote(name)} has no target for {some(levels, 8)}, found in "
            f"{columns.rows(self.data, lost)}.{suggest(levels[0], known[:1000])} The targets have "
            f"{some(known, 8)}. Add a target (0 if the population has none, or Between(0, None) to "
            f"leave it free), join them to a level as 'a|b', or recode those rows.{more}"
        )
