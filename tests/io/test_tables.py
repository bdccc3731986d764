"""Tables as pandas, R and spreadsheets write them."""

import pytest

from dmtorch.evaluation.datasets import read_homography
from dmtorch.io.matches import parse_matches
from dmtorch.io.pair_lists import read_pair_list

ROWS = [[12.0, 20.0, 15.5, 18.25, 0.5], [28.0, 20.0, 31.5, 19.0, 0.75], [1044.0, 36.0, 1040.5, 37.5, 0.25]]
MATRIX = [[1.5, 0.0, 5.0], [0.25, 2.0, -6.0], [0.001, 0.0, 1.0]]


def table(header, separator, labels=None, rows=ROWS):
    lines = [separator.join([*([labels[i]] if labels else []), *map(str, row)]) for i, row in enumerate(rows)]
    return "\n".join([header, *lines]) + "\n"


def read(text):
    matches = parse_matches(text if isinstance(text, bytes) else text.encode(), "m.txt")
    return [[*(value + 0.5 for value in row[:4]), row[4]] for row in matches.to_list()[0].tolist()]


ROWS_FIRST = [[b, a, d, c, e] for a, b, c, d, e in ROWS]
QUOTED = ['"1"', '"4"', '"9"']
FORMS = {
    "index, tabs": table("\tx1\ty1\tx2\ty2\tscore", "\t", "012"),
    "filtered index, tabs": table("\ta\tb\tc\td\te", "\t", "274"),
    "index, other names": table(",xA,yA,xB,yB,score", ",", "012"),
    "index, unknown names": table(",a,b,c,d,e", ",", "520"),
    "index saved twice": table(",Unnamed: 0,a,b,c,d,e", ",", ["0,4", "1,2", "2,7"]),
    "index, no header": table("", ",", "012"),
    "index, spaces, no header": table("", " ", "012"),
    "numbered columns": table("0,1,2,3,4", ","),
    "numbered columns, spaces": table("0 1 2 3 4", " "),
    "numbered columns from 1": table("1,2,3,4,5", ","),
    "numbered columns and index": table(",0,1,2,3,4", ",", "012"),
    "numbered columns and index, tabs": table("\t0\t1\t2\t3\t4", "\t", "375"),
    "conf": table("x1,y1,x2,y2,conf", ","),
    "certainty first": table("Certainty,x0,y0,x1,y1", ",", rows=[row[4:] + row[:4] for row in ROWS]),
    "a score of another name": table("x1,y1,x2,y2,Güte", ","),
    "a name with a space": table("match id,x1,y1,x2,y2,score", ",", "729"),
    "a name with a space, unquoted": table("match id x1 y1 x2 y2 score", " ", "729"),
    "units": table("source x (px);source y (px);target x (px);target y (px);match score", ";"),
    "a row of units": table("id,x1,y1,x2,y2,score\n,px,px,px,px,", ",", "729"),
    "target first": table("dst_x,dst_y,src_x,src_y,p", ",", rows=[[*row[2:4], *row[:2], row[4]] for row in ROWS]),
    "rows first": table("row1,col1,row2,col2,weight", ",", rows=ROWS_FIRST),
    "rows first, short names": table("r1,c1,r2,c2,score", ",", rows=ROWS_FIRST),
    "rows first, long names": table("row 1,column 1,row 2,column 2,score", ",", rows=ROWS_FIRST),
    "a comment with a label": table("# Columns: y1 x1 y2 x2 score (in pixels)", " ", rows=ROWS_FIRST),
    "source and destination": table("xs,ys,xd,yd,score", ","),
    "moved points": table("x,y,x_moved,y_moved,score", ","),
    "a printed array": "[" + ",\n ".join(map(str, ROWS)) + "]",
    "a label in the first row only": table("name\tx1\ty1\tx2\ty2\tscore", "\t", ["eye", "", ""]),
    "a row indented by a tab": table("", "\t").replace("28.0", "\t28.0"),
    "motion": table("x,y,dx,dy,score", ",", rows=[[a, b, c - a, d - b, e] for a, b, c, d, e in ROWS]),
    "labels": table("", "\t", ["left eye", "nose", "P 3"]),
    "numpy's header": table("# id x1 y1 x2 y2 score", " ", "729"),
    "R": table('"x1" "y1" "x2" "y2" "score"', " ", QUOTED),
    "R, no names": table('"V1" "V2" "V3" "V4" "V5"', " ", QUOTED),
    "R, no header": table("", " ", QUOTED),
    "R, no quotes": table("x1\ty1\tx2\ty2\tscore", "\t", "123"),
    "R, csv2": table('"";"V1";"V2";"V3";"V4";"V5"', ";", QUOTED).replace(".", ","),
    "decimal commas, tabs": table("", "\t").replace(".", ","),
    "decimal commas, quoted": table("", ",", rows=[[f'"{v}"'.replace(".", ",") for v in row] for row in ROWS]),
    "thousands": table("", ";").replace(".", ",").replace("10", "1.0"),
    "thousands, French": table("", ";").replace(".", ",").replace("10", "1\u202f0"),
    "thousands, English": table("", "\t").replace("10", "1,0"),
    "titles": table("Matches of frames 1 and 2\nRun 3 of 12 at 640 x 480\n\nx1,y1,x2,y2,score", ","),
    "a title and no header": table("The matches of my pair", " "),
    "a title in a code page": table("Größe;;;;\nx1;y1;x2;y2;score", ";").encode("cp1252"),
    "each line in one cell": "".join(f'"{line}",\n' for line in table("", " ").split("\n")),
    "pasted from a chat": table("```csv", ",") + "```\n",
    "a count": table("3", " "),
    "empty columns around": table(",,x1,y1,x2,y2,score,", ",", [",", ",", ","], [[*row, ""] for row in ROWS]),
    "joined files": "".join(table("x1,y1,x2,y2,score", ",", rows=[row]) for row in ROWS),
    "notes with other separators": table("note; free,x1,y1,x2,y2,score", ",", ["a; b", "c\td", "e|f"]),
    "a note of two lines": table("note,x1,y1,x2,y2,score", ",", ['"a\n1,2,3,4"', "b", '"c\n\n# d"']),
    "an unnamed last column": table("x1 y1 x2 y2 score", " ", rows=[[*row, i] for i, row in enumerate(ROWS)]),
}


