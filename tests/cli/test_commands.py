import csv
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from dmtorch import DeepFlow
from dmtorch.io import read_flow, read_image, read_matches, write_flow, write_image


def test_help_does_not_import_torch():
    script = """
import contextlib, importlib, sys
for name in ("main", "deepmatching", "deepflow2"):
    with contextlib.suppress(SystemExit):
        importlib.import_module(f"dmtorch.cli.{name}").main(["--help"])
assert not {"torch", "numba", "numpy"} & set(sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).count("usage:") == 3


@pytest.mark.slow
def test_only_the_first_run_compiles_and_none_loads_the_slow_imports(frames, tmp_path):
    script = f"""
import sys
from dmtorch.cli.main import main
assert main(["match", *{frames}, "-o", "m.txt", "--device", "cpu"]) == 0
assert not {{"torch._dynamo", "torchvision", "kornia"}} & set(sys.modules)
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (
        subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    assert first.stderr.count("compiling") == 1
    assert second.stderr == ""


def test_match_and_flow(frames, run):
    assert run("match", *frames, "-o", "m.txt", "--viz", "m.png")[:2] == (0, "")
    assert run("match", *frames)[1] == Path("m.txt").read_text()
    matches = read_matches("m.txt")
    assert (matches.keypoints1 - matches.keypoints0)[0].median(0).values.tolist() == [4, 2]
    assert read_image("m.png").shape == (1, 3, 64, 168)

    assert run("flow", *frames, "-o", "a.flo", "--viz", "f.jpg", "--preset", "default")[0] == 0
    assert run("flow", *frames, "-o", "b.pfm", "--matches", "m.txt", "--preset", "default")[0] == 0
    assert run("flow", *frames, "-o", "c.flo", "--preset", "sintel", "--no-matches", "--device", "cpu")[0] == 0
    assert (read_flow("a.flo")[0] - torch.tensor([4, 2])[:, None, None]).abs().mean() < 0.05
    torch.testing.assert_close(read_flow("a.flo"), read_flow("b.pfm"), atol=1e-4, rtol=0)
    assert torch.equal(read_flow("c.flo")[0], DeepFlow.from_preset("sintel", matcher=None)(*map(read_image, frames)))


def test_matches_of_larger_images_are_refused(frames, run):
    Path("m.txt").write_text("4 4 8 6\n400 40 404 42\n")
    assert "1 of the 2 matches in m.txt lie outside" in run("flow", *frames, "-o", "a.flo", "--matches", "m.txt")[2]
    assert not Path("a.flo").exists()


def test_demo(frames, run):
    status, out, _ = run("demo")
    assert status == 0
    assert float(re.search(r"accuracy@10 ([\d.]+)", out)[1]) > 0.9
    assert float(re.search(r"error ([\d.]+)", out)[1]) < 4
    assert read_image("demo.png").shape[1] == 3


def test_check(run):
    status, out, _ = run("check", "--preset", "fast")
    assert (status, "FAILED" in out) == (0, False)
    assert all(words in out for words in ("torch 2", "back end:", "relax_backward", "1024x436 matching"))
    passed = re.findall(r"^  (\w+) +ok ", out, re.MULTILINE)
    assert "agree_affine" in passed
    assert "agree_affine_backward" not in passed
    assert re.search(r"no numba kernel to check.* agree_affine_backward", out)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("match nope.png B", "nope.png: no such file or directory"),
        ("match A frames", "frames: is a directory"),
        ("match nope.png B -o missing/m.txt", "the folder missing does not exist"),
        ("match nope.png B -o frames", "frames: is a folder"),
        ("match A B -o B", "is already an input"),
        ("match nope.png B --viz m.xyz", "the extension must be one of"),
        ("flow nope.png B -o f.txt", "the extension must be one of .flo, .pfm, .png"),
        ("match A B -o m.png", "matches are text"),
        ("match A B --downscale 5", "must be at least one patch"),
        ("match A B --preset papre", "did you mean 'paper'"),
        ("match A B --device cuda:99", "is not available"),
        ("eval frames", "found no pair"),
    ],
)
def test_errors_are_one_line(frames, run, arguments, message):
    status, out, err = run(*(dict(zip("AB", frames, strict=True)).get(word, word) for word in arguments.split()))
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err


