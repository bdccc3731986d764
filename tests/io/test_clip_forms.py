"""A small clip in many forms gives the clean frames, or an error that names the cause."""

import io
import random
import re
import struct
from itertools import pairwise
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from dmtorch.io import read_frames
from dmtorch.io.sources import open_source
from dmtorch.training import FramePairs

NAMES = "{}", "f{}", "{:05d}", "shot ({})", "Ärmel_{:03d}", "12:30:{:02d}", "#{}", "take [1] {}", "t{}.5"
FILMS = ("ffv1", "bgr0", "mkv"), ("png", "rgb24", "mov"), ("ffv1", "bgra", "avi"), ("qtrle", "rgb24", "mov")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scene(count, seed=0, size=(16, 24)):
    return list(np.random.default_rng(seed).integers(0, 256, (count, *size, 3), np.uint8))


def save_files(frames, name="f{}", suffix="png", folder="clip", first=0):
    Path(folder).mkdir(exist_ok=True)
    for number, frame in enumerate(frames, first):
        Image.fromarray(frame).save(Path(folder, f"{name.format(number)}.{suffix}"), lossless=True)
    return folder


def save_film(name, frames, codec="ffv1", pixels="bgr0", preview=False):
    with av.open(Path(name).resolve(), "w") as container:
        small = [[frame[::2, ::2].copy() for frame in frames]] * preview
        streams = [
            (container.add_stream(codec, 10, height=len(clip[0]), width=clip[0].shape[1], pix_fmt=pixels), clip)
            for clip in (*small, frames)
        ]
        for stream, clip in streams:
            for frame in clip:
                container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
            container.mux(stream.encode())
    return name


def save_in_any_form(rng, frames):
    form, name = rng.choice(["files", "files", "stack", "animation", "film"]), rng.choice(NAMES)
    if form == "film":
        codec, pixels, suffix = rng.choice(FILMS)
        return save_film(f"{name.format(1)}.{suffix}", frames, codec, pixels, suffix != "avi" and rng.random() < 0.5)
    # Writers save what has no colour as grey, and some add an alpha that is opaque.
    stored = [frame[..., 0] if (frame == frame[..., :1]).all() and rng.random() < 0.7 else frame for frame in frames]
    if form == "files":
        stored = [np.dstack([f, np.full(f.shape[:2], 255, np.uint8)]) if rng.random() < 0.3 else f for f in stored]
        folder = save_files(stored, name, rng.choice(["png", "PNG", "tif", "webp"]), first=rng.choice([0, 1, 8, 48]))
        for stray in rng.sample(["notes.txt", "Thumbs.db", "._f1.png", ".DS_Store"], rng.randrange(3)):
            Path(folder, stray).write_bytes(b"\0\5\26\7")
        return folder
    if form == "stack":
        for frame in stored:
            photometric = "rgb" if frame.ndim == 3 else "minisblack"
            tifffile.imwrite("clip.tif", frame, append=True, photometric=photometric, compression="zlib")
        return "clip.tif"
    first, *others = map(Image.fromarray, frames)
    first.save(path := rng.choice(["clip.png", "clip.webp"]), save_all=True, append_images=others, lossless=True)
    return path


def as_arrays(images):
    return [image.reshape(-1, *image.shape[-2:]).permute(1, 2, 0).numpy() for image in images]


def assert_pairs(source, *clips):
    """In order, as `batch` reads them, and backward, as a data set may."""
    expected, data = [pair for clip in clips for pair in pairwise(clip)], FramePairs(source)
    in_order = [(a.image, b.image) for a, b in open_source(source, 1).pairs()]
    for found in (in_order, [data[i] for i in reversed(range(len(data)))][::-1]):
        assert len(found) == len(expected)
        for pair, truth in zip(found, expected, strict=True):
            np.testing.assert_array_equal(as_arrays(pair), truth)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(60))
def test_every_form_gives_the_clean_frames(seed):
    rng = random.Random(seed)
    frames = scene(rng.randint(3, 6), seed, (2 * rng.randint(8, 12), 2 * rng.randint(8, 12)))
    for place, level in zip(rng.sample(range(len(frames)), rng.randrange(3)), (0, 255), strict=False):
        frames[place] = np.full_like(frames[0], level)  # As in a fade, or a flash.
    source = save_in_any_form(rng, frames)
    np.testing.assert_array_equal(as_arrays(read_frames(source)), frames)
    assert_pairs(source, frames)


@pytest.mark.parametrize("seed", range(40))
def test_a_file_that_is_cut_off_gives_sound_frames_and_then_its_name(seed):
    rng, frames = random.Random(seed), scene(6, seed)
    path = Path(source := save_in_any_form(rng, frames))
    path = rng.choice([p for p in sorted(path.iterdir()) if p.stat().st_size > 4]) if path.is_dir() else path
    path.write_bytes(path.read_bytes()[: int(rng.uniform(0.2, 0.75) * path.stat().st_size)])
    found = []
    with pytest.raises(ValueError, match=re.escape(path.name)):
        found.extend(read_frames(source))
    assert all(np.array_equal(a, b) for a, b in zip(as_arrays(found), frames, strict=False))


