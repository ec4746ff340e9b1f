"""Variance by going back through the steps, to the samples and the selections behind them."""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calopt.convex.arrays import Floats, Table, divide
from calopt.variance.extents import Extent, on_draw
from calopt.variance.influence import Influence
from calopt.variance.same_rows import SharedSample, samples_behind
from calopt.variance.steps import Draw, Step, Thinning, ancestry, draw_of, lineage
from calopt.variance.units import Units
from calopt.variance.waves import Waves, surveys_among


@dataclass(frozen=True, eq=False)
class Linearization:
    """Derivatives of some estimates with respect to the result of every step that has a variance.

    Attributes:
        extents: The rows that the estimates are about, where that is known.
    """

    gradients: dict[Step, Influence]
    extents: Sequence[Extent] = ()

    @classmethod
    def of(
        cls, start: Mapping[Step, Influence], extents: Sequence[Extent] = (), robust: bool = False
    ) -> Linearization:
        """Pull the derivatives back through every step; those that meet at a step add up."""
        pending, kept, changes = dict(start), {}, []
        for step in reversed(ancestry(*start)):
            gradient = pending.pop(step)
            if step.selects:
                kept[step] = gradient
            parts, change = (
                step.pull_back_robustly(gradient) if robust else (step.pull_back(gradient), None)
            )
            changes += [] if change is None else [(step, change)]
            for parent, part in zip(step.inputs, parts, strict=True):
                pending[parent] = pending[parent] + part if parent in pending else part
        return cls(dict(reversed(kept.items())), extents).changed(changes)

    def changed(self, changes: Sequence[tuple[Step, Influence]]) -> Linearization:
        """With more influence in the drawn rows, for every selection on the way to each of some steps."""
        gradients = dict(self.gradients)
        for step, change in changes:
            draw = draw_of(step)
            selecting = [x for x in lineage(step) if isinstance(x, Draw | Thinning)]
            # Only a cluster's sum is meant. Its rows' parts can be large, which a later stage would see.
            within = any(each.escapes_replicates() for each in selecting)
            drawn = draw.chance.evened(change, draw.weights > 0) if within else change
            for each in selecting:
                own = drawn if each is draw else drawn.take(each.positions())
                gradients[each] += own.scaled(divide(1.0, each.weights))
        return replace(self, gradients=gradients)

    @cached_property
    def _samples(self) -> dict[Draw, SharedSample]:
        return {draw: each for each in samples_behind(*self.gradients) for draw in each.orders}

    @cached_property
    def _surveys(self) -> list[Waves]:
        return surveys_among([each.lead for each in dict.fromkeys(self._samples.values())])

    def influence(self, draw: Draw) -> Influence:
        """The influence values through one draw."""
        return self.gradients[draw].scaled(draw.weights)

    def on_sample(self, draw: Draw) -> Influence:
        """Those through all the draws that hold its rows, in its order."""
        sample = self._samples[draw]
        parts = (sample.aligned(each, self.influence(each)) for each in sample.orders)
        total = functools.reduce(operator.add, parts)
        return total if draw is sample.lead else total.take(sample.places(draw))

    def _domains(self, draw: Draw) -> Table | None:
        return on_draw(self.extents, draw) if draw.sampling.averages else None

    def averaging(self, draw: Draw) -> Floats:
        """For each estimate, the factor by which lonely first-stage strata raise the variance."""
        stage = draw.sampling.first
        return stage.averaging(stage.totals(self.on_sample(draw)), self._domains(draw))

    def covariance(self, replicated: bool = False) -> Floats:
        """The whole covariance or, if the draws are `replicated`, the part that replicates miss."""
        parts = []
        for sample in dict.fromkeys(self._samples.values()):
            influences = {draw: self.influence(draw) for draw in sample.orders}
            parts.append(sample.covariance(influences, int(replicated), self._domains(sample.lead)))
        for waves in self._surveys:
            parts.append(waves.between([self.on_sample(x) for x in waves.draws], replicated))
        for step, gradient in self.gradients.items():
            if not isinstance(step, Draw | Thinning):
                parts.append(step.own_covariance(gradient, replicated))
        for twins in self._thinnings():
            for step in twins:
                self._samples[draw_of(step)].check_selection(draw_of(step))
            parts += self._thinned(twins, replicated)
        return np.asarray(sum(parts))

    def parts(self) -> Floats:
        """`Units.parts`, summed over the samples and the selections."""
        out = np.zeros((2, next(iter(self.gradients.values())).shape[1]))
        joint = [each for each in self._surveys if not each.supplied]
        for waves in joint:
            out += waves.parts([self.on_sample(draw) for draw in waves.draws])
        for sample in dict.fromkeys(self._samples.values()):
            alone = not any(sample.lead in waves.draws for waves in joint)
            if alone and sample.lead.varies and not sample.lead.published:
                found = ((on_draw(self.extents, x), order) for x, order in sample.orders.items())
                tables = [table[order] for table, order in found if table is not None]
                domains = functools.reduce(operator.add, tables) if tables else None
                values = sample.lead.sampling.first.unexplained(self.on_sample(sample.lead))
                out += sample.lead.chance.parts(values, domains)
        for step, gradient in self.gradients.items():
            if isinstance(step, Thinning) and (errors := step.errors(gradient, False)):
                table = on_draw(self.extents, draw_of(step))
                domains = None if table is None else table[step.positions()]
                out += Units.apart(step.unit_keys()).parts(errors[0], domains)
        return out

    def _places(self, step: Step) -> np.ndarray:
        draw = draw_of(step)
        return self._samples[draw].places(draw)[step.positions()]

    def _thinnings(self) -> list[list[Thinning]]:
        """Those that keep the same rows of the same rows are one selection, however it is modelled."""
        steps = [step for step in self.gradients if isinstance(step, Thinning)]
        if len(steps) < 2:
            return [steps] * len(steps)
        groups: dict[tuple[object, ...], list[Thinning]] = {}
        for step in steps:
            rows = (np.sort(self._places(each)).tobytes() for each in (step, step.inputs[0]))
            groups.setdefault((self._samples[draw_of(step)], *rows), []).append(step)
        return list(groups.values())

    def _thinned(self, twins: list[Thinning], replicated: bool) -> list[Floats]:
        first, parts = twins[0], []
        for step in twins:
            errors = step.errors(self.gradients[step], replicated)
            if errors and step is not first:
                order = np.argsort(self._places(step))[np.argsort(np.argsort(self._places(first)))]
                errors = [each.take(order) for each in errors]
            parts += [errors] * bool(errors)
        sums = [functools.reduce(operator.add, own) for own in zip(*parts, strict=False)]
        return [first.covariance(sums)] if sums else []
