"""`dmtorch label` stores true labels, loses nothing, and gives the same data set however its work was divided."""

import io
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch
import webdataset
from PIL import Image

from dmtorch import DeepFlow
from dmtorch._internal import revision
from dmtorch._internal.presets import Preset
from dmtorch.evaluation import random_clips
from dmtorch.io import read_frames, samples
from dmtorch.io.video import Video
from dmtorch.jobs import label, parts
from dmtorch.training import LabelledPairs, pseudo_labels

LABEL = "label", "videos", "-o", "data"


@pytest.fixture
def short_parts(monkeypatch):
    monkeypatch.setattr(parts, "PAIRS_IN_A_PART", 3)


def contents(folder="data", pattern="*"):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob(pattern) if path.is_file()}


def places(folder="data"):
    return [(row["source"], row["frame"]) for row in LabelledPairs(folder).rows]


def motion(item):
    return item["pseudo_flow"][:, item["pseudo_valid"][0]].median(1).values.round().tolist()


def test_it_finds_every_kind_of_source_and_needs_them_no_more(pan, save_video, run):
    save_video("videos/a/clip.mkv", pan(3))
    save_video("videos/b/deep/clip.MKV", pan(3, (-2, 1)))
    Image.fromarray(pan(1)[0]).save("videos/a/clip.jpg")  # A cover.
    Path("videos/notes.txt").write_text("shot in May")
    Path("videos/a/loop").symlink_to("..")
    pages = [Image.fromarray(frame[..., 0]) for frame in pan(3, (0, 4))]
    pages[0].save("videos/stack.tif", save_all=True, append_images=pages[1:])
    Path("videos/frames").mkdir()
    for number, frame in zip((9, 10, 11), pan(3, (5, 0)), strict=True):
        Image.fromarray(frame).save(f"videos/frames/{number}.jpg", quality=95)
        Image.fromarray(frame[..., 0] > 128).save(f"videos/frames/{number}.png")  # Its mask.
    save_video("more/one.mkv", pan(2, (1, 1)))
    status, _, err = run("label", "videos", "more/*.mkv", "videos/a/clip.mkv", "-o", "data")
    assert (status, "9 pairs labelled" in err, "such as videos/notes.txt (5 in all)" in err) == (0, True, True)
    shutil.rmtree("videos")
    data = LabelledPairs("data")
    assert {row["source"]: motion(item) for row, item in zip(data.rows, data, strict=True)} == {
        "more/one.mkv": [1, 1],
        "videos/a/clip.mkv": [3, 2],
        "videos/b/deep/clip.MKV": [-2, 1],
        "videos/frames": [5, 0],
        "videos/stack.tif": [0, 4],
    }
    assert {item["image1"].shape for item in data} == {(3, 64, 80)}


def test_stored_labels_are_those_of_pseudo_labels(pan, save_video, run):
    save_video("videos/clip.mkv", pan(4))
    run(*LABEL)
    data, frames = LabelledPairs("data"), list(read_frames("videos/clip.mkv"))
    assert len(data) == 3
    for i, (row, item) in enumerate(zip(data.rows, data, strict=True)):
        flow, valid = pseudo_labels(
            DeepFlow.from_preset("fast"), *frames[i : i + 2], previous=frames[i - 1] if i else None
        )
        assert torch.equal(item["pseudo_valid"], valid[0])
        assert (item["pseudo_flow"] - flow[0]).norm(dim=0).max() < 0.04
        assert (item["image1"].float() - frames[i + 1][0]).abs().mean() < 8
        assert (row["motion"], row["kept"]) == pytest.approx((13**0.5, valid.float().mean().item()), rel=0.01)


