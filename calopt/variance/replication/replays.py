"""Variance by replaying every step on replicates of the samples behind it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from calopt.convex.arrays import Floats, Mask, divide
from calopt.errors import WAYS_OUT, CaloptError, InputError
from calopt.progress import tracked
from calopt.variance.replication.sets import ReplicateOptions, ReplicateSet
from calopt.variance.same_rows import notes_on, samples_behind
from calopt.variance.sampling import Supplied
from calopt.variance.steps import Draw, Step, Weights, ancestry
from calopt.variance.waves import surveys_among
from calopt.wording import plural

_INCOMPLETE = (
    "With a finite population correction, replicates miss part of the variance of later stages and "
    "steps. calopt adds it by linearization; `replicate_weights` alone leave it out."
)

_IF_ONE_FAILS = (
    'Merge thin levels or widen the bounds; or give the replicates on_failure="drop", which tends '
    "to understate the variance."
)

# Replicates are replayed in blocks of at most so many, and of at most so many weights. A power of
# two shares out evenly among threads.
_BLOCK, _BLOCK_WEIGHTS = 128, 1_000_000


@dataclass(frozen=True, eq=False)
class Replays:
    """A step's result on each replicate of a set, and the replicates that fall short on the way."""

    weights: Floats
    short: frozenset[int]


