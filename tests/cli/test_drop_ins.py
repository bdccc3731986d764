import io
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

from dmtorch import DeepFlow
from dmtorch.cli import deepflow2, deepmatching
from dmtorch.io import read_flow, read_image, read_matches, write_image


def test_the_usual_pipe_through_static_names(frames):
    for name in ("deepmatching", "deepflow2"):
        Path(f"{name}-static").symlink_to(shutil.which(name))
    pair = " ".join(frames)
    subprocess.run(
        f"./deepmatching-static {pair} -nt 0 | tee m.txt | ./deepflow2-static {pair} f.flo -match -sintel",
        shell=True,
        check=True,
    )
    expected = DeepFlow.from_preset("sintel", omega=1.6)(*map(read_image, frames), read_matches("m.txt"))
    torch.testing.assert_close(read_flow("f.flo")[0], expected, atol=1e-2, rtol=0)


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "-R 0 -png_settings -mem 1 -improved_settings -v",
        "-ngh_rad 6 -nlpow 1.6 -jpg_settings",
        "-resize 67 50",
        "-rot -45 +45 -scale 1.5",
    ],
)
def test_lines_of_deepmatching(frames, run, flags):
    status, out, _ = run(*frames, *flags.split(), program=deepmatching.main)
    rows = [line.split() for line in out.splitlines()]
    assert status == 0
    assert all(len(row) == 6 and (row[0] + row[1] + row[5]).isdigit() for row in rows)
    table = np.array(rows, float)
    assert np.median(table[:, 2:4] - table[:, :2], 0) == pytest.approx([4, 2], abs=0.9)
    assert 2.5 < np.median(table[:, 4]) < 5


def test_either_flag_turns_on_invariance(frames, run):
    write_image("turned.png", read_image(frames[0]).rot90(1, (2, 3)))
    for flags in ("-max_scale 1", "-rot_range 80 100"):
        assert run(frames[0], "turned.png", *flags.split(), "-out", "m.txt", program=deepmatching.main)[:2] == (0, "")
        x0, y0, x1, y1 = np.loadtxt("m.txt")[:, :4].T
        assert np.mean((x1 == y0) & (y1 == 80 - x0)) > 0.9


def test_options_of_deepflow2_apply_from_left_to_right(frames, run):
    schedule = {"ratio": 0.7, "min_size": 9, "reweightings": 2, "sweeps": 3, "omega": 1.2}
    for flags, options in (
        (
            "-g 9 -middlebury -alpha 2 -bk 0.2",
            {"alpha": 2, "beta": 11.5, "gamma": 1.09, "delta": 0.04, "sigma": 0.65, "beta_decay": 0.2},
        ),
        ("-sintel -kitti -s 1 -d 0 -b 2", {"beta": 2, "gamma": 1.09, "delta": 0, "sigma": 1, "beta_decay": 0}),
    ):
        words = f"{flags} -e 0.7 -minsize 9 -inner 2 -iter 3 -soromega 1.2".split()
        assert run(*frames, "flow", *words, program=deepflow2.main)[0] == 0
        expected = DeepFlow(matcher=None, **schedule, **options)(*map(read_image, frames))
        torch.testing.assert_close(read_flow("flow")[0], expected, atol=1e-3, rtol=0)


def test_empty_matches_give_a_warning(frames, run, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO()))
    status, _, err = run(*frames, "f.flo", "-match", program=deepflow2.main)
    assert (status, Path("f.flo").exists()) == (0, True)
    assert "warning: standard input holds no matches" in err