@pytest.mark.parametrize(("step", "every", "helped"), [(1, 1, [1, 2, 4, 5]), (2, 1, [2]), (2, 2, [2, 4]), (1, 2, [])])
def test_a_pair_is_helped_by_the_one_that_ends_at_it_in_its_part(save_video, run, short_parts, step, every, helped):
    frames = random_clips(1, (64, 80), length=7, motion=1.5, seed=2).frames[0]
    save_video("videos/clip.mkv", list(frames.permute(0, 2, 3, 1).numpy()))
    run(*LABEL, "--step", step, "--every", every)
    data, model = LabelledPairs("data"), DeepFlow.from_preset("fast")
    for row, item in zip(data.rows, data, strict=True):
        before, *pair = (frames[None, row["frame"] + i * step] for i in (-1, 0, 1))
        flows = (pseudo_labels(model, *pair, previous=frame)[0][0] for frame in (None, before))
        alone, after = ((item["pseudo_flow"] - flow).norm(dim=0).max() < 0.04 for flow in flows)
        assert (after and not alone) if row["frame"] in helped else alone
    assert len(data) == len(range(0, 7 - step, every))


def test_resize_step_and_every(pan, save_video, run):
    save_video("videos/large.mkv", pan(8, (2, -1), (128, 160)))
    save_video("videos/small.mkv", pan(3, (2, -1), (48, 64)))
    assert run(*LABEL, "--resize", 64, "--step", 2, "--every", 3)[0] == 0
    assert places() == [("videos/large.mkv", 0), ("videos/large.mkv", 3), ("videos/small.mkv", 0)]
    found = [(item["image0"].shape[1:], motion(item)) for item in LabelledPairs("data")]
    assert found == [((64, 80), [2, -1])] * 2 + [((48, 64), [4, -2])]


def test_cuts_and_still_pairs_are_left_out_but_not_a_small_thing_that_moves(pan, save_video, run):
    moving, other = pan(2, size=(96, 128)), pan(2, size=(96, 128), seed=1)
    noisy = (moving[1] + np.random.default_rng(0).normal(0, 1, moving[1].shape)).clip(0, 255).round().astype(np.uint8)
    save_video("videos/a.mkv", [*moving, moving[1], noisy, *other])
    scenes = [moving[0].copy(), moving[0].copy()]
    for i, scene in enumerate(scenes):
        scene[30:60, 40 + 2 * i : 70 + 2 * i] = other[0][:30, :30]
    save_video("videos/b.mkv", scenes)
    assert run(*LABEL)[::2] == (0, "dmtorch: 3 pairs labelled, 1 left out at cuts, 2 left out as still\n")
    assert places() == [("videos/a.mkv", 0), ("videos/a.mkv", 4), ("videos/b.mkv", 0)]


def test_webdataset_reads_the_shards_and_the_documented_lines_decode_them(pan, save_video, run, root, short_parts):
    save_video("videos/a.b c.mkv", pan(6))
    run(*LABEL)
    data, shards = LabelledPairs("data"), sorted(map(str, Path("data/shards").glob("*.tar")))
    found = list(webdataset.WebDataset(shards, shardshuffle=False))
    assert (len(shards), [sample["__key__"] for sample in found]) == (2, [row["key"] for row in data.rows])
    names = {}
    exec(re.search(r"```python\n([^`]*def decode\(.*?)```", (root / "docs/formats.md").read_text(), re.S)[1], names)
    for sample, item, row in zip(found, data, data.rows, strict=True):
        flow, valid = names["decode"](sample)
        assert flow == pytest.approx(item["pseudo_flow"].numpy(), abs=1e-5)
        assert np.array_equal(valid, item["pseudo_valid"][0])
        assert np.array_equal(Image.open(io.BytesIO(sample["image1.jpg"])), item["image1"].permute(1, 2, 0))
        assert json.loads(sample["json"]).items() < row.items()


@pytest.mark.parametrize("longest", [1820, -1820.4, 1821, -60_000])
def test_a_long_flow_gets_coarser_steps_and_is_never_clipped(longest):
    flow = np.linspace(0, longest, 2 * 16 * 16, dtype=np.float32).reshape(2, 16, 16)
    facts = {"key": "k", "flow_scale": samples.flow_scale(flow)}
    picture = samples.encode_frame(torch.zeros(1, 3, 16, 16))
    item = samples.decode_sample(samples.encode_sample(facts, [picture] * 2, flow, flow[0] != 0))
    assert np.abs(item["pseudo_flow"].numpy() - flow).max() <= max(1 / 35, abs(longest) / 32000)


