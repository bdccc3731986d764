import csv
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image

from dmtorch.io import read_frames
from dmtorch.io.tracks import read_queries

CLIP = [f"frames/f{i}.png" for i in range(1, 5)]


def test_points_give_arrays_a_table_and_a_video(frames, run):
    Path("points.csv").write_text("y,x,frame\n20,30,0\n40,50,2\n")
    assert run("track", *CLIP, "-o", "out", "--points", "points.csv", "--viz")[0] == 0
    arrays, truth = np.load("out/tracks.npz"), np.array([[30, 20], [42, 36]])[:, None] + np.arange(4)[:, None] * [4, 2]
    np.testing.assert_allclose(arrays["points"] * [80, 64] - 0.5, truth, atol=0.2)
    assert arrays["occluded"].tolist() == [[False] * 4] * 2
    assert arrays["query_points"].tolist() == [[0, 20.5, 30.5], [2, 40.5, 50.5]]
    rows = list(csv.DictReader(Path("out/tracks.csv").read_text().splitlines()))
    assert (len(rows), rows[5]) == (8, {"frame": "2", "point": "1", "x": "50.000", "y": "40.000", "visible": "1"})
    assert "times" not in arrays
    assert as_played("out/viz.mp4")[0] == pytest.approx([0, 1 / 24, 2 / 24, 3 / 24])
    assert [frame.shape for frame in read_frames("out/viz.mp4")] == [(1, 3, 64, 80)] * 4


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB", "I;16"])
def test_masks_keep_the_values_of_the_first(frames, run, mode):
    pixels = np.zeros((64, 80), np.uint8)
    pixels[16:40, 16:48] = 255
    Image.fromarray(pixels).convert(mode).save("mask.png")
    assert run("track", *CLIP, "-o", "out", "--mask", "mask.png")[0] == 0
    given, first, last = (Image.open(p) for p in ("mask.png", "out/masks/000000.png", "out/masks/000003.png"))
    assert first.mode == mode
    assert np.array_equal(first, given)
    assert (np.array(last) == np.roll(given, (6, 12), (0, 1))).mean() > 0.97


def test_nothing_is_replaced_unasked_and_no_input_ever(frames, run):
    assert run("track", *CLIP[:2], "-o", "out", "--grid", 3)[0] == 0
    before = Path("out/tracks.csv").read_bytes()
    assert "--overwrite" in run("track", *CLIP, "-o", "out")[2]
    assert run("track", *CLIP, "-o", "out", "--points", "out/tracks.csv", "--overwrite")[0] == 1
    assert Path("out/tracks.csv").read_bytes() == before
    assert run("track", *CLIP[:3], "-o", "out", "--grid", 2, "--overwrite")[0] == 0
    assert np.load("out/tracks.npz")["points"].shape == (4, 3, 2)


@pytest.mark.parametrize("text", ["3 4\n", "x;y\r\n3,0;4,0\r\n", "\ufeff0,3,4", "# my points\nid,t,x,y\n7,0,3,4\n"])
def test_forms_of_a_file_of_points(tmp_path, text):
    (tmp_path / "points.txt").write_bytes(text.encode())
    assert read_queries(tmp_path / "points.txt")[0].tolist() == [[[0, 3, 4]]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no points"),
        ("t,x\n0,3", "both x and y"),
        ("9 3 4", "frames are only 4"),
        ("300 4", "outside"),
        ("1 2\n0 3 4", "line 2"),
        (".5 3 4", "t must"),
    ],
)
def test_bad_points(frames, run, text, message):
    Path("points.txt").write_text(text)
    status, _, errors = run("track", *CLIP, "-o", "out", "--points", "points.txt", "--viz")
    assert (status, errors.count("\n"), list(Path().glob("out/*"))) == (1, 1, [])
    assert message in errors


