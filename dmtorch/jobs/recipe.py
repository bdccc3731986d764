"""What a `batch` command asked for, so that its folder can be resumed after a preset or a default has changed."""

import json
from functools import cache
from pathlib import Path
from typing import Any

from dmtorch._internal.presets import Preset, preset_names


class Recipe:
    """A task, a preset, and the matching options that the command line sets.

    Attributes:
        record: these as JSON data. A built-in preset is known by its name, and a user's file by its tables.
        former_options: what version 0.1.0 recorded for the same command, or None if it had no such preset.
    """

    def __init__(self, task: str, preset: str, overrides: dict[str, Any]) -> None:
        asked = preset if preset in preset_names() else Preset.load(preset).tables
        self.record = json.loads(json.dumps({"task": task, "preset": asked, "overrides": overrides}, default=str))
        tables = _former()["presets"].get(asked) if isinstance(asked, str) else self.record["preset"]
        self.former_options = None if tables is None else _former_options(task, tables, self.record["overrides"])

    def made(self, record: dict[str, Any]) -> bool:
        """Whether the same command wrote a pair's `record`, whatever its preset meant then."""
        if "recipe" in record:
            return bool(record["recipe"] == self.record)
        return self.former_options is not None and record.get("options") == self.former_options


def options_in(record: dict[str, Any]) -> Any:
    """The options that made a pair, as this version would record them.

    A record leaves out the defaults of its time. Version 0.1.0, which recorded no recipe, did not prefer small motions,
    and version 0.2.0, which recorded no version, did not verify matches.
    """
    lacking = {"DeepMatching": ("recipe", "prefer_small"), "DeepFlow": ("version", "verify")}
    return _switched_off(
        record.get("options"), {kind: name for kind, (key, name) in lacking.items() if key not in record}
    )


def _switched_off(options: Any, names: dict[str, str]) -> Any:
    if not isinstance(options, dict):
        return options
    parts = {name: _switched_off(value, names) for name, value in options.items()}
    return parts | {names[parts["class"]]: False} if str(parts.get("class")) in names else parts


@cache
def _former() -> dict[str, Any]:
    """The defaults and presets of version 0.1.0, whose records hold only the options that they led to."""
    return dict(json.loads(Path(__file__).with_name("options_0_1_0.json").read_bytes()))


def _former_options(task: str, tables: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    matching = tables.get("matching", {})
    descriptor = _described("OrientedGradients", matching.get("descriptor", {}))
    matcher = _described("DeepMatching", matching | overrides | {"descriptor": descriptor})
    if task != "flow":
        return matcher
    flow = dict(tables.get("flow", {}))
    if overrides or flow.get("matcher", "default") == "default":
        flow["matcher"] = matcher
    if isinstance(flow.get("interpolation"), dict):
        flow["interpolation"] = _described("EdgeAwareInterpolation", flow["interpolation"])
    return _described("DeepFlow", flow)


def _described(kind: str, table: dict[str, Any]) -> dict[str, Any]:
    """The options of `table` that differed from their defaults. One that did not exist yet equals no record's."""
    defaults = _former()["defaults"][kind]
    options = {name: None if value == "none" else value for name, value in table.items() if name != "backend"}
    return {"class": kind} | {name: value for name, value in options.items() if value != defaults.get(name, ...)}
