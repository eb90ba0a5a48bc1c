"""Imports point one way, those inside functions included."""

import ast
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parent.parent / "idcirc"
# A part may import itself and the parts of lower rank.
RANKS = {
    "cli": 7,
    "render": 6,
    "analysis": 5,
    "engine": 4,
    "formats": 3,
    "parallel": 3,
    "compiler": 2,
    "circuit": 1,
    "model": 1,
    "collector": 0,
    "display": 0,
    "errors": 0,
    "grammar": 0,
    "__version__": -1,
}
MODULES = sorted(
    path.relative_to(PACKAGE).as_posix()
    for path in PACKAGE.rglob("*.py")
    if path not in (PACKAGE / "__init__.py", PACKAGE / "__main__.py")
)


def imported(tree, package):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def wrong_way(module, source):
    path = Path(module).with_suffix("")
    own = path.parts[0]
    assert own in RANKS, f"{own} has no place in the layout"
    allowed = {own} | {part for part, rank in RANKS.items() if rank < RANKS[own]}
    names = imported(ast.parse(source), ".".join(["idcirc", *path.parts[:-1]]))
    split = [[*name.split("."), ""] for name in names]
    return [".".join(s[:-1]) for s in split if s[0] == "idcirc" and s[1] not in allowed]


@pytest.mark.parametrize("module", MODULES)
def test_imports_point_down(module):
    assert wrong_way(module, (PACKAGE / module).read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    "source",
    [
        "import idcirc",
        "import idcirc.cli.main",
        "from idcirc import solve",
        "from idcirc.circuit import blocks",
        "from ..compiler import staged",
        "def late():\n    from idcirc import formats",
    ],
)
def test_an_import_the_wrong_way_is_found(source):
    assert wrong_way("model/graph.py", source)


def is_for_types_only(node):
    return isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"


def test_no_files_import_each_other_in_a_cycle():
    imports = {}
    for module in MODULES:
        name = "idcirc." + module.removesuffix(".py").replace("/", ".")
        tree = ast.parse((PACKAGE / module).read_text(encoding="utf-8"))
        tree.body = [node for node in tree.body if not is_for_types_only(node)]
        names = set(imported(tree, name.rpartition(".")[0]))
        imports[name] = names | {own.rpartition(".")[0] for own in names}
    assert "idcirc.formats.registry" in imports["idcirc.formats.load"]  # inside a function
    TopologicalSorter(imports).prepare()  # its CycleError names the files


def test_every_package_is_installed_and_says_what_it_holds():
    settings = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text(encoding="utf-8"))
    folders = {(PACKAGE / module).parent for module in MODULES}
    names = {".".join(folder.relative_to(PACKAGE.parent).parts) for folder in folders}
    assert set(settings["tool"]["setuptools"]["packages"]) == names | {"idcirc.grammar"}
    for folder in folders:
        source = (folder / "__init__.py").read_text(encoding="utf-8")
        assert "import" in ast.get_docstring(ast.parse(source)), folder


def test_no_two_classes_share_a_name():
    trees = (ast.parse((PACKAGE / module).read_text(encoding="utf-8")) for module in MODULES)
    classes = (node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.parametrize("module", [name for name in MODULES if name.startswith("analysis/")])
def test_an_analysis_asks_the_backend_and_never_compares_forms(module):
    tree = ast.parse((PACKAGE / module).read_text(encoding="utf-8"))
    comparisons = (node for node in ast.walk(tree) if isinstance(node, ast.Compare))
    assert not [node for node in comparisons if ".form" in ast.unparse(node).replace(".formu", "")]
