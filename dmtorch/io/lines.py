"""Splits the lines of the text tables that people keep: match files, homographies and lists of pairs."""

import csv
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from dmtorch._internal.files import FilePath

Judge = Callable[[list[str]], int]  # How surely these cells are a row of the table. 0 is not at all.
_DELIMITERS = "\t;,|"
_SAMPLE = 200  # Records that decide the delimiter.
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


def split_lines(text: str, name: FilePath, judge: Judge, *, holds_paths: bool = False) -> Iterator[Line]:
    """Each line that is not blank. A comment comes without its mark, and a row without its brackets.

    A file that the csv module reads as a table has one delimiter, and its cells may hold any other, or a line break.
    In other files, each line's fields are separated by tabs, semicolons, commas, bars or spaces, whichever comes first
    in that order, and may be quoted.

    Args:
        text, name: the file.
        judge: tells the rows that the caller looks for, which decide the delimiter.
        holds_paths: whether those are rows of paths, and not of numbers.
    """
    lines = text.split("\n")
    delimiter, width = _find_delimiter(lines, name, judge, holds_paths)
    for number, raw, cells in _records(lines, delimiter):
        fits = bool(cells) and (len(cells) == width or judge(cells) > 0)
        if holds_paths and fits and judge(cells):
            yield Line(number, cells, delimiter, raw)
            continue
        line = raw.strip().replace("\n", " ")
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
            fields, separator = _split(line, holds_paths, delimiter if fits else "")
            if fields and not any(fields[1:]):  # A spreadsheet has put the whole line in one cell.
                fields, separator = _split(fields[0], holds_paths)
        except csv.Error as error:
            raise ValueError(f"{name}, line {number}: {error}") from None
        if any(fields):
            yield Line(number, fields, separator, raw, bool(comment))


def _find_delimiter(lines: list[str], name: FilePath, judge: Judge, holds_paths: bool) -> tuple[str, int]:
    """The one that gives the best rows, and the number of cells in the first of them. Empty if none gives a row."""
    rows = {
        mark: [(number, cells) for number, _, cells in islice(_records(lines, mark), _SAMPLE) if judge(cells)]
        for mark in _DELIMITERS
    }
    merits = {mark: sum(judge(cells) for _, cells in found) for mark, found in rows.items()}
    best, *rivals = (mark for mark in _DELIMITERS if merits[mark] == max(merits.values()))
    if not rows[best]:
        return "", 0
    if holds_paths and rivals and rows[rivals[0]][0][0] == rows[best][0][0]:
        raise ValueError(
            f"{name}, line {rows[best][0][0]}: both {best!r} and {rivals[0]!r} could separate the paths; "
            "quote the cells that hold either"
        )
    return best, len(rows[best][0][1])


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, str, list[str]]]:
    """The number of each record's first line, its text, and its cells. A line that is no valid CSV has no cells."""
    start = 0
    while start < len(lines):
        cells, count = [], 1
        if delimiter and not _COMMENT.match(lines[start].lstrip()):
            rest = (f"{lines[i]}\n" for i in range(start, len(lines)))
            reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
            with suppress(csv.Error):
                cells, count = [cell.strip() for cell in next(reader)], reader.line_num
        yield start + 1, "\n".join(lines[start : start + count]), cells
        start += count


def _split(line: str, holds_paths: bool, delimiter: str = "") -> tuple[list[str], str]:
    unquoted = re.sub(r'"[^"]*"', "", line)
    separator = next((mark for mark in delimiter + _DELIMITERS if mark in unquoted), " ")
    if not holds_paths and not delimiter and separator == "," and _DECIMAL_COMMAS.fullmatch(line):
        separator = " "  # As in "1,5 2,5".
    fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [field.strip() for field in fields], separator
