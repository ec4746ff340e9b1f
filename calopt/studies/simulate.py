"""Bias, error and coverage of several methods over repeated samples."""

from __future__ import annotations

import inspect
import pickle
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from calopt.calibration.calibrate import calibrated
from calopt.calibration.posing.options import Options
from calopt.convex.arrays import Floats
from calopt.design.design import Design, design_state
from calopt.errors import CaloptError, InputError
from calopt.estimation.estimate import Estimate, estimate_state
from calopt.planning.selection.draw import draw
from calopt.response.nonresponse import adjust_nonresponse
from calopt.tables import Column, columns
from calopt.tables.copies import own
from calopt.targets.targets import margins_of
from calopt.wording import check_choice, check_count, check_flag, check_number, check_seed, quote

Draws: TypeAlias = Mapping[str, Any] | Callable[[pd.DataFrame, np.random.Generator], Design]
Method: TypeAlias = Mapping[str, Any] | Callable[[Design], Design | Estimate] | None

# An estimate with the ends of its interval and its standard error, or why there is none.
_Result: TypeAlias = tuple[float, float, float, float] | str

_RESPONDED = "responded"
_TASKS = 50


def simulate(
    frame: pd.DataFrame,
    design: Draws,
    methods: Mapping[Hashable, Method],
    outcome: Hashable,
    *,
    statistic: str = "total",
    response: Column | None = None,
    samples: int = 1000,
    seed: int = 0,
    confidence: float = 0.95,
    executor: Executor | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Draw many samples, and apply every method to each.

    Args:
        frame: A row for each unit of the population.
        design: The arguments of `draw`, such as `{"n": 500}`; or a function from the population and
            a random generator to a `Design`.
        methods: By name: the arguments of `calibrate`; None for no calibration; or a function from
            the drawn `Design` to a weighted one, or to an `Estimate`.
        outcome: The numeric column to estimate.
        statistic: `"total"` or `"mean"`.
        response: Each unit's probability of responding. Samples get a new column `responded`, and
            nonrespondents no outcome. A method that is not a function starts from one response rate.
        samples: The number of samples.
        seed: Fixes the results, whatever the executor and its number of workers.
        confidence: That of the intervals.
        executor: Runs batches of samples, such as a `ProcessPoolExecutor` or a Dask `Client`.
        progress: Whether to show a bar on standard error.

    Returns:
        A row for each method: `bias`, `rmse`, `se_ratio` (the root mean estimated variance over the
        true one's root), `coverage`, `length` and `failure_rate`, each with its Monte Carlo error in a
        column that ends in `_mc`; and the commonest `failure`. Failures count in nothing else.
    """
    check_choice("statistic", statistic, ["total", "mean"])
    check_number("confidence", confidence, 0, 1)
    frame = columns.as_frame(frame, "population frame")
    outcome = columns.find(frame, outcome, "outcome").name
    values = columns.numbers(frame, outcome, "outcome")
    truth = float(values.sum() if statistic == "total" else values.mean())
    _check(frame, design, methods)
    chances, seed = _chances(frame, response), check_seed(seed)
    study = _Study(frame, design, methods, outcome, statistic, chances, seed, confidence)
    count = check_count("samples", samples, 2)
    size = -(-count // _TASKS)
    batches = [range(start, min(start + size, count)) for start in range(0, count, size)]
    from tqdm import tqdm

    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)  # type: ignore[union-attr]
    if not (executor is None or (hasattr(executor, "map") and not hasattr(executor, "shape"))):
        raise InputError("`executor` must be an Executor of concurrent.futures, or a Dask Client.")
    if isinstance(executor, ProcessPoolExecutor):
        # Tried here, because a pool that fails to pickle a task can hang when it shuts down.
        try:
            pickle.dumps(study)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                "A function cannot be sent to other processes. Define it at the top of a module."
            ) from error
    rows: list[list[_Result]] = []
    with tqdm(total=count, unit="sample", disable=not check_flag("progress", progress)) as bar:
        for batch in (executor.map if executor else map)(study.run, batches):
            rows += batch
            bar.update(len(batch))
    summaries = [_summary(each, truth) for each in zip(*rows, strict=True)]
    return pd.DataFrame(
        summaries, index=pd.Index(list(methods), name="method", tupleize_cols=False)
    )


def _check(frame: pd.DataFrame, design: object, methods: object) -> None:
    if not callable(design) and not (
        isinstance(design, Mapping) and "n" in design and "seed" not in design
    ):
        raise InputError(
            '`design` is a function, or the arguments of draw but `seed`, such as {"n": 500}.'
        )
    known = list(inspect.signature(draw).parameters)[1:]
    for key in design if isinstance(design, Mapping) else ():
        check_choice("A key of `design`", key, known)
    if not (isinstance(methods, Mapping) and methods):
        raise InputError(
            '`methods` maps names to methods, such as {"raked": {"targets": targets}}.'
        )
    for name, method in methods.items():
        if isinstance(method, Mapping):
            Options.given(**{str(key): x for key, x in method.items() if key != "targets"})
            margins = () if method.get("by") else margins_of(method.get("targets"))
            for column in (x for m in margins for x in m.columns):
                columns.find(frame, column, "a target")
        elif not (method is None or callable(method)):
            raise InputError(f"The method {quote(name)} must be a mapping, a function or None.")


def _chances(frame: pd.DataFrame, response: Column | None) -> Floats | None:
    if response is None:
        return None

    p = columns.numbers(frame, response, "response")
    columns.require(
        frame, (p >= 0) & (p <= 1), "`response` is outside [0, 1]", "Give probabilities."
    )
    return p


@dataclass(frozen=True, eq=False)
class _Study:
    population: pd.DataFrame
    design: Draws
    methods: Mapping[Hashable, Method]
    outcome: Hashable
    statistic: str
    response: Floats | None
    seed: int
    confidence: float

    def run(self, numbers: range) -> list[list[_Result]]:
        drawn = map(self._draw, numbers)
        return [
            [self._apply(method, design) for method in self.methods.values()] for design in drawn
        ]

    def _draw(self, number: int) -> Design:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=[number]))
        frame = own(self.population)
        if self.response is not None:
            frame[_RESPONDED] = rng.random(len(frame)) < self.response
            frame[self.outcome] = frame[self.outcome].astype(float).where(frame[_RESPONDED])
        if not callable(self.design):
            if self.design.get("prn") is not None:
                raise InputError(
                    "With `prn`, every sample would be the same. Leave it out of `design`."
                )
            return draw(frame, seed=rng, **self.design)
        if not isinstance(drawn := self.design(frame, rng), Design):
            raise InputError(f"`design` must return a Design, not {type(drawn).__name__}.")
        return drawn

    def _apply(self, method: Method, design: Design) -> _Result:
        try:
            result = method(design) if callable(method) else self._calibrate(method, design)
            if isinstance(result, Design):
                result = getattr(result, self.statistic)(self.outcome, confidence=self.confidence)
        except CaloptError as error:
            return str(error)
        if not isinstance(result, Estimate):
            raise InputError(
                f"A method must return a Design or an Estimate, not {type(result).__name__}."
            )
        (low, high), value = estimate_state(result).interval(), result.value
        if not np.isfinite([value, result.se]).all():
            return "The estimate has no standard error."
        return value, float(low[0]), float(high[0]), result.se

    def _calibrate(self, method: Mapping[str, Any] | None, design: Design) -> Design:
        if self.response is not None:
            design = adjust_nonresponse(design, _RESPONDED, method="classes")
        if method is None:
            return design
        options = dict(method)
        return calibrated(
            design_state(design), options.pop("targets", None), Options.given(**options)
        )


def _summary(results: tuple[_Result, ...], truth: float) -> dict[str, object]:
    failures = Counter(result for result in results if isinstance(result, str))
    found = np.array([result for result in results if not isinstance(result, str)])
    value, low, high, se = (found if len(found) > 1 else np.full((2, 4), np.nan)).T
    row: dict[str, object] = {}

    def add(name: str, values: Floats, figure: float | None = None) -> None:
        """A mean; or another figure, whose error is that of the mean of these linearized values."""
        row[name] = values.mean() if figure is None else figure
        row[f"{name}_mc"] = values.std(ddof=1) / np.sqrt(len(values))

    squares, spread = (value - truth) ** 2, (value - value.mean()) ** 2
    with np.errstate(all="ignore"):
        rmse, ratio = np.sqrt(squares.mean()), np.sqrt(np.mean(se**2) / value.var(ddof=1))
        add("bias", value - truth)
        add("rmse", squares / (2 * rmse or 1), rmse)
        add("se_ratio", ratio / 2 * (se**2 / np.mean(se**2) - spread / spread.mean()), ratio)
    add("coverage", np.where(np.isnan(value), np.nan, (low <= truth) & (truth <= high)))
    add("length", high - low)
    add("failure_rate", np.array([isinstance(result, str) for result in results], dtype=float))
    return row | {"failure": failures.most_common(1)[0][0] if failures else ""}
