"""Every example, command and column of calls in the manual runs, and prints what it shows."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console|text|\w+ file=\S+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, run_examples):
    text = page.read_text("utf-8")
    names = run_examples(BLOCK.findall(text), page.name)
    for table in re.findall(r"\| Call \|\n((?:\|.*\n)+)", text):
        for cell in re.findall(r" \| ((?:`[^`]+`(?:, )?)+) \|$", table, re.MULTILINE):
            for call in re.findall(r"`([^`]+)`", cell):
                assert eval(call.replace("\\|", "|"), names) is not None, call
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-").lower() for h in headings]


def test_the_test_command_of_the_readme_is_the_one_that_ci_runs():
    [line] = re.findall(
        r"^python3 .*pytest.*$", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE
    )
    assert line in (ROOT / ".ci" / "run").read_text().splitlines()
