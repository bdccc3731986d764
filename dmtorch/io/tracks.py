"""Files of points to track, and of their tracks."""

import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmtorch._internal import limits
from dmtorch._internal.errors import printable
from dmtorch._internal.files import FilePath, write_whole, writing_whole
from dmtorch.io.match_columns import find_points
from dmtorch.io.tables import Table, is_index_name

Names = Mapping[str, Sequence[str]]  # Under `id` and `label`, a text for each point.

# In the order of preference, since a table may give a frame's number beside its time in seconds.
_FRAME = (
    re.compile(r"(query |start |first )?frame ?(id|idx|index|ind|number|num|no|nr)?"),
    re.compile(r"(query|position|pos|start)? ?t|t ?(0|idx|index)"),
    re.compile(r"time ?(point|step|idx|index)?"),
)
_LIKE_FRAME = re.compile(r"frame|time|slice|sec|\b(t|f|fr|frm|ms|image|img|step)\b")
_NO_FRAME = re.compile(r"score|conf|prob|likel|weight|qual|visib|occlu|valid|size|area|radius|width|height|mean")
_LABEL = re.compile(r"label|name|part|joint|key ?point|landmark|marker|class|categ|object|tag")
_ID = re.compile(r"point|pt|track|particle|spot")
_OTHER_UNIT = re.compile(r"^(?:pos|position)?(?:in)?[cmnuµμ]?m$|micron|norm|rel|perc|pct|frac")
_ADVICE = "name the columns x, y and frame in a header"


def read_queries(path: FilePath) -> tuple[Tensor, Names]:
    """(1, N, 3) as (t, x, y), and what the file calls the points.

    The rows are `x y` or `t x y`, perhaps with a label, unless a header names the columns.
    """
    table = Table(limits.read_limited(path, limits.TABLE_BYTES), path, 2, _named_columns)
    if not table.rows:
        raise ValueError(f"{path}: holds no points; each line is `x y`, or `t x y` for a point in frame t")
    columns = _columns_by_name(table) if find_points(table.header) else _columns_by_place(table)
    rows = [[0.0] * (3 - len(columns)) + table.numbers(row, columns) for row in table.rows]
    for row, (time, _, _) in zip(table.rows, rows, strict=True):
        if time < 0 or time % 1:
            raise table.error(row, f"t must be the number of a frame, from 0, got {time:g}")
    return torch.tensor([rows], dtype=torch.float32), _names_of_points(table, columns)


def _named_columns(header: list[str]) -> list[int]:
    """Those of t if there is one, x and y. Of several points, it takes the one that is plainly x and y."""
    points = sorted(find_points(header), key=lambda point: (point.tag != "", point.axis != "x"))
    times = [column for pattern in _FRAME for column, name in enumerate(header) if pattern.fullmatch(name)]
    return [*times[:1], points[0].x, points[0].y] if points else []


def _columns_by_name(table: Table) -> list[int]:
    header, columns, points = table.header, _named_columns(table.header), find_points(table.header)
    tag = next(point.tag for point in points if point.x == columns[-2])
    if tag and len(points) > 1:
        raise ValueError(f"{table.name}: the columns hold {len(points)} points a row; {_ADVICE}")
    if _OTHER_UNIT.search(tag):
        raise ValueError(
            f"{table.name}: the column {header[columns[-2]]!r} is not in pixels; convert it, and {_ADVICE}"
        )
    for column, name in enumerate(header):
        if len(columns) == 3 or any(column in point[:2] for point in points) or not any(values := table.column(column)):
            continue
        is_known = is_index_name(name) or _ID.fullmatch(name) or _LABEL.search(name) or _NO_FRAME.search(name)
        if _LIKE_FRAME.search(name) or (not is_known and all(v is not None and v >= 0 and not v % 1 for v in values)):
            raise ValueError(
                f"{table.name}: the column {name!r} may tell each point's frame; "
                "give the frames' numbers, from 0, in a column named frame"
            )
    return columns


