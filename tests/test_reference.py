"""The reference lists every public name, with its arguments as they are."""

import inspect
import re
from pathlib import Path

import pytest

import calopt

TEXT = (Path(__file__).parents[1] / "docs" / "reference.md").read_text("utf-8")
ROWS = re.findall(r"^\| `([\w.]+)(\(.*?\))?` \| (.*) \|$", TEXT, re.MULTILINE)


def test_the_package_exports_just_the_names_of_the_reference():
    assert sorted(name for name, _, _ in ROWS if "." not in name) == sorted(calopt.__all__)


def test_the_arguments_are_those_of_the_code():
    for name, written, _ in (row for row in ROWS if row[1]):
        owner, _, member = name.partition(".")
        found = getattr(getattr(calopt, owner), member) if member else getattr(calopt, owner)
        parameters = inspect.signature(found).parameters.values()
        bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
        assert name + written == name + str(inspect.Signature(bare)).replace("'", '"')


@pytest.mark.parametrize("name", [n for n in calopt.__all__ if inspect.isclass(getattr(calopt, n))])
def test_a_class_has_no_public_member_that_the_reference_lacks(name):
    kind = getattr(calopt, name)
    related = {base.__name__ for base in kind.__mro__} | (
        {"Design"} if name == "Imputation" else set()
    )
    rows = [" ".join(row) for row in ROWS if row[0].partition(".")[0] in related]
    members = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())} - set(dir(ValueError))
    assert {m for m in members if m[0] != "_"} <= set(re.findall(r"\w+", " ".join(rows)))
