"""Splits the lines of the text tables that people keep: matches, points, homographies and lists of pairs."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from dmtorch._internal import limits
from dmtorch._internal.files import FilePath
from dmtorch._internal.text import decode

Judge = Callable[[list[str]], int]  # How surely these cells are a row of the table. 0 is not at all.
_DELIMITERS = "\t;,|"
_SAMPLE = 200  # Records that decide the delimiter, and the most lines of one record.
_HASH = r"#(?!N/A|[A-Z/0]+[!?])"  # But not a spreadsheet's error, such as #DIV/0!.
_COMMENT = re.compile(rf"\s*({_HASH}|%|//)+")
_REMARK = {True: r"(?<=\s)#(\s.*)?$", False: rf"(?<=[\s\d]){_HASH}.*"}  # Behind paths, and behind numbers.
_REMARK_IN_CELL = re.compile(r"^(?:([-+.,eE\d]++)\s*#|#\s).*")
_AROUND_NAMES = re.compile(r"^\w[\w ]*:|\s\([^()]*\)$")  # As in "# Columns: x y (in pixels)".
_BRACKETED = re.compile(r"\s*+(?:\w++ *+= *+)?\[*+([^\[\]]*+)\]*+[,;]?\s*")  # One row of a printed array.
_SINGLE_QUOTED = re.compile(r"(?<![^\s,;|])'([^'\"]+)'(?![^\s,;|])")
_DECIMAL_COMMAS = re.compile(r"[^\s,]++(,\d[^\s,]*+)?( ++[^\s,]++(,\d[^\s,]*+)?)+")


class Line(NamedTuple):
    """A line's number, its fields, what separates them, and its `text` as written.

    A line that begins like a comment also has a `comment`, which is its reading without the mark. Only the table can
    tell which reading is meant.
    """

    number: int
    fields: list[str]
    separator: str
    text: str
    comment: "Line | None" = None

    @property
    def width(self) -> int:
        """Without empty fields at the end."""
        return len(self.fields) - next(i for i, field in enumerate(reversed(self.fields)) if field)

    @property
    def shape(self) -> tuple[str, int] | None:
        """What the rows of a table have in common. None if the first word is only the mark of a comment."""
        is_plain_comment = self.separator == " " and _COMMENT.fullmatch(self.field(0))
        return None if is_plain_comment else (self.separator, len(self.fields))

    @property
    def holds_sentence(self) -> bool:
        """Whether it is a title that happens to have a comma, and so no header."""
        return '"' not in self.text and any(field.count(" ") > 3 for field in self.fields)

    def field(self, column: int) -> str:
        """Empty beyond the end of the line."""
        return self.fields[column] if column < len(self.fields) else ""


def split_lines(data: bytes, name: FilePath, judge: Judge, *, holds_paths: bool = False) -> Iterator[Line]:
    """Each line that is not blank.

    A file that the csv module reads as a table has one delimiter, and a row of that table keeps its cells as they are.
    Any other line's fields are separated by tabs, semicolons, commas, bars or spaces, whichever comes first in that
    order, and come without brackets or a remark.

    Args:
        data, name: the file.
        judge: tells the rows that the caller looks for, which decide the delimiter.
        holds_paths: whether those are rows of paths, and not of numbers.
    """
    text = decode(data, name)
    limits.LINES.check(text.count("\n"), name)
    lines = text.split("\n")
    delimiter, width = _find_delimiter(lines, name, judge, holds_paths)
    for number, raw, cells in _records(lines, delimiter):
        loose, mark = raw.replace("\n", " "), _COMMENT.match(raw)
        if not holds_paths and ("[" in raw or "]" in raw) and (row := _BRACKETED.fullmatch(loose)):
            loose, cells = row[1], []
        fits = any(cells[1:]) and (len(cells) == width or judge(cells) > 0)
        try:
            if fits and len(cells) <= width and ("#" not in raw or judge(cells)) and not _SINGLE_QUOTED.search(raw):
                fields, separator = [*cells[:-1], _REMARK_IN_CELL.sub(r"\1", cells[-1])], delimiter
            else:
                fields, separator = _split(loose, holds_paths, delimiter if fits else "")
            comment = None
            if mark:
                words = _AROUND_NAMES.sub("", loose[mark.end() :].strip())
                comment = Line(number, *_split(words, holds_paths), raw)
        except csv.Error as error:
            raise ValueError(f"{name}, line {number}: {error}") from None
        if any(fields) and not re.fullmatch(r'"?sep=."?|```\w*', raw.strip()):
            limits.COLUMNS.check(len(fields), name)
            yield Line(number, fields, separator, raw, comment)


def _find_delimiter(lines: list[str], name: FilePath, judge: Judge, holds_paths: bool) -> tuple[str, int]:
    """The one that gives the best rows, and their usual number of cells. Empty if none gives a row."""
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
    return best, Counter(len(cells) for _, cells in rows[best]).most_common(1)[0][0]


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, str, list[str]]]:
    """The number of each record's first line, its text, and its cells. A line that is no valid CSV has no cells."""
    start = 0
    while start < len(lines):
        cells, count = [], 1
        if delimiter:
            most = _SAMPLE if '"' in lines[start] and not _COMMENT.match(lines[start]) else 1
            rest = (f"{line}\n" for line in lines[start : start + most])
            reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
            with suppress(csv.Error):
                cells, count = [cell.strip() for cell in next(reader)], reader.line_num
        yield start + 1, "\n".join(lines[start : start + count]), cells
        start += count


def _split(line: str, holds_paths: bool, delimiter: str = "") -> tuple[list[str], str]:
    """The fields of a line that is no row of a CSV table, and their separator."""
    line = line.strip()
    if holds_paths and "'" in line and '"' not in line:
        line = _SINGLE_QUOTED.sub(r'"\1"', line)
    if "#" in line:
        line = re.sub(rf'("[^"]*")|{_REMARK[holds_paths]}', r"\1", line).rstrip()
    unquoted = re.sub(r'"[^"]*"', "", line)
    separator = next((mark for mark in delimiter + _DELIMITERS if mark in unquoted), " ")
    if not holds_paths and not delimiter and separator == "," and _DECIMAL_COMMAS.fullmatch(line):
        separator = " "  # As in "1,5 2,5".
    fields = [field.strip() for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    if fields and fields[0] != line and not any(fields[1:]):  # A spreadsheet has put the whole line in one cell.
        return _split(fields[0], holds_paths)
    return fields, separator
