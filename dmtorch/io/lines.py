"""Splits the lines of the text tables that people keep: match files, homographies and lists of pairs."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from dmtorch._internal.files import FilePath

_COMMENT = re.compile(r"(#|%|//)+")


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
    """Each line that is not blank. A comment comes without its mark.

    Fields are separated by tabs, semicolons, commas, bars or spaces, whichever comes first in that order, and may be
    quoted.
    """
    for number, raw in enumerate(text.split("\n"), 1):
        line = raw.strip()
        if re.fullmatch(r'"?sep=."?', line):
            continue
        comment = _COMMENT.match(line)
        line = line[comment.end() :].strip() if comment else line
        if "#" in line:
            remark = r'("[^"]*")|\s+#(\s.*)?$' if holds_paths else r'("[^"]*")|(\s+|(?<=\d))#(?![A-Z/]+[!?0]?\b).*$'
            line = re.sub(remark, r"\1", line)
        unquoted = re.sub(r'"[^"]*"', "", line)
        separator = next((mark for mark in "\t;,|" if mark in unquoted), " ")
        if not holds_paths and separator == "," and re.fullmatch(r"[^\s,]+(,[^\s,]+)?( +[^\s,]+(,[^\s,]+)?)+", line):
            separator = " "  # "1,5 2,5": the commas are decimal marks.
        try:
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error as error:
            raise ValueError(f"{name}, line {number}: {error}") from None
        if any(fields := [field.strip() for field in fields]):
            yield Line(number, fields, separator, raw, bool(comment))
