"""Reads presets: TOML files whose tables hold the keyword options of the modules."""

import difflib
import inspect
import os
import re
import tomllib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from dmtorch._internal import limits
from dmtorch._internal.text import decode

FORMAT = 1
_Module = TypeVar("_Module")
# The wheel holds the presets inside the package; a checkout holds them beside it.
_FOLDER = Path(__file__).parents[1] / "configs"
if not _FOLDER.is_dir():
    _FOLDER = Path(__file__).parents[2] / "configs"


def preset_names() -> list[str]:
    """The presets that ship with the package."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def nearest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown `word`."""
    choices = sorted(known)
    close = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0.5)
    return f"did you mean {close[0]!r}?" if close else f"expected one of {', '.join(choices)}"


@dataclass(frozen=True)
class Preset:
    """A parsed preset file."""

    path: Path
    text: str
    tables: dict[str, Any]

    @classmethod
    def load(cls, preset: str | os.PathLike[str]) -> "Preset":
        """Read a built-in preset by its name, or any other by its path."""
        if preset in preset_names():
            path = _FOLDER / f"{preset}.toml"
            text = path.read_text(encoding="utf-8")
        elif (path := Path(preset)).is_file():
            text = decode(limits.read_limited(path, limits.PRESET_BYTES), path)
            limits.check_nesting(text, path)
        elif path.suffix or len(path.parts) > 1:
            raise FileNotFoundError(f"{path}: no such preset file")
        else:
            raise ValueError(f"unknown preset {str(preset)!r}; {nearest(str(preset), preset_names())}")
        try:
            result = cls(path, text, tomllib.loads(text))
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path}: not valid TOML: {error}") from None
        version = result.tables.get("format", FORMAT)
        if version != FORMAT:
            raise result.error("format", f"this version of dmtorch reads format {FORMAT}, got {version!r}")
        result._check_keys(result.tables, ("format", "matching", "flow"), "the top level")
        for name in ("matching", "flow"):
            result.table(name)  # Refuses any other value.
        return result

    def table(self, name: str) -> dict[str, Any] | None:
        """The table of a dotted `name`, if the file has it."""
        table: Any = self.tables
        for key in name.split("."):
            table = table.get(key)
            if table is None:
                return None
            if not isinstance(table, dict):
                raise self.error(key, f"{name} must be a table, [{name}], got {table!r}")
        return dict(table)

    def build(
        self, name: str, factory: Callable[..., _Module], keywords: dict[str, Any] | None = None, **parts: Any
    ) -> _Module:
        """Call `factory` with the options of table `name`, the `parts` built for it, and the user's `keywords`."""
        table, keywords = self.table(name) or {}, keywords or {}
        self._check_keys(table, inspect.signature(factory).parameters, f"[{name}]")
        for word in keywords.keys() - (known := inspect.signature(factory).parameters.keys()):
            raise TypeError(f"{factory.__name__} got an unexpected keyword argument {word!r}; {nearest(word, known)}")
        # TOML has no null.
        own = {key: None if value == "none" else value for key, value in table.items() if key not in parts | keywords}
        try:
            return factory(**own | parts | keywords)
        except (TypeError, ValueError) as error:
            key, *others = re.findall(r"\w+", str(error))
            if key not in own:
                raise
            if culprits := [f"{word}={keywords[word]!r}" for word in keywords if word in others]:
                raise ValueError(f"{culprits[0]} does not go with the preset {self.path.stem!r}: {error}") from None
            raise self.error(key, str(error).replace("True or False", "true or false, without quotes")) from None

    def _check_keys(self, table: dict[str, Any], known: Iterable[str], where: str) -> None:
        for key in table:
            if key not in known:
                raise self.error(key, f"unknown key {key!r} in {where}; {nearest(key, known)}")

    def error(self, key: str, message: str) -> ValueError:
        """One that names the file, and the line of `key`."""
        found = re.search(rf"^[^#\n]*(?<!\w){re.escape(key)}[\"']?\s*[=\].]", self.text, re.MULTILINE)
        line = self.text.count("\n", 0, found.start()) + 1 if found else 1
        return ValueError(f"{self.path}, line {line}: {message}")