def test_coarser_steps_are_announced(pan, save_video, run, monkeypatch):
    for module in samples, label:
        monkeypatch.setattr(module, "FLOW_SCALE", 20_000)
    save_video("videos/a.mkv", pan(2))
    assert "frame 000000 moves so far that its flow has steps of" in run(*LABEL)[2]
    assert motion(LabelledPairs("data")[0]) == [3, 2]


def test_broken_sources_are_reported_and_done_once_they_are_mended(pan, save_video, run):
    save_video("videos/cut.mkv", pan(9))
    whole = Path("videos/cut.mkv").read_bytes()
    Path("videos/cut.mkv").write_bytes(whole[: len(whole) // 2])
    Path("videos/empty.mp4").touch()
    Path("videos/frames").mkdir()
    for i, frame in enumerate(pan(5)):
        Image.fromarray(frame).save(f"videos/frames/{i}.png")
    picture = Path("videos/frames/3.png").read_bytes()
    Path("videos/frames/3.png").write_bytes(picture[:500])
    for _ in range(2):
        status, _, err = run("label", "videos", "typo.mp4", "-o", "data")
        assert status == 1
        assert all(text in err for text in ("cut.mkv: the video is cut off", "empty.mp4", "3.png", "typo.mp4"))
    before = contents(pattern="*.tar")
    assert {("videos/cut.mkv", 1), ("videos/frames", 1)} < set(places())

    Path("videos/cut.mkv").write_bytes(whole)
    Path("videos/frames/3.png").write_bytes(picture)
    save_video("videos/empty.mp4", pan(2), "libx264")
    assert run(*LABEL)[0] == run(*LABEL)[0] == 0
    counts = {"videos/cut.mkv": 8, "videos/empty.mp4": 1, "videos/frames": 4}
    assert sorted(places()) == [(name, i) for name, count in counts.items() for i in range(count)]
    assert before.items() < contents(pattern="*.tar").items()
    assert not contents("data/failed")


def test_only_new_videos_are_opened_and_each_frame_is_described_once(pan, save_video, run, monkeypatch):
    save_video("videos/m.mkv", pan(3))
    run(*LABEL)
    before = {path: path.stat().st_mtime_ns for path in Path("data/shards").iterdir()}
    decoded, described = [], []
    decode, describe = Video.decoded, DeepFlow.describe
    monkeypatch.setattr(Video, "decoded", lambda video, *rest: decoded.append(video.path.name) or decode(video, *rest))
    monkeypatch.setattr(DeepFlow, "describe", lambda model, image: described.append(model) or describe(model, image))
    save_video("videos/a.mkv", pan(5, seed=1))
    assert run(*LABEL)[::2] == (0, "dmtorch: 4 pairs labelled, 1 source already done\n")
    assert (decoded, {described.count(model) for model in described}) == (["a.mkv"], {5})
    assert before == {path: path.stat().st_mtime_ns for path in before}

    whole = contents()
    Path("videos/a.mkv").rename("videos/renamed.mkv")
    os.utime("videos/m.mkv", (0, 0))
    Path("videos").rename("moved")
    assert run("label", Path("moved").absolute(), "-o", "data")[0] == 0
    assert (decoded, contents()) == (["a.mkv"], whole)


@pytest.mark.parametrize(
    "option", ["--preset realtime", "--resize 32", "--step 2", "--every 2", "--input-range 0 200", "--radius 30"]
)
def test_other_options_are_refused(pan, save_video, run, option):
    save_video("videos/a.mkv", pan(2))
    run(*LABEL)
    before = contents()
    save_video("videos/b.mkv", pan(3))
    status, _, err = run(*LABEL, *option.split())
    assert (status, "was made with other options" in err, contents()) == (1, True, before)


@pytest.mark.parametrize("change", ["revision", "preset"])
def test_a_later_release_finishes_a_half_done_data_set(pan, save_video, run, monkeypatch, short_parts, change):
    save_video("videos/a.mkv", pan(6))
    run(*LABEL, "--share", 0, 2)
    before, load = contents(pattern="*.tar"), Preset.load

    def retuned(name):
        preset = load(name)
        preset.tables["flow"]["alpha"] = 0.5
        return preset

    if change == "revision":
        monkeypatch.setattr(revision, "REVISION", revision.REVISION + 1)
    else:
        monkeypatch.setattr(Preset, "load", retuned)
    status, _, err = run(*LABEL)
    assert (status, "has changed since the data set was begun" in err, "2 pairs labelled" in err) == (0, True, True)
    assert before.items() < contents(pattern="*.tar").items()


@pytest.mark.parametrize("name", ["index.jsonl", "dataset.json", "shards/mine.tar", "failed/mine.json"])
def test_a_folder_in_other_use_is_refused(pan, save_video, run, name):
    save_video("videos/a.mkv", pan(2))
    Path("data", name).parent.mkdir(parents=True)
    Path("data", name).write_text("{}")
    assert (run(*LABEL)[0], contents()) == (1, {name: b"{}"})


def test_other_files_stay_and_the_data_set_may_lie_among_its_videos(pan, save_video, run):
    save_video("a.mkv", pan(2))
    assert run("label", ".", "-o", ".")[0] == 0
    mine = [Path(name) for name in ("shards/mine.tar", "shards/mine.json", "notes.txt")]
    for path in mine:
        path.write_text("mine")
    save_video("b.mkv", pan(3))
    assert run("label", ".", "-o", ".")[0] == 0
    assert (len(places(".")), {path.read_text() for path in mine}) == (3, {"mine"})


def test_odd_names_stay_text(pan, save_video, run):
    names = ["-o.mkv", "a\nb\x1b[2J.mkv", '[a]*?{0}%s"offset": 0,.mkv', "é" * 120 + ".mkv", os.fsdecode(b"\xff.mkv")]
    for i, name in enumerate(names):
        save_video("clip.mkv", pan(2, seed=i))
        Path("videos").mkdir(exist_ok=True)
        Path("clip.mkv").rename(Path("videos", name))
    Path("videos/bad\x1b[2J\udcfe.mp4").touch()
    status, _, err = run(*LABEL)
    assert (status, "\x1b" in err, "bad\\x1b[2J" in err) == (1, False, True)
    assert sorted(places()) == sorted((f"videos/{name}", 0) for name in names)
    assert "5 sources already done" in run(*LABEL)[2]
    for path in Path("data/shards").glob("*.tar"):
        with tarfile.open(path) as shard:
            assert all(re.fullmatch(r"[0-9a-f-]+\.[\w.]+", name) for name in shard.getnames())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nowhere -o data", "nowhere: no such file or folder"),
        ("empty -o data", "found no video"),
        ("videos -o videos/a.mkv", "must be a folder"),
        ("videos -o data --every 0", "--every must be"),
        ("videos -o data --resize 2", "--resize must be"),
        ("videos -o data --share 2 2", "K of --share must be"),
    ],
)
def test_mistakes_leave_no_folder_behind(pan, save_video, run, arguments, message):
    save_video("videos/a.mkv", pan(2))
    Path("empty").mkdir()
    status, _, err = run("label", *arguments.split())
    assert (status, message in err, Path("data").exists()) == (1, True, False)


