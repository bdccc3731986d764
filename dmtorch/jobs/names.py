"""What `dmtorch batch` writes for each pair, and under which names."""

import os
import re
from pathlib import PurePath
from string import Formatter
from typing import Any, NamedTuple

from dmtorch.io.flow import SUFFIXES
from dmtorch.io.frames import Label
from dmtorch.io.images import WRITABLE
from dmtorch.io.results import extra_name

_MASKS = "occlusion", "reliable", "backward_reliable"
_LONGEST = 250  # Bytes in a name. File systems allow 255, and a record's name adds `.json`.


class Outputs(NamedTuple):
    """What to write for each pair.

    Attributes:
        task: "flow" or "matches".
        pattern: of the name of the main file.
        extras: the other kinds of file, each with its pattern, or with None to be named after the main file.
        viz_scale: the speed that pictures of flow show in full colour, in pixels, if the user has set it.
    """

    task: str
    pattern: str
    extras: dict[str, str | None]
    viz_scale: float | None = None

    def check(self) -> None:
        """Refuse what the task does not give."""
        if self.extras.keys() & _MASKS and self.task != "flow":
            raise ValueError("masks come from flow, so they cannot be combined with --task matches")
        if self.extras.keys() & {"confidence", "confidence_viz"} and self.task != "flow":
            raise ValueError("the confidence is that of a flow, so it cannot be combined with --task matches")
        if self.viz_scale is not None and self.task != "flow":
            raise ValueError("--viz-scale is that of a flow, so it cannot be combined with --task matches")

    def names(self, first: Label, second: Label, place: str = "") -> dict[str, PurePath]:
        """The files of a pair in the subfolder `place`, under their keys in its record.

        A key is the kind, and for an extra with a pattern also `:` and its name.
        """
        fields = {"index": first.pair, "name": first.name, "next": second.name}
        fields |= {"number": first.number, "next_number": second.number}
        names = {"main": place / self._format("main", self.pattern, fields)}
        for kind, pattern in self.extras.items():
            if pattern is None:
                names[kind] = extra_name(names["main"], kind)
            else:
                own = self._format(kind, pattern, fields)
                names[f"{kind}:{own.as_posix()}"] = place / own
        for name in names.values():
            if any(len(os.fsencode(part)) > _LONGEST for part in name.parts):
                raise ValueError(f"{str(name)[:40]}...: a file's name must be at most {_LONGEST} bytes long")
        return names

    def _format(self, kind: str, pattern: str, fields: dict[str, Any]) -> PurePath:
        try:
            name = PurePath(_NarrowFields().format(pattern, **fields))
        except OverflowError:
            raise ValueError(f"a field of the pattern may be at most {_LONGEST} wide, got {pattern!r}") from None
        except (KeyError, IndexError, ValueError, AttributeError, TypeError):
            raise ValueError(
                f"the pattern may hold {{name}}, {{next}} and {{index}}, or {{number}} and {{next_number}}, "
                f"got {pattern!r}"
            ) from None
        if name.is_absolute() or ".." in name.parts or not name.name:
            raise ValueError(f"the pattern must name a file inside the output folder, got {pattern!r}")
        what, suffixes = ("mask", sorted(WRITABLE)) if kind in _MASKS else ("flow", list(SUFFIXES))
        if self.task == "flow" and name.suffix.lower() not in suffixes:
            raise ValueError(f"the pattern of a {what} must end in one of {', '.join(suffixes)}, got {pattern!r}")
        return name


class _NarrowFields(Formatter):
    """Refuses a huge width before filling memory with it."""

    def format_field(self, value: Any, format_spec: str) -> str:
        if any(float(digits) > _LONGEST for digits in re.findall(r"\d+", format_spec)):
            raise OverflowError
        return format(value, format_spec)
