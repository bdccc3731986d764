"""Imports point one way. Those inside functions and under TYPE_CHECKING count too."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name

import pytest

LAYERS = [
    ["cli"],
    ["jobs"],
    ["evaluation", "training"],
    ["video"],
    ["io"],
    ["flow"],
    ["matching"],
    ["ops"],
    ["_internal"],
]


def with_parents(module):
    parts = module.split(".")
    return {".".join(parts[:count]) for count in range(1, len(parts) + 1)}


def import_graph(folder):
    """For each module of the package in `folder`, the modules of that package that it makes Python load."""
    paths = {
        ".".join(path.relative_to(folder.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in folder.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        package = module if path.stem == "__init__" else module.rpartition(".")[0]
        named = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                named |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), package)
                named |= {full if (full := f"{source}.{alias.name}") in paths else source for alias in node.names}
        # Importing a module runs its packages first, except those that the importer is already inside.
        packages = {parent for name in named for parent in with_parents(name)} - with_parents(module)
        graph[module] = (named | packages) & paths.keys()
    return graph


def test_there_is_no_circle(root):
    graph = import_graph(root / "dmtorch")
    assert "dmtorch.flow.deepflow" in graph["dmtorch.flow"]
    TopologicalSorter(graph).prepare()


@pytest.mark.parametrize(
    "statement",
    [
        "import toy.first",
        "from toy import first",
        "from .first import Thing",
        "from toy import Thing",
        "from toy.inner.leaf import Thing",
        "if TYPE_CHECKING:\n    from toy.first import Thing",
        "def late():\n    from toy.first import Thing",
    ],
)
def test_a_circle_would_be_found(tmp_path, statement):
    toy = tmp_path / "toy"
    (toy / "inner").mkdir(parents=True)
    files = {"__init__": "import toy.first", "inner/__init__": "import toy.first", "first": "import toy.second"}
    for name, text in (files | {"inner/leaf": "", "second": ""}).items():
        (toy / f"{name}.py").write_text(text)
    TopologicalSorter(import_graph(toy)).prepare()
    (toy / "second.py").write_text(statement)
    with pytest.raises(CycleError):
        TopologicalSorter(import_graph(toy)).prepare()


def test_packages_import_only_those_below(root):
    depth = {f"dmtorch.{name}": i for i, layer in enumerate(LAYERS) for name in layer}
    for module, imported in import_graph(root / "dmtorch").items():
        for own in with_parents(module) & depth.keys():
            assert all(depth[other] > depth[own] for other in imported & depth.keys() - {own}), module
