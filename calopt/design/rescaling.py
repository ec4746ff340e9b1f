"""Steps that change weights without regard to targets: scaling to a sum, and trimming."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from calopt.convex.arrays import Floats, Ints, Mask, divide, each_row, sum_by
from calopt.convex.matrix import Coded, ConstraintMatrix
from calopt.design.bounds import OPEN, Sides
from calopt.errors import InfeasibleError, InputError
from calopt.variance import Influence, Step, Term, draw_of
from calopt.wording import number, plural


class Scaled(Step):
    """w·S/Σw, in every replicate too. What rounding leaves next to the `limits` is put on them."""

    title = "Scaling"

    def __init__(self, before: Step, total: float, limits: Sides = OPEN) -> None:
        if not (own := float(before.weights.sum())) > 0:
            raise InputError(
                f"The weights sum to {number(own)}, and cannot be scaled. Bound them at 0."
            )
        self._total, self._factor = total, float(total / own)
        weights = before.weights * self._factor
        for side in limits:
            weights = np.where(np.isclose(weights, side, 1e-8, 0), side, weights)
        if not np.allclose(weights, clipped := np.clip(weights, *limits), 1e-5, 0):
            raise InfeasibleError(
                f"No weights within the bounds that come nearest to the targets sum to {number(total)}: "
                "the best effort misses the population size. Widen the bounds, or give `mean_bounds`."
            )
        super().__init__(clipped, [before])
        self.notes = (
            f"The weights were multiplied by {number(self._factor, 4)} to sum to {number(total)}. "
            "Estimated totals are on that scale, and the margins on that of the targets.",
        ) * (abs(self._factor - 1) > 1e-6)

    @property
    def scale(self) -> float:
        return self.inputs[0].scale * self._factor

    @property
    def unscaled(self) -> Step:
        return self.inputs[0].unscaled

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        return inputs[0] * divide(self._total, inputs[0].sum(keepdims=True))

    def pull_back(self, gradient: Influence) -> list[Influence]:
        ones = ConstraintMatrix.of([Coded(np.zeros(len(self.weights), dtype=np.intp), 1)])
        mean = gradient.totals(self.weights) / self._total
        return [gradient.plus(Term(ones, -mean[None])).scaled(self._factor)]


class Trimming(Step):
    """Weights outside their bounds are put on them, and the others share the difference equally.

    One that would then pass a bound stops there, so each group keeps its sum. A weight of zero stays. In
    a replicate a row counts c times, as the draw tells, and has c times its bounds and its share δ.

    With ȳ the mean of the derivatives y over a group's free rows, those with respect to the input are y
    in the free rows and ȳ in the others; and (y − ȳ) times δ, or times the bound, with respect to c.
    """

    title = "Trimming"

    def __init__(self, before: Step, bounds: Sides, groups: Ints | None = None) -> None:
        count, draw = len(before.weights), draw_of(before)
        self._lower, self._upper = (each_row(side, count) for side in bounds)
        self._groups = np.zeros(count, dtype=np.intp) if groups is None else groups
        self._count, self._drawn = int(self._groups.max()) + 1, before.positions()
        self._per_weight = divide(1.0, draw.weights[self._drawn])
        weights, self._free = self._trimmed(before.weights, np.ones(count))
        super().__init__(weights, [before, draw])
        cut = int(np.count_nonzero((weights != before.weights) & ~self._free))
        self.notes = (
            f"{plural(cut, 'weight')} trimmed, and the difference shared equally among the others.",
        ) * bool(cut)

    def _sums(self, values: Floats) -> Floats:
        return sum_by(self._groups, values, self._count)

    def _trimmed(self, weights: Floats, counts: Floats) -> tuple[Floats, Mask]:
        """The new weights, and the rows that are not on a bound."""
        live = (weights != 0) & (counts != 0)
        counts, w = counts * live, divide(weights, counts)
        lower, upper = (np.where(live, side, 0) for side in (self._lower, self._upper))
        wanted, clipped = self._sums(weights), np.clip(w, lower, upper)
        inside = live & (clipped == w)
        if np.array_equal(inside, live):
            return weights, live

        def have_room(rows: Mask) -> Mask:
            ends = (np.where(rows, side, clipped) for side in (lower, upper))
            least, most = (self._sums(counts * end) for end in ends)
            slack = 1e-12 * np.abs(wanted)
            return np.asarray((least <= wanted + slack) & (most >= wanted - slack))

        if not have_room(live).all():
            raise InputError(
                "No weights within these bounds have the same sum as before"
                f"{' in every group' * (self._count > 1)}. Widen the bounds, so that they hold the mean."
            )
        moving = np.where(have_room(inside)[self._groups], inside, live)
        start, free = np.where(moving, w, clipped), moving.copy()
        # The sum is piecewise linear in δ. Each round holds the rows on the side that is passed more.
        for _ in range(len(w) + 1):
            shift = divide(wanted - self._sums(counts * start), self._sums(counts * free))
            found = start + shift[self._groups] * free
            excess = (found - np.clip(found, lower, upper)) * free
            if not excess.any():
                break
            held = (excess != 0) & (excess * self._sums(counts * excess)[self._groups] >= 0)
            start, free = np.where(held, np.clip(found, lower, upper), start), free & ~held
        return np.where(live, counts * found, weights), free

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        return self._trimmed(inputs[0], inputs[1][self._drawn] * self._per_weight)[0]

    def pull_back(self, gradient: Influence) -> list[Influence]:
        (before, draw), free = self.inputs, self._free.astype(float)
        matrix = ConstraintMatrix.of([Coded(self._groups, self._count)])
        means = gradient.cross(matrix, free * divide(1.0, self._sums(free))[self._groups])
        deviations = gradient.plus(Term(matrix, -means))
        by_count = deviations.scaled((self.weights - before.weights * free) * self._per_weight)
        return [
            deviations.scaled(free).plus(Term(matrix, means)),
            by_count.placed(self._drawn, len(draw.weights)),
        ]
