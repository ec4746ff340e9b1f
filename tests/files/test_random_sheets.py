"""Every cell of a sheet is used, or is named as unused: on sheets made of random blocks."""

import itertools
import random
import re

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import InputError, read_targets
from files.sheets import heard, save_csv, save_workbook

LEVELS = {
    "sex": ["Female", "Male", "Diverse"],
    "age": ["18-24", "25-34", "35-54", "55-64", "65+"],
    "education": ["Low", "Medium", "High"],
    "region": ["North", "South East", "Wales", "Isle of Man"],
    "size": ["1", "2", "3", "4"],
    "source": ["Web", "Phone", "None"],
    "car": ["Yes", "No"],
}
HEADINGS = {
    "count": ["count", "Freq", "N", "Population", "total", "Target", "Number of persons"],
    "percent": ["%", "percent", "Percentage", "Target %", "Share (%)"],
    "signed": ["%", "Target", "Share"],
    "share": ["share", "Proportion", "Target"],
}
TITLES = ["Weighting targets", "Wave 12, March 2025", "Adults living in private households"]
NOTES = ["Source: Census 2021", "Note: rounded to 100.", "* provisional", "Ask Research for more."]


def block(rng, name, counts, kind, style):
    """Its rows; and the label of its total, if it has one."""
    whole = sum(counts.values())
    shown = {
        "count": str,
        "percent": lambda x: f"{100 * x / whole:g}",
        "signed": lambda x: f"{100 * x / whole:g}%",
        "share": lambda x: f"{x / whole:g}",
    }[kind]
    rows = [[level, shown(count)] for level, count in counts.items()]
    total = rng.choice([None, None, "Total", "All", "All persons", "Everybody", "Ruritania"])
    if total:
        rows.insert(rng.choice([0, len(rows)]), [total, shown(whole)])
    heading, name = rng.choice(HEADINGS[kind]), rng.choice([name, name.title()])
    if style == "listed":
        merged = rng.random() < 0.5
        rows = [[name * (not (k and merged)), *row] for k, row in enumerate(rows)]
        return [["Variable", rng.choice(["Category", "Level"]), heading], *rows], total
    top = {"headed": [[name, heading]], "named": [[name]], "both": [[name], ["Category", heading]]}
    return top[style] + rows, total


def beside(blocks, gap):
    rows = [[] for _ in range(max(map(len, blocks)))]
    for each in blocks:
        width = max(map(len, each)) + gap
        for row, own in itertools.zip_longest(rows, each, fillvalue=[]):
            row += own + [""] * (width - len(own))
    return rows


def made(seed):
    """Sheets by their titles, the counts that they give, and the texts that are no targets."""
    rng, truth, blocks, idle = random.Random(seed), {}, [], []
    style, usual = rng.choice(["headed", "named", "both", "listed"]), rng.choice(list(HEADINGS))
    for name in rng.sample(list(LEVELS), rng.randint(1, 4)):
        levels = LEVELS[name][: rng.randint(2, 5)]
        cuts = [0, *sorted(rng.sample(range(20, 980, 7), len(levels) - 1)), 1000]
        counts = (100 * (b - a) for a, b in itertools.pairwise(cuts))
        truth[name] = dict(zip(levels, counts, strict=True))
        kind = usual if style == "named" or rng.random() < 0.7 else rng.choice(list(HEADINGS))
        rows, total = block(rng, name, truth[name], kind, style)
        blocks.append(rows)
        idle += [total] * bool(total)
    parts = [blocks] if rng.random() < 0.8 else [[each] for each in blocks]
    sheets = {}
    for own in parts:
        across, gap, down = rng.choice([1, 1, 2, 4]), rng.randint(0, 2), rng.randint(0, 2)
        titles, notes = rng.sample(TITLES, rng.randint(0, 2)), rng.sample(NOTES, rng.randint(0, 2))
        rows = [[text] for text in titles] + [[]] * rng.randint(bool(titles), 2)
        for k in range(0, len(own), across):
            rows += [[]] * (k and (down or across > 1)) + beside(own[k : k + across], gap)
        rows += [[]] * rng.randint(0, 1) + [[text] for text in notes]
        indent = [""] * rng.randint(0, 1)
        sheets[f"Sheet{len(sheets) + 1}"] = [indent + row for row in rows]
        idle += titles + notes
    return sheets, truth, idle


def saved(seed, sheets):
    if len(sheets) > 1 or seed % 4 == 0:
        return save_workbook("t.xlsx", sheets)
    return save_csv("t.csv", sheets["Sheet1"], ",;\t"[seed % 3])


def weighted(path, truth):
    """The shares that the file gives each variable, and all that was said."""
    people = pd.DataFrame(list(itertools.product(*truth.values())), columns=list(truth))
    result, said = heard(lambda: calopt.calibrate(people, read_targets(path)))
    shares = {x: result.weights.groupby(people[x]).sum() / result.weights.sum() for x in truth}
    return shares, said


def assert_met(shares, truth):
    for name, counts in truth.items():
        assert_allclose(shares[name][list(counts)] * 1e5, list(counts.values()), rtol=1e-6)


@pytest.mark.parametrize("case", range(80))
def test_every_block_is_read_and_all_else_is_named(case, round_):
    seed = 1000 * round_ + case
    sheets, truth, idle = made(seed)
    shares, said = weighted(saved(seed, sheets), truth)
    assert_met(shares, truth)
    assert [text for text in idle if text not in said] == []


@pytest.mark.parametrize("case", range(80))
def test_a_stray_cell_is_named_or_refused_and_changes_no_target(case, round_):
    seed = 1000 * round_ + case
    (sheets, truth, _), rng = made(seed), random.Random(-seed)
    rows, stray = sheets["Sheet1"], rng.choice(["checked", "see the old file", "77777"])
    width = max(map(len, rows)) + 2
    rows[:] = [row + [""] * (width - len(row)) for row in [*rows, []]]
    empty = [(k, j) for k, row in enumerate(rows) for j, cell in enumerate(row) if not cell]
    k, j = rng.choice(empty)
    rows[k][j] = stray
    try:
        shares, said = weighted(saved(seed, sheets), truth)
    except InputError:
        return
    assert_met(shares, truth)
    heading = any(re.fullmatch(r"[\d.]+%?", row[j]) for row in rows[k + 1 : k + 6])
    names = [stray, f"column number {j + 1}", f"'{rows[k][j - 1]}'"]  # the last as a level's figure
    assert heading or any(name in said for name in names)
