"""Every example, `calopt` command and column of calls in the README and the docs is run."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console|\w+ file=\S+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, command):
    text, names = page.read_text("utf-8"), {"__name__": "example"}
    for kind, code in BLOCK.findall(text):
        if kind == "python":
            exec(compile(code, page.name, "exec"), names)
        elif kind == "console":
            for line in re.findall(r"^\$ calopt (.*)", code.replace("\\\n", ""), re.MULTILINE):
                done = command(line)
                assert done.exit_code == 0, done.output
        else:
            Path(kind.partition("=")[2]).write_text(code, "utf-8")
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
        r"^python3 .*pytest$", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE
    )
    assert line in (ROOT / ".ci" / "run").read_text().splitlines()
