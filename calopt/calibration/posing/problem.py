"""A sample, its targets and the options, posed as a program."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from calopt.calibration.posing import importance, methods
from calopt.calibration.posing.entropies import choose_entropy
from calopt.calibration.posing.households import Households
from calopt.calibration.posing.instruments import Instrumented
from calopt.calibration.posing.methods import Start, Whole
from calopt.calibration.posing.options import Options
from calopt.calibration.posing.tolerances import Tolerance, widened
from calopt.convex.arrays import Floats, Mask, PerRow, divide, each_row
from calopt.convex.entropy import Logit
from calopt.convex.feasibility.conflicts import least_width
from calopt.convex.feasibility.region import Region
from calopt.convex.matrix import Block, Coded, ConstraintMatrix, Stored, without_zeros
from calopt.convex.program import Program
from calopt.convex.solvers.backend import Backend
from calopt.design.bounds import Bounds, Sides
from calopt.errors import InputError
from calopt.tables import columns
from calopt.targets.agreement import Agreed, agree
from calopt.targets.encoding.coding import Coder
from calopt.targets.encoding.constraints import Constraints
from calopt.targets.encoding.derived import with_derived
from calopt.targets.encoding.spreading import Spread
from calopt.targets.margin import Derived, Margin
from calopt.targets.tabulation import as_keys, is_sparse, tabulate
from calopt.variance import Weights
from calopt.wording import number

# ratio_bounds="auto" is this much wider than the tightest, at which most weights sit on a bound.
_AUTO_ROOM = 1.05


@dataclass(frozen=True, eq=False)
class Follower:
    """Targets that are shares of an estimated size Σ d·unit, and so move with the input weights."""

    targets: Mask
    unit: PerRow
    size: float


@dataclass(frozen=True, eq=False)
class Problem:
    """A program, with what it takes to speak of it in the user's terms.

    Attributes:
        rows: The program with a row for each row of the data.
        constraints: The names of its targets.
        bounds: All the bounds, in the user's terms.
        asked: Those of them that this call's options gave.
        kept: Those of the calibration that is being trimmed, if one is.
        domain: The bounds on r that the entropy alone sets.
        weights: The input weights d.
        households: The groups of rows that share a weight.
        followers: The targets that depend on d.
        notes: What was changed at the user's request.
        again: Poses the same targets with other options.
        instruments: The solver, if the weights depend on instruments.
        growth: The population size over Σd, if the targets fix it.
        spreads: The margins whose missing values are spread.
        parts: The columns of each margin, if some of them move with estimated targets.
        chosen: The notes on bounds that calopt chose.
        populations: The numbers of persons and of households, where the targets fix them.
        units: What the `weight_bounds` and the `mean_bounds` were multiplied by.
        divisors: If targets have an importance, what a miss below and one above each is a share of.
    """

    rows: Program
    constraints: Constraints
    bounds: Bounds
    asked: Bounds
    kept: Bounds | None
    domain: Sides
    weights: Floats
    households: Households | None
    followers: tuple[Follower, ...]
    notes: tuple[str, ...]
    again: Callable[[Options], Problem] | None
    instruments: Instrumented | None
    growth: float | None
    spreads: tuple[Spread, ...]
    parts: tuple[Block | Floats, ...]
    chosen: tuple[str, ...]
    populations: tuple[float | None, float | None]
    units: tuple[float, float]
    divisors: Floats | None

    @classmethod
    def pose(cls, start: Start, margins: Sequence[Margin], options: Options) -> Problem:
        if isinstance(options.ratio_bounds, str):
            return _with_automatic_bounds(start, margins, options)
        data, d = start.data, start.weights
        live = None
        if d.min() <= 0:
            advice = 'Calibrate first with an entropy that keeps weights positive, such as "kl".'
            columns.require(data, d >= 0, "The weight to start from is negative", advice)
            live = d > 0
        households = None
        if options.same_within is not None:
            households = Households.of(data, options.same_within, d)
        in_memory, known = start.whole is None, margins
        coder = Coder(data, live, options.missing == "spread", options.merge, in_memory)
        if options.method == "gec":
            given = (options.frame, options.debias_total)
            known = [*methods.debiased_population(start, margins, *given), *margins]
        parts, persons, homes = _columns(coder, known, start, households, options)

        asked = Bounds.read(
            data, options.ratio_bounds, options.weight_bounds, live, options.mean_bounds
        )
        if options.mean_bounds is not None and persons.population is None:
            raise open_size("`mean_bounds`")
        count = len(d) if live is None else int(np.count_nonzero(live))
        units = (start.unit, (persons.population or 0) / count)
        asked = asked.in_units(*units)
        if households is not None:
            asked = households.tightest(asked)
        bounds = asked.within(start.kept or Bounds())
        entropy = choose_entropy(options.entropy, options.method, bounds, d)
        growth = persons.growth or homes.growth
        priced = any(margin.importance is not None for margin, _ in parts)
        scaled = priced and options.method == "ds" and not isinstance(entropy, Logit)
        grown = (growth or 1) if scaled else 1
        rows = methods.RowTerms.of(start, entropy, options.method, bounds, grown)
        v = methods.read_scale(data, options.scale, live)
        if options.method == "gec":
            if start.phase is not None and options.frame is None and options.debias_total is None:
                debiasing = methods.first_phase_debiasing(start, entropy, options.scale)
            else:
                total = methods.debiasing_total(
                    start, entropy, options.scale, *given, persons.population
                )
                debiasing = Margin.read((), methods.DEBIASING, total)
            parts.append((debiasing, methods.debiasing_column(data, d / start.outer, entropy, v)))

        constraints = Constraints.of(parts, d, growth or 1)
        if in_memory and not options.best_effort:
            constraints.refuse_empty()
        low, high, se = (constraints.joined(field) for field in ("low", "high", "se"))
        softness, prices, divisors = se, None, None
        if se.any() or priced:
            whole = start.whole or Whole(d.sum(), count, math.nan)
            size = (growth or 1) * whole.persons
        if se.any():
            mean = size / whole.rows
            softness = se**2 * importance.softness(
                entropy, options.method, mean, (growth or 1) / grown
            )
        if priced:
            base = whole.rows if start.whole else float(rows.base.sum())  # not read under "ds"
            unit = importance.unit_of_distance(entropy, options.method, base, size)
            divisors = importance.divisors(constraints, d, households, growth or 1)
            prices = unit * constraints.joined("importances") / divisors
        program = Program(
            entropy, constraints.matrix, rows.base, rows.offset, v, rows.lower, rows.upper,
            low, high, softness, constraints.sizes, prices,
        )  # fmt: skip
        instruments = None
        if options.instruments is not None:
            if not program.exact.all():
                raise InputError(
                    "`instruments` need exact targets, without Between, Near or an importance."
                )
            keys = [()] * bool(program.matrix.margins) + as_keys(options.instruments)
            instruments = Instrumented(program, tabulate(data, d, keys, role="instruments")[1])
        followers = []
        for agreed, of_homes in ((persons, False), (homes, True)):
            if agreed.follows_weights and agreed.population:
                own = constraints.flags([m.shares and m.households == of_homes for m, _ in parts])
                share = households.share if households and of_homes else 1.0
                followers.append(Follower(own, share, agreed.population))
        notes = (*persons.notes, *homes.notes, *coder.notes, *_on_two_scales(persons, homes))
        moving = tuple(part for _, part in parts) if any(x.moves for x in coder.spreads) else ()
        return cls(
            rows=program, constraints=constraints, bounds=bounds, asked=asked, kept=start.kept,
            domain=rows.domain, weights=d, households=households, followers=tuple(followers),
            notes=notes, again=partial(cls.pose, start, margins), instruments=instruments,
            growth=growth, spreads=tuple(coder.spreads), parts=moving, chosen=start.notes,
            populations=(persons.population, homes.population), units=units, divisors=divisors,
        )  # fmt: skip

    @cached_property
    def program(self) -> Program:
        """What the solver sees: a row for each household if weights are shared."""
        return self.rows if self.households is None else self.households.merge(self.rows)

    def merged(self, values: Floats) -> Floats:
        """Weights of the data's rows, as weights of the program's."""
        return values if self.households is None else self.households.sum(values)

    def spread(self, values: Floats) -> Floats:
        """Weights of the program's rows, as weights of the data's."""
        if self.households is None:
            return values
        return values[self.households.groups.codes] * self.households.part_of(self.rows.base)

    @cached_property
    def _is_own_base(self) -> bool:
        return self.rows.base is self.weights and bool(self.weights.all())

    def reweighted(self, weights: Floats, others: Weights) -> Problem:
        """The problem when each row counts weights/d times. Its bounds count as often.

        `others` gives the weights of the designs that targets were estimated from.
        """
        base = weights if self._is_own_base else self.rows.base * divide(weights, self.weights)
        rows = replace(self.rows, base=base)
        for source, loadings in self.constraints.sources.items():
            change = loadings @ (source.totals_at(others) - source.totals)
            rows = replace(rows, low=rows.low + change, high=rows.high + change)
        for follower in self.followers:
            growth = np.where(follower.targets, np.sum(weights * follower.unit) / follower.size, 1)
            rows = replace(rows, low=rows.low * growth, high=rows.high * growth)
        problem = replace(self, rows=rows, bounds=Bounds(), kept=None, weights=weights, again=None)
        if not self.parts:
            return problem
        parts = list(self.parts)
        for spread in self.spreads:
            parts[spread.place] = spread.moved(parts[spread.place], others, weights)
        matrix = ConstraintMatrix.of(parts)
        return replace(
            problem,
            rows=replace(rows, matrix=matrix),
            constraints=replace(self.constraints, matrix=matrix),
            instruments=self.instruments and self.instruments.on(replace(self.rows, matrix=matrix)),
        )

    @property
    def floor(self) -> float:
        """The least r that the entropy allows in any row."""
        lower, _ = self.domain
        return float(np.min(lower))

    @cached_property
    def region(self) -> Region:
        """The hard constraints."""
        return Region.of(self.program)

    def region_under(self, bounds: Bounds, any_sign: bool = False) -> Region:
        """The constraints under other bounds and, unless `any_sign`, the domain of the entropy."""
        live, bounds = self.weights > 0, bounds.within(self.kept or Bounds())
        lower, upper = (np.where(live, side, 0) for side in bounds.on_weights(self.weights))
        strict = self.region.strict * (not any_sign)
        if not any_sign:
            floor, ceiling = self.domain
            if isinstance(self.rows.entropy, Logit):  # its domain is the bounds themselves
                floor, ceiling = (-math.inf if np.min(floor) < 0 else 0.0), math.inf
            floor, ceiling = (
                self.rows.base * np.where(live, each_row(x, len(live)), 0) for x in (floor, ceiling)
            )
            lower, upper = np.maximum(lower, floor), np.minimum(upper, ceiling)
        return replace(
            self.region, lower=self.merged(lower), upper=self.merged(upper), strict=strict
        )


def _columns(
    coder: Coder,
    margins: Sequence[Margin],
    start: Start,
    households: Households | None,
    options: Options,
) -> tuple[list[tuple[Margin, Block | Floats]], Agreed, Agreed]:
    """The columns of the targets of persons and of households, and what each kind agrees on."""
    d, rules = start.weights, (options.rescale, options.tol or Backend.tol, options.best_effort)
    parts: list[tuple[Margin, Block | Floats]] = []
    found, in_memory = list[Agreed](), start.whole is None
    for unit in (None, households):
        own = [m for m in margins if m.households == bool(found)]
        if found and not own:
            return parts, found[0], Agreed([], None, None, False, [])
        own, share = with_derived(own, coder, *rules[:2]), unit.share if unit else 1.0
        if found[0].population if found else any(m.households and m.fixes_size for m in margins):
            # The other unit sets the scale, and shares of a subgroup need no size.
            centred = [
                m for m in own if isinstance(m.amount, Derived) and m.amount.centre is not None
            ]
            own = [replace(m, shares=False) if m in centred else m for m in own]
        try:
            agreed = agree(own, start.size(unit.share if unit else None), *rules)
        except InputError:
            # Sums fall short when a level has no target, and that is the better thing to say.
            for margin in (m for m in own if m.variables):
                Coder(coder.data, coder.live, coder.spread, None, coder.optional).code(margin)
            raise
        first = len(parts)
        for given in agreed.margins:
            spread, given = len(coder.spreads), replace(given, households=True) if found else given
            if start.coded:
                parts.append((given, start.coded[given.columns_key]))
                continue
            margin, part = coder.code(given, agreed.population, agreed.leader)
            part = unit.once_each(margin, part) if unit else part
            if len(coder.spreads) > spread:
                coder.spreads[-1] = replace(
                    coder.spreads[-1],
                    counts=None if given.variables else agreed.leader,
                    follows=agreed.follows_weights and not (given.shares or given.variables),
                    place=len(parts),
                    factor=share,
                )
            elif in_memory and not isinstance(part, Stored) and is_sparse(coder.data, margin):
                part = without_zeros(part)
            parts.append((margin, part))
        if options.sd_tolerance is not None and own:
            parts[first:] = _with_tolerances(parts[first:], agreed, options.sd_tolerance, d, share)
        parts[first:] = [(margin.widened(), part) for margin, part in parts[first:]]
        found.append(agreed)
    return parts, found[0], found[1]


def _with_tolerances(
    parts: Sequence[tuple[Margin, Block | Floats]],
    agreed: Agreed,
    tolerance: Tolerance,
    d: Floats,
    unit: PerRow,
) -> list[tuple[Margin, Block | Floats]]:
    """The size of the population stays exact."""
    if agreed.population is None:
        raise open_size("`sd_tolerance`")
    margins = [margin for margin, _ in parts]
    out = [(widened(m, x, tolerance, margins, agreed.population, d, unit), x) for m, x in parts]
    if not any(m.amount is None and m.exact for m, _ in out):
        size = next(m for m in margins if m.amount is None and m.exact).summed()
        values = unit if isinstance(unit, np.ndarray) else None
        out.append((size, Coded(np.zeros(len(d), dtype=np.int8), 1, values)))
    return out


def _on_two_scales(persons: Agreed, homes: Agreed) -> Iterator[str]:
    """The note on a number of persons or households that stays, while the targets change the other."""
    for name, kept, other in (("households", homes, persons), ("persons", persons, homes)):
        if kept.follows_weights and abs((other.growth or 1) - 1) > 0.02:
            yield (
                f"The shares of {name} keep their number under the input weights, "
                f"{number(kept.population or 0)}, while the other targets change the scale. Give that "
                "number as a target, if you know it."
            )


def open_size(subject: str) -> InputError:
    """The error for an option that needs the size of the population."""
    return InputError(
        f"The targets leave the sum of the weights open, and {subject} needs it. Add the population "
        "size to them, or give some as shares."
    )


def least_symmetric_width(problem: Problem) -> float:
    """The least t for which weights within the ratio bounds (1 − t, 1 + t) meet the targets."""

    def regions(t: float) -> Region:
        return problem.region_under(replace(problem.bounds, ratio=(1 - t, 1 + t)))

    return least_width(regions)


def _with_automatic_bounds(start: Start, margins: Sequence[Margin], options: Options) -> Problem:
    logit = options.method == "ds" and str(options.entropy).lower() == "logit"
    entropy = "kl" if logit else options.entropy
    free = Problem.pose(start, margins, replace(options, ratio_bounds=None, entropy=entropy))
    width = least_symmetric_width(free)
    if math.isinf(width):
        return free  # no bounds would do, and solving it will say why
    width = max(math.ceil(1000 * _AUTO_ROOM * width), 1) / 1000
    lower = round(1 - width, 3)
    lower = lower if free.floor < 0 else max(lower, 0)
    chosen = Problem.pose(
        start, margins, replace(options, ratio_bounds=(lower, round(1 + width, 3)))
    )
    note = f"The ratio bounds were chosen as ({number(lower)}, {number(1 + width)})."
    if free.rows.prices is not None:
        note += (
            " They leave no room for targets with an importance: give bounds of your own for that."
        )
    return replace(chosen, chosen=(note,))
