"""Reads and writes match files, in the format of the original programs.

A line is `x1 y1 x2 y2 score index`. The origin is the corner of the top-left pixel, half a pixel before ours.
"""

import numpy as np
import torch

from dmtorch._internal import limits
from dmtorch._internal.files import FilePath, write_whole
from dmtorch.io.match_columns import find_columns, match_columns
from dmtorch.io.tables import Table
from dmtorch.matching.matches import Matches, check_matches

_CORNER = 0.5


def read_matches(path: FilePath) -> Matches:
    """Read a match file as a batch of one. Scores are 1 if it has none; further columns are ignored.

    The file may also be a table as pandas, R or a spreadsheet writes it, with a header and an index column.

    Raises:
        ValueError: naming the file and the line, if a line holds no match.
    """
    return parse_matches(limits.read_limited(path, limits.TABLE_BYTES), path)


def parse_matches(data: bytes, name: FilePath) -> Matches:
    """`read_matches` for the content `data` of the file or stream `name`."""
    table = Table(data, name, 4, match_columns)
    columns, rows = find_columns(table), []
    needed = max(columns.coordinates) + 1
    for row in table.rows:
        if len(row.fields) < needed:
            raise table.error(row, f"expected x1 y1 x2 y2, got only {len(row.fields)} of {needed} columns")
        score = [columns.score] if columns.score is not None and row.field(columns.score) else []
        rows.append([*table.numbers(row, columns.coordinates + score), 1.0][:5])
    values = torch.tensor(rows, dtype=torch.float64).view(1, -1, 5)
    if columns.holds_motion:
        values[..., 2:4] += values[..., :2]
    start, end = (values[..., :4] - _CORNER).float().split(2, dim=2)
    return Matches(start, end, values[..., 4].float(), torch.ones(values.shape[:2], dtype=torch.bool))


def write_matches(path: FilePath, matches: Matches) -> None:
    """Write the valid matches of a batch of one. `index` is each match's slot."""
    write_whole(path, format_matches(matches).encode())


def format_matches(matches: Matches) -> str:
    """The text of `write_matches`. Every number has the fewest digits that read back to the same float32."""
    check_matches(matches)
    if len(matches) != 1:
        raise ValueError(f"a file holds one pair's matches, got a batch of {len(matches)}")
    rows = matches.detach().to_list()[0].float().cpu().numpy()
    if not np.isfinite(rows).all():
        raise ValueError("valid matches must be finite, but these hold NaN or infinity")
    rows[:, :4] += _CORNER
    slots = matches.valid[0].nonzero()[:, 0].tolist()
    lines = ([str(value).removesuffix(".0") for value in row] for row in rows)
    return "".join(f"{' '.join(line)} {slot}\n" for line, slot in zip(lines, slots, strict=True))