@pytest.mark.parametrize("form", FORMS)
def test_matches(form):
    assert read(FORMS[form]) == ROWS


@pytest.mark.parametrize("name", ["id", "distance", "track"])
def test_a_column_that_is_no_score(name):
    rows = [[*row[:4], 7.5 if name == "distance" else 7] for row in ROWS]
    assert read(table(f"xA,yA,xB,yB,{name}", ",", rows=rows)) == [[*row[:4], 1] for row in ROWS]


def test_coordinates_that_happen_to_count_are_no_index(caplog):
    rows = [[i, 7, i + 2, 9, 0.5] for i in range(4)]
    assert read(table("", " ", rows=[[*row, i] for i, row in enumerate(rows)])) == rows
    assert read(table("", ",", rows=rows)) == rows
    assert read(table("x1,y1,x2,y2,score,age", ",", rows=[[*row, 2] for row in rows])) == rows
    assert not caplog.text
    read(FORMS["index, no header"])
    assert "taking column 1 as an index" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,024\t20\t1,030\t22\n", "line 1: column 1 is ambiguous"),
        ("1,5;2;3;4\n1.5;2;3;4\n", "line 2: column 1 .*decimal point throughout"),
        (table("x,y,u,v", ",", rows=[row[:4] for row in ROWS]), "a position or a motion"),
        (table("x1,y1,u,v", ",", rows=[row[:4] for row in ROWS]), "a position or a motion"),
        (table("sx,sy,dx,dy", ",", rows=[row[:4] for row in ROWS]), "a position or a motion"),
        (table("", "\t").replace("28.0", ""), "line 3: column 1 must be a finite number, got ''"),
        ("this is no match file\n", "line 1: expected numbers"),
        ("[[1, 2, 3, 4, 1, 0], [5, 6, 7, 8, 1, 1]]\n", "line 1: "),
        (table("x1 y1 x2 y2 score", " ", "149"), "line 1: 5 names for 6 columns"),
        (table("my own key x1 y1 x2 y2 score", " ", "149"), "line 1: 8 names for 6 columns"),
        ("x1,y1,x2,y2\n#DIV/0!,2,3,4\n5,6,7,8\n", "line 2: column 1 must be a finite number, got '#DIV/0!'"),
        ("x1,y1,x2,y2\n1,2,NA,NA\n5,6,7,8\n", "line 2: column 3 must be a finite number, got 'NA'"),
        ("Dear reader,\nthere are no matches here\n", "line 2: expected numbers"),
        ("1 2 3 4\nand so on\n", "line 2: expected x1 y1 x2 y2"),
    ],
)
def test_what_is_ambiguous_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        table(",0,1,2", ",", "012", MATRIX),
        table("\t0\t1\t2", "\t", "012", MATRIX),
        table("0,1,2", ",", rows=MATRIX),
        "[[ 1.5  0.  5. ]\n [ 0.25  2.  -6. ]\n [ 1.e-03  0.  1. ]]\n",
        "H = [1.5 0 5;\n0.25 2 -6;\n0.001 0 1];\n",
        table("V3,V2,V1", ",", rows=[row[::-1] for row in MATRIX]),
        table("", ",", "012", MATRIX),
        table("", ",", "567", MATRIX),
        table('"V1" "V2" "V3"', " ", ['"1"', '"2"', '"3"'], MATRIX),
        table("row,first column,second column,third column", ",", "xyw", MATRIX),
        table("Homography from 1 to 2\n", ";", rows=MATRIX).replace(".", ","),
        table(",0,1,2,3,4,5,6,7,8", ",", "0", [[value for row in MATRIX for value in row]]),
        table("", " ", rows=[[value for row in MATRIX for value in row]]),
    ],
)
def test_homographies(tmp_path, text):
    (tmp_path / "H").write_text(text)
    assert read_homography(tmp_path / "H").tolist() == MATRIX


