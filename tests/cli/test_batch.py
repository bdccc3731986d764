import json
import os
import random
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import av
import pytest
import torch

from dmtorch.io import read_flow, read_image, read_matches

FAST = "--preset", "fast"


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir() if path.is_file())


def motion(path):
    return read_flow(path)[0].flatten(2).median(2).values[0].round().tolist()


def test_a_folder_in_natural_order_with_stray_files(frames, run):
    for stray in (".DS_Store", "._f3.png", "Thumbs.db", "notes.txt"):
        Path("frames", stray).write_bytes(b"\0\5")
    assert run("batch", "frames", "-o", "out", *FAST)[::2] == (0, "dmtorch: 10 computed, 0 already done, 0 skipped\n")
    assert names("out") == sorted(f"f{i}.flo" for i in range(1, 11))
    assert all(motion(path) == [4, 2] for path in Path("out").glob("*.flo"))
    # The record is a stored format.
    record = json.loads(Path("out/.dmtorch/f1.flo.json").read_text())
    assert (record["format"], record["files"], len(record["frames"]), record["options"]["class"]) == (
        1,
        ["main"],
        2,
        "DeepFlow",
    )


def test_glob_step_pattern_and_extras(frames, run):
    options = "--step", 2, "--pattern", "{index:02d}-{next}.pfm", "--backward", "--occlusion", "--viz"
    assert run("batch", "frames/f[1-3].png", "-o", "out", *options, *FAST)[0] == 0
    assert names("out") == ["00-f3.pfm", "00-f3_backward.pfm", "00-f3_occlusion.png", "00-f3_viz.png"]
    assert (motion("out/00-f3.pfm"), motion("out/00-f3_backward.pfm")) == ([8, 4], [-8, -4])
    occluded = read_image("out/00-f3_occlusion.png")
    assert (occluded[0, 0, 30, 30], occluded[0, 0, 30, 77]) == (0, 255)


def test_a_list_of_pairs_to_matches(frames, run):
    Path("frames/pairs.csv").write_text("first,second\nf3.png,f1.png\n")
    assert run("batch", "frames/pairs.csv", "-o", "out", "--task", "matches", "--viz")[0] == 0
    matches = read_matches("out/f3.txt")
    assert (matches.keypoints1 - matches.keypoints0)[0].median(0).values.tolist() == [-8, -4]


def test_a_video(frames, run):
    with av.open("clip.mkv", "w") as container:
        stream = container.add_stream("ffv1", 10, width=80, height=64, pix_fmt="bgr0")
        for i in range(1, 5):
            pixels = read_image(f"frames/f{i}.png")[0].permute(1, 2, 0).contiguous().numpy()
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        container.mux(stream.encode())
    assert run("batch", "clip.mkv", "-o", "out", *FAST)[0] == run("flow", *frames, "-o", "one.flo", *FAST)[0] == 0
    assert names("out") == ["000000.flo", "000001.flo", "000002.flo"]
    assert torch.equal(read_flow("out/000000.flo")[0], read_flow("one.flo")[0])
    assert "0 computed, 3 already done" in run("batch", "clip.mkv", "-o", "out", *FAST)[2]


def test_a_bad_frame_is_reported_and_skipped(frames, run):
    whole = Path("frames/f5.png").read_bytes()
    Path("frames/f5.png").write_bytes(whole[:500])
    status, _, err = run("batch", "frames", "-o", "out", *FAST)
    assert (status, err.count("f5.png"), len(names("out"))) == (1, 2, 8)
    Path("frames/f5.png").write_bytes(whole)
    assert run("batch", "frames", "-o", "out", *FAST)[::2] == (0, "dmtorch: 2 computed, 8 already done, 0 skipped\n")


