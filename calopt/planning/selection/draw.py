"""Drawing a sample that knows its weights and its variance."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, divide, sum_by
from calopt.design import auxiliaries
from calopt.design.description import Description
from calopt.design.design import Design
from calopt.design.state import DesignState, is_partitioned, unsupported
from calopt.errors import InputError
from calopt.planning.allocation.precision import amounts
from calopt.planning.allocation.result import Allocation
from calopt.planning.selection import coordination
from calopt.planning.selection.max_entropy import Seed, generator
from calopt.planning.selection.schemes import SCHEMES, log_binomial
from calopt.planning.selection.stage_draw import Guides, StageDraw, flat
from calopt.planning.selection.streams import STREAM_SCHEMES, reservoir, selection_rejection
from calopt.tables import Column, Groups, Names, columns, keyed
from calopt.variance.lonely import LONELY
from calopt.variance.sampling import Sampling, Stage, StratumName
from calopt.variance.steps import Survey
from calopt.wording import check_choice, check_count, check_number, some

Sizes: TypeAlias = "float | Allocation | Mapping[Any, float] | pd.Series"

_BOTH_WAVES = 'For both waves as one sample, draw the plan\'s table["total"] by the same `prn`.'


class Sample(Design):
    """A design that `draw` selected.

    Attributes:
        entropy: That of the sampling design in nats, or None if it has no closed form. With
            replacement, it is that of the draws in their order.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        weights: Floats,
        sampling: Sampling,
        entropy: float | None,
        everyone: pd.Series[float] | None = None,
        survey: Survey | None = None,
    ) -> None:
        if not len(data):
            raise InputError(
                "This draw selected no unit. Raise n, or draw again with another seed."
            )
        super().__init__(
            DesignState.drawn(data, Description(everyone=everyone), weights, sampling, survey)
        )
        self.entropy = entropy


