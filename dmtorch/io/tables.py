"""Tables of numbers as pandas, R, spreadsheets and people write them: with titles, headers, indices and commas."""

import logging
import math
import re
from collections.abc import Callable, Sequence
from itertools import groupby, islice, pairwise

from dmtorch._internal.files import FilePath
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
        wanted: the columns to read under these names, in the form of `header`, or none if they are no sure header.

    Attributes:
        header: a name for each column, as words in lower case, or an empty list.
        rows: the lines of numbers.
        width: of the first row, without empty fields at its end.
        first: the first column that is no index or label.
    """

    def __init__(
        self, data: bytes, name: FilePath, needed: int, wanted: Callable[[list[str]], list[int]] = lambda _: []
    ) -> None:
        self.name, self._needed, self._wanted = name, needed, wanted
        lines = list(
            split_lines(data, name, lambda cells: self._has_enough_numbers(cells) or bool(wanted(_names(cells))))
        )
        rows = self._find_rows(lines)
        above = lines[: lines.index(rows[0])] if rows else lines
        if len(rows) > 1 and rows[0].fields == [str(len(rows) - 1)]:
            del rows[0]  # The number of rows.
        if rows and not any(self._is_header(line) for line in above if not line.comment) and self._is_numbering(rows):
            above.append(rows.pop(0))
        self.rows, self.width = rows, rows[0].width if rows else 0
        header = self._find_header(above)
        self.rows = [row for row in rows if header is None or row.fields != header.fields]
        self._decimal_mark = self._find_decimal_mark()
        self._is_named = header is not None and self._is_header(header)
        self.header = [] if header is None else self._align(header)
        for row in self.rows if self._is_named else ():
            if row.separator == "," and row.width > max(len(self.header), min(self.width, len(self.header) + 1)):
                raise self.error(row, f"{row.width} cells for {len(self.header)} columns; quote cells that hold commas")
        self.first = 0
        while self.width - self.first > needed and self._is_index(self.first):
            self.first += 1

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

    def holds_text(self, column: int) -> bool:
        """Whether no cell of a column is a number, or stands for a missing one."""
        return not any(_is_number(cell := row.field(column)) or _MISSING.fullmatch(cell) for row in self.rows)

    def _has_enough_numbers(self, cells: list[str]) -> bool:
        return len(list(islice(filter(_is_number, cells), self._needed))) == self._needed

    def _is_row(self, line: Line) -> bool:
        """Whether a line is no title or header. A row with a mistake is one too, so that it gets reported."""
        numeric = [_is_number(field) or bool(_MISSING.fullmatch(field)) for field in line.fields if field]
        longest = max((len(list(run)) for is_number, run in groupby(numeric) if is_number), default=0)
        return longest >= min(self._needed, len(numeric)) or self._needed - 1 <= sum(numeric) > len(numeric) / 2

    def _is_header(self, line: Line) -> bool:
        return bool(self._wanted(_names(line.fields)))

    def _find_rows(self, lines: list[Line]) -> list[Line]:
        """A line that begins like a comment is a row if it fits a table whose first column holds ids or labels."""
        header, start = None, len(lines)
        for i, line in enumerate(lines):
            fits = header and line.shape == header.shape and any(map(_is_number, line.fields))
            if not line.comment and (fits or self._is_row(line)):
                start = i
                break
            header = line.comment or line if self._is_header(line.comment or line) else header
        plain = [line for line in lines[start:] if not line.comment]
        if (not header or 0 in self._wanted(_names(header.fields))) and all(_is_number(row.fields[0]) for row in plain):
            return plain
        shapes, top = {line.shape for line in plain + ([header] if header else [])}, header.number if header else 0
        marked = (line for line in lines if line.comment and line.number > top and line.shape in shapes)
        fitting = [line for line in marked if self._has_enough_numbers(line.fields[1:])]
        return sorted(plain + fitting, key=lambda line: line.number)

    def _is_numbering(self, rows: list[Line]) -> bool:
        """Whether the first row numbers the columns, as pandas does from 0, and others from 1."""
        top, names = rows[0], [field for field in rows[0].fields if field]
        if self._needed == 3 and len(rows) in (1, 3):  # A matrix has no row to spare.
            return False
        if self._needed > 2 and not _is_number(names[0]):
            del names[0]
        if len(names) < self._needed or names not in ([str(i + k) for i in range(len(names))] for k in (0, 1)):
            return False
        if self._needed == 3 or not top.fields[0].isdigit() or top.text.startswith(('"', "\t")):
            return True
        if self._needed == 2 and names[0] == "0" and len(rows) > 1:
            raise self.error(top, "this may be a point or the numbers of the columns; name the columns in a header")
        has_decimals = any("." in row.text for row in rows[1:])
        return self._needed > 2 and (names[0] == "0" or (top.separator != " " and len(names) > 4 and has_decimals))

    def _find_header(self, above: list[Line]) -> Line | None:
        """The line above the rows that names their columns. The others are titles."""
        for line in reversed(above):
            readings = [line] if not line.comment else [line.comment] + [line] * (line.separator != " ")
            for reading in filter(self._is_header, readings):
                if not line.comment or len(reading.fields) == self.width:
                    return reading
        written = [line for line in above if not line.comment]
        if not self.rows:
            if len(written) > 1 or (written and (len(written[0].fields) < 3 or _is_prose(written[0]))):
                raise self.error(written[-1], f"expected numbers, got {written[-1].text.strip()[:80]!r}")
            return None
        if written and written[-1].separator == self.rows[0].separator and not written[-1].holds_sentence:
            names = written[-1].fields
            if self.width - 1 <= len(names) <= len(self.rows[0].fields) and sum(map(bool, names)) >= self._needed:
                return written[-1]
        return None

    def _align(self, header: Line) -> list[str]:
        """The header's names, each above its column."""
        names, known = _names(header.fields), self._is_named
        if not self.rows:
            return names
        if header.separator == " " and len(names) > self.width:  # Some name holds a space.
            apart = _names(re.split(r"\s{2,}", header.text.strip()))
            joined = re.sub(r"\t(?=(id|no|nr|number|index|px)(\t|$))", " ", "\t".join(names)).split("\t")
            names = next((n for n in (apart, joined) if len(n) == self.width), names)
            if len(names) > self.width and known and not self._wanted(names[: self._needed]):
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
        if self.holds_text(column):
            return True
        if all(re.match(r'\s*"\d+"[^"]*$', row.text) for row in self.rows):  # R's row names.
            return column == 0
        if self._is_named or (self._needed > 3 and column < len(self.header) and self.header[column].isdigit()):
            return False
        if not all(_is_number(self.rows[0].field(column + 1 + i)) for i in range(self._needed)):
            return False
        from_start = values[0] in (0, 1)
        if not _counts(values, least=(1 if self._needed > 3 else 2) if from_start else 3):
            return False
        if self._needed == 3:
            return True
        last = self.column(self.width - 1)
        if self._needed == 4 and self.width - column == 5 and all(v is not None and 0 <= v <= 1 for v in last):
            return False  # The last column is a score, so this one is needed.
        if not self.header and self.rows[0].separator == " " and self.width == 6 and _are_ids(last):
            return False  # As `write_matches` writes them.
        if self._needed == 2 or len(values) < 3 or not (from_start or self.header):
            raise self.error(
                self.rows[0],
                f"column {column + 1} may be an index or a coordinate, since it counts the rows; "
                "name the columns in a header",
            )
        logging.getLogger("dmtorch").warning(
            "warning: %s: taking column %d as an index, since it counts the rows", self.name, column + 1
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


def _names(fields: list[str]) -> list[str]:
    """As words in lower case: both matchID and Match_id become `match id`."""
    spaced = (re.sub(r"(?<=[a-z])(?=[A-Z])", " ", field) for field in fields)
    return [" ".join(re.findall(r"[^\W_]+|['′]", field.lower())) for field in spaced]


def _indent(line: Line) -> int:
    return len(line.text) - len(line.text.lstrip("\t"))


def _is_prose(line: Line) -> bool:
    return line.holds_sentence or (line.separator == " " and '"' not in line.text)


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
