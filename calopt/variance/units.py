"""The units at which chance first comes in, and the part of a variance that each of them carries."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, Mask, Table, divide, sum_by
from calopt.convex.matrix import Coded, ConstraintMatrix
from calopt.tables.columns import any_row, renumber
from calopt.variance.influence import Influence, Term
from calopt.variance.sampling import Sampling, Stage

_WRITTEN_ENTRIES = 4_000_000


@dataclass(frozen=True, eq=False)
class Units:
    """Units with the totals t, each of which adds v = factor·(t − t̄)² to a variance.

    Attributes:
        codes: The unit of each row, or None if the rows are the units.
        strata: The stratum of each unit.
        shares: Its share in the mean t̄ of that stratum; zero if the formula takes no mean.
        factors: Zero for a unit that was certain to be drawn.
        growth: m/(m − 1) among m units about their mean, and otherwise 1.
    """

    codes: Ints | None
    strata: Ints
    shares: Floats
    factors: Floats
    growth: Floats

    @classmethod
    def of(cls, sampling: Sampling) -> Units:
        """Joint probabilities count here as in Hájek's approximation."""
        keys = sampling.unit_keys
        codes, used = renumber(keys, int(keys.max()) + 1)
        single = len(used) == len(keys)
        example = np.arange(len(keys)) if single else any_row(codes, len(used))
        strata, start = np.zeros(len(used), dtype=np.intp), 1
        shares, factors, growth = np.zeros(len(used)), np.zeros(len(used)), np.ones(len(used))
        for stage, leading in sampling.leading():
            chosen = leading[stage.row_units[example]]
            own, every = stage.row_units[example[chosen]], cls.of_stage(stage, sampling.lonely)
            shares[chosen], factors[chosen] = every.shares[own], every.factors[own]
            growth[chosen], strata[chosen] = every.growth[own], start + every.strata[own]
            start += stage.count
        return cls(None if single else codes, strata, shares, factors, growth)

    @classmethod
    def of_stage(cls, stage: Stage, lonely: str = "certainty") -> Units:
        """Those of one stage, under a rule for lonely strata."""
        centred = (stage.sizes > 1) & (not stage.independent)
        counted = centred | stage.independent | (lonely == "centre")
        growth = np.where(centred, divide(stage.sizes, stage.sizes - 1), 1)[stage.strata]
        sums = sum_by(stage.strata, stage.factors, stage.count)
        shares = stage.factors * divide(centred.astype(float), sums)[stage.strata]
        factors = stage.factors * counted[stage.strata] * growth
        return cls(stage.units, stage.strata, shares, factors, growth)

    @classmethod
    def apart(cls, keys: Ints) -> Units:
        """The rows that share a key, each adding the square of their total."""
        codes, used = renumber(keys, int(keys.max()) + 1)
        ones = np.ones(len(used))
        return cls(codes, np.zeros(len(used), dtype=np.intp), 0 * ones, ones, ones)

    def __len__(self) -> int:
        return len(self.strata)

    def of_rows(self, rows: Ints) -> Ints:
        """The unit of each of these rows."""
        return rows if self.codes is None else self.codes[rows]

    def among(self, rows: Ints) -> Units:
        """Those that hold some rows, for values that are zero in all others."""
        held, codes = (
            (rows, None) if self.codes is None else np.unique(self.codes[rows], return_inverse=True)
        )
        strata = np.unique(self.strata[held], return_inverse=True)[1]
        return Units(codes, strata, self.shares[held], self.factors[held], self.growth[held])

    def totals(self, values: Influence) -> Influence:
        """t."""
        return values if self.codes is None else values.sum_by(self.codes, len(self))

    def evened(self, values: Influence, live: Mask) -> Influence:
        """Each unit's total, in equal parts over its live rows."""
        if self.codes is None:
            return values
        shares = live * divide(1.0, sum_by(self.codes, live.astype(float), len(self)))[self.codes]
        matrix = ConstraintMatrix.of([Coded(self.codes, len(self), shares)])
        return Influence([Term(matrix, self.totals(values).array())])

    def means(self, values: Influence) -> Influence:
        """t̄ for each stratum."""
        own, count = slice(None) if self.codes is None else self.codes, int(self.strata.max()) + 1
        return values.scaled(self.shares[own]).sum_by(self.strata[own], count)

    def deviations(self, values: Influence) -> Floats:
        """t − t̄, written out."""
        return np.asarray(self.totals(values).array() - self.means(values).array()[self.strata])

    def holding(self, rows: Table) -> Table:
        """The sums by unit of a sparse table of rows, in the order of its columns."""
        sums = rows if self.codes is None else Coded(self.codes, len(self)).to_sparse().T @ rows
        sums = sparse.csc_array(sums)
        sums.eliminate_zeros()
        return sums.tocoo()

    def deviations_at(self, values: Influence, units: Ints, columns: Ints) -> Floats:
        """t − t̄ for some pairs of a unit and a column. The columns are in order."""
        means = self.means(values).at(self.strata[units], columns)
        return self.totals(values).at(units, columns) - means

    def parts(self, values: Influence, domains: Table | None) -> Floats:
        """For each column, Σ v² and the number of units that it is about.

        Σ v² is doubled in a stratum of two units, whose parts are one number. `domains` is rows ×
        columns, and above zero in the rows that a column is about. The other units of a stratum all
        count with their mean, which spares a pass over all units for each domain.
        """
        sizes, width = self.factors**2 * self.growth, values.shape[1]
        if domains is None:
            size = max(_WRITTEN_ENTRIES // values.shape[0], 1)
            runs = (values.columns(slice(k, k + size)) for k in range(0, width, size))
            squares = np.concatenate([sizes @ np.square(self.deviations(x) ** 2) for x in runs])
            return np.array([squares, np.full(width, np.count_nonzero(sizes))])
        held, count = self.holding(domains), int(self.strata.max()) + 1
        deviations = self.deviations_at(values, held.row, held.col)
        own, shares = sizes[held.row], self.shares[held.row]
        cells, used = renumber(held.col * np.int64(count) + self.strata[held.row], width * count)
        inside, share, total = (
            sum_by(cells, x, len(used)) for x in (own, shares, shares * deviations)
        )
        others = sum_by(self.strata, sizes, count)[used % count] - inside
        means = divide(total, np.where(share < 1 - 1e-9, 1 - share, 0))
        squares = sum_by(held.col, own * np.square(deviations**2), width)
        squares += sum_by(used // count, others * means**4, width)
        return np.array([squares, np.bincount(held.col[own > 0], minlength=width)])


def entries(table: Table, rows: Ints, columns: Ints) -> Floats:
    """Those of a sparse table at some pairs of a row and a column."""
    if table.shape[0] * table.shape[1] <= _WRITTEN_ENTRIES or not len(rows):
        return np.asarray(table.toarray()[rows, columns])
    return np.ravel(sparse.csr_matrix(table)[rows, columns])
