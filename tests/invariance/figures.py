"""Any result as numbers under labels, which no order and no type of a label changes."""

import dataclasses
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

import calopt
from calopt.calibration.rounding import Rounding
from invariance.world import world


def outcome(call, result=None):
    """The figures of a call, or the kind of error that it raises."""
    try:
        return figures(call.run() if result is None else result, call)
    except calopt.CaloptError as error:
        return {type(error).__name__: 1.0, "message": str(error)}


def assert_same(found, expected, context, rtol=2e-6):
    ours, theirs = ({k: x for k, x in own.items() if k != "message"} for own in (found, expected))
    messages = [own["message"] for own in (found, expected) if "message" in own]
    assert ours.keys() == theirs.keys(), (
        context,
        messages,
        sorted(ours.keys() ^ theirs.keys())[:9],
    )
    for key, value in theirs.items():
        assert np.isclose(ours[key], value, rtol, 50 * rtol, equal_nan=True), (
            context,
            key,
            ours[key],
            value,
        )


def _word(label):
    if isinstance(label, tuple):
        return "*".join(map(_word, label))
    return "" if pd.isna(label) else " + ".join(sorted(str(label).removesuffix(".0").split(" + ")))


def _table(table, values, name=""):
    labels = table.drop(columns=values)
    keys = ["|".join(map(_word, row)) for row in zip(*(labels[x] for x in labels), strict=True)]
    keys = keys or [""] * len(table)
    return {
        f"{name}:{key}:{x}": float(v) for x in values for key, v in zip(keys, table[x], strict=True)
    }


def _indexed(table):
    if table.index.nlevels > 1:
        table = table.reorder_levels(sorted(table.index.names))
    numbers = table.select_dtypes(["number", "bool"]).drop(
        columns=["seconds", "iterations"], errors="ignore"
    )
    return _table(numbers.astype(float).reset_index(), list(numbers))


def _estimate(estimate, name="estimate"):
    return _table(estimate.table, ["estimate", "se", "ci_low", "ci_high", "n"], name) | {
        f"{name}:df": estimate.df
    }


def _design(design):
    weights = design.weights.groupby(design.data["id"].to_numpy(int)).sum()
    found = {f"w:{key}": w for key, w in weights[weights.index >= 0].items()}
    if isinstance(design, calopt.Imputation):
        name = next(x for x in design.data if x.endswith("_imputed")).removesuffix("_imputed")
        return found | _estimate(design.mean(name))
    if isinstance(design, calopt.Calibration):
        table = design.margins
        found |= _table(table.loc[:, :"after"].drop(columns=["target", "before"]), ["after"])
        whole = isinstance(design._state.step, Rounding)
        if design.diagnostics.negative == 0 == len(design.misses) and not whole:
            found |= _estimate(design.trim(weight_bounds=(None, 1e9)).total("y"), "trimmed")
    return found | _estimate(design.total("y"))


def figures(result, call):
    rows = world(0).rows
    if result is None:  # a file was written
        return {"size": len(Path(call.arguments["path"]).read_text("utf-8").split("<tr>"))}
    if isinstance(result, calopt.Targets | calopt.Between | calopt.Near | calopt.Entropy):
        given = {"targets": result if isinstance(result, calopt.Targets) else {"x": result}}
        if isinstance(result, calopt.Entropy):
            given = {"targets": {"x": 9000}, "entropy": result}
        return _design(calopt.calibrate(rows, weights="d", **{"entropy": "chi2"} | given))
    if isinstance(result, calopt.Design | calopt.Imputation):
        return _design(result)
    if isinstance(result, calopt.Estimate):
        return _estimate(result)
    if isinstance(result, calopt.Topline):
        return _table(result.table, list(result.table)[4:])
    if isinstance(result, calopt.Allocation):
        return _indexed(result.table) | {"cost": result.cost}
    if isinstance(result, pd.DataFrame | pd.Series):
        return _indexed(pd.DataFrame(result).iloc[:200])
    if isinstance(result, np.ndarray):  # in the order of the argument
        return dict(enumerate(np.sort(result)))
    if isinstance(result, Real):
        return {"": result}
    if call.name == "to_cvxpy":
        result[0].solve(solver="CLARABEL")
        return (
            {"squares": round(float(result[1].value @ result[1].value), -1)}
            if result[1].value is not None
            else {}
        )
    if call.name == "plot":
        return {"panels": len(result.axes)}
    parts = dict(enumerate(result)) if isinstance(result, tuple) else vars(result)
    if dataclasses.is_dataclass(result) or call.name == "fit_max_entropy":
        parts = {k: x for k, x in parts.items() if k[0] != "_" and not isinstance(x, str | tuple)}
    return {f"{k}.{key}": x for k, part in parts.items() for key, x in figures(part, call).items()}