@pytest.mark.parametrize("form", ["files", "stack"])
@pytest.mark.parametrize("place", [0, 2, 4])
def test_a_deep_clip_has_one_range_wherever_its_highlight_is(form, place):
    frames = np.stack(scene(5))[..., 0].astype(np.uint16) * 3
    frames[place, :4, :4], frames[1] = 4095, 0
    source = save_files(frames) if form == "files" else "clip.tif"
    tifffile.imwrite("clip.tif", frames, photometric="minisblack")
    assert_pairs(source, frames[..., None] / np.float32(4095))


@pytest.mark.parametrize("form", ["files", "stack"])
def test_a_change_of_size_ends_a_sequence(form):
    large, small = scene(3), scene(3, 1, (12, 20))
    for frame in large + small:
        tifffile.imwrite("clip.tif", frame, append=True, photometric="rgb")
    with pytest.warns(UserWarning, match="size of the frames changes"):
        assert_pairs(save_files(large + small) if form == "files" else "clip.tif", large, small)


def test_a_video_that_changes_size():
    parts = [
        save_film(f"{i}.h264", scene(4, i, size), "libx264", "yuv420p") for i, size in enumerate([(32, 48), (16, 32)])
    ]
    Path("clip.h264").write_bytes(b"".join(Path(part).read_bytes() for part in parts))
    with pytest.warns(UserWarning, match="frame 000004: the size"):
        assert_pairs("clip.h264", *(as_arrays(read_frames(part)) for part in parts))


def test_each_stack_in_a_folder_is_a_sequence():
    clips = [scene(count, count) for count in (2, 5, 3)]
    Path("clip").mkdir()
    for number, clip in enumerate(clips):
        tifffile.imwrite(f"clip/part{number}.tif", np.stack(clip), photometric="rgb")
    assert_pairs("clip", *clips)


@pytest.mark.parametrize("suffix", ["png", "bmp"])
@pytest.mark.parametrize("name", ["f{}_mask", "mask{}", "{}", "f{}.seg", "a_label_{:03d}"])
def test_masks_beside_frames_are_named_with_the_glob_that_avoids_them(name, suffix):
    frames = scene(4)
    save_files(frames), save_files([frame[..., 0] > 128 for frame in frames], name, suffix)
    with pytest.raises(ValueError, match="frames and their masks; choose the frames with a glob"):
        FramePairs("clip")
    assert_pairs("clip/f?.png", frames)


@pytest.mark.parametrize(("numbers", "before"), [((0, 1, 2, 5, 6), 2), ((10, 20, 40, 50, 60), 20), ((1, 3, 4, 5), 1)])
def test_a_gap_in_regular_numbers_is_reported(numbers, before):
    for number, frame in zip(numbers, scene(5), strict=False):
        save_files([frame], first=number)
    with pytest.warns(UserWarning, match=rf"missing between clip.f{before}\.png"):
        FramePairs("clip")


def test_cover_art_is_not_the_video():
    def box(kind, body):
        return struct.pack(">I", 8 + len(body)) + kind + body

    frames = as_arrays(read_frames(save_film("clip.mp4", scene(4), "libx264", "yuv420p")))
    Image.fromarray(scene(1, 1, (64, 64))[0]).save(cover := io.BytesIO(), "PNG")
    art = box(b"covr", box(b"data", struct.pack(">II", 14, 0) + cover.getvalue()))
    tags = box(b"udta", box(b"meta", bytes(4) + box(b"hdlr", bytes(8) + b"mdirappl" + bytes(9)) + box(b"ilst", art)))
    media, _, index = Path("clip.mp4").read_bytes().rpartition(b"moov")
    Path("clip.mp4").write_bytes(media[:-4] + box(b"moov", tags + index))
    assert_pairs("clip.mp4", frames)


@pytest.mark.parametrize("name", ["list.mp4", "list.m3u8", "list.ffconcat"])
@pytest.mark.parametrize(
    "text", ["ffconcat version 1.0\nfile a.ts\n", "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\na.ts\n"]
)
def test_a_playlist_is_refused(name, text):
    save_film("a.ts", scene(3), "libx264", "yuv420p"), Path(name).write_text(text)
    with pytest.raises(ValueError, match=f"{name}: is a playlist"):
        FramePairs(name)


def test_a_colour_tag_that_cannot_be_converted_is_named():
    with av.open("clip.mkv", "w") as container:
        stream = container.add_stream("libx264", 10, {"x264-params": "colormatrix=YCgCo"}, width=24, height=16)
        for frame in scene(2):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        container.mux(stream.encode())
    with pytest.raises(ValueError, match=r"clip\.mkv: its colour space is tagged as YCgCo"):
        list(read_frames("clip.mkv"))


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize(("bands", "telling"), [(2, 0), (2, 1), (4, 3), (7, 5)])
def test_any_band_of_a_tiff_may_hold_the_picture(bands, telling, dtype):
    picture, stored = scene(1)[0][..., 0], np.zeros((16, 24, bands), dtype)
    stored[..., telling] = picture
    tifffile.imwrite("a.tif", stored, photometric="minisblack", planarconfig="contig")
    (found,) = read_frames("a.tif")
    assert torch.corrcoef(torch.stack([found.float().mean(1).flatten(), torch.tensor(picture).flatten()]))[0, 1] > 0.99
