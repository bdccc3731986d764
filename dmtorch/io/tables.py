"""Splits the text tables that people keep: match files, homographies and lists of pairs."""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path

from dmtorch._internal.files import FilePath
from dmtorch._internal.text import decode

_COMMENTS = ("#", "%", "//")


def split_lines(data: bytes, name: FilePath, *, spaces_in_fields: bool = False) -> Iterator[tuple[int, list[str]]]:
    """The number and fields of each line that is neither blank nor a comment.

    Fields are separated by tabs, semicolons, commas or spaces, whichever comes first in that order, and may be
    quoted.
    """
    for number, raw in enumerate(decode(data, Path(name)).split("\n"), 1):
        line = raw.strip()
        if not line or line.startswith(_COMMENTS) or re.fullmatch(r'"?sep=."?', line):
            continue
        line = re.sub(r"\s+#(\s.*)?$" if spaces_in_fields else r"\s*#.*$", "", line)
        unquoted = re.sub(r'"[^"]*"', "", line)
        separator = next((mark for mark in "\t;," if mark in unquoted), " ")
        if not spaces_in_fields and separator == "," and re.search(r"\d,\d\S* +[-+]?\d", unquoted):
            separator = " "  # "1,5 2,5": the commas are decimal marks.
        try:
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"{name}, line {number}: {error}") from None
        fields = [field.strip() for field in fields]
        if not spaces_in_fields:
            fields = [word for field in fields for word in field.split() or [""]]
        if any(fields):
            yield number, fields


def to_number(field: str) -> float | None:
    """A field's value, or None if it is no plain number."""
    try:
        return None if "_" in field else float(field.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None


def numbers(fields: list[str], name: FilePath, line: int) -> list[float]:
    """`fields` as finite float32 numbers, or an error that names the file, the line and the field."""
    values = []
    for column, field in enumerate(fields, 1):
        value = to_number(field)
        if value is None or not math.isfinite(value) or abs(value) > 3e38:
            hint = "; write a decimal point, and no thousands separator" if "," in field else ""
            raise ValueError(f"{name}, line {line}: column {column} must be a finite number, got {field!r}{hint}")
        values.append(value)
    return values


def numeric_rows(data: bytes, name: FilePath) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header, or an empty list, and the rows of a table of numbers. A header is a line without a number."""
    rows = list(split_lines(data, name))
    if rows and all(to_number(field.replace(",", ".")) is None for field in rows[0][1]):
        if len(rows) == 1 and len(rows[0][1]) < 3:
            raise ValueError(f"{name}, line {rows[0][0]}: expected numbers, got {' '.join(rows[0][1])!r}")
        return rows[0][1], rows[1:]
    return [], rows
