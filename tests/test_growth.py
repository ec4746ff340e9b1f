"""The benchmark of growth has every public call that has a size."""

import re
from pathlib import Path

from benchmarks.growth_cases import CASES

# These take a few numbers, or are parts of a call that is there.
SIZELESS = {
    "Between",
    "Near",
    "Renyi",
    "PseudoHuber",
    "Solution",
    "synthetic_survey",
    "sample_size",
}
SIZELESS |= {"allocate_two_stage", "allocate_overlap"}


def test_every_call_of_the_reference_has_a_case():
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text("utf-8")
    calls = {x for x in re.findall(r"(?m)^\| `([\w.]+)\(", page) if not x.startswith("Program.")}
    assert calls - SIZELESS - {part for name in CASES for part in name.split(", ")} == set()
