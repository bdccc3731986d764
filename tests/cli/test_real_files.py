"""The commands, on files as people have them."""

import json
import shutil
from pathlib import Path

import av
import pytest
import tifffile
import torch

from dmtorch.io import read_flow, read_image, write_flow, write_image
from dmtorch.jobs.recipe import Recipe

FAST = "--preset", "fast"


def grey(number):
    return read_image(f"frames/f{number}.png")[0, 1].numpy()


def names(folder):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*.flo"))


def put_kitti(folder, name, flow, valid=None, scale=257):
    for part in ("image_2", "flow_occ"):
        Path(folder, part).mkdir(parents=True, exist_ok=True)
    for i in (0, 1):  # Formats are told by content.
        tifffile.imwrite(f"{folder}/image_2/{name}_1{i}.png", grey(i + 1).astype("uint16") * scale)
    write_flow(f"{folder}/flow_occ/{name}_10.png", torch.tensor(flow).view(1, 2, 1, 1).expand(1, 2, 64, 80), valid)


def test_deep_data_gives_the_flow_of_plain_data(frames, run, root):
    for i in (1, 2):
        tifffile.imwrite(f"plain{i}.tif", grey(i))
        tifffile.imwrite(f"deep{i}.tif", (grey(i) / 255 * 4095).round().astype("uint16"))
        tifffile.imwrite(f"kelvin{i}.tif", 280 + grey(i) / 10)
    assert run("flow", "plain1.tif", "plain2.tif", "-o", "plain.flo", *FAST)[::2] == (0, "")
    assert "as 12-bit data" in run("flow", "deep1.tif", "deep2.tif", "-o", "deep.flo", *FAST)[2]
    assert run("flow", "kelvin1.tif", "kelvin2.tif", "-o", "set.flo", "--input-range", 280, 305.5, *FAST)[2] == ""
    preset = (root / "configs" / "fast.toml").read_text().replace("[matching]", "[matching]\ninput_range = [0, 4095]")
    Path("mine.toml").write_text(preset)
    assert run("flow", "deep1.tif", "deep2.tif", "-o", "preset.flo", "--preset", "mine.toml")[::2] == (0, "")
    for name in ("deep.flo", "set.flo", "preset.flo"):
        assert (read_flow(name)[0] - read_flow("plain.flo")[0]).abs().mean() < 0.005
    assert "from black up to white" in run("match", *frames, "--input-range", 9, 9)[2]


def test_resuming_knows_the_range(frames, run):
    for i in (1, 2, 3):
        tifffile.imwrite(f"deep{i}.tif", grey(i).astype("uint16") * 4)
    command = "batch", "deep*.tif", "-o", "out", *FAST
    assert run(*command)[2].count("as 10-bit data") == 1
    assert "2 already done" in run(*command)[2]
    assert "was made with other options" in run(*command, "--input-range", 0, 4095)[2]
    # Version 0.1.0, whose records have no recipe, took these frames as nearly black.
    record = Path("out/.dmtorch/deep1.flo.json")
    former = json.loads(record.read_text()) | {"options": Recipe("flow", "fast", {}).former_options}
    record.write_text(json.dumps({k: v for k, v in former.items() if k != "recipe"}))
    assert "1 computed, 1 already done" in run(*command)[2]


def test_folders_with_the_same_names_get_folders_of_their_own(frames, run):
    for folder, numbers in (("a", (1, 2)), ("b", (1, 3)), ("c", (4, 5))):
        Path(folder).mkdir()
        for i in numbers:
            shutil.copy(f"frames/f{i}.png", folder)
    assert run("batch", "a", "b", "-o", "same", *FAST)[0] == run("batch", "a", "c", "-o", "other", *FAST)[0] == 0
    assert (names("same"), names("other")) == (["a/f1.flo", "b/f1.flo"], ["f1.flo", "f4.flo"])
    assert read_flow("same/b/f1.flo")[0][0, 0].median().round() == 8


