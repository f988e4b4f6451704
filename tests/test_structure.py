"""The package's layers, its privacy, its packaging and its docstrings."""

import ast
import configparser
import graphlib
import inspect
import re

import pytest

import ito_noise as ito
from tests.common import ROOT

PACKAGE = ROOT / "ito_noise"
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
# A file imports from its own row and from those below it. Whatever is not listed lies at the bottom.
LAYERS = ["app", "_api", "storage", "analysis", "backends", "model", "compiler", "kernel"]
PEERS = ["backends.eager", "backends.fused", "backends.cpu", "backends.cuda"]


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = (f"{getattr(node, 'module', '')}.{alias.name}".strip(".") for alias in node.names)
            yield from (name.removeprefix("ito_noise.") for name in names if name.startswith("ito_noise."))


EDGES = [(".".join(path.with_suffix("").parts), name) for path, tree in TREES.items() for name in imports(tree)]


def test_imports_point_one_way():
    def depth(name):
        top = name.partition(".")[0]
        return -1 if top.startswith("__") else LAYERS.index(top) if top in LAYERS else len(LAYERS)

    assert len(EDGES) > 100 and [edge for edge in EDGES if depth(edge[1]) < depth(edge[0])] == []


def test_no_files_import_each_other_in_a_circle():
    files = {".".join(path.with_suffix("").parts) for path in TREES}
    sorter = graphlib.TopologicalSorter()
    for file, name in EDGES:
        sorter.add(file, name if name in files else name.rpartition(".")[0])
    assert len(list(sorter.static_order())) > 80  # a circle raises CycleError


def test_each_room_is_small_and_says_what_it_is_for():
    for folder in {path.parent for path in TREES}:
        assert sum(path.parent == folder and not path.name.startswith("__") for path in TREES) <= 13, folder
        assert ast.get_docstring(TREES[folder / "__init__.py"]), folder


def test_the_model_does_not_ask_for_stand_ins():
    assert [edge for edge in EDGES if edge[0].startswith("model") and edge[1].endswith("StandIn")] == []


def test_no_back_end_imports_another():
    peer = lambda name: next((each for each in PEERS if name.startswith(each)), None)
    assert [(a, b) for a, b in EDGES if peer(a) and peer(b) and peer(a) != peer(b)] == []


def test_underscore_names_stay_in_their_file():
    private = lambda name: re.fullmatch(r"_[^_]\w*", name) and name not in ("_fields", "_replace", "_asdict")
    found = [edge for edge in EDGES if "." in edge[1] and private(edge[1].rpartition(".")[2])]
    for path, tree in TREES.items():
        reads = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute) and private(node.attr)]
        own = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        own |= {node.attr for node in reads if getattr(node.value, "id", "") == "self"}
        found += [(str(path), node.attr) for node in reads if node.attr not in own and "internals" not in path.name]
    assert found == [("app/cli.py", "_ActionsContainer"), ("app/cli.py", "_exit")]  # each with its reason beside it


def test_the_wheel_and_the_architecture_name_every_folder():
    (setup := configparser.ConfigParser()).read(ROOT / "setup.cfg", encoding="utf-8")
    folders = {path.parent for path in TREES if path.parts[0] != "conf"}
    packages = {".".join(("ito_noise", *folder.parts)) for folder in folders} | {"ito_noise.conf"}
    assert set(setup["options"]["packages"].split()) == packages
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    assert [folder for folder in folders if folder.parts and f"`{folder.as_posix()}/`" not in page] == []


@pytest.mark.parametrize("module", [ito, ito.drivers, ito.integrands, ito.noise, ito.payoffs], ids=lambda m: m.__name__)
def test_help_names_every_argument(module):
    things = [getattr(module, name) for name in module.__all__ if name not in ("InputError", "ResultWarning", "Step")]
    for thing in filter(callable, things):
        names = [name for name in inspect.signature(thing).parameters if not name.startswith("_")]
        assert [name for name in names if not re.search(rf"\b{name}\b", thing.__doc__)] == [], thing