def test_only_its_own_results_count_as_done(frames, run):
    command = "batch", *frames, "-o", "out"
    run(*command, *FAST)
    before = contents("out")
    status, _, err = run(*command)
    assert (status, contents("out")) == (1, before)
    assert "was made with other options" in err
    assert "1 computed" in run(*command, "--overwrite")[2]
    assert "1 computed" in run(*command, "--backward")[2]
    assert "1 already done" in run(*command)[2]
    shutil.copy("frames/f3.png", frames[1])
    assert "was made from a second frame other than frames/f2.png" in run(*command)[2]
    assert "1 computed" in run(*command, "--overwrite")[2]
    assert motion("out/f1.flo") == [8, 4]
    assert "1 computed" in run(*command, "--backward")[2]
    assert motion("out/f1_backward.flo") == [-8, -4]
    Path("out/f1.flo").write_bytes(b"PIEH")
    assert "f1.flo: has changed since this job made it" in run(*command)[2]
    assert "1 computed" in run(*command, "--overwrite")[2]
    assert motion("out/f1.flo") == [8, 4]
    shutil.rmtree("out/.dmtorch")
    assert "was not made by this job" in run(*command)[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("frames -o out --pattern same.flo", "two pairs would have this name"),
        ("frames -o out --pattern {stem}.flo", "may hold {name}, {next} and {index}"),
        ("frames -o out --pattern ../{name}.flo", "inside the output folder"),
        ("frames -o frames --viz", "would be read as frames"),
        ("frames -o frames/f1.png", "must be a folder"),
        ("frames -o out --step 11", "needs at least 12 images, found 11"),
        ("frames -o out --task matches --occlusion", "cannot be combined"),
        ("frames -o out --pattern {index:099999999999d}.flo", "at most 250 wide"),
        ("frames -o out --pattern {index:.{number}99999999f}.flo", "at most 250 wide"),
        ("frames -o out --pattern {name:200}{next:200}.flo", "at most 250 bytes long"),
        ("frames -o out --threads 1000000000", "threads must be"),
        ("frames -o out --batch-size 100000000000000000000", "--batch-size must be"),
        ("frames -o out --input-range 0 1e300", "--input-range must be"),
        ("frames -o out --task matches --viz --viz-scale 3", "cannot be combined"),
        ("nowhere -o out", "no such file or folder"),
        ("frames -o out --batch-size 0", "--batch-size must be"),
    ],
)
def test_refused_before_any_work(frames, run, arguments, message):
    status, _, err = run("batch", *arguments.split())
    assert (status, Path("out").exists()) == (1, False)
    assert message in err


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_files(frames, run):
    command, rng = ["batch", "frames", "--backward", *FAST, "-o"], random.Random(0)
    run(*command, "unbroken")
    for count in (2, 9):
        process = subprocess.Popen(["dmtorch", *command, "killed"])
        while process.poll() is None and len(list(Path("killed").glob("*.flo"))) < count:
            time.sleep(0.002)
        time.sleep(rng.uniform(0, 0.03))
        process.kill()
        assert process.wait() != 0
    # And the worst moment: a file is written, but not yet renamed.
    dying = "import os, sys; from dmtorch.cli.main import main; os.fsync = lambda _: os._exit(9); main(sys.argv[1:])"
    assert subprocess.run([sys.executable, "-c", dying, *command, "killed"]).returncode == 9
    assert run(*command, "killed")[0] == 0
    assert contents("killed") == contents("unbroken")


@pytest.mark.slow
def test_two_ranks_share_the_work_and_outlast_a_bad_frame(frames, run):
    Path("frames/f1.png").write_bytes(b"")
    run("batch", "frames", "-o", "alone", *FAST)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    command = [*launch, "-m", "dmtorch", "batch", "frames", "-o", "shared", *FAST]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode != 0
    assert "rank 0: 4 computed, 0 already done, 1 skipped" in result.stderr
    assert "rank 1: 5 computed" in result.stderr
    assert contents("shared") == contents("alone")


@pytest.mark.parametrize("options", ["--backward --occlusion --viz", "--task matches --backward"])
def test_the_batch_size_changes_no_file(frames, run, options):
    Path("frames/f7.png").write_bytes(b"")
    command = "batch", "frames", *FAST, *options.split(), "-o"
    run(*command, "single")
    assert "8 computed, 0 already done, 2 skipped" in run(*command, "joined", "--batch-size", 3)[2]
    assert contents("joined") == contents("single")
    for path in Path("joined").glob("f[23].*"):
        path.unlink()
    assert "2 computed, 6 already done" in run(*command, "joined", "--batch-size", 8)[2]
    assert contents("joined") == contents("single")
