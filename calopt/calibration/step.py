"""Calibration as a step of a design, made of those of its groups."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calopt.calibration import left_out
from calopt.calibration.all_groups import SolvedGroups, in_every_group
from calopt.calibration.posing.groups import Group
from calopt.calibration.posing.households import LOOSE_HOUSEHOLDS
from calopt.calibration.posing.problem import Problem
from calopt.calibration.solved_group import SolvedGroup
from calopt.calibration.within_clusters import Clusters, lost_variance
from calopt.convex.arrays import Floats, Ints
from calopt.variance import Influence, Replication, Step, Term, Weights, draw_of

# Groups take only their own estimates if that leaves less than this share of all pairs.
_FEW = 0.25


class Regressed(NamedTuple):
    """The residuals and coefficients of one group, for some estimates or for all."""

    group: int
    columns: Ints | None
    residual: Influence
    coefficients: Floats


class Measured(Step):
    """A step whose weights are held against targets.

    Attributes:
        solved: The problem and the fit of each group.
        replications: The replicates of the designs that targets were estimated from.
        untrimmed: If it is a calibration under further bounds, the one that it takes the place of.
    """

    solved: Sequence[SolvedGroup]
    replications: Sequence[Replication | None] = ()
    untrimmed: Step | None = None

    def gaps_in(self, column: Hashable) -> list[Hashable]:
        return [*super().gaps_in(column), *self.solved[0].group.start.gaps.get(column, ())]


class CalibrationStep(Measured):
    """The weights that solve each group's problem."""

    title = "Calibration"

    def __init__(self, before: Step, groups: Sequence[Group]) -> None:
        self.groups = groups
        self.solved = solved = SolvedGroups(groups)
        self.notes = tuple(solved.notes())
        if _cuts_households(solved.alone, before):
            self.notes += (LOOSE_HOUSEHOLDS,)
        self._clusters = Clusters.of(before, groups)
        self.notes += tuple(
            self._clusters.notes if self._clusters else lost_variance(before, groups)
        )
        self._count = len(before.weights)
        self.writes_out = groups[0].rows is not None
        sources = [source for each in solved.alone for source in each.problem.constraints.sources]
        self.replications = [each for source in sources for each in source.replications]
        self._others = dict.fromkeys(step for source in sources for step in source.steps)
        super().__init__(self._joined(solved.weights()), [before, *self._others])
        self.inputs += (self._clusters.step,) if self._clusters else ()

    def _joined(self, pieces: Sequence[Floats]) -> Floats:
        """The groups' rows put back in their places."""
        if self.groups[0].rows is None:
            return pieces[0]
        out = np.zeros((self._count, *pieces[0].shape[1:]))
        for group, piece in zip(self.groups, pieces, strict=True):
            out[group.rows] = piece
        return out

    def _replicate(self, k: int, inputs: Sequence[Floats]) -> Problem:
        """The problem of group k for other results of the inputs."""
        others, rows = dict(zip(self.inputs, inputs, strict=True)), self.groups[k].rows
        weights = inputs[0] if rows is None else inputs[0][rows]
        return self._posed(k, others.__getitem__).reweighted(weights, others.__getitem__)

    def _posed(self, k: int, weights: Weights) -> Problem:
        return self.solved[k].problem

    def _counts(self, inputs: Sequence[Floats]) -> Floats:
        """How often the cluster of each group counts; once, if the groups are no clusters."""
        clusters = self._clusters
        return np.ones(len(self.groups)) if clusters is None else clusters.counts(inputs[-1])

    def _counted_once(self, k: int, inputs: Sequence[Floats], count: float) -> Problem:
        """The problem of group k, were its cluster to count once."""
        if count != 1:
            pairs = zip(self.inputs, inputs, strict=True)
            inputs = [w / count if draw_of(x) is draw_of(self) else w for x, w in pairs]
        return self._replicate(k, inputs)

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        counts = self._counts(inputs)

        def replayed(k: int) -> Floats:
            count, solved = float(counts[k]), self.solved[k]
            if self._clusters:
                own, problem = inputs[0][solved.group.rows], solved.problem
                alike = np.allclose(own, count * problem.weights, 1e-13, 0)
                if not count or (alike and not problem.constraints.sources):
                    return count * solved.fit.weights
            return count * solved.replay(self._counted_once(k, inputs, count))

        return self._joined(in_every_group(self.groups, replayed))

    def replay_together(self, inputs: Sequence[Sequence[Floats]]) -> list[Floats]:
        if self._clusters:
            return super().replay_together(inputs)
        by_group = []
        for k, solved in enumerate(self.solved):
            replicates = [self._replicate(k, own) for own in inputs]
            pairs = zip(solved.replay_together(replicates), replicates, strict=True)
            by_group.append([solved.replay(x) if found is None else found for found, x in pairs])
        return [self._joined(pieces) for pieces in zip(*by_group, strict=True)]

    def falls_short(self, inputs: Sequence[Floats], result: Floats) -> bool:
        for k, count in (
            enumerate(self._counts(inputs)) if self.groups[0].options.best_effort else ()
        ):
            own = result[self.groups[k].members]
            if count and self.solved[k].is_missed_in(
                self._counted_once(k, inputs, count), own / count
            ):
                return True
        return False

    def pull_back(self, gradient: Influence) -> list[Influence]:
        exact = self.groups[0].options.exact
        return self._through(gradient, self._regressed(gradient, exact), exact)

    def pull_back_robustly(self, gradient: Influence) -> tuple[list[Influence], Influence]:
        found = self._regressed(gradient, True)
        parts = [self._left_out[x.group].change(x.residual) for x in found]
        change = self._together(found, parts, gradient.shape[1])
        return self._through(gradient, found, True), change.placed(
            self.positions(), len(draw_of(self).weights)
        )

    @property
    def scale(self) -> float:
        problem = self.solved[0].problem
        counted = problem.growth is not None and not problem.followers
        return 1.0 if counted and self.inputs[0] not in self._others else self.inputs[0].scale

    @property
    def rank(self) -> int:
        if self._clusters:  # its targets take nothing from the freedom between clusters
            return 1
        return sum(int(each.exact_regression.factor.kept.sum()) for each in self.solved)

    @property
    def on_bounds(self) -> float:
        live = [each.fit.program.base != 0 for each in self.solved]
        pairs = zip(self.solved, live, strict=True)
        held = sum(np.count_nonzero(each.exact_regression.h[own] == 0) for each, own in pairs)
        return float(held / sum(map(np.count_nonzero, live)))

    @property
    def slow_leverage(self) -> bool:
        return left_out.is_slow(self.solved, self.inputs)

    @cached_property
    def _left_out(self) -> list[left_out.LeftOut]:
        return [
            left_out.LeftOut.of(each, self.inputs[0], bool(self._clusters)) for each in self.solved
        ]

    def written_width(self, gradient: Influence) -> int | None:
        if self.groups[0].rows is None or self._others or self._clusters:
            return None
        used = gradient.support(self._codes, len(self.groups))
        groups = np.bincount(used.indices, minlength=used.shape[1])
        apart = groups.min() > 0 and groups.max() < _FEW * len(self.groups)
        return int(np.diff(used.indptr).max()) if apart else None

    def _regressed(self, gradient: Influence, exact: bool) -> list[Regressed]:
        """Those of each group. Where most estimates are about few groups, each takes only its own."""
        if self.groups[0].rows is None:
            return [Regressed(0, None, *self.solved[0].regress(gradient, exact))]
        used = (
            None
            if self._others or self._clusters
            else gradient.support(self._codes, len(self.groups))
        )
        if used is None or not 0 < used.nnz < _FEW * np.prod(used.shape):
            parts = (gradient.take(np.asarray(group.rows)) for group in self.groups)
            return [
                Regressed(k, None, *self.solved[k].regress(x, exact)) for k, x in enumerate(parts)
            ]
        found = []
        for k in np.flatnonzero(np.diff(used.indptr)).tolist():
            columns = used.indices[used.indptr[k] : used.indptr[k + 1]]
            part = gradient.block(np.asarray(self.groups[k].rows), columns)
            found.append(Regressed(k, columns, *self.solved[k].regress(part, exact)))
        return found

    @cached_property
    def _codes(self) -> Ints:
        """The group of each row."""
        pieces = [np.full(len(x.start.weights), float(k)) for k, x in enumerate(self.groups)]
        return self._joined(pieces).astype(np.intp)

    def _together(
        self, found: Sequence[Regressed], pieces: Sequence[Influence], width: int
    ) -> Influence:
        if self.groups[0].rows is None:
            return pieces[0]
        if found[0].columns is None:
            return Influence(written=self._joined([piece.array() for piece in pieces]))
        places = ((np.asarray(self.groups[x.group].rows), np.asarray(x.columns)) for x in found)
        return Influence.of_blocks(places, pieces, (self._count, width))

    def _through(
        self, gradient: Influence, found: Sequence[Regressed], exact: bool
    ) -> list[Influence]:
        pieces, slopes, clusters = [], [], self._clusters
        terms: dict[Step, list[Term]] = {step: [] for step in self._others}
        for k, _, residual, coefficients in found:
            each = self.solved[k]
            own, others = each.through(residual, coefficients, exact)
            pieces.append(own)
            for step, term in others:
                terms[step].append(term)
            if clusters and each.group.rows is not None:
                whole = gradient.take(each.group.rows).totals(each.fit.weights)
                moved = (
                    Influence([t]).totals(x.weights)
                    for x, t in others
                    if draw_of(x) is draw_of(self)
                )
                slopes.append(whole - own.totals(each.problem.weights) - sum(moved))
        parts = [
            self._together(found, pieces, gradient.shape[1]),
            *(Influence(own) for own in terms.values()),
        ]
        return [*parts, clusters.pull_back(np.array(slopes))] if clusters else parts


def _cuts_households(solved: Sequence[SolvedGroup], before: Step) -> bool:
    homes = [(each.problem.households, each.group.rows) for each in solved]
    if all(own is None for own, _ in homes):
        return False
    units = before.units()
    return any(
        own is not None and own.differing(units if rows is None else units[rows]).any()
        for own, rows in homes
    )