def test_a_cut_off_video_fails_after_its_frames_and_resumes(frames, run):
    with av.open("clip.mkv", "w") as container:
        stream = container.add_stream("ffv1", 10, width=80, height=64, pix_fmt="gray")
        for i in range(1, 6):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(grey(i), "gray")))
        container.mux(stream.encode())
    whole = Path("clip.mkv").read_bytes()
    Path("clip.mkv").write_bytes(whole[: len(whole) * 7 // 10])
    status, _, err = run("batch", "clip.mkv", "-o", "out", *FAST)
    assert (status, len(names("out"))) == (1, 2)
    assert "clip.mkv: the video is cut off after 3 frames" in err
    Path("clip.mkv").write_bytes(whole)
    assert run("batch", "clip.mkv", "-o", "out", *FAST)[::2] == (0, "dmtorch: 2 computed, 2 already done, 0 skipped\n")


def test_only_a_flag_or_torchrun_divides_the_work(frames, run, monkeypatch):
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "4")
    command = "batch", "frames/f[1-4].png", "-o", "out", *FAST
    assert run(*command, "--share", 1, 2)[2] == "dmtorch: share 1 of 2: 1 computed, 0 already done, 0 skipped\n"
    assert names("out") == ["f2.flo"]
    err = run(*command)[2]
    assert "ignoring RANK and WORLD_SIZE" in err
    assert "2 computed, 1 already done" in err
    assert "K of --share" in run(*command, "--share", 2, 2)[2]


def test_the_documented_command_for_video_stylisation(frames, run, root):
    page = (root / "docs" / "commands.md").read_text(encoding="utf-8").partition("### Video stylisation")[2]
    command = page[page.index("dmtorch batch frames") :].partition("```")[0].replace("\\\n", "").replace("'", "")
    shutil.move("frames", "all")
    Path("frames").mkdir()
    for i in (1, 2):
        write_image(f"frames/frame_{i:04d}.ppm", read_image(f"all/f{i}.png"))
    assert run(*command.split()[1:])[0] == 0
    for name, motion in (("forward_1_2", [4, 2]), ("backward_2_1", [-4, -2])):
        assert read_flow(f"flow/{name}.flo")[0].flatten(2).median(2).values[0].round().tolist() == motion
    for name, row in (("reliable_1_2", [255, 255, 0]), ("reliable_2_1", [0, 255, 255])):
        assert Path(f"flow/{name}.pgm").read_bytes().startswith(b"P5")
        assert read_image(f"flow/{name}.pgm")[0, 0, 30, [1, 40, 78]].tolist() == row
    assert "1 already done" in run(*command.split()[1:])[2]
    shutil.copy("flow/forward_1_2.flo", "flow/theirs_2_1.flo")
    assert "was not made by this job" in run(*command.replace("backward_", "theirs_").split()[1:])[2]


def test_kittis_outliers_are_pooled_over_pixels(frames, run):
    few = torch.zeros(1, 1, 64, 80, dtype=torch.bool)
    few[..., :16, :] = True
    put_kitti("kitti", "000000", [4.0, 2], scale=4)
    put_kitti("kitti", "000001", [20.0, 2], few, scale=4)
    _, out, err = run("eval", "kitti", "--task", "flow", "--json", "-", *FAST)
    scores = json.loads(out)["datasets"]["kitti2015"]
    assert (scores["fl"], scores["out3"]) == pytest.approx((0.2, 0.5))
    assert "as 10-bit data" in err


def test_eval_leaves_nothing_out_in_silence(frames, run):
    put_kitti("sets/kitti", "000000", [4.0, 2])
    put_kitti("sets/kitti", "000001", [4.0, 2])
    put_kitti("sets/old/disk/2015/kitti/training", "000000", [14.0, 2])
    Path("sets/kitti/image_2/000001_11.png").unlink()
    Path("sets/old/loop").symlink_to("..")
    _, out, err = run("eval", "sets", "--task", "flow", "--json", "-", *FAST)
    errors = {name: round(scores["epe"]) for name, scores in json.loads(out)["datasets"].items()}
    assert errors == {"kitti2015": 0, "kitti2015#2": 10}
    assert "leaving out 1 of the 2 pairs of kitti2015" in err
    assert "kitti2015#2 is the copy in sets/old/disk/2015/kitti/training" in err
