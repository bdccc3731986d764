"""What a release promises: its interface keeps working, and what it stored keeps opening.

Add to the records here. Changing or removing one breaks somebody's program or data.
"""

import hashlib
import inspect
import json
import re
from collections import defaultdict
from importlib import import_module
from pathlib import Path

from dmtorch.cli.main import main

PACKAGES = "dmtorch", *(f"dmtorch.{name}" for name in ("evaluation", "flow", "io", "matching", "training", "video"))


def own_members(kind):
    """The names that a class defines, and the methods that it inherits from dmtorch's other classes."""
    methods = inspect.getmembers(kind, inspect.isfunction)
    return {*vars(kind), *(key for key, method in methods if method.__module__.startswith("dmtorch."))}


def interface():
    """Each public callable's positional parameters in order, and its keyword-only ones; "?" marks a default."""
    found = {}
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            value = getattr(package, name)
            members = [key for key in own_members(value) if not key.startswith("_")] if inspect.isclass(value) else []
            for path, member in [(name, value), *((f"{name}.{key}", getattr(value, key)) for key in members)]:
                parameters = inspect.signature(member).parameters.values() if callable(member) else []
                positional, keywords = (
                    [p.name + "?" * (p.default is not p.empty) for p in parameters if p.kind == kind]
                    for kind in (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
                )
                found[f"{package.__name__}.{path}"] = positional, keywords
    return found


def records():
    """The name, the positional parameters and the keyword-only ones of each line of `interface.txt`."""
    for line in Path(__file__).with_name("interface.txt").read_text().splitlines():
        (name, *positional), keywords = (part.split() for part in line.split("*"))
        yield name, positional, keywords


def test_released_calls_still_bind():
    current = interface()
    for name, positional, keywords in records():
        assert current[name][0][: len(positional)] == positional, name
        assert set(keywords) <= set(current[name][1]), name
        added = {*current[name][0], *current[name][1]} - {*positional, *keywords}
        assert all(parameter.endswith("?") for parameter in added), name


def test_every_public_name_is_recorded():
    """A class that two packages export needs its members recorded under one of them, and fields count as arguments."""
    recorded = defaultdict(set)
    for name, positional, keywords in records():
        recorded[re.sub(r"^dmtorch\.([a-z]+\.)?", "", name)] |= {*positional, *keywords}
    for name, (positional, keywords) in interface().items():
        short = re.sub(r"^dmtorch\.([a-z]+\.)?", "", name)
        owner, _, member = short.rpartition(".")
        if member != "extra_repr" and member not in recorded.get(owner, ()):
            assert short in recorded, name
            assert {*positional, *keywords} <= recorded[short], name


def test_a_batch_folder_of_format_1_is_resumed(tmp_path, capsys):
    frames = [tmp_path / "a.pgm", tmp_path / "b.pgm"]
    for i, frame in enumerate(frames):
        frame.write_bytes(b"P5 8 8 255\n" + bytes(range(i, i + 64)))
    record = {
        "format": 1,
        "options": {"class": "DeepMatching", "descriptor": {"class": "OrientedGradients"}},
        "frames": [hashlib.sha256(frame.read_bytes()).hexdigest() for frame in frames],
        "files": ["main"],
        "finished": {"main": 12},
    }
    (tmp_path / "out" / ".dmtorch").mkdir(parents=True)
    (tmp_path / "out" / ".dmtorch" / "a.txt.json").write_text(json.dumps(record))
    (tmp_path / "out" / "a.txt").write_bytes(b"4 4 5 4 1 0\n")
    assert main(["batch", str(tmp_path), "-o", str(tmp_path / "out"), "--task", "matches"]) == 0
    assert "0 computed, 1 already done" in capsys.readouterr().err
