"""What a `batch` command asked for, so that its folder can be resumed after a preset or a default has changed."""

import json
import logging
from pathlib import Path
from typing import Any

from dmtorch._internal.migrations import options_before_recipes
from dmtorch._internal.presets import Preset, preset_names
from dmtorch.io.results import RECORDS, read_record


class Recipe:
    """A task, a preset, and the matching options that the command line sets.

    Attributes:
        record: these as JSON data. A built-in preset is known by its name, and a user's file by its tables.
        former_options: what stands for them in a record that has no recipe, if anything does.
    """

    def __init__(self, task: str, preset: str, overrides: dict[str, Any]) -> None:
        asked = preset if preset in preset_names() else Preset.load(preset).tables
        self.record = json.loads(json.dumps({"task": task, "preset": asked, "overrides": overrides}, default=str))
        self.former_options = options_before_recipes(**self.record)

    def made(self, record: dict[str, Any]) -> bool:
        """Whether the same command wrote a pair's `record`, whatever its preset meant then."""
        if "recipe" in record:
            return bool(record["recipe"] == self.record)
        return self.former_options is not None and record.get("options") == self.former_options


def preset_to_resume(folder: Path, usual: str, overrides: dict[str, Any]) -> str:
    """The preset of a flow command that names none. A folder that was begun with `default` goes on with it."""
    ours, former, is_begun = Recipe("flow", usual, overrides), Recipe("flow", "default", overrides), False
    for record in map(read_record, filter(Path.is_file, (folder / RECORDS).rglob("*.json"))):
        if ours.made(record):
            return usual
        is_begun = is_begun or former.made(record)
    if is_begun and usual != "default":
        logging.getLogger("dmtorch").info("%s was begun with the preset 'default', and goes on with it", folder)
    return "default" if is_begun else usual
