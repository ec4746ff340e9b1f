"""A margin laid against a sample: labels become codes here, and nothing later looks at them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, Mask
from calopt.convex.matrix import Block, Coded
from calopt.errors import InputError
from calopt.tables import Categories, columns
from calopt.tables.labels import is_decimal_code, match_column, spelt
from calopt.targets.margin import Margin
from calopt.targets.merging import Merge, pool
from calopt.targets.spreading import Spread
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
        self, margin: Margin, population: float | None = None
    ) -> tuple[Margin, Block | Floats]:
        """The margin, with levels merged if asked, and its columns."""
        values = None if margin.amount is None else self._amounts(margin, population)
        if not margin.variables:
            ones = Coded(np.zeros(len(self.data), dtype=np.int8), 1)
            return margin, ones if values is None else values
        cells, spread = self._cells(margin)
        count = len(margin.levels)
        if self.merge is not None:
            counts = np.bincount(cells if self.live is None else cells[self.live], minlength=count)
            margin, place, notes = pool(margin, counts[:count], self.merge)
            self.notes.extend(notes)
            extra = np.arange(0 if spread is None else spread.patterns.max() + 1) + len(
                margin.levels
            )
            cells, count = np.append(place, extra)[cells], len(margin.levels)
            if spread is not None:
                spread = replace(spread, merging=Coded(place, count).to_sparse())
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

    def _among_live(self, rows: Mask) -> Mask:
        return rows if self.live is None else rows & self.live

    def _amounts(self, margin: Margin, population: float | None) -> Floats:
        subject = f"Column {quote(margin.amount)}"
        column = columns.find(self.data, margin.amount, "a target")
        advice = "For a categorical column, give a mapping from level to count."
        values = columns.to_floats(column, subject, advice)
        if self.spread and (gaps := self._among_live(np.isnan(values))).any():
            if margin.variables or population is None or margin.low[0] != margin.high[0]:
                raise InputError(
                    f"{subject} is missing in {columns.rows(self.data, gaps)}. To spread those rows, "
                    "the targets must give its mean: one overall total and the population size."
                )
            values[gaps] = margin.low[0] / population
            self.spreads.append(Spread(margin, gaps.astype(np.int8) - 1, population=population))
            self._note_spread(margin, gaps, "at the population's mean")
        return columns.require_finite(self.data, values, subject, self.live)

    def _note_spread(self, margin: Margin, rows: Mask, how: str) -> None:
        count = plural(int(rows.sum()), "row")
        self.notes.append(f"{quote(margin.name)} is missing in {count}, counted {how}.")

    def _cells(self, margin: Margin) -> tuple[Ints, Spread | None]:
        """The cell of each row; only cells that have a target are ever numbered.

        Each pattern of missing values gets a cell past those.
        """
        by_row, by_cell = [], []
        for k, name in enumerate(margin.variables):
            known: dict[Hashable, int] = {}
            by_cell.append(
                np.array([known.setdefault(level[k], len(known)) for level in margin.levels])
            )
            by_row.append(self._codes(name, list(known), margin))
        rows, cells = by_row[0], by_cell[0]
        for row_codes, cell_codes in zip(by_row[1:], by_cell[1:], strict=True):
            size = int(cell_codes.max()) + 1
            cells, used = pd.factorize(cells * size + cell_codes)
            found = pd.Index(used).get_indexer(pd.Index(rows.astype(np.intp) * size + row_codes))
            rows = np.where((rows < 0) | (row_codes < 0), -1, found)
        if rows.min() >= 0:
            return rows, None
        gaps = self._among_live(np.any([codes == _MISSING for codes in by_row], axis=0))
        if (lost := self._among_live(rows < 0) & ~gaps).any():
            combinations = columns.Groups.of(self.data, margin.variables, "a target", lost).keys()
            raise self._no_target(margin.name, combinations, margin.labels, lost)
        rows = np.maximum(rows, 0).astype(np.intp)
        if not gaps.any():
            return rows, None
        patterns, which = np.unique(np.column_stack(by_row)[gaps], axis=0, return_inverse=True)
        rows[gaps] = len(margin.levels) + which.ravel()
        fits = (patterns[:, None] == np.column_stack(by_cell)) | (patterns[:, None] == _MISSING)
        possible = fits.all(axis=2).astype(float)
        if (
            margin.amount is not None
            or (margin.low < margin.high).any()
            or not (possible @ margin.low).all()
        ):
            raise InputError(
                f"{quote(margin.name)} is missing in {columns.rows(self.data, gaps)}. Those rows can "
                "be spread only over counts or shares that are single numbers and not all zero."
            )
        self._note_spread(margin, gaps, "in each level in proportion to its target")
        return rows, Spread(margin, np.maximum(rows - len(margin.levels), -1), possible)

    def _codes(self, name: Hashable, known: list[Hashable], margin: Margin) -> Ints:
        """The position of each row's level among the known ones, or −1."""
        column = columns.find(self.data, name, "a target")
        found = Categories.of(column)
        narrow = found.labels.dtype == np.float32  # as a double, its 0.1 would be 0.10000000149
        labels = list(found.labels.to_numpy()) if narrow else found.labels.tolist()
        positions = match_column(self.data, column.name, labels, known)
        self._check_spellings(name, found, labels, positions, known)
        if found.codes.min() >= 0 and (positions == np.arange(len(positions))).all():
            return found.codes
        codes = np.append(positions, _MISSING).take(found.codes)
        lost = self._among_live(codes < 0)
        if lost.any():
            gaps = lost & (found.codes < 0)
            if not self.spread:
                advice = "Impute the values, or give those rows a level."
                if self.optional and margin.amount is None and (margin.low == margin.high).all():
                    advice += ' Or pass missing="spread" to count them in every level.'
                columns.require(self.data, ~gaps, f"Column {quote(name)} is missing", advice)
            if (lost := lost & ~gaps).any():
                levels = found.labels[np.unique(found.codes[lost])].tolist()
                raise self._no_target(name, levels, known, lost)
        return codes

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
        return InputError(
            f"{quote(name)} has no target for {some(levels, 8)}, found in "
            f"{columns.rows(self.data, lost)}.{suggest(levels[0], known[:1000])} The targets have "
            f"{some(known, 8)}. Add a target (0 if the population has none, or Between(0, None) to "
            "leave it free), or recode those rows."
        )
