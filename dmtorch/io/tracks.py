"""Files of points to track, and of their tracks."""

import io
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from dmtorch._internal.files import FilePath, write_whole, writing_whole
from dmtorch.io.tables import Table, is_index_name

_TIME_NAMES = {"t", "frame", "time"}


def read_queries(path: FilePath) -> Tensor:
    """(1, N, 3) as (t, x, y), from rows of `x y` or `t x y`, or from the columns that a header names so."""
    table = Table(Path(path).read_bytes(), path, 2, lambda names: {"x", "y"} <= set(names))
    if not table.rows:
        raise ValueError(f"{path}: holds no points; each line is `x y`, or `t x y` for a point in frame t")
    if {"x", "y"} <= set(table.header):
        columns = [i for i, name in enumerate(table.header) if name in _TIME_NAMES][:1]
        columns += [table.header.index("x"), table.header.index("y")]
    elif named := {"x", "y", *_TIME_NAMES} & set(table.header):
        raise ValueError(f"{path}: the header names {' and '.join(sorted(named))}, but it needs both x and y")
    elif table.width > 3 or any(map(is_index_name, table.header)):
        raise table.error(table.rows[0], "cannot tell the columns apart; name them t, x and y in a header")
    else:
        columns = list(range(table.width))
        for row in table.rows:
            if any(row.fields[table.width :]):
                raise table.error(row, f"expected {table.width} numbers, as in the first row")
    rows = [[0.0] * (3 - len(columns)) + table.numbers(row, columns) for row in table.rows]
    for row, (time, _, _) in zip(table.rows, rows, strict=True):
        if time < 0 or time % 1:
            raise table.error(row, f"t must be the number of a frame, from 0, got {time:g}")
    return torch.tensor([rows], dtype=torch.float32)


def write_track_arrays(path: FilePath, tracks: Tensor, visible: Tensor, queries: Tensor, size: tuple[int, int]) -> None:
    """Write one clip's `tracks` (T, N, 2), `visible` (T, N) and `queries` (N, 3) in the conventions of TAP-Vid."""
    data, scale = io.BytesIO(), tracks.new_tensor(size[::-1])
    np.savez(
        data,
        points=((tracks.transpose(0, 1) + 0.5) / scale).numpy(),
        occluded=(~visible.T).numpy(),
        query_points=torch.cat([queries[:, :1], queries[:, 1:].flip(1) + 0.5], dim=1).numpy(),
        size=np.array(size),
    )
    write_whole(path, data.getvalue())


def write_track_table(path: FilePath, tracks: Tensor, visible: Tensor) -> None:
    """Write one clip's `tracks` (T, N, 2) and `visible` (T, N) as CSV, with a row for each frame and point."""
    with writing_whole(path) as file:
        file.write(b"frame,point,x,y,visible\n")
        for time, (places, seen) in enumerate(zip(tracks, visible, strict=True)):
            rows = enumerate(zip(places.tolist(), seen.tolist(), strict=True))
            file.write("".join(f"{time},{n},{x:.3f},{y:.3f},{shown:d}\n" for n, ((x, y), shown) in rows).encode())
