"""A design, its targets and the options, posed as a program."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from calopt.convex.arrays import Floats, divide
from calopt.convex.backend import Backend
from calopt.convex.program import Program
from calopt.design import columns
from calopt.design.design import Design
from calopt.errors import InputError
from calopt.weighting import methods
from calopt.weighting.agreement import agree
from calopt.weighting.bounds import Bounds
from calopt.weighting.constraints import Constraints, column_of
from calopt.weighting.entropies import choose_entropy
from calopt.weighting.margin import Margin
from calopt.weighting.options import Options
from calopt.weighting.targets import Targets


@dataclass(frozen=True, eq=False)
class Problem:
    """A program, with what it takes to speak of it in the user's terms.

    Attributes:
        program: What the solver sees.
        constraints: The names of its targets.
        bounds: The bounds as the user gave them.
        weights: The input weights d.
        shares: How much each target rises with Σd, if shares keep the sum of the weights.
        notes: What was changed at the user's request.
    """

    program: Program
    constraints: Constraints
    bounds: Bounds
    weights: Floats
    shares: Floats | None
    notes: tuple[str, ...]

    @classmethod
    def pose(cls, design: Design, targets: Targets, options: Options) -> Problem:
        data, d = design._data, design._step.weights
        live = None
        if d.min() <= 0:
            advice = 'Calibrate first with an entropy that keeps weights positive, such as "kl".'
            columns.require(data, d >= 0, "The weight to start from is negative", advice)
            live = d > 0
        weight_sum = float(d.sum())
        agreed = agree(targets._margins, weight_sum, options.rescale, options.tol or Backend.tol)
        parts = [(margin, column_of(data, margin, live)) for margin in agreed.margins]

        bounds = Bounds.read(data, options.ratio_bounds, options.weight_bounds, live)
        entropy = choose_entropy(options.entropy, options.method, bounds, d)
        rows = methods.Rows.of(data, d, entropy, options.method, bounds)
        v = methods.read_scale(data, options.scale, live)
        if options.method == "gec":
            known = None if agreed.follows_weights else agreed.population
            total = methods.debiasing_total(
                design, entropy, options.scale, options.frame, options.debias_total, known
            )
            debiasing = Margin.read((), methods.DEBIASING, total)
            parts.append((debiasing, methods.debiasing_column(data, d, entropy, v)))

        constraints = Constraints.of(parts, d, (agreed.population or weight_sum) / weight_sum)
        low, high, se = (constraints.joined(field) for field in ("low", "high", "se"))
        softness = se**2 * np.count_nonzero(d) / weight_sum if se.any() else se
        program = Program(
            entropy,
            constraints.matrix,
            rows.base,
            rows.offset,
            v,
            rows.lower,
            rows.upper,
            low,
            high,
            softness,
            constraints.sizes,
        )
        shares = None
        if agreed.follows_weights:
            follows = np.concatenate(
                [np.full(len(m.levels), m.shares) for m in constraints.margins]
            )
            shares = follows / weight_sum
        return cls(program, constraints, bounds, d, shares, tuple(agreed.notes))

    def reweighted(self, weights: Floats) -> Problem:
        """The problem when each row counts weights/d times. Its bounds count as often."""
        if weights.min() < 0:
            raise InputError("A weight to start from is negative.")
        program = replace(self.program, base=self.program.base * divide(weights, self.weights))
        if self.shares is not None:
            growth = 1 + self.shares * (weights.sum() - self.weights.sum())
            program = replace(program, low=program.low * growth, high=program.high * growth)
        return replace(self, program=program, bounds=Bounds(), weights=weights)
