"""Match files, pair lists, homographies and presets, as people save them."""

import pytest
import torch

from dmtorch import DeepFlow, DeepMatching
from dmtorch._internal.presets import preset_names
from dmtorch.evaluation.datasets import read_homography
from dmtorch.io import read_matches, write_matches
from dmtorch.io.pair_lists import read_pair_list
from dmtorch.io.tracks import read_queries

ENCODINGS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "comments": lambda text: ("# made by hand\n\n" + text.replace("\n", "  # a note\n\n")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}
TABLES = ENCODINGS | {
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "commas": lambda text: text.replace(" ", ",").encode(),
    "commas and spaces": lambda text: text.replace(" ", ", ").encode(),
    "semicolons": lambda text: text.replace(" ", ";").encode(),
    "header": lambda text: ("from to other\n" + text).encode(),
    "extra columns": lambda text: text.replace("\n", " 7 note\n").encode(),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.txt"


@pytest.mark.parametrize("form", TABLES)
def test_tables(path, form):
    path.write_bytes(TABLES[form]("4 12 6.5 10 3.25 0\n12 4 1e1 2 4 1\n"))
    assert read_matches(path).to_list()[0].tolist() == [[3.5, 11.5, 6, 9.5, 3.25], [11.5, 3.5, 9.5, 1.5, 4]]
    path.write_bytes(TABLES[form]("1 0 5\n0 2 -6\n1e-3 0 1\n"))
    assert read_homography(path).tolist() == [[1, 0, 5], [0, 2, -6], [1e-3, 0, 1]]
    path.write_bytes(TABLES[form]("a.png sub/б.png\nc#1.png d.png\n"))
    assert read_pair_list(path) == [
        (path.parent / a, path.parent / b) for a, b in (("a.png", "sub/б.png"), ("c#1.png", "d.png"))
    ]


def test_paths_with_spaces(path):
    path.write_text('"my a.png" "my b.png"\nmy a.png\tmy b.png\nmy a.png,my b.png\n')
    assert read_pair_list(path) == 3 * [(path.parent / "my a.png", path.parent / "my b.png")]


def test_few_rows_and_named_columns(path):
    for text, rows in (
        ("", []),
        ("x1 y1 x2 y2\n", []),
        ("1 2 3 4", [[0.5, 1.5, 2.5, 3.5, 1]]),
        (",x1,y1,x2,y2,score\n0,1,2,3,4,9", [[0.5, 1.5, 2.5, 3.5, 9]]),
    ):
        path.write_text(text)
        assert read_matches(path).to_list()[0].tolist() == rows


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (read_matches, b"1 2 3 4\n\n1 2 3\n", "line 3: expected x1 y1 x2 y2"),
        (read_matches, b"1 2 x 4\n", "line 1: column 3 must be a finite number, got 'x'"),
        (read_matches, b"1 2 3 4\nnan 2 3 4\n", "line 2: column 1 must be a finite number"),
        (read_matches, b"1,5 2,5 3,5 4,5\n", "line 1: column 1 .*decimal point"),
        (read_matches, b"1,2,,4,5\n", "line 1: column 3"),
        (read_matches, b"1 2 3 4\n\xff\xfa\n", "line 2: expected x1 y1 x2 y2"),
        (read_homography, b"1 0 0\n0 1\n0 0 1\n", "line 2: a homography has 3 numbers a row, got 2"),
        (read_homography, b"1 0 0\n", "line 1: a homography has 3 rows, got 1"),
        (read_pair_list, b"a.png b.png\nc.png\n", "line 2: expected two image paths"),
        (read_pair_list, b"my a.png my b.png\n", "line 1: .*quote paths"),
    ],
)
def test_errors_name_the_file_and_line(path, reader, content, message):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=rf"file\.txt, {message}"):
        reader(path)


@pytest.mark.parametrize("reader", [read_matches, read_homography, read_pair_list, read_queries])
def test_limits_of_tables(path, reader):
    for text, cause in (("\n" * 5_000_001, "5,000,001 lines"), ("1 " * 5000, "5,000 columns")):
        path.write_text(text)
        with pytest.raises(ValueError, match=rf"file\.txt: {cause} is above the limit"):
            reader(path)


def test_match_files_round_trip(scene, path):
    matches = DeepMatching(refine=True)(scene.image0[:1], scene.image1[:1])
    write_matches(path, matches)
    torch.testing.assert_close(read_matches(path).to_list(), matches.to_list(), atol=1e-5, rtol=0)
    x, y, *_, slot = path.read_text().splitlines()[-1].split()
    assert (int(x), int(y)) == (4 + 8 * (int(slot) % 16), 4 + 8 * (int(slot) // 16))


@pytest.mark.parametrize("name", preset_names())
def test_built_in_presets_build(name):
    expected = None if name == "polish" else DeepMatching.from_preset(name)
    assert repr(DeepFlow.from_preset(name).matcher) == repr(expected)


def test_presets_hold_what_they_say():
    assert DeepMatching.from_preset("paper").rank is None
    assert DeepMatching.from_preset("paper", rank=8).rank == 8
    assert DeepMatching.from_preset("png").descriptor.settings == [0, 1, 1, 0.2, 0.1]
    assert repr(DeepMatching.from_preset("jpeg")) == repr(DeepMatching())
    assert DeepFlow.from_preset("fast", backend="torch").matcher.descriptor.backend == "torch"


@pytest.mark.parametrize("form", ENCODINGS)
def test_preset_files(path, form):
    path.write_bytes(ENCODINGS[form]('[matching]\nrotation = [0, 90]\n[flow]\nbeta = 3\nmatcher = "none"\n'))
    model = DeepFlow.from_preset(path)
    assert (model.beta, model.matcher, DeepMatching.from_preset(path).rotation) == (3, None, (0, 90))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[flow]\n\nalfa = 2", "line 3: unknown key 'alfa' in \\[flow\\]; did you mean 'alpha'"),
        ("[matching.descriptor]\nbais = 2", "line 2: unknown key 'bais'.*did you mean 'bias'"),
        ("[flwo]\nalpha = 2", "line 1: .*did you mean 'flow'"),
        ("alpha = 2", "line 1: unknown key 'alpha' in the top level"),
        ("[matching]\ndownscale = 'two'", "line 2: downscale must be a whole number"),
        ("[matching]\nrefine = 'True'", "line 2: refine must be true or false, without quotes"),
        ("[flow]\nalpha = ", "not valid TOML"),
        ("format = 2", "line 1: .*reads format 1, got 2"),
        ('flow = "fast"', "line 1: flow must be a table"),
        pytest.param("a" + ".a" * 30000 + " = 1", "30,000 levels of nesting is above the limit of 16", id="dots"),
        pytest.param("a = " + "[" * 5000, "5,000 levels of nesting", id="brackets"),
        pytest.param("#" * 300_000, "300,000 bytes is above the limit of 262,144", id="size"),
    ],
)
def test_bad_presets(path, text, message):
    path.write_text(text)
    with pytest.raises(ValueError, match=rf"file\.txt.* {message}"):
        DeepFlow.from_preset(path)


def test_unknown_preset_name():
    with pytest.raises(ValueError, match="unknown preset 'fats'; did you mean 'fast'"):
        DeepFlow.from_preset("fats")
