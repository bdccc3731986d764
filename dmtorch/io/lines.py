"""Splits the lines of the text tables that people keep: match files, homographies and lists of pairs."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from dmtorch._internal.files import FilePath

_HASH = r"#(?!N/A|[A-Z/0]+[!?])"  # But not a spreadsheet's error, such as #DIV/0!.
_COMMENT = re.compile(rf"({_HASH}|%|//)+")
_AROUND_NAMES = re.compile(r"^\w[\w ]*:\s*|\s+\([^()]*\)$")  # As in "# Columns: x y (in pixels)".
_BRACKETED = re.compile(r"(?:\w+ *= *)?\[*([^\[\]]*)\]*[,;]?")  # One row of a printed array.
_SINGLE_QUOTED = re.compile(r"(?<![^\s,;|])'([^'\"]+)'(?![^\s,;|])")
_DECIMAL_COMMAS = re.compile(r"[^\s,]+(,\d[^\s,]*)?( +[^\s,]+(,\d[^\s,]*)?)+")


class Line(NamedTuple):
    """A line's number, its fields, what separates them, and its `text` as written."""

    number: int
    fields: list[str]
    separator: str
    text: str
    is_comment: bool = False

    def field(self, column: int) -> str:
        """Empty beyond the end of the line."""
        return self.fields[column] if column < len(self.fields) else ""


def split_lines(text: str, name: FilePath, *, holds_paths: bool = False) -> Iterator[Line]:
    """Each line that is not blank. A comment comes without its mark, and a row without its brackets.

    Fields are separated by tabs, semicolons, commas, bars or spaces, whichever comes first in that order, and may be
    quoted.
    """
    for number, raw in enumerate(text.split("\n"), 1):
        line = raw.strip()
        if re.fullmatch(r'"?sep=."?|```\w*', line):
            continue
        comment = _COMMENT.match(line)
        if comment:
            line = _AROUND_NAMES.sub("", line[comment.end() :].strip())
        if holds_paths and '"' not in line:
            line = _SINGLE_QUOTED.sub(r'"\1"', line)
        if "#" in line:
            remark = r"\s+#(\s.*)?$" if holds_paths else rf"(\s+|(?<=\d)){_HASH}.*$"
            line = re.sub(rf'("[^"]*")|{remark}', r"\1", line)
        if not holds_paths and ("[" in line or "]" in line) and (row := _BRACKETED.fullmatch(line)):
            line = row[1].strip()
        try:
            fields, separator = _split(line, holds_paths)
            if fields and not any(fields[1:]):  # A spreadsheet has put the whole line in one cell.
                fields, separator = _split(fields[0], holds_paths)
        except csv.Error as error:
            raise ValueError(f"{name}, line {number}: {error}") from None
        if any(fields):
            yield Line(number, fields, separator, raw, bool(comment))


def _split(line: str, holds_paths: bool) -> tuple[list[str], str]:
    unquoted = re.sub(r'"[^"]*"', "", line)
    separator = next((mark for mark in "\t;,|" if mark in unquoted), " ")
    if not holds_paths and separator == "," and _DECIMAL_COMMAS.fullmatch(line):
        separator = " "  # As in "1,5 2,5".
    fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [field.strip() for field in fields], separator
