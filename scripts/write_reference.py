"""Writes docs/reference.md from the signatures and docstrings of every public name."""

import argparse
import ast
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
PACKAGES = "dmtorch", *(f"dmtorch.{name}" for name in ("matching", "flow", "training", "video", "io", "evaluation"))
INTRODUCTION = """\
# Reference

This page lists every public name. The [guide](guide.md) explains what they have in common.
`python scripts/write_reference.py` generates the page from the docstrings, so make your changes there."""
_LISTS = "Args:", "Attributes:", "Raises:"
_LINE_LENGTH = 100


def signature(name: str, function: Any) -> str:
    """A call's signature as its source spells it, which is the same in every version of Python."""
    node = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    assert isinstance(node, ast.FunctionDef)
    arguments = node.args

    def spell(argument: ast.arg, default: ast.expr | None = None) -> str:
        if isinstance(default, ast.Name):  # A reader cannot look the constant up.
            default = ast.Constant(inspect.signature(function).parameters[argument.arg].default)
        return ast.unparse(argument) + (f" = {ast.unparse(default)}" if default else "")

    positional = [*arguments.posonlyargs, *arguments.args]
    defaults = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults
    parts = [spell(*pair) for pair in zip(positional, defaults, strict=True) if pair[0].arg not in ("self", "cls")]
    if arguments.vararg or arguments.kwonlyargs:
        parts.append("*" + (spell(arguments.vararg) if arguments.vararg else ""))
    parts += map(spell, arguments.kwonlyargs, arguments.kw_defaults)
    parts += [f"**{spell(arguments.kwarg)}"] if arguments.kwarg else []
    return _call(name, parts, f" -> {ast.unparse(node.returns)}" if node.returns and node.name != "__init__" else "")


def constructor(name: str, kind: type) -> str:
    """The signature of a class's own `__init__`, or else its fields."""
    body = ast.parse(inspect.getsource(kind)).body[0].body
    if any(isinstance(node, ast.FunctionDef) and node.name == "__init__" for node in body):
        return signature(name, kind.__init__)
    return _call(name, [ast.unparse(node) for node in body if isinstance(node, ast.AnnAssign)], "")


def _call(name: str, parts: list[str], result: str) -> str:
    text = f"{name}({', '.join(parts)}){result}"
    if len(text) > _LINE_LENGTH:
        text = "\n".join([f"{name}(", *(f"    {part}," for part in parts), f"){result}"])
    return f"```text\n{text}\n```"


def markdown(docstring: str) -> Iterator[str]:
    """The paragraphs of a docstring in Google's style."""
    for paragraph in inspect.cleandoc(docstring).split("\n\n"):
        heading, _, body = paragraph.partition("\n")
        if heading in _LISTS:
            entries = (
                " ".join(entry.split()).partition(": ") for entry in re.split(r"\n(?=\S)", textwrap.dedent(body))
            )
            yield f"**{heading}**"
            yield "\n".join(f"- `{names.replace(', ', '`, `')}`: {text}" for names, _, text in entries)
        elif heading == "Returns:":
            yield f"**{heading}** {' '.join(body.split())}"
        else:
            yield paragraph


def describe(path: str, value: Any) -> Iterator[str]:
    """The paragraphs about one public function or class. What has no docstring is an error."""
    name = path.rpartition(".")[2]
    yield f"### {path}"
    yield constructor(name, value) if inspect.isclass(value) else signature(name, value)
    yield from markdown(_docstring(path, value))
    for key, member in _members(value).items() if inspect.isclass(value) else ():
        function = getattr(member, "__func__", member)
        if key.startswith("_") or key == "extra_repr":
            continue
        if isinstance(member, property):
            yield f"#### {name}.{key} (property)"
        elif inspect.isfunction(function):
            yield f"#### {name}.{key}"
            yield signature(key, function)
        else:
            continue
        yield from markdown(_docstring(f"{path}.{key}", function))


def _members(kind: type) -> dict[str, Any]:
    """What a class defines, and then the methods that it inherits from dmtorch's other classes."""
    methods = inspect.getmembers(kind, inspect.isfunction)
    return dict(vars(kind)) | {key: method for key, method in methods if method.__module__.startswith("dmtorch.")}


def _docstring(path: str, value: Any) -> str:
    if not value.__doc__:
        sys.exit(f"{path} is public, but has no docstring")
    return value.__doc__


def reference() -> str:
    """The whole page. A name that two packages export is described under the first."""
    paragraphs, homes = [INTRODUCTION], {}
    index = ["| Package | Names |", "|---|---|"]
    for package in map(import_module, PACKAGES):
        paragraphs += [f"## {package.__name__}", *markdown(package.__doc__)]
        links = []
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            if homes.setdefault(value, path) == path:
                paragraphs += describe(path, value)
            links.append(f"[`{name}`](#{homes[value].replace('.', '').lower()})")
        index.append(f"| `{package.__name__}` | {', '.join(links)} |")
    paragraphs.insert(1, "\n".join(index))
    return "\n\n".join(paragraphs) + "\n"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if the page is out of date")
    parser.add_argument("--page", type=Path, default=PAGE)
    options = parser.parse_args(arguments)
    if not options.check:
        options.page.write_text(reference(), encoding="utf-8")
    elif options.page.read_text(encoding="utf-8") != reference():
        sys.exit(f"{options.page} is out of date; run python scripts/write_reference.py")


if __name__ == "__main__":
    main()