@dataclass(frozen=True, eq=False)
class Replication:
    """Replicates of every sample behind a design. Each varies one sample and holds the others.

    Attributes:
        sets: Those of each sample, by its lead.
        options: How to make those of a sample that joins later.
        drop: Whether a replicate on which a step fails is left out, or raises.
        replays: By the token of a set and the step. They live only as long as these replicates.
    """

    sets: Mapping[Draw, ReplicateSet]
    options: ReplicateOptions
    drop: bool = False
    replays: dict[tuple[object, Step], Replays] = field(default_factory=dict)

    def through(self, *steps: Step, others: Sequence[Replication | None] = ()) -> Replication:
        """These replicates extended to every sample behind the steps, and replayed through them."""
        every = [each for each in (*others, self) if each]
        known = {draw: s for each in every for s in each.sets.values() for draw in s.members}
        sets, samples = {}, {each.lead: each for each in samples_behind(*steps)}
        surveys = {x: waves for waves in surveys_among(list(samples)) for x in waves.draws}
        for position, sample in enumerate(samples.values()):
            if waves := surveys.get(sample.lead):
                if sample.lead is waves.draws[0]:
                    joint = known.get(sample.lead)
                    if not (joint and all(draw in joint.members for draw in waves.draws)):
                        joint = self.options.made_for_waves(waves, position)
                    for draw in waves.draws:
                        sets[sample.lead] = joint = joint.covering(samples[draw])
                continue
            options, first = self.options, sample.lead.sampling.first
            # Half-samples, an order and groups need a structure that another sample may not have.
            if position and (
                options.method in ("brr", "sdr", "random_groups") or first.independent
            ):
                few = first.sizes.sum() <= 500
                options = ReplicateOptions("jackknife" if few else "bootstrap", seed=options.seed)
            replicates = known.get(sample.lead) or options.made_for(sample.lead, position)
            sets[sample.lead] = replicates.covering(sample)
        replays = {key: found for each in every for key, found in each.replays.items()}
        extended = replace(self, sets=sets, replays=replays)
        for step in steps:
            extended._replay(step)
        return extended

    def without(self, step: Step) -> Replication:
        """The same, less what is kept of a step that another takes the place of."""
        return replace(self, replays={k: x for k, x in self.replays.items() if k[1] is not step})

    def _weights(
        self,
        replicates: ReplicateSet,
        r: int,
        known: dict[Step, Floats],
        short: set[int] | None,
        step: Step,
    ) -> Floats:
        """A step's weights in replicate r; `known` holds those of other steps."""
        if isinstance(step, Draw) and step in replicates.members:
            factors, units = replicates.members[step]
            return np.asarray(step.weights * (factors[r] if units is None else factors[r][units]))
        if (kept := self.replays.get((replicates.token, step))) is not None:
            return np.asarray(kept.weights[r])
        if step not in known:
            inputs = [self._weights(replicates, r, known, short, parent) for parent in step.inputs]
            if all(w is parent.weights for w, parent in zip(inputs, step.inputs, strict=True)):
                known[step] = step.weights
            elif any(np.isnan(w[0]) for w in inputs):
                known[step] = np.full(len(step.weights), np.nan)
            else:
                known[step] = step.replay(inputs)
                if short is not None and step.falls_short(inputs, known[step]):
                    short.add(r)
        return known[step]

    def _in_block(
        self, replicates: ReplicateSet, numbers: range, short: set[int], step: Step
    ) -> dict[int, dict[Step, Floats]]:
        """The results of the steps in each of these replicates, as far as they succeed together."""
        known: dict[int, dict[Step, Floats]] = {r: {} for r in numbers}
        for each in self._to_replay(replicates, step) if len(numbers) > 1 else ():
            inputs = {
                r: [self._weights(replicates, r, known[r], short, parent) for parent in each.inputs]
                for r in numbers
            }
            inputs = {r: own for r, own in inputs.items() if not any(np.isnan(w[0]) for w in own)}
            try:
                results = each.replay_together(list(inputs.values())) if inputs else []
            except CaloptError:
                break  # one by one, it shows which of them fail
            for (r, own), result in zip(inputs.items(), results, strict=True):
                known[r][each] = result
                if each.falls_short(own, result):
                    short.add(r)
        return known

    def _to_replay(self, replicates: ReplicateSet, step: Step) -> list[Step]:
        """The steps up to this one that the replicates move, and whose results are not kept."""
        if step in replicates.members or (replicates.token, step) in self.replays:
            return []
        if not any(draw in replicates.members for draw in ancestry(step)):
            return []
        earlier = (x for parent in step.inputs for x in self._to_replay(replicates, parent))
        return [*dict.fromkeys(earlier), step]

    def _replay(self, step: Step) -> None:
        number = 0
        for replicates in self.sets.values():
            count, short = len(replicates.multipliers), set[int]()
            if self._to_replay(replicates, step):
                weights = np.empty((count, len(step.weights)))
                longest = max(len(each.weights) for each in ancestry(step))
                fitting = min(_BLOCK_WEIGHTS // longest, _BLOCK)
                size = 1 << max(fitting.bit_length() - 1, 0)
                for r in tracked(range(count), "Replicates"):
                    if r % size == 0:
                        block = self._in_block(replicates, range(count)[r : r + size], short, step)
                    try:
                        weights[r] = self._weights(replicates, r, block.pop(r), short, step)
                    except CaloptError as error:
                        if not self.drop:
                            # The ways out of one replicate's problem need not be those of all.
                            cause = str(error).partition(WAYS_OUT)[0]
                            error.args = (
                                f"Replicate {number + r + 1} failed, though the full sample did "
                                f"not: {cause}\n{_IF_ONE_FAILS}",
                            )
                            raise
                        weights[r] = np.nan
                if count and np.isnan(weights[:, 0]).all():
                    raise InputError(
                        "Every replicate failed. Merge thin levels or widen the bounds."
                    )
                self.replays[replicates.token, step] = Replays(weights, frozenset(short))
            number += count

    def each(self) -> Iterator[Weights]:
        """For each replicate, the function that gives a step's weights in it."""
        for replicates in self.sets.values():
            for r in range(len(replicates.multipliers)):
                yield partial(self._weights, replicates, r, {}, None)

    def _shortfall(self, *steps: Step) -> list[str]:
        """The note on replicates that miss targets, if any does."""
        tokens, behind = [replicates.token for replicates in self.sets.values()], ancestry(*steps)
        kept = ((t, x) for (t, step), x in self.replays.items() if t in tokens and step in behind)
        if count := len({(token, r) for token, found in kept for r in found.short}):
            return [
                f"BEST EFFORT: in {plural(count, 'replicate')} the weights miss a target that the "
                "full sample's meet. The standard errors include those misses."
            ]
        return []

    def multipliers(self, usable: Mask) -> Floats:
        """Replicates × estimates: zero where not `usable`, and the rest raised to make up for that."""
        parts, start = [], 0
        for replicates in self.sets.values():
            own = (
                replicates.multipliers[:, None]
                * usable[start : start + len(replicates.multipliers)]
            )
            parts.append(own * divide(replicates.multipliers.sum(), own.sum(axis=0)))
            start += len(replicates.multipliers)
        return np.vstack(parts)

    @property
    def method(self) -> str:
        return next(iter(self.sets.values())).method

    @property
    def deletes_units(self) -> bool:
        """Whether some are of the jackknife, which serves only for smooth statistics."""
        return any(
            draw.sampling.jackknife
            if isinstance(draw.sampling, Supplied)
            else x.method == "jackknife"
            for draw, x in self.sets.items()
        )

    def failed(self, *steps: Step) -> Mask:
        """The replicates that were dropped, at these steps or before."""
        parts, behind = [], ancestry(*steps)
        for replicates in self.sets.values():
            kept = (self.replays.get((replicates.token, step)) for step in behind)
            firsts = [np.zeros(len(replicates.multipliers)), *(x.weights[:, 0] for x in kept if x)]
            parts.append(np.isnan(firsts).any(axis=0))
        return np.concatenate(parts)

    def warnings(self, *steps: Step) -> list[str]:
        """What someone should know who takes the replicate weights elsewhere."""
        return [_INCOMPLETE] * miss_variance(*steps) + self._shortfall(*steps)

    def notes(self, *steps: Step) -> list[str]:
        """What the user should know of variances from these replicates."""
        failed = self.failed(*steps)
        less = f", less {plural(int(failed.sum()), 'replicate')} that failed" * bool(failed.any())
        notes = [f"Variances come from {len(failed):,} {self.method} replicates{less}."]
        if any(replicates.centred for replicates in self.sets.values()):
            notes.append("They are taken about the mean of the replicates.")
        notes += self._shortfall(*steps)
        if any(draw.sampling.first.form is not None for draw in self.sets):
            notes.append("Replicates follow the strata and clusters, not the joint probabilities.")
        if any(draw.sampling.first.balance is not None for draw in self.sets):
            notes.append(
                "Replicates leave out the balance of the sample, and so overstate variances."
            )
        return notes + self.warnings(*steps)


def miss_variance(*steps: Step) -> bool:
    """Whether replicates leave out some variance of these steps, which linearization must add."""
    if any(step.escapes_replicates() for step in ancestry(*steps)):
        return True
    return any(x.corrected for x in surveys_among([each.lead for each in samples_behind(*steps)]))


def notes_behind(steps: Sequence[Step], replication: Replication | None) -> list[str]:
    """All that was assumed on the way to these steps, and in their replicates."""
    own = (note for step in ancestry(*steps) for note in step.notes)
    return [*own, *notes_on(*steps), *(replication.notes(*steps) if replication else [])]
