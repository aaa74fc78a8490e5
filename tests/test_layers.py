"""Packages import in one direction, and only `methods/` knows a method by its name."""

import ast
from pathlib import Path

import pytest

import jostle
from jostle.methods import METHODS
from jostle.schema.traits import TRAITS

SOURCE = Path(jostle.__file__).parent
# A package may import from earlier rows alone.
ROWS = [
    ["_version", "errors", "files", "markup"],
    ["kernels"],
    ["theory"],
    ["model"],
    ["schema"],
    ["formats"],
    ["examples", "results", "setup"],
    ["engine"],
    ["methods"],
    ["views"],
    ["export"],
    ["running"],
    ["validation"],
    ["cli"],
    ["__init__", "__main__"],
]
INNER_ROWS = {
    "kernels": [["runtime"], ["space"], ["neighbours"], ["forces"], ["chemistry"]],
    "methods": [["well_mixed", "brownian", "contact", "springs", "experiment"]],
}
MODULES = {
    path.relative_to(SOURCE).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in sorted(SOURCE.rglob("*.py"))
}


def imports_of(tree):
    """In functions and for type hints too."""
    for node in ast.walk(tree):
        names = []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        yield from (name.split(".")[1:] for name in names if name.split(".")[0] == "jostle")


def goes_against(rows, importer, imported):
    rank = {name: number for number, row in enumerate(rows) for name in row}
    if importer == imported or imported not in rank or importer not in rank:
        return False
    return rank[imported] >= rank[importer] and not (rows is ROWS and rank[importer] == 0)


def test_every_package_has_a_row():
    assert {module[0] for module in MODULES} == {name for row in ROWS for name in row}


def test_packages_import_only_from_below():
    wrong = []
    for module, tree in MODULES.items():
        for name in imports_of(tree):
            # What the top of the package offers is made by `running`.
            top = name[0] if name and any(name[0] in row for row in ROWS) else "running"
            is_wrong = goes_against(ROWS, module[0], top)
            if top == module[0] and top in INNER_ROWS and len(name) > 1:
                is_wrong = goes_against(INNER_ROWS[top], module[1], name[1])
            if is_wrong:
                wrong.append(f"{'.'.join(module)} imports {'.'.join(name)}")
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize("package", ["kernels", "methods"])
def test_every_inner_package_has_a_row(package):
    inner = {module[1] for module in MODULES if module[0] == package and len(module) > 2}
    assert inner == {name for row in INNER_ROWS[package] for name in row}


def test_nothing_outside_the_methods_compares_with_a_name_of_one():
    assert TRAITS.keys() == METHODS.keys()
    wrong = []
    for module, tree in MODULES.items():
        if module[0] == "methods":
            continue
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare | ast.MatchValue):
                texts = (one.value for one in ast.walk(node) if isinstance(one, ast.Constant))
                wrong += [f"{'.'.join(module)}:{node.lineno}" for one in texts if one in METHODS]
    assert not wrong, "\n".join(wrong)
