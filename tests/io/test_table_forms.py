"""Small tables in many forms give the clean result, or an error that names the cause."""

import csv
import io
import random
import re

import pytest
import torch

from dmtorch.evaluation.datasets import read_homography
from dmtorch.io import read_matches
from dmtorch.io.pair_lists import read_pair_list
from dmtorch.io.tracks import read_queries, write_track_table

LABELS = "nose", "#1", "%5", "//x", "12 13", "take #2", "a, b", 'the "tip"', "a;b", "=1+1", "Ärmel", "[a]", "1,2,3"
ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
POINT_NAMES = (
    ("t", "x", "y"),
    ("Frame Number", "X", "Y"),
    ("POSITION_T", "POSITION_X", "POSITION_Y"),
    ("frame_idx", "x_px", "y_px"),
    ("frameId", "col", "row"),
    ("frame", "x (px)", "y (px)"),
)
MATCH_NAMES = (
    ("x1", "y1", "x2", "y2", "score"),
    ("src_x", "src_y", "dst_x", "dst_y", "conf"),
    ("xA", "yA", "xB", "yB", "w8 weight"),
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


def save(path, rng, names, rows):
    """Writes a table in a random dialect, with columns in any order if they have names."""
    delimiter = rng.choice(",;\t| ")
    if delimiter in ";\t" and rng.random() < 0.3:
        rows = [[str(cell).replace(".", ",") if isinstance(cell, float) else cell for cell in row] for row in rows]
    if names:
        order = rng.sample(range(len(names)), len(names))
        rows = [[row[i] for i in order] for row in [names, *rows]]
    # Where spaces separate, only quotes can tell a cell's commas or hashes from the table's.
    quoting = csv.QUOTE_ALL if rng.random() < 0.2 else csv.QUOTE_NONNUMERIC if delimiter == " " else csv.QUOTE_MINIMAL
    text = io.StringIO()
    text.write(rng.choice(["", "", "# saved by hand\n", "The results of my second run, as saved\n\n"]))
    for row in rows:
        csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n").writerow(row)
        text.write(rng.choice(["", "", "", "\n", "# a note\n"]))
    path.write_text(text.getvalue(), rng.choice(ENCODINGS), newline=rng.choice(["\n", "\r\n", "\r"]))
    return text.getvalue()


def coordinate(rng):
    return rng.choice([rng.randrange(3), rng.randrange(500), rng.randrange(2000) / 4])


def test_named_points_keep_their_places_and_labels(path):
    for rng in map(random.Random, range(100)):
        points = [[rng.randrange(3), coordinate(rng), coordinate(rng)] for _ in range(rng.randint(1, 5))]
        labels = rng.choices(LABELS, k=len(points))
        rows = [[*point, label] for point, label in zip(points, labels, strict=True)]
        text = save(path, rng, [*rng.choice(POINT_NAMES), "label"], rows)
        queries, names = read_queries(path)
        assert (queries.tolist(), names) == ([points], {"label": labels}), text


def test_named_matches_beside_notes(path):
    for rng in map(random.Random, range(100)):
        rows = [[*(coordinate(rng) for _ in range(4)), rng.randrange(9) / 8] for _ in range(rng.randint(1, 5))]
        noted = [[*row, i, rng.choice(LABELS)] for i, row in enumerate(rows)]
        text = save(path, rng, [*rng.choice(MATCH_NAMES), "id", "note"], noted)
        assert (read_matches(path).to_list()[0] + torch.tensor([0.5] * 4 + [0])).tolist() == rows, text


@pytest.mark.parametrize("width", [2, 4])
def test_without_a_header_an_index_is_found_or_refused(path, width):
    outcomes = []
    for rng in map(random.Random, range(100)):
        rows = [[rng.randrange(8, 2000) / 4 for _ in range(width)] for _ in range(rng.randint(1 + (width == 2), 5))]
        first = rng.choice([None, 0, 1])
        text = save(path, rng, [], [row if first is None else [first + i, *row] for i, row in enumerate(rows)])
        try:
            found = read_queries(path)[0][0, :, 1:] if width == 2 else read_matches(path).to_list()[0][:, :4] + 0.5
        except ValueError as error:
            outcomes.append(str(error))
            assert first is not None, text
        else:
            assert found.tolist() == rows, text
    assert outcomes
    assert all(re.search(r"table\.csv, line \d: column 1 may be an index", message) for message in outcomes)


def test_homographies(path):
    for rng in map(random.Random, range(100)):
        rows = [[9.5 * (i == j) + rng.randrange(-8, 8) / 4 for j in range(3)] for i in range(3)]
        text = save(path, rng, [], [[i, *row] for i, row in enumerate(rows)] if rng.random() < 0.5 else rows)
        assert read_homography(path).tolist() == rows, text


def test_lists_of_pairs(path):
    files = "a.png", "#b.png", "%c.png", "d e.png", "f,g.png", "é.png", "h #2.png", "it's.png"
    for name in files:
        (path.parent / name).touch()
    for rng in map(random.Random, range(100)):
        pairs = [rng.sample(files, 2) for _ in range(rng.randint(1, 4))]
        if rng.random() < 0.5:
            text = save(path, rng, [], pairs)
        else:
            text = save(path, rng, ["image0", "image1", "note"], [[*pair, rng.choice(LABELS)] for pair in pairs])
        assert [[file.name for file in pair] for pair in read_pair_list(path)] == pairs, text


@pytest.mark.parametrize(
    ("text", "points", "names"),
    [
        ("time,frame,x,y\n0.08,2,90,40\n", [[2, 90, 40]], {}),
        ("ID,POSITION_X,POSITION_Y,POSITION_T,FRAME\n7,90,40,1.0,2\n", [[2, 90, 40]], {"id": ["7"]}),
        ("x,y,u,v,visible\n90,40,1,2,1\n", [[0, 90, 40]], {}),
        (",0,1\n5,90,40\n", [[0, 90, 40]], {"id": ["5"]}),
        ("id,name,x,y\n#7,0,0,1\n8,nose,1,2\n", [[0, 0, 1], [0, 1, 2]], {"id": ["#7", "8"], "label": ["0", "nose"]}),
        ("label x y\n#1 90 40\n# 3 4\n%2 5 6\n", [[0, 90, 40], [0, 5, 6]], {"label": ["#1", "%2"]}),
        ("nose,0,1\n#2,3,4\n", [[0, 0, 1], [0, 3, 4]], {"label": ["nose", "#2"]}),
        ("2 90 40 nose\n", [[2, 90, 40]], {"label": ["nose"]}),
        ("t,x,y\n#0,3,4\n2,90,40  # the nose, at last\n", [[2, 90, 40]], {}),
        ("# t x y\n#0 3 4\n2 90 40\n", [[2, 90, 40]], {}),
        ("#\tx\ty\n7\t90\t40\n", [[0, 90, 40]], {"id": ["7"]}),
        ("label\tx\ty\tscore\tnote\n\t90\t40\t0.5\n", [[0, 90, 40]], {}),
    ],
)
def test_points(path, text, points, names):
    path.write_text(text)
    found = read_queries(path)
    assert (found[0].tolist(), found[1]) == ([points], names)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("axis-0,axis-1\n40,90\n", "need both x and y, got axis 0, axis 1"),
        ("X,Y,Slice\n90,40,3\n", "'slice' may tell each point's frame"),
        ("bild,x,y\n2,90,40\n", "'bild' may tell"),
        ("time (s),x,y\n0.08,90,40\n", "'time s' may tell"),
        ("x_norm,y_norm\n0.5,0.25\n", "not in pixels"),
        ("x1,y1,x2,y2\n1,2,3,4\n", "2 points a row"),
        ("x,y\n90,5,40,5\n", "line 2: 4 cells for 2 columns"),
        ("label,x,y\nnose,1,2\n12,13,90,40\n", "line 3: 4 cells for 3 columns"),
        ("x,y\n9O,40\n3,4\n", "line 2: column 1 must be a finite number"),
        ("0,1\n90,40\n", "line 1: this may be a point or the numbers of the columns"),
    ],
)
def test_points_that_could_be_misread_are_refused(path, text, cause):
    path.write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_queries(path)