@pytest.mark.slow
def test_a_closed_pipe_and_ctrl_c_are_quiet(frames):
    closed = subprocess.Popen(["dmtorch", "match", *frames], stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    closed.stdout.close()
    os.mkfifo("slow.png")
    interrupted = subprocess.Popen(["dmtorch", "match", "slow.png", frames[1]], stderr=subprocess.PIPE)
    with Path("slow.png").open("wb"):  # Returns once the command is reading.
        interrupted.send_signal(signal.SIGINT)
        assert (interrupted.communicate(timeout=60)[1], interrupted.returncode) == (b"", 130)
    assert (closed.wait(120), closed.stderr.read()) == (141, b"")


def test_eval_finds_every_layout(frames, run):
    def put(name, writer, *content):
        Path("sets", name).parent.mkdir(parents=True, exist_ok=True)
        writer(Path("sets", name), *content)

    flow = torch.tensor([4.0, 2])[None, :, None, None].repeat(1, 1, 64, 80)
    visible = torch.ones(1, 1, 64, 80, dtype=torch.bool)
    flow[:, 0, :, 70:], visible[..., 70:] = 12, False  # An error of 8 in every occluded pixel.
    for first, second, truth in (
        ("s/training/clean/a/frame_0009.png", "s/training/clean/a/frame_0010.png", "s/training/flow/a/frame_0009.flo"),
        ("s/training/final/a/frame_0009.png", "s/training/final/a/frame_0010.png", "s/training/flow/a/frame_0011.flo"),
        (
            "k12/training/image_0/000001_10.png",
            "k12/training/image_0/000001_11.png",
            "k12/training/flow_occ/000001_10.png",
        ),
        (
            "k15/training/image_2/000001_10.png",
            "k15/training/image_2/000001_11.png",
            "k15/training/flow_occ/000001_10.png",
        ),
        ("m/other-data/A/frame10.png", "m/other-data/A/frame11.png", "m/other-gt-flow/A/flow10.flo"),
        ("c/data/00001_img1.ppm", "c/data/00001_img2.ppm", "c/data/00001_flow.flo"),
        ("o/bark/img1.ppm", "o/bark/img3.ppm", "o/bark/unused.flo"),
    ):
        put(first, write_image, read_image(frames[0]))
        put(second, write_image, read_image(frames[1]))
        put(truth, write_flow, flow)
    put("s/training/occlusions/a/frame_0009.png", write_image, (~visible).float())
    put("k15/training/flow_noc/000001_10.png", write_flow, flow, visible)
    put("o/bark/H1to3p", Path.write_text, "1 0 4\n0 1 2\n0 0 1\n")

    status, table, _ = run("eval", "sets", "--json", "scores.json")
    scores = json.loads(Path("scores.json").read_text())["datasets"]
    assert status == 0
    assert (
        table.splitlines()[0].split()
        == list(scores)
        == ["chairs", "kitti2012", "kitti2015", "middlebury", "oxford", "sintel-clean", "sintel-final"]
    )
    assert scores["oxford"]["covered@10"] == 1
    for name in ("kitti2015", "sintel-final"):
        assert [scores[name][key] for key in ("pairs", "epe", "epe-noc", "epe-occ")] == pytest.approx(
            [1, 1, 0, 8], abs=0.1
        )
    assert list(json.loads(run("eval", "sets", "--dataset", "kitti", "--task", "flow", "--json", "-")[1])["pairs"]) == [
        "kitti2012_000001",
        "kitti2015_000001",
    ]


def test_eval_agrees_with_the_published_scores_of_the_original(data, run):
    scores = json.loads(run("eval", data, "--task", "matches", "--matches", data / "original", "--json", "-")[1])[
        "pairs"
    ]
    for row in csv.DictReader((data / "pairs.tsv").read_text().splitlines(), delimiter="\t"):
        got = [scores[row["id"]][key] for key in ("matches", "accuracy@10", "accuracy@3")]
        assert got == pytest.approx([float(row[key]) for key in ("matches", "accuracy10", "accuracy3")], abs=1e-4)


def test_the_batch_size_changes_no_score(frames, run):
    Path("chairs").mkdir()
    for i in range(1, 4):
        for j in (1, 2):
            write_image(f"chairs/{i:05d}_img{j}.ppm", read_image(f"frames/f{i * j}.png"))
        write_flow(f"chairs/{i:05d}_flow.flo", torch.tensor([4.0 * i, 2.0 * i]).view(1, 2, 1, 1).expand(1, 2, 64, 80))
    single, joined = (run("eval", "chairs", "--preset", "fast", "--json", "-", "--batch-size", n) for n in (1, 2))
    assert joined == single
    assert len({scores["epe"] for scores in json.loads(joined[1])["pairs"].values()}) == 3


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_line(frames, run):
    run("match", *frames, "-o", "m.txt")
    status, _, err = run("flow", *frames, "-o", "f.flo", "--matches", "m.txt", "--preset", "accurate")
    assert (status, err.count("\n")) == (0, 1)
    assert err.startswith("dmtorch: warning: cross_check")