def test_a_cut_off_video_is_tracked_as_far_as_it_goes(frames, run):
    with av.open("clip.mkv", "w") as container:
        stream = container.add_stream("ffv1", 10, width=80, height=64, pix_fmt="bgr0")
        for frame in read_frames("frames"):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame[0].permute(1, 2, 0).numpy().copy(), "rgb24")))
    data = Path("clip.mkv").read_bytes()
    Path("clip.mkv").write_bytes(data[: len(data) // 2])
    status, _, errors = run("track", "clip.mkv", "-o", "out", "--grid", 2)
    assert (status, np.load("out/tracks.npz")["points"].shape) == (1, (4, 5, 2))
    assert "cut off after 5 frames" in errors


def save_video(name, codec, ticks, pixel_shape=1, rotation=0):
    with av.open(name, "w") as container:
        stream = container.add_stream(codec, 25, width=80, height=64, pix_fmt="yuv420p")
        stream.codec_context.time_base = tick = Fraction(1, 25 if name.endswith("avi") else 1000)
        stream.codec_context.sample_aspect_ratio = Fraction(pixel_shape)
        if rotation:
            stream.set_display_rotation(rotation)
        for time, path in zip(ticks, CLIP, strict=True):
            frame = av.VideoFrame.from_image(Image.open(path))
            frame.pts, frame.time_base = time, tick
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


def as_played(name):
    with av.open(name) as container:
        stream = container.streams.video[0]
        return [frame.time for frame in container.decode(stream)], stream.sample_aspect_ratio


@pytest.mark.parametrize("name", ["clip.mp4", "clip.mkv", "clip.ts", "clip.avi", "clip.gif", "clip.webp"])
def test_tracks_and_their_film_keep_the_times_of_the_frames(frames, run, name):
    times = [0, 0.04, 0.08, 0.12] if name == "clip.avi" else [0, 0.04, 0.24, 0.31]
    if name.endswith(("gif", "webp")):
        first, *others = map(Image.open, CLIP)
        first.save(name, save_all=True, append_images=others, duration=[40, 200, 70, 40])
    else:
        save_video(name, "libx264", range(4) if name == "clip.avi" else [500, 540, 740, 810])
    Path("points.csv").write_text("x,y,label\n30,20,nose\n")
    assert run("track", name, "-o", "out", "--points", "points.csv", "--viz", "--preset", "realtime")[0] == 0
    header, *rows = csv.reader(Path("out/tracks.csv").read_text().splitlines())
    assert header == ["frame", "point", "x", "y", "visible", "label", "time"]
    for found in (np.load("out/tracks.npz")["times"], [float(row[-1]) for row in rows], as_played("out/viz.mp4")[0]):
        np.testing.assert_allclose(found, times, atol=1e-4)
    assert read_queries("out/tracks.csv")[0][0, :, 0].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(("rotation", "shape"), [(0, Fraction(4, 3)), (90, Fraction(3, 4))])
def test_the_film_keeps_the_shape_of_the_pixels(frames, run, rotation, shape):
    save_video("clip.mp4", "libx264", [0, 40, 80, 200], Fraction(4, 3), rotation)
    Image.fromarray(np.indices((80, 64) if rotation else (64, 80))[1] > 30).save("mask.png")
    assert run("track", "clip.mp4", "-o", "out", "--mask", "mask.png", "--viz", "--preset", "realtime")[0] == 0
    assert as_played("out/viz.mp4") == (pytest.approx([0, 0.04, 0.08, 0.2]), shape)


def test_overwrite_leaves_nothing_of_the_last_run_and_deletes_nothing_else(frames, run):
    Image.fromarray(np.indices((64, 80))[1] > 30).save("mask.png")
    assert run("track", *CLIP, "-o", "out", "--mask", "mask.png", "--viz")[0] == 0
    for name in (
        "masks/000002.png",
        "masks/000120.png",
        "notes.txt",
    ):  # The first is a result that the user has edited.
        Path("out", name).write_text("mine")
    assert run("track", *CLIP[:2], "-o", "out", "--grid", 2, "--overwrite")[0] == 0
    left = sorted(path.relative_to("out").as_posix() for path in Path("out").rglob("[!.]*.*"))
    assert left == ["masks/000002.png", "masks/000120.png", "notes.txt", "tracks.csv", "tracks.npz"]
