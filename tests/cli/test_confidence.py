"""The commands write and draw the confidence, and `batch` tells cuts."""

import re
from pathlib import Path

import pytest
import torch

from dmtorch import DeepFlow
from dmtorch.flow import confidence
from dmtorch.io import read_image, write_image

FAST = "--preset", "fast"


def test_flow_and_batch_write_the_confidence_of_the_library(frames, run):
    images = [read_image(frame) for frame in frames]
    expected = (255 * confidence(*images, *DeepFlow.from_preset("fast").bidirectional(*images))).round()
    assert run("flow", *frames, "-o", "f.flo", "--confidence", "c.png", "--confidence-viz", "v.png", *FAST)[0] == 0
    assert torch.equal(read_image("c.png").float(), expected)

    assert run("batch", *frames, "-o", "out", *FAST)[0] == 0
    for outcome in "1 computed", "1 already done":
        assert outcome in run("batch", *frames, "-o", "out", "--confidence", "--confidence-viz", *FAST)[2]
    for ours, theirs in {"f.flo": "f1.flo", "c.png": "f1_confidence.png", "v.png": "f1_confidence_viz.png"}.items():
        assert Path(ours).read_bytes() == Path("out", theirs).read_bytes()

    red, green, _ = read_image("v.png")[0].float()
    assert (red - green)[30, 30] < 10 < 40 < (red - green)[30, 79]  # The last columns leave the view.


def test_wrong_matches_do_not_confirm_themselves(frames, run):
    grid = [(x, y) for x in range(4, 50, 2) for y in range(4, 64, 2)]
    Path("m.txt").write_text("".join(f"{x} {y} {x + 28} {y}\n" for x, y in grid))
    assert run("flow", *frames, "-o", "f.flo", "--matches", "m.txt", "--confidence", "c.png", *FAST)[0] == 0
    assert read_image("c.png")[..., :50].float().mean() < 25


@pytest.mark.parametrize("flags", [(), ("--confidence",), ("--batch-size", 3)], ids=str)
def test_batch_reports_cuts(frames, run, texture, flags):
    write_image("frames/f3.png", texture(64, 80, seed=9))
    write_image("frames/f6.png", torch.zeros(1, 3, 64, 80))
    status, _, messages = run("batch", "frames/f[1-6].png", "-o", "out", *flags, *FAST)
    assert re.findall(r"(\S+) is probably a cut", messages) == ["f2.flo", "f3.flo", "f5.flo"]
    assert (status, len(list(Path("out").glob("*.flo")))) == (0, 5)


@pytest.mark.parametrize("flags", [(), ("--confidence",)], ids=str)
def test_a_change_of_light_is_no_cut(frames, run, flags):
    for number, light in enumerate([(1, 0.3, 0.3), (0.3, 0.3, 1), (1, 1, 1), (0.15, 0.15, 0.15)], 1):
        path = f"frames/f{number}.png"
        write_image(path, read_image(path)[:, :1] / 255 * torch.tensor(light).view(3, 1, 1))
    status, _, messages = run("batch", "frames/f[1-4].png", "-o", "out", *flags, "--preset", "realtime")
    assert (status, "cut" in messages) == (0, False)


def test_mistakes(frames, run):
    for arguments, cause in [
        (("batch", "frames", "-o", "out", "--task", "matches", "--confidence"), "cannot be combined with --task"),
        (("flow", *frames, "-o", "f.png", "--confidence", "f.png"), "already an input or another output"),
        (("flow", *frames, "-o", "f.flo", "--confidence", "c.flo"), "c.flo"),
    ]:
        status, _, message = run(*arguments)
        assert (status, cause in message) == (1, True)
    assert [path.name for path in Path().iterdir()] == ["frames"]
