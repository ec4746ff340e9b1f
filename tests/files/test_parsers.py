"""Whatever a file holds, its parser gives a result or an InputError, with work linear in its size."""

import contextlib
import json
import random
import re
import sys
from pathlib import Path

import pandas as pd
import pytest

from calopt import InputError, Targets, read_sample, read_targets
from calopt.files.numerals import Numerals, is_number
from calopt.files.stored import Texts
from calopt.jobs import schema
from files import growing
from files.test_target_layouts import LAYOUTS

pytestmark = pytest.mark.filterwarnings("ignore::calopt.CaloptWarning")

PIECES = [
    *',,,,;;\n\n\n\n\r""*%. \t-:\\/()!±\0é²٣',
    *"variable level total percent share se low high of unit note Total All sex N mar1 var".split(),  # noqa: SIM905
    *"0 1 1,234 2021 1e999 1e-999 -5 100 0.5 nan (population) Estimate!! Source: sep=".split(),  # noqa: SIM905
]
SEEDS = [content for _, content in LAYOUTS.values() if "-- " not in content]
KEYS = [
    *"totals shares percent within targets population variable level total value se low a*b a".split(),  # noqa: SIM905
    "",
]


def damaged(rng, text):
    parts = re.split(r"([,;\n\t=])", text)
    for _ in range(rng.choice([1, 1, 2, 4, 12])):
        k = rng.randrange(len(parts) + 1)
        new = rng.choice([[], [rng.choice(PIECES)], parts[rng.randrange(k + 1) :][:4]])
        parts[k : k + rng.choice([0, 1, 1, 2, 9])] = new
    return "".join(parts)


def document(rng, keys, depth=3):
    if not depth or rng.random() < 0.25:
        return rng.choice([None, True, 0, -1, 0.5, 1e308, 10**400, float("nan"), *keys])
    inner = [document(rng, keys, depth - 1) for _ in range(rng.randint(0, 3))]
    return inner if rng.random() < 0.25 else {rng.choice(keys): x for x in inner}


def result_or_refusal(kind, read, path, **options):
    with contextlib.suppress(InputError):
        assert isinstance(read(path, **options), kind)


@pytest.mark.parametrize("case", range(5))
def test_any_text_gives_a_result_or_a_clear_error(case, round_):
    rng = random.Random(1000 * round_ + case)
    for _ in range(60):
        noise = "".join(rng.choices(PIECES, k=rng.randint(0, 25)))
        content = damaged(rng, rng.choice([noise, *rng.choices(SEEDS, k=3)]))
        Path("t.csv").write_text(content, "utf-8")
        options = rng.choice([{}, {}, {"variable": "a"}, {"variable": "a*b"}, {"column": "t"}])
        result_or_refusal(pd.DataFrame, read_sample, "t.csv")
        result_or_refusal(Targets, read_targets, "t.csv", **options)
        Path("t.json").write_text(json.dumps(document(rng, KEYS)))
        result_or_refusal(Targets, read_targets, "t.json")


def test_any_job_file_gives_a_job_or_a_clear_error(round_):
    rng, sound = random.Random(round_), growing.JOBS["estimates"](1)
    sections = ["version", "sample", "design", "calibration", "estimates", "replicates", "output"]
    keys = ["targets", "file", "variable", "by", "entropy", "ratio_bounds", "outcome", "strata"]
    for _ in range(300):
        Path("j.toml").write_text(damaged(rng, sound), "utf-8")
        job = {"version": 1, "sample": "s.csv", "calibration": {"targets": "t.csv"}}
        Path("j.json").write_text(json.dumps(job | {rng.choice(sections): document(rng, keys)}))
        for name in ("j.toml", "j.json"):
            result_or_refusal(schema.Job, schema.load, Path(name))


def test_what_passes_for_a_number_has_its_digits(round_):
    rng, count = random.Random(round_), 0
    for _ in range(4000):
        text = "".join(rng.choices([*"01159.,, -−+$%'e\u00a0", "234", "000"], k=rng.randint(1, 6)))
        numerals = Numerals.of(pd.Series([text], dtype=object))
        if numerals.texts:
            assert bool(numerals.marks) == is_number(text.strip())
            for mark in numerals.marks:
                plain = re.sub(rf"[^\de+{mark}-]", "", text.replace("−", "-")).replace(mark, ".")
                assert numerals.values(mark)[0] == float(plain) / (100 if "%" in text else 1)
                count += 1
    assert count > 1000


@pytest.mark.parametrize("longest", [0, 2, 4, 5])
def test_the_distinct_texts_of_a_column_give_its_cells_back(longest):
    rng = random.Random(longest)
    cells = ["".join(rng.choices("aé1", k=rng.randint(0, longest))) for _ in range(500)]
    codes, texts = Texts(
        "x", [Texts.packed(cells[:300]), Texts.packed(cells[300:])], 300
    ).distinct()
    assert ([texts[code] for code in codes], len(texts)) == (cells, len(set(cells)))


def steps(read, path):
    """How many functions it calls. What one of them hides shows in benchmarks/files.py."""
    count = 0

    def tally(*_):
        nonlocal count
        count += 1

    before = sys.getprofile()
    sys.setprofile(tally)
    try:
        with contextlib.suppress(InputError):
            read(path)
    finally:
        sys.setprofile(before)
    return count


@pytest.mark.parametrize("shape", [*growing.TABLES, *growing.JOBS])
def test_work_grows_linearly(shape):
    job = shape in growing.JOBS
    path, made = Path("j.toml" if job else "t.csv"), (growing.TABLES | growing.JOBS)[shape]
    for read in [schema.load] if job else [read_sample, read_targets]:
        counts = []
        for size in (120, 480):
            path.write_text(made(size), "utf-8")
            counts.append(steps(read, path))
        assert counts[1] < 5 * counts[0]
