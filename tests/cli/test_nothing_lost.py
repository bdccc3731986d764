"""No command replaces a finished result or one of its inputs, and pictures keep one scale."""

import json
import os
import shutil
from pathlib import Path

import pytest
import torch

from dmtorch import __version__
from dmtorch.cli.deepflow2 import main as deepflow2
from dmtorch.io import read_image, write_image
from dmtorch.io.pictures import draw_flow
from dmtorch.jobs import results

QUICK = "--preset", "realtime"


def contents(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def saturation(path):
    picture = read_image(path).int()
    return int((picture.amax(1) - picture.amin(1)).median())


def clip(folder, numbers):
    Path(folder).mkdir(exist_ok=True)
    for place, number in enumerate(numbers):
        shutil.copy(f"frames/f{number}.png", f"{folder}/{place}.png")


@pytest.mark.parametrize(
    ("again", "cause"), [("a --step 2", "second frame other than a/2.png, as with another --step"), ("b", "b/2.png")]
)
def test_other_frames_stop_the_run_before_any_work(frames, run, again, cause):
    clip("a", (1, 2, 3, 4))
    clip("b", (1, 2, 5, 6, 7))
    run("batch", "a", "-o", "out", *QUICK)
    if again == "b":  # The first pair could be done, but the second is in the way.
        Path("out/0.flo").unlink()
    before = contents()
    status, _, err = run("batch", *again.split(), "-o", "out", *QUICK)
    assert (status, contents(), cause in err, err.count("\n")) == (1, before, True, 1)
    assert run("batch", *again.split(), "-o", "out", "--overwrite", *QUICK)[0] == 0


def test_a_clip_may_grow_and_move(frames, run):
    clip("a", (1, 2, 3))
    run("batch", "a", "-o", "out", *QUICK)
    clip("b", (1, 2, 3, 4))
    assert run("batch", "b", "-o", "out", *QUICK)[::2] == (0, "dmtorch: 1 computed, 2 already done, 0 skipped\n")


def test_a_new_revision_is_announced_and_replaces_nothing(frames, run, monkeypatch):
    clip("a", (1, 2))
    run("batch", "a", "-o", "out", *QUICK)
    record = json.loads(Path("out/.dmtorch/0.flo.json").read_text())
    assert (record["version"], record["revision"]) == (__version__, results.REVISION)
    # A flow of the same size stands for what the earlier method gave.
    run("flow", "frames/f1.png", "frames/f4.png", "-o", "out/0.flo", "--viz", "old.png", "--viz-scale", 16, *QUICK)
    before = Path("out/0.flo").read_bytes()
    monkeypatch.setattr(results, "REVISION", results.REVISION + 1)
    status, _, err = run("batch", "a", "-o", "out", "--viz", "--viz-scale", 16, *QUICK)
    assert (status, err.count("the algorithm has changed"), Path("out/0.flo").read_bytes()) == (0, 1, before)
    assert torch.equal(read_image("out/0_viz.png"), read_image("old.png"))
    assert "1 computed" in run("batch", "a", "-o", "out", "--overwrite", *QUICK)[2]
    assert Path("out/0.flo").read_bytes() != before
    assert run("batch", "a", "-o", "out", *QUICK)[2] == "dmtorch: 0 computed, 1 already done, 0 skipped\n"


@pytest.mark.parametrize(
    "command",
    [
        "batch frames/pairs.txt -o frames --pattern {name}.png --overwrite",
        "batch frames/pairs.txt -o alias --reliable-pattern {next}.png --overwrite",
        "batch frames/pairs.txt -o frames --task matches --pattern pairs.txt --overwrite",
        "batch frames/pairs.txt -o links --pattern {name}.png --overwrite",
        "batch frames/later.txt -o frames --pattern new{index}.png",
        "batch frames/f1.png frames/f2.png -o . --pattern frames/{name}.png --overwrite",
        "batch stack.png -o . --pattern stack.png --overwrite",
        "batch stack.png -o . --task matches --pattern mine.toml --preset mine.toml --overwrite",
        "match frames/f1.png frames/f2.png -o mine.toml --preset mine.toml",
        "flow frames/f1.png frames/f2.png -o links/f1.png",
        "flow frames/f1.png frames/f2.png -o f.flo --confidence hard.png",
        "eval kitti --json kitti/flow_occ/000000_10.png",
    ],
)
def test_no_input_is_written_over(frames, run, command):
    from PIL import Image

    Path("frames/pairs.txt").write_text("f1.png f2.png\n")
    Path("frames/later.txt").write_text("f1.png f2.png\nf2.png new0.png\n")
    Path("mine.toml").write_text("[matching]\n")
    Path("alias").symlink_to("frames")
    Path("links").mkdir()
    Path("links/f1.png").symlink_to("../frames/f2.png")
    os.link("frames/f1.png", "hard.png")
    Image.open(frames[0]).save("stack.png", save_all=True, append_images=[Image.open(frames[1])])
    for name in ("image_2/000000_10.png", "image_2/000000_11.png", "flow_occ/000000_10.png"):
        Path("kitti", name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(frames[0], Path("kitti", name))
    before = contents()
    status, _, err = run(*command.split())
    assert (status, contents() == before) == (1, True)
    assert "is already an input" in err


def test_a_drop_in_keeps_its_matches(frames, run):
    Path("m.txt").write_text("4 4 8 6\n")
    assert "is already an input" in run(*frames, "m.txt", "-match", "m.txt", program=deepflow2)[2]


def test_a_picture_has_a_floor_and_a_ceiling():
    flow = torch.tensor([[0.1, 0.0], [0.0, 0.0]]).T.reshape(1, 2, 1, 2)
    assert draw_flow(flow)[0, :, 0].T.tolist() == [[255, 242, 242], [255, 255, 255]]
    assert draw_flow(flow, 0.01)[0, :, 0, 0].tolist() == draw_flow(100 * flow)[0, :, 0, 0].tolist() == [255, 0, 0]


def test_a_run_keeps_one_scale(frames, run):
    clip("a", (1, 2, 4))
    command = "batch", "a", "-o", "out", "--viz", *QUICK
    run(*command, "--viz-scale", 20)
    assert [saturation(f"out/{i}_viz.png") for i in (0, 1)] == pytest.approx([57, 114], abs=4)
    clip("a", (1, 2, 4, 5))
    run(*command)
    assert saturation("out/2_viz.png") == pytest.approx(57, abs=4)
    assert "was drawn with another --viz-scale" in run(*command, "--viz-scale", 10)[2]
    run(*command, "--viz-scale", 10, "--overwrite")
    assert saturation("out/2_viz.png") == pytest.approx(114, abs=6)


def test_the_default_scale_does_not_depend_on_the_share(frames, run, texture):
    Path("a").mkdir()
    for i, size in enumerate([(64, 80), (64, 80), (128, 200), (128, 200)]):
        write_image(f"a/{i}.png", texture(*size))
    assert "speed of 4 px" in run("batch", "a", "-o", "out", "--viz", "--share", 2, 3, *QUICK)[2]