def test_a_matrix_of_four_columns_is_no_homography(tmp_path):
    (tmp_path / "H").write_text(table("", " ", rows=[[*row, 7] for row in MATRIX]))
    with pytest.raises(ValueError, match="line 2: a homography has 3 numbers a row"):
        read_homography(tmp_path / "H")


def test_a_homography_that_looks_numbered(tmp_path):
    (tmp_path / "H").write_text("0 1 2\n1 0 5\n2 0 1\n")
    assert read_homography(tmp_path / "H").tolist() == [[0, 1, 2], [1, 0, 5], [2, 0, 1]]


@pytest.mark.parametrize(
    "text",
    [
        "id,first,second\n1,a.png,b.png\n2,b.png,c.png\n",
        ",0,1\n0,a.png,b.png\n1,b.png,c.png\n",
        "\tfirst\tsecond\n0\ta.png\tb.png\n1\tb.png\tc.png\n",
        '"V1" "V2"\n"1" "a.png" "b.png"\n"2" "b.png" "c.png"\n',
        "Pairs of run 1.2, from clip.mp4\n\nscene.1 a.png b.png\nscene.2 b.png c.png\n",
        "first;t;second;t\na.png;0,5;b.png;1\nb.png;1;c.png;1,5\n",
        "'a.png' 'b.png'\n'b.png', 'c.png'\n",
        "# Größe\nÜbersicht\na.png b.png\nb.png c.png\n",
        "second,first\nb.png,a.png\nc.png,b.png\n",
        '"a.png b.png"\nb.png c.png,\n',
        "id,image0,image1,note\n0,a.png,b.png,dark; blurry\n1,b.png,c.png,fine\n",
        "dark; blurry,a.png,b.png\na\tb | c; d,b.png,c.png\n",
        'Run 3\nnote;second;"first\nframe";a, b\tc\n"x ""y""\nd.png;e.png\n# z";b.png;a.png;\n;c.png;b.png;1,5\n',
        "take # 2,a.png,b.png\n'x' or 'y',b.png,c.png\n",
        '# a note, "never closed\na.png,b.png,"nor this\nb.png,c.png,"but this"\n',
        "flow,image 1,image 2\nf.png,a.png,b.png\ng.png,b.png,c.png\n",
    ],
)
def test_lists_of_pairs(tmp_path, text):
    (tmp_path / "pairs.csv").write_text(text, "cp1252")
    assert [(a.name, b.name) for a, b in read_pair_list(tmp_path / "pairs.csv")] == [
        ("a.png", "b.png"),
        ("b.png", "c.png"),
    ]


def test_a_list_with_two_possible_delimiters_is_refused_unless_its_files_tell(tmp_path):
    (tmp_path / "pairs.csv").write_text("a.png;1,b.png,c.png,2;d.png;3\n")
    with pytest.raises(ValueError, match="line 1: both ';' and ',' could separate the paths"):
        read_pair_list(tmp_path / "pairs.csv")
    (tmp_path / "b.png").touch()
    assert read_pair_list(tmp_path / "pairs.csv") == [(tmp_path / "b.png", tmp_path / "c.png")]


def test_a_mistyped_first_pair_is_not_taken_for_a_title(tmp_path):
    (tmp_path / "pairs.txt").write_text("a.pgn b.pgn\nb.png c.png\n")
    with pytest.raises(ValueError, match=r"line 1: expected a header or two images, got 'a\.pgn b\.pgn'"):
        read_pair_list(tmp_path / "pairs.txt")


def test_windows_paths_are_found_in_the_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("frames/a.png", "lists/pairs.txt"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text("frames\\a.png frames\\a.png\n")
    assert [path.resolve() for path in read_pair_list(tmp_path / name)[0]] == 2 * [tmp_path / "frames/a.png"]