def draw(
    frame: pd.DataFrame | Iterable[pd.DataFrame],
    n: Sizes | list[Sizes],
    *,
    seed: Seed = None,
    scheme: str | list[str] | None = None,
    size: Column | list[Column | None] | None = None,
    strata: Names | None = None,
    clusters: Names | None = None,
    prn: Column | list[Column | None] | None = None,
    start: float = 0,
    balance: Names | None = None,
    spread: Names | None = None,
    population: int | None = None,
    lonely: str = "raise",
) -> Sample:
    """Select a sample, and return it as a `Design`.

    Args:
        frame: A row for each unit of the population; or pieces of it, for a single pass.
        n: The sample size of every stratum, or an `Allocation` or mapping with one for each. For
            two stages, a list: that for the clusters, then the rows to take from each (or all it has).
        seed: Makes the draw repeatable.
        scheme: `"srs"` by default, or `"max_entropy"` with `size`; or `"replacement"`,
            `"bernoulli"`, `"poisson"`, `"systematic"`, `"pps"`, `"lahiri"`, `"brewer"`, `"durbin"`,
            `"chao"`, `"pareto"`, `"cube"`, `"local_pivotal"`, `"reservoir"` or
            `"selection_rejection"`. For two stages, a list.
        size: The measure of size; for two stages, a list. A cluster's size is the sum over its rows.
        strata: The columns to cross for the strata; by default those of an `Allocation`'s index.
        clusters: The columns of the clusters. `"systematic"` takes them in the frame's order.
        prn: Permanent random numbers from 0 to 1, which then decide the draw; for two stages, a list.
            With `size`, the scheme is `"pareto"` by default.
        start: The point from which those are taken, and on round to it again.
        balance: Columns whose totals the sample is to reproduce, by the scheme `"cube"`.
        spread: Columns, such as coordinates, to spread it over by the scheme `"local_pivotal"`.
        population: The number of rows that a stream has, for `"selection_rejection"`.
        lonely: As for `Design`.
    """
    check_choice("lonely", lonely, LONELY)
    rng = generator(seed)
    strata, clusters, balance, spread = (
        x if columns.as_list(x) else None for x in (strata, clusters, balance, spread)
    )
    if check_number("start", start, closed=True) and prn is None:
        raise InputError("`start` goes with `prn`, the permanent random numbers.")
    if is_partitioned(frame):
        raise unsupported("`draw`")
    if (isinstance(scheme, str) and scheme in STREAM_SCHEMES) or not hasattr(frame, "columns"):
        if any(option is not None for option in (size, strata, clusters, prn, balance, spread)):
            raise InputError(
                "One pass over a stream gives a simple random sample. Pass a whole frame."
            )
        return _from_stream(frame, check_count("n", n), scheme, population, rng, lonely)
    if population is not None:
        raise InputError('`population` goes with scheme="selection_rejection".')
    data = columns.as_frame(frame, "population frame")
    wanted = n if isinstance(n, list) else [n]
    if len(wanted) not in (1, 1 + (clusters is not None)):
        raise InputError("`n` is one sample size or, with `clusters`, a list of two.")
    by_stage = {"scheme": scheme, "size": size, "prn": prn}
    schemes, measures, permanent = (_by_stage(x, len(wanted), name) for name, x in by_stage.items())
    first_n = wanted[0].sizes if isinstance(wanted[0], Allocation) else wanted[0]
    later = isinstance(wanted[0], Allocation) and "already" in wanted[0].table
    if later and not np.asarray(first_n).all():
        raise InputError(f"The plan has no further unit for some strata. {_BOTH_WAVES}")
    if isinstance(first_n, pd.DataFrame):
        first_n = _sizes_in(first_n, strata)
    if strata is None and isinstance(first_n, pd.Series):
        strata = [name for name in first_n.index.names if name is not None] or None

    layers = Groups.of(data, strata, "strata")
    nested = [*layers.labels, *columns.as_list(clusters)]
    units = None if clusters is None else Groups.of(data, nested, "clusters")
    unit_of = np.arange(len(data)) if units is None else units.codes
    count = len(data) if units is None else len(units)
    sizes = (
        None if measures[0] is None else sum_by(unit_of, amounts(data, measures[0], "size"), count)
    )
    members = columns.members(layers.codes[columns.any_row(unit_of, count)], len(layers))
    if units is not None and isinstance(schemes[0], str) and schemes[0] == "systematic":
        first_rows = np.unique(unit_of, return_index=True)[1]
        members = [own[np.argsort(first_rows[own])] for own in members]
    describe = StratumName(layers.labels if strata is not None else None)
    codes = None if units is None else unit_of
    numbers = None if permanent[0] is None else coordination.numbers_of(data, permanent[0], codes)
    guides = Guides(
        sizes,
        None if numbers is None else coordination.shifted(numbers, start % 1),
        None if balance is None else auxiliaries.totals_by_unit(data, balance, "balance", codes),
        None if spread is None else auxiliaries.points_of(data, spread, codes),
    )
    first = StageDraw.of(schemes[0], members, guides, _per_stratum(first_n, layers), describe, rng)
    if units is None:
        rows, stages, weights = first.units, [first.stage(None)], 1 / first.counts
        everyone: Floats | None = divide(1.0, first.expected)
    else:
        everyone = divide(1.0, first.expected)[unit_of] if len(wanted) == 1 else None
        rows_of = columns.members(unit_of, count)
        inside = [rows_of[unit] for unit in first.units]
        if len(wanted) == 1:
            rows, holder = flat(inside)
            stages, weights = [first.stage(holder)], 1 / first.counts[holder]
        else:
            take = check_number("The second n", wanted[1])
            sizes = None if measures[1] is None else amounts(data, measures[1], "size")
            own = (
                None if permanent[1] is None else coordination.numbers_of(data, permanent[1], None)
            )
            guides = Guides(sizes, None if own is None else coordination.shifted(own, start % 1))
            describe = StratumName(units.labels.iloc[first.units])
            second = StageDraw.of(
                schemes[1], inside, guides, [take] * len(inside), describe, rng, or_all=True
            )
            rows, stages = second.units, [first.stage(second.strata), second.stage(None)]
            weights = 1 / (first.counts[second.strata] * second.counts)
            held = np.bincount(unit_of).astype(float)
            within = float(np.sum(first.expected * log_binomial(held, np.minimum(held, take))))
            known = first.entropy is not None and second.scheme is SCHEMES["srs"]
            entropy = (first.entropy or 0) + within if known else None
            first = replace(first, entropy=entropy, notes=first.notes + second.notes)
    axes = first_n.index.names if isinstance(first_n, pd.Series) else ()
    notes = [*first.notes, *columns.on_other_names("`n`", axes, list(layers.labels), data)]
    notes += [] if numbers is None else coordination.doubts(numbers, first.guides.size)
    notes += [f"These are only the further units, weighted on their own. {_BOTH_WAVES}"] * later
    survey = None if numbers is None else coordination.survey_of(numbers, first.units)
    sampling = Sampling(stages, lonely, list(dict.fromkeys(notes)))
    all_weights = None if everyone is None else pd.Series(everyone, index=data.index)
    return Sample(data.iloc[rows], weights, sampling, first.entropy, all_weights, survey)