@pytest.fixture
def unbroken(pan, save_video, run, short_parts):
    """The files that one run makes of a long clip and two short ones."""
    for i, count in enumerate((2, 9, 3)):
        save_video(f"videos/{i}.mkv", pan(count, seed=i))
    assert run("label", "videos", "-o", "whole")[0] == 0
    assert len(places("whole")) == 11
    return contents("whole")


def test_shares_and_batch_sizes_give_the_same_files(unbroken, run):
    counts = [
        int(re.search(r"(\d+) pair", run(*LABEL, "--share", k, 3, "--batch-size", k + 1)[2])[1]) for k in (2, 0, 1)
    ]
    assert (sum(counts), min(counts) > 2, contents()) == (11, True, unbroken)


def test_a_run_may_stop_before_any_of_its_renames(unbroken, run, monkeypatch):
    replace, left = Path.replace, 0

    def dying(path, target):
        nonlocal left
        if (left := left - 1) < 0:
            if path.exists():
                shutil.copy(path, path.with_name(path.name.replace("-", "-0", 1)))  # What a kill would leave.
            raise KeyboardInterrupt
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", dying)
    for allowed in 1, 1, 2, 3, 2, 4:
        left = allowed
        assert run(*LABEL)[0] == 130
        assert all(motion(item) == [3, 2] for item in LabelledPairs("data"))
        assert contents(pattern="*.tar").items() <= unbroken.items()
    assert len(places()) == 11
    left = 100
    assert (run(*LABEL)[0], contents()) == (0, unbroken)