def _columns_by_place(table: Table) -> list[int]:
    if unknown := [name for name in table.header[table.first :] if not re.fullmatch(r"(v|var|column)? ?\d*", name)]:
        raise ValueError(f"{table.name}: the columns need both x and y, got {', '.join(unknown)}; {_ADVICE}")
    end = table.width - (table.width - table.first > 2 and table.holds_text(table.width - 1))
    if end - table.first > 3:
        raise table.error(table.rows[0], f"cannot tell the columns apart; {_ADVICE}")
    for row in table.rows:
        if row.width > table.width:
            raise table.error(row, f"expected {table.width} columns, as in the first row")
    return list(range(table.first, max(end, table.first + 2)))


def _names_of_points(table: Table, used: list[int]) -> Names:
    header = [*table.header, *[""] * (table.width - len(table.header))]
    spare = {i: name for i, name in enumerate(header) if i not in used and any(row.field(i) for row in table.rows)}
    labels = [i for i, name in spare.items() if _LABEL.search(name) and not is_index_name(name)]
    ids = [i for i, name in spare.items() if name and (is_index_name(name) or _ID.fullmatch(name))]
    ids = [i for i in ids if not _LIKE_FRAME.search(spare[i])]
    labels += [i for i in spare if i not in ids and table.holds_text(i)]
    ids += [i for i in spare if i < table.first and i not in labels and not spare[i]]
    found = {"id": ids, "label": labels}
    return {kind: [row.field(columns[0]) for row in table.rows] for kind, columns in found.items() if columns}


def write_track_arrays(
    path: FilePath, tracks: Tensor, visible: Tensor, queries: Tensor, size: tuple[int, int], times: Sequence[float] = ()
) -> None:
    """Write one clip's `tracks` (T, N, 2), `visible` (T, N) and `queries` (N, 3) in the conventions of TAP-Vid.

    The frames' `times` in seconds go with them, if there are any.
    """
    data, scale = io.BytesIO(), tracks.new_tensor(size[::-1])
    timing: dict[str, Any] = {"times": np.array(times)} if times else {}
    np.savez(
        data,
        points=((tracks.transpose(0, 1) + 0.5) / scale).numpy(),
        occluded=(~visible.T).numpy(),
        query_points=torch.cat([queries[:, :1], queries[:, 1:].flip(1) + 0.5], dim=1).numpy(),
        size=np.array(size),
        **timing,
    )
    write_whole(path, data.getvalue())


def write_track_table(
    path: FilePath, tracks: Tensor, visible: Tensor, names: Names, times: Sequence[float] = ()
) -> None:
    """Write one clip's `tracks` (T, N, 2) and `visible` (T, N) as CSV, with a row for each frame and point."""
    ends = ["".join(f",{_inert(texts[n])}" for texts in names.values()) for n in range(tracks.shape[1])]
    with writing_whole(path) as file:
        file.write(",".join(["frame,point,x,y,visible", *names, *["time"] * bool(times)]).encode() + b"\n")
        for frame, (places, seen) in enumerate(zip(tracks, visible, strict=True)):
            time = f",{times[frame]:.6f}" if times else ""
            rows = enumerate(zip(places.tolist(), seen.tolist(), ends, strict=True))
            lines = (f"{frame},{n},{x:.3f},{y:.3f},{shown:d}{end}{time}\n" for n, ((x, y), shown, end) in rows)
            file.write("".join(lines).encode())


def _inert(text: str) -> str:
    """A cell of one line, which no spreadsheet takes for a formula."""
    if re.fullmatch(r"-?[\d.]*", text):
        return text
    cell = ("'" if text.startswith(("=", "+", "-", "@")) else "") + printable(text)
    return '"' + cell.replace('"', '""') + '"' if re.search('[",;]', cell) else cell
