"""Tells which columns of a table hold the two points of a match, and which its score."""

import logging
import re
from collections import Counter
from typing import NamedTuple

from dmtorch.io.tables import Table, is_index_name

_LONGEST_NAME = 100
_AXES = ("x", "y"), ("col", "row"), ("u", "v")
_MOTION = re.compile(r"d|δ|v|f|.*(delta|flow|disp(?!la(y|ced))|shift(?!ed)|offset|motion|move(?!d)).*")
_LATER = re.compile(
    r"b|r|'|′|to|.*(dst|dest|target|tgt|trg|right|(?<!r)end|train|next|after|second|moved|shifted|displaced).*"
)
_SCORES = "score", "conf", "certainty", "prob", "weight", "similarity", "quality", "corr", "ncc", "strength"
_NO_SCORE = re.compile(r"dist|err|resid|cost|scale|angle|size|time|frame|depth|length|^d[xy]$")


class Columns(NamedTuple):
    """Where x1, y1, x2 and y2 are, and the score. With `holds_motion`, the last two coordinates are dx and dy."""

    coordinates: list[int]
    score: int | None
    holds_motion: bool = False


class Point(NamedTuple):
    """Two columns whose names differ only in their `axis`. `tag` is the rest of the name."""

    x: int
    y: int
    axis: str
    tag: str


def match_columns(header: list[str]) -> list[int]:
    """Those of the coordinates and the score, if a header names the x and y of two points."""
    columns = [column for point in find_points(header) for column in (point.x, point.y)]
    score = _named_score(header, columns)
    return columns + ([] if score is None else [score]) if len(columns) >= 4 else []


def find_columns(table: Table) -> Columns:
    """By their names if possible, and otherwise in the order x1 y1 x2 y2 score, behind any index."""
    header, points = table.header, find_points(table.header)
    if len(points) < 2:
        coordinates, after = list(range(table.first, table.first + 4)), table.first + 4
        score = _named_score(header, coordinates)
        if score is None and (after >= len(header) or _may_be_score(table, after)):
            score = after
        return Columns(coordinates, score)

    if {point.tag for point in points} == {"s", "d"}:  # Source and destination, unless it is dx and dy.
        if any(header[point.x].startswith("d") for point in points):
            raise _position_or_motion(table, "dx and dy beside a source")
        points = [point._replace(tag="1" if point.tag == "s" else "2") for point in points]
    places = [point for point in points if not _MOTION.fullmatch(point.tag)] or points[:1]
    numbered = [point for point in places if point.tag in ("1", "2")]
    start, end = (numbered if len(numbered) == 2 else places + [p for p in points if p not in places])[:2]
    if start.axis != "u" == end.axis and end.tag in ("", start.tag):
        raise _position_or_motion(table, "u and v")
    holds_motion = end not in places
    if not holds_motion and image_order(end.tag) < image_order(start.tag):
        start, end = end, start
    coordinates = [start.x, start.y, end.x, end.y]
    score, after = _named_score(header, coordinates), max(coordinates) + 1
    is_free = score is None and after < len(header) and all(after not in point[:2] for point in points)
    if is_free and _may_be_score(table, after) and any(v and not v.is_integer() for v in table.column(after)):
        score = after
        logging.getLogger("dmtorch").warning(
            "warning: %s: taking the column %r as the score; to choose another, name it score",
            table.name,
            header[score],
        )
    return Columns(coordinates, score, holds_motion)


def _position_or_motion(table: Table, names: str) -> ValueError:
    return ValueError(
        f"{table.name}: {names} may be a position or a motion; name the columns x1 y1 x2 y2, or x y dx dy"
    )


def find_points(header: list[str]) -> list[Point]:
    """Every pair of columns whose names are those of a point, unless a name comes twice."""
    names = [re.sub(r" (in )?(px|pixels?)$", "", name).replace(" ", "")[:_LONGEST_NAME] for name in header]
    names = [re.sub(r"^r(?=\d+$)", "row", re.sub(r"^c(?=\d+$)|column", "col", name)) for name in names]
    counts = Counter(names)
    places, points = {name: column for column, name in enumerate(names) if counts[name] == 1}, []
    for name, column in places.items():
        for x, y in _AXES:
            around = ((name[: found.start()], name[found.end() :]) for found in re.finditer(x, name))
            points += [Point(column, places[a + y + b], x, a + b) for a, b in around if a + y + b in places][:1]
    return points


def image_order(name: str) -> tuple[bool, int]:
    """Sorts the `name` of something of the first image before that of the second."""
    digits = re.search(r"\d+", name)
    return bool(_LATER.fullmatch(name)), int(digits[0]) if digits else -1


def _named_score(header: list[str], coordinates: list[int]) -> int | None:
    others = [(i, name) for i, name in enumerate(header) if i not in coordinates and not is_index_name(name)]
    exact = (i for i, name in others if name in ("score", "confidence"))
    return next(exact, next((i for word in _SCORES for i, name in others if word in name), None))


def _may_be_score(table: Table, column: int) -> bool:
    name = table.header[column]
    return not is_index_name(name) and not _NO_SCORE.search(name) and any(v is not None for v in table.column(column))