def _by_stage(given: Any, count: int, option: str) -> list[Any]:
    if not isinstance(given, list) or (option != "scheme" and len(given) > 2):
        return [given, None][:count]
    if len(given) != count:
        raise InputError(f"A list for `{option}` goes by stage, and `n` gives {count} of them.")
    return given


def _sizes_in(table: pd.DataFrame, strata: Names | None) -> pd.Series:
    """The sizes in a table of strata: its column n, or its only one."""
    names = [x for x in columns.as_list(strata) if columns.spelling(table, x) is not None]
    table = table.set_index([columns.spelling(table, x) for x in names]) if names else table
    if table.shape[1] != 1 and "n" not in table:
        raise InputError("A table of sample sizes needs a column 'n'.")
    return table.iloc[:, 0] if table.shape[1] == 1 else table["n"]


def _per_stratum(n: object, layers: Groups) -> list[float]:
    if not isinstance(n, Mapping | pd.Series):
        return [check_number("n", n)] * len(layers)
    if not layers.labels.shape[1]:
        raise InputError("Sample sizes by stratum need `strata`, the column that holds the strata.")
    given, strangers = keyed.by_group(n, layers, "n")
    sizes = {k: check_number("n", x, closed=True) for k, x in given.items()}
    others = {key: check_number("n", x, closed=True) for key, x in strangers.items()}
    lacking = [key for k, key in enumerate(layers.keys()) if not sizes.get(k)]
    absent = [key for key, size in others.items() if size]
    if lacking or absent:
        raise InputError(
            f"`n` has no size above zero for the strata {some(lacking)}. Give one, or drop their rows."
            if lacking
            else f"`n` has sizes for {some(absent)}, but the frame has no such strata."
        )
    return [sizes[k] for k in range(len(layers))]


def _from_stream(
    pieces: Iterable[object],
    n: int,
    scheme: object,
    population: int | None,
    rng: np.random.Generator,
    lonely: str,
) -> Sample:
    if scheme is None:
        scheme = "reservoir" if population is None else "selection_rejection"
    check_choice("scheme", scheme, STREAM_SCHEMES)
    if hasattr(pieces, "columns"):
        pieces = [columns.as_frame(pieces, "population frame")]
        population = len(pieces[0]) if population is None and scheme != "reservoir" else population
    if not np.iterable(pieces) or (population is None) != (scheme == "reservoir"):
        raise InputError(
            'Pass a frame or its pieces, with `population` for "selection_rejection" only.'
        )
    if population is None:
        rows, population = reservoir(pieces, n, rng)
    else:
        rows = selection_rejection(pieces, n, check_count("population", population), rng)
    stage = Stage(None, np.zeros(n, dtype=np.intp), 1, n / population, StratumName())
    weights, entropy = np.full(n, population / n), float(log_binomial(population, n))
    return Sample(columns.as_frame(rows), weights, Sampling([stage], lonely), entropy)