def test_a_commented_out_row_stays_out(path):
    path.write_text("#4,4,6,6,0.5\n12,4,14,6,0.5\n% 4,4,6,6,0.5\n")
    assert read_matches(path).scores.shape == (1, 1)
    for name in "abc":
        (path.parent / f"{name}.png").touch()
    for text in ("#a.png,b.png\nb.png,c.png\n", "# a.png b.png\nb.png c.png\n", "1 b.png c.png\n# a.png b.png\n"):
        path.write_text(text)
        assert read_pair_list(path) == [(path.parent / "b.png", path.parent / "c.png")]


def test_labels_are_written_as_inert_text(path):
    labels = {"=1+1": "'=1+1", "@a": "'@a", "-2": "-2", "-2+3": "'-2+3", 'a,"b"': 'a,"b"', "\x1b[2J\n=": "\\x1b[2J\\n="}
    write_track_table(path, torch.zeros(1, 6, 2), torch.ones(1, 6, dtype=torch.bool), {"label": list(labels)})
    header, *rows = csv.reader(path.read_text().splitlines())
    assert header == ["frame", "point", "x", "y", "visible", "label"]
    assert [row[5] for row in rows] == list(labels.values())


@pytest.mark.parametrize("line", ["{}", "#{}(a", "a ={}[", "{}#x", "1,5{}2,5 x"])
def test_a_long_run_of_spaces_is_no_burden(path, line):
    """Patterns that backtrack would take minutes."""
    path.write_text(f"1 2{' ' * 100_000}3 4 # a note\n#{line.format(' ' * 100_000)}\n")
    assert read_matches(path).scores.shape == (1, 1)
