"""A command replaces only its own kind of result, and its messages cannot steer the terminal."""

import json
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import torch
from PIL import Image

from dmtorch.cli.deepflow2 import main as deepflow2
from dmtorch.cli.deepmatching import main as deepmatching
from dmtorch.io import outputs, read_image, write_flow, write_image
from dmtorch.io.images import WRITABLE

QUICK = "--preset", "realtime"


@pytest.fixture
def chairs(frames):
    Path("chairs/data").mkdir(parents=True)
    for i in range(1, 4):
        for j in (1, 2):
            write_image(f"chairs/data/{i:05d}_img{j}.ppm", read_image(frames[j - 1]))
        write_flow(f"chairs/data/{i:05d}_flow.flo", torch.tensor([4.0 + i, 2]).view(1, 2, 1, 1).expand(1, 2, 64, 80))


@pytest.mark.parametrize(
    ("command", "own", "other"),
    [
        ("flow A B -o", "f.png", "frames/f3.png"),
        ("flow A B -o", "f.pfm", "red.png"),
        ("flow A B -o f.flo --viz", "v.jpg", "frames/f3.png"),
        ("flow A B -o f.flo --confidence-viz", "v.png", "flow.png"),
        ("flow A B -o f.flo --confidence", "c.png", "frames/f3.png"),
        ("match A B -o", "m.txt", "notes.txt"),
        ("match A B --viz", "m.png", "frames/f3.png"),
        ("eval chairs --task flow --json", "r.json", "notes.txt"),
    ],
)
def test_only_the_same_kind_is_replaced(frames, chairs, run, command, own, other):
    Path("notes.txt").write_text('{"format": 1}\n')
    Path("red.png").write_bytes(
        imagecodecs.png_encode(np.arange(24, dtype=np.uint16).reshape(4, 6, 1) * np.uint16([9, 0, 0]))
    )
    write_flow("flow.png", torch.zeros(1, 2, 4, 6))
    words, before = [dict(zip("AB", frames, strict=True)).get(w, w) for w in command.split()], Path(other).read_bytes()
    status, _, err = run(*words, other, *QUICK)
    assert (status, Path(other).read_bytes(), f"{other}: exists, and is no" in err) == (1, before, True)
    Path(own).touch()
    assert [run(*words, own, *QUICK)[0] for _ in range(2)] == [0, 0]


def test_the_demo_and_the_drop_ins_keep_a_frame(frames, run):
    slip = "frames/f3.png"
    for outcome in (
        run("demo", "-o", slip),
        run(*frames, slip, program=deepflow2),
        run(*frames, "-out", slip, program=deepmatching),
    ):
        assert (outcome[0], "exists, and is no" in outcome[2]) == (1, True)


@pytest.mark.parametrize("suffix", sorted(WRITABLE))
def test_a_signature_changes_no_pixel(tmp_path, texture, suffix):
    image, signed, plain = texture(64, 80), tmp_path / f"signed{suffix}", tmp_path / f"plain{suffix}"
    outputs.write_picture(signed, image)
    write_image(plain, image)
    assert np.array_equal(Image.open(signed), Image.open(plain))
    assert torch.equal(read_image(signed), read_image(plain))
    assert [outputs.PICTURE.holds(signed), outputs.PICTURE.holds(plain), outputs.CONFIDENCE.holds(signed)] == [1, 0, 0]


def test_the_official_split_of_chairs_has_a_column(chairs, run):
    Path("chairs/FlyingChairs_train_val.txt").write_text("1\n2\n1\n2\n")
    scores = json.loads(run("eval", "chairs/data", "--task", "flow", "--json", "-", *QUICK)[1])["datasets"]
    assert {name: column["pairs"] for name, column in scores.items()} == {"chairs": 3, "chairs-val": 1}
    report = json.loads(run("eval", "chairs", "--dataset", "chairs-val", "--task", "flow", "--json", "-", *QUICK)[1])
    assert (report["datasets"], list(report["pairs"])) == ({"chairs-val": scores["chairs-val"]}, ["chairs_00002"])


def test_control_characters_are_escaped(frames, run, capsys):
    name, escaped = "a\x1b[2J\r\n\u202e.txt", "a\\x1b[2J\\r\\n\\u202e.txt"
    assert escaped in run("match", name, frames[1])[2]
    for content in ("", "no matches\n"):
        Path(name).write_text(content)
        assert escaped in run("flow", *frames, "-o", "f.flo", "--matches", name, *QUICK)[2]
    with pytest.raises(SystemExit):
        run("match", *frames, name)
    assert escaped in capsys.readouterr().err
