"""Tables of numbers as pandas, R, spreadsheets and people write them: with titles, headers, indices and commas."""

import logging
import math
import re
from collections.abc import Callable, Sequence
from itertools import groupby, islice, pairwise
from pathlib import Path

from dmtorch._internal.files import FilePath
from dmtorch._internal.text import WRONG_ENCODING, decode
from dmtorch.io.lines import Line, split_lines

_INDEX_NAME = re.compile(r"|#|n|nr|no|num|rowid|level \d|unnamed \d+|(.* )?(id|idx|index|number|no|nr)")
_MISSING = re.compile(r"#?N/?A|n/a|<NA>|None|null|#[A-Z/0]+[!?]")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?") for mark, other in (",.", ".,")}
_SPACED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(([\xa0\u202f\u2009'’]\d{3})+([.,]\d*)?|( \d{3})+,\d*)")


class Table:
    """The rows of the file `name`, whose content is `data`, and what its other lines say about them.

    Args:
        data, name: the file.
        needed: how many numbers a row must have.
        is_header: whether these names, in the form of `header`, surely are those of the columns.

    Attributes:
        header: a name for each column, as words in lower case, or an empty list.
        rows: the lines of numbers.
        first: the first column that is no index or label.
    """

    def __init__(
        self, data: bytes, name: FilePath, needed: int, is_header: Callable[[list[str]], bool] = lambda _: False
    ) -> None:
        self.name, self._needed, self._is_header = name, needed, is_header
        # Numbers are the same in every code page, so a title or a label may be in any.
        split = split_lines(decode(data, Path(name), "replace"), name, self._has_enough_numbers)
        lines = [_with_numbers_apart(line) for line in split]
        start = next((i for i, line in enumerate(lines) if not line.is_comment and self._is_row(line)), len(lines))
        above, self.rows = lines[:start], [line for line in lines[start:] if not line.is_comment]
        self.rows = _with_empty_first_cells(self.rows)
        if len(self.rows) > 1 and self.rows[0].fields == [str(len(self.rows) - 1)]:
            del self.rows[0]  # The number of rows.
        if self._starts_with_numbered_columns():
            above.append(self.rows.pop(0))
        header = self._find_header(above)
        self.rows = [row for row in self.rows if header is None or row is header or row.fields != header.fields]
        for row in self.rows:
            if "\ufffd" in row.text and not self._is_row(row):
                raise self.error(row, WRONG_ENCODING)
        self._decimal_mark = self._find_decimal_mark()
        self.header = [] if header is None else self._align(header)
        self.first = 0
        while self.width - self.first > needed and self._is_index(self.first):
            self.first += 1

    @property
    def width(self) -> int:
        """Of the first row, without empty fields at its end."""
        return max(i + 1 for i, field in enumerate(self.rows[0].fields) if field) if self.rows else 0

    def error(self, line: Line, cause: str) -> ValueError:
        return ValueError(f"{self.name}, line {line.number}: {cause}")

    def numbers(self, row: Line, columns: Sequence[int]) -> list[float]:
        """Finite float32 numbers, or an error that names the file, the line and the field."""
        values = []
        for column in columns:
            field = row.field(column)
            if "," in field and _is_number(field) and (self._decimal_mark is None or row.separator == " "):
                raise self.error(
                    row,
                    f"column {column + 1} is ambiguous, since the comma in {field!r} has two meanings; "
                    "write a decimal point, and no thousands separator",
                )
            value = _to_number(field, self._decimal_mark or ".")
            if value is None or not math.isfinite(value) or abs(value) > 3e38:
                hint = "; write a decimal point throughout" if value is None and _is_number(field) else ""
                raise self.error(row, f"column {column + 1} must be a finite number, got {field!r}{hint}")
            values.append(value)
        return values

    def column(self, column: int) -> list[float | None]:
        """None where a row has no number."""
        return [_to_number(row.field(column), self._decimal_mark or ".") for row in self.rows]

    def _has_enough_numbers(self, cells: list[str]) -> bool:
        return len(list(islice(filter(_is_number, cells), self._needed))) == self._needed

    def _is_row(self, line: Line) -> bool:
        """Whether a line is no title or header. A row with a mistake is one too, so that it gets reported."""
        numeric = [_is_number(field) or bool(_MISSING.fullmatch(field)) for field in line.fields if field]
        longest = max((len(list(run)) for is_number, run in groupby(numeric) if is_number), default=0)
        return longest >= min(self._needed, len(numeric)) or self._needed - 1 <= sum(numeric) > len(numeric) / 2

    def _starts_with_numbered_columns(self) -> bool:
        """pandas numbers columns from 0, and others from 1."""
        if not self.rows or (self._needed == 3 and len(self.rows) in (1, 3)):  # A matrix has no row to spare.
            return False
        top, names = self.rows[0], [field for field in self.rows[0].fields if field]
        if names and not _is_number(names[0]):
            del names[0]
        if len(names) < self._needed or names not in ([str(i + k) for i in range(len(names))] for k in (0, 1)):
            return False
        if names[0] == "0" or self._needed == 3 or not top.fields[0].isdigit() or top.text.startswith(('"', "\t")):
            return True
        return top.separator != " " and len(names) > self._needed and any("." in row.text for row in self.rows[1:])

    def _find_header(self, above: list[Line]) -> Line | None:
        """The line above the rows that names their columns. The others are titles."""
        for line in reversed(above):
            if self._is_header(_names(line)) and (not line.is_comment or len(line.fields) == self.width):
                return line
        written = [line for line in above if not line.is_comment]
        if not self.rows:
            if len(written) > 1 or (written and (len(written[0].fields) < 3 or _is_prose(written[0]))):
                raise self.error(written[-1], f"expected numbers, got {written[-1].text.strip()[:80]!r}")
            return None
        if written and written[-1].separator == self.rows[0].separator:
            names = written[-1].fields
            if self.width - 1 <= len(names) <= len(self.rows[0].fields) and sum(map(bool, names)) >= self._needed:
                return written[-1]
        return None

    def _align(self, header: Line) -> list[str]:
        """The header's names, each above its column."""
        names, known = _names(header), self._is_header(_names(header))
        if not self.rows:
            return names
        if header.separator == " " and len(names) > self.width:  # Some name holds a space.
            apart = _names(header._replace(fields=re.split(r"\s{2,}", header.text.strip())))
            joined = re.sub(r"\t(?=(id|no|nr|number|index|px)(\t|$))", " ", "\t".join(names)).split("\t")
            names = next((n for n in (apart, joined) if len(n) == self.width), names)
            if len(names) > self.width and known and not self._is_header(names[: self._needed]):
                raise self.error(header, f"{len(names)} names for {self.width} columns; quote names that hold spaces")
        if len(names) != self.width - 1:
            return names
        # R leaves out the name of the index, and people leave out that of the last column.
        values, indents = self.column(0), (_indent(header), _indent(self.rows[0]))
        quoted = all(re.match(r'\s*"[^"]*"[^"]*$', row.text) for row in self.rows)
        if indents[0] > indents[1] or quoted or None in values or _counts(values, least=2) or values in ([0], [1]):
            return ["", *names]
        if known and _are_ids(values) and not _are_ids(self.column(self.width - 1)):
            raise self.error(header, f"{len(names)} names for {self.width} columns; name the index or the last column")
        return names

    def _is_index(self, column: int) -> bool:
        if self.header and column < len(self.header) and is_index_name(self.header[column]):
            return True
        values = self.column(column)
        cells = [row.field(column) for row in self.rows]
        if not any(_is_number(cell) or _MISSING.fullmatch(cell) for cell in cells):
            return True
        if all(re.match(r'\s*"\d+"[^"]*$', row.text) for row in self.rows):  # R's row names.
            return column == 0
        if self._is_header(self.header):
            return False
        if not _counts(values, least=2 if values[0] == 0 else 3) or not (self.header or values[0] in (0, 1)):
            return False
        if self._needed == 3 or (self.header and self.header[column].isdigit()):
            return self._needed == 3
        last = self.column(self.width - 1)
        if self.width - column == self._needed + 1 and all(value is not None and 0 <= value <= 1 for value in last):
            return False  # The last column is a score, so this one is needed.
        if not self.header and self.rows[0].separator == " " and self.width == 6 and _are_ids(last):
            return False  # As `write_matches` writes them.
        logging.getLogger("dmtorch").warning(
            "warning: %s: taking column %d as an index, since it counts the rows; if it is none, add the header "
            "x1 y1 x2 y2",
            self.name,
            column + 1,
        )
        return True

    def _find_decimal_mark(self) -> str | None:
        """None if a comma might as well separate thousands, as in 1,024."""
        rows = [row for row in self.rows if "," in row.text]
        commas = [field for row in rows for field in row.fields if "," in field and _is_number(field)]
        if not commas:
            return "."
        if not all(_GROUPED[","].fullmatch(field) for field in commas):
            return ","
        if any("." in field and _is_number(field) for row in self.rows for field in row.fields):
            return "."
        return "," if rows[0].separator == ";" else None


def is_index_name(name: str) -> bool:
    """Whether a name from `Table.header` is that of row numbers or identifiers."""
    return bool(_INDEX_NAME.fullmatch(name))


def _names(line: Line) -> list[str]:
    """As words in lower case: both matchID and Match_id become `match id`."""
    spaced = (re.sub(r"(?<=[a-z])(?=[A-Z])", " ", field) for field in line.fields)
    return [" ".join(re.findall(r"[^\W_]+|['′]", field.lower())) for field in spaced]


def _indent(line: Line) -> int:
    return len(line.text) - len(line.text.lstrip("\t"))


def _is_prose(line: Line) -> bool:
    return '"' not in line.text and (line.separator == " " or any(field.count(" ") > 2 for field in line.fields))


def _with_empty_first_cells(rows: list[Line]) -> list[Line]:
    """Tabs before a row that is shorter than others stand for empty cells. Before any other they only indent it."""
    margin, width = min(map(_indent, rows), default=0), max((len(row.fields) for row in rows), default=0)
    return [
        row._replace(fields=[""] * min(_indent(row) - margin, width - len(row.fields)) + row.fields)
        if row.separator == "\t"
        else row
        for row in rows
    ]


def _with_numbers_apart(line: Line) -> Line:
    """Splits fields such as "4 12" in "4 12; 6 10", but no name."""
    if line.separator == " ":
        return line
    fields = []
    for i, field in enumerate(line.fields, 1):
        words = field.split()
        apart = len(words) > 1 and all(map(_is_number, words[:1] if i == len(line.fields) else words))
        fields += words if apart and not _SPACED_THOUSANDS.fullmatch(field) else [field]
    return line._replace(fields=fields)


def _to_number(field: str, decimal_mark: str) -> float | None:
    if decimal_mark == "." and "_" not in field:
        try:
            return float(field)
        except ValueError:
            pass
    field, thousands = field.replace("\N{MINUS SIGN}", "-"), "," if decimal_mark == "." else "."
    if _SPACED_THOUSANDS.fullmatch(field):
        field = re.sub(r"[\s'’]", "", field)
    if _GROUPED[thousands].fullmatch(field):
        field = field.replace(thousands, "")
    try:
        return None if "_" in field or thousands in field else float(field.replace(",", "."))
    except ValueError:
        return None


def _is_number(field: str) -> bool:
    return _to_number(field, ".") is not None or _to_number(field, ",") is not None


def _are_ids(values: list[float | None]) -> bool:
    return all(value is not None and value.is_integer() for value in values) and len(set(values)) == len(values)


def _counts(values: list[float | None], least: int) -> bool:
    """Whether there are at `least` so many values, each 1 more than the last."""
    return len(values) >= least and _are_ids(values) and all(a + 1 == b for a, b in pairwise(values) if a is not None)
