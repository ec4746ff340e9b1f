"""Groups that have the same columns and exact targets, posed as one batch.

The columns are coded once for all. Whatever could need a note or an error of its own leaves a group, or
all of them, to be posed one by one.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calopt.calibration.posing import methods
from calopt.calibration.posing.entropies import choose_entropy
from calopt.calibration.posing.groups import Group, joined
from calopt.convex.arrays import Floats, Mask
from calopt.convex.batch import Batch
from calopt.convex.matrix import Block, Coded, ConstraintMatrix
from calopt.convex.program import Program
from calopt.convex.solvers.backend import Backend
from calopt.design.bounds import Bounds
from calopt.errors import InputError
from calopt.tables import columns
from calopt.tables.gap_codes import GapCodes
from calopt.targets.agreement import Agreed, agree
from calopt.targets.encoding.coding import Coder
from calopt.targets.encoding.constraints import sizes_of
from calopt.targets.margin import Margin, Matrix
from calopt.targets.tabulation import is_sparse

# Fewer groups, or groups with more targets or rows, gain nothing from a batch.
_FEWEST_GROUPS, _MOST_TARGETS, _MOST_ROWS = 4, 150, 100_000

# A batch holds the Hessians of its groups: at most so many numbers.
_ENTRIES = 1_000_000


def sets_of_alike(groups: Sequence[Group]) -> Iterator[list[int]]:
    """The positions of the groups that may form each batch."""
    options, found = groups[0].options, dict[Hashable, list[int]]()
    own_work = (options.same_within, options.instruments, options.merge, options.sd_tolerance)
    if (
        len(groups) < _FEWEST_GROUPS
        or any(x is not None for x in (*own_work, groups[0].start.kept))
        or options.method == "gec"
        or options.solver not in ("auto", "newton")
        or options.solver_options
        or isinstance(options.ratio_bounds, str)
    ):
        return
    layouts: dict[Margin, Hashable] = {}
    for k, group in enumerate(groups):
        for margin in group.margins:
            if margin not in layouts:
                layouts[margin] = _layout(margin)
        key = tuple(layouts[margin] for margin in group.margins)
        if key and None not in key and len(group.start.weights) <= _MOST_ROWS:
            found.setdefault(key, []).append(k)
    for own in found.values():
        width = sum(len(margin.low) for margin in groups[own[0]].margins)
        if len(own) >= _FEWEST_GROUPS and width <= _MOST_TARGETS:
            for part in np.array_split(own, 1 + len(own) * width**2 // _ENTRIES):
                yield part.tolist()


def _layout(margin: Margin) -> Hashable:
    """What decides its columns; None if it is no plain, known figure."""
    plain = margin.exact and margin.source is None and margin.tolerance is margin.importance is None
    if not plain or isinstance(margin.amount, Matrix) or margin.is_derived:
        return None
    return margin.columns_key, margin.shares


@dataclass(frozen=True, eq=False)
class Alike:
    """A batch of groups, in arrays that have a row for each group or a value for each of their rows.

    Attributes:
        weights: d.
        aims: The targets, as totals.
        sizes: What the error of each is measured against.
        growth: Each group's size over its Σd.
        usable: The groups in which nothing calls for an error or a note beyond `notes`.
        coded: The columns of each margin, by its `columns_key`.
    """

    batch: Batch
    weights: Floats
    bounds: Bounds
    aims: Floats
    sizes: Floats
    growth: Floats
    usable: Mask
    notes: Sequence[Sequence[str]]
    coded: dict[Hashable, Block | Floats]

    @classmethod
    def of(cls, groups: Sequence[Group]) -> Alike | None:
        """None if they must be posed one by one, as they must to say which of them is at fault."""
        try:
            return cls._posed(groups)
        except InputError:
            return None

    @classmethod
    def _posed(cls, groups: Sequence[Group]) -> Alike | None:
        start, options = joined(groups)
        data, d = start.data, start.weights
        assert not isinstance(options.ratio_bounds, str)
        counts = np.array([len(group.start.weights) for group in groups])
        ends = np.cumsum(counts)
        sums = np.add.reduceat(d, ends - counts)
        if d.min() <= 0 or any(is_sparse(data, margin) for margin in groups[0].margins):
            return None
        agreed, factors = _agreed(groups, sums)
        if agreed[0].population is None:
            return None
        coder = Coder(data, None, options.missing == "spread", None, True)
        coded = {m.columns_key: coder.code(m, agreed[0].population)[1] for m in agreed[0].margins}
        if coder.notes or coder.spreads:
            return None
        parts = [coded[margin.columns_key] for margin in agreed[0].margins]
        matrix = ConstraintMatrix.of(parts, rows=len(d) // len(groups))
        totals = {id(x): np.concatenate([m.low for m in x.margins]) for x in dict.fromkeys(agreed)}
        aims = np.array([totals[id(own)] for own in agreed]) * factors[:, None]
        populations = np.array([own.population for own in agreed]) * factors

        bounds = Bounds.read(
            data, options.ratio_bounds, options.weight_bounds, None, options.mean_bounds
        )
        means = 1.0 if options.mean_bounds is None else np.repeat(populations / counts, counts)
        bounds = bounds.in_units(start.unit, means)
        entropy = choose_entropy(options.entropy, options.method, bounds, d)
        rows = methods.RowTerms.of(start, entropy, options.method, bounds)
        scale, first = methods.read_scale(data, options.scale, None), aims[0]
        program = Program(
            entropy, matrix, rows.base, rows.offset, scale, rows.lower, rows.upper,
            first, first, 0 * first, np.ones(len(first)),
        )  # fmt: skip
        batch, growth = Batch.of_groups(program, ends), populations / sums
        before, absolute = _totals(batch, d)
        sizes = sizes_of(before, absolute, growth[:, None], aims, aims)
        usable = np.asarray(((absolute > 0) & (aims != 0)).all(axis=1))
        for margin, part in zip(agreed[0].margins, parts, strict=True):
            if margin.amount is not None:
                values = part.values if isinstance(part, Coded) else part
                assert isinstance(values, np.ndarray)
                name = columns.spelling(data, margin.amount)
                usable &= [not any(GapCodes.of(data, name, x)) for x in np.split(values, ends[:-1])]
        return cls(batch, d, bounds, aims, sizes, growth, usable, [x.notes for x in agreed], coded)

    def coded_for(self, member: int) -> dict[Hashable, Block | Floats]:
        """The columns of one group."""
        rows = self.batch.places(member)
        return {
            key: part[rows] if isinstance(part, np.ndarray) else part.take(rows)
            for key, part in self.coded.items()
        }


def _agreed(groups: Sequence[Group], sums: Floats) -> tuple[list[Agreed], Floats]:
    """The totals of each group, and what they are still to be multiplied by.

    Shares that hold in several groups are checked once, unless a note on them may name their totals.
    """
    options, found, factors = groups[0].options, list[Agreed](), np.ones(len(groups))
    rules = (options.rescale, options.tol or Backend.tol, options.best_effort)
    known: dict[tuple[Margin, ...], Agreed] = {}
    for k, group in enumerate(groups):
        if (own := known.get(key := tuple(group.margins))) is None:
            own = known[key] = agree(group.margins, 1.0, *rules)
        if own.follows_weights and own.notes:
            own = agree(group.margins, float(sums[k]), *rules)
        elif own.follows_weights:
            factors[k] = sums[k]
        found.append(own)
    return found, factors


def _totals(batch: Batch, d: Floats) -> tuple[Floats, Floats]:
    """X′d and |X|′d in each group."""
    matrix, members = batch.program.matrix, np.arange(len(batch))
    before, blocks = batch.totals(members, d), tuple(block.absolute() for block in matrix.blocks)
    if blocks == matrix.blocks:
        return before, before
    absolute = replace(batch.program, matrix=replace(matrix, blocks=blocks))
    return before, replace(batch, program=absolute).totals(members, d)
