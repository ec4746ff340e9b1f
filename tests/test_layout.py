"""The source keeps to what docs/architecture.md says of it."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "calopt"
TREES = {path: ast.parse(path.read_text("utf-8")) for path in SOURCE.rglob("*.py")}


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def on_itself(node):
    return ast.unparse(node.value) in ("self", "cls", "super()")


def defined_in(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            yield node.target.id
        elif (
            isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and on_itself(node)
        ):
            yield node.attr


def test_no_module_uses_a_private_name_of_another():
    found = []
    for path, tree in TREES.items():
        own = set(defined_in(tree))
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and not on_itself(node) and node.attr not in own:
                found += [f"{path.name}: {node.attr}"] * is_private(node.attr)
            elif isinstance(node, ast.ImportFrom):
                found += [f"{path.name}: {x.name}" for x in node.names if is_private(x.name)]
    assert found == []


def test_objects_are_made_by_their_constructors():
    tricks = re.compile(r"__new__|\blocals\(|object\.__setattr__")
    assert [path.name for path in TREES if tricks.search(path.read_text("utf-8"))] == []


def test_a_folder_reads_as_a_table_of_contents_and_has_its_tests():
    for folder in {path.parent for path in TREES}:
        assert len(list(folder.glob("[!_]*.py"))) <= 13, folder
        if folder.parent == SOURCE:
            assert list((ROOT / "tests" / folder.name).glob("test_*.py")), folder


def test_only_one_package_works_with_dask():
    loads = re.compile(r"""need\(["'](dask|distributed)""")
    users = {path.parent.name for path in TREES if loads.search(path.read_text("utf-8"))}
    assert users == {"distributed"}


@pytest.mark.parametrize("page", sorted((ROOT / "docs").glob("*.md")), ids=lambda page: page.name)
def test_the_files_that_a_page_names_exist(page):
    names = re.findall(r"`(\w+(?:/\w+)+\.py)`", page.read_text("utf-8"))
    assert [x for x in names if not ((SOURCE / x).exists() or (ROOT / x).exists())] == []