def test_an_error_that_may_pass_postpones_only_its_part(unbroken, run, monkeypatch):
    calls, compute = iter(range(100)), label.labels_of

    def failing(*arguments, **options):
        if next(calls) == 5:
            raise MemoryError("no memory")
        return compute(*arguments, **options)

    monkeypatch.setattr(label, "labels_of", failing)
    status, _, err = run(*LABEL)
    assert (status, "videos/1.mkv: no memory" in err, len(places())) == (1, True, 8)
    assert (run(*LABEL)[0], contents()) == (0, unbroken)


def test_frames_that_vanish_for_a_while_are_not_taken_for_done(frames, run, monkeypatch):
    encode = label.encode_frame

    def unmounting(image):
        if Path("frames").exists():
            Path("frames").rename("away")
        return encode(image)

    with monkeypatch.context() as patch:
        patch.setattr(label, "encode_frame", unmounting)
        assert "changed or vanished while it was read" in run("label", "frames", "-o", "data")[2]
    Path("away").rename("frames")
    assert (run("label", "frames", "-o", "data")[0], len(places())) == (0, 10)


def test_a_damaged_or_lost_file_is_named_and_made_again(unbroken, run):
    shutil.copytree("whole", "data")
    shard = Path("data", LabelledPairs("data").rows[0]["shard"])
    shard.write_bytes(shard.read_bytes().replace(b"JFIF", b"JFIG"))
    with pytest.raises(ValueError, match=f"{shard.name}: is damaged; delete it"):
        LabelledPairs("data")[0]
    shard.write_bytes(b"short")
    assert f"{shard.name}: has changed in size; delete it" in run(*LABEL)[2]
    shard.unlink()
    with pytest.warns(UserWarning, match="1 of its 5 shards are missing"):
        assert len(LabelledPairs("data")) == 10
    Path("data/index.jsonl").write_text("{")
    assert (run(*LABEL)[0], contents()) == (0, unbroken)


@pytest.mark.slow
def test_two_ranks_finish_a_killed_run_and_outlast_a_broken_video(pan, save_video, run):
    for i in range(4):
        save_video(f"videos/{i}.mkv", pan(3 + i, seed=i))
    Path("videos/broken.mp4").touch()
    run("label", "videos", "-o", "whole")
    dying = """
import os, sys
from dmtorch.cli.main import main
calls, sync = iter(range(9)), os.fsync
os.fsync = lambda file: os._exit(9) if next(calls) == 4 else sync(file)
main(sys.argv[1:])
"""
    assert subprocess.run([sys.executable, "-c", dying, *LABEL]).returncode == 9
    assert len(places()) == 2
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    command = [sys.executable, *launch, "-m", "dmtorch", *LABEL]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode != 0
    assert all(re.search(f"rank {rank}: [1-9]\\d* pairs? labelled", result.stderr) for rank in range(2))
    assert contents() == contents("whole")
