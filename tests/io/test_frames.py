"""Sequences from folders, stacks and videos."""

import hashlib
from itertools import pairwise
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
from PIL import Image

from dmtorch.io.depth import to_images
from dmtorch.io.sources import open_source

WIDE = np.kron(np.random.default_rng(0).integers(0, 256, (8, 24), np.uint8), np.ones((4, 4), np.uint8))
FRAMES = np.stack([WIDE[:, 2 * i : 2 * i + 48] for i in range(24)])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(*names):
    for name in names:
        Path(name).parent.mkdir(exist_ok=True, parents=True)
        Image.new("L", (4, 4)).save(name, "PNG")


def pairs(*inputs):
    return [(str(a.path), str(b.path)) for a, b in open_source(inputs, 1).pairs()]


def frames(name):
    source = open_source([name], 1)
    found = list(source.pairs())
    return [first for first, _ in found] + [second for _, second in found[-1:]], source.faults


def write_video(name, codec, pixels, planes=FRAMES, layout="gray", sound=0, **options):
    with av.open(name, "w", options=options) as container:
        container.metadata["title"] = "cafe"
        stream = container.add_stream(codec, 25, width=48, height=32, pix_fmt=pixels)
        if codec == "mpeg4":
            stream.codec_context.max_b_frames = 2
        audio = container.add_stream("pcm_s16le", 8000, layout="mono") if sound else None
        for plane in planes:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(plane, layout)))
        container.mux(stream.encode())
        if sound:
            silence = av.AudioFrame.from_ndarray(np.zeros((1, 8000 * sound), np.int16), "s16", "mono")
            silence.sample_rate, silence.pts = 8000, 0
            container.mux([*audio.encode(silence), *audio.encode()])


@pytest.mark.parametrize(
    "names",
    [
        "t0 t0.05 t0.25 t0.5 t1 t1.5 t10",
        "t0,25s t0,5s t1s",
        "t-1 t-0.5 t0 t0.5",
        "z_-10 z_-2 z_3",
        "-2 -1 0 1",
        "t0.0 t5e-05 t0.0001 t0.1",
        "img-1 img-2 img-10",
        "shot1.8 shot1.9 shot1.10 shot1.11 shot2.1",
        "2024.1.5 2024.1.12 2024.2.1 2024.11.1",
        "12-00-59.5 12-00-59.75 12-01-00",
        "f.0009 f.0010",
        "a B c",
    ],
)
@pytest.mark.filterwarnings("ignore:frames are missing")
def test_order(names):
    paths = [f"in/{name}.png" for name in names.split()]
    put(*paths)
    assert pairs("in") == list(pairwise(paths))


def test_no_picture_drops_out_of_its_sequence(caplog):
    sequence = ["in/f1.png", "in/f2.jfif", "in/f3.HEIC", "in/f4", "in/f5.exr", "in/f6.jpg", "in/f7.odd"]
    put(*sequence, "in/f6.cr2", "in/preview.gif")
    Path("in/f8.txt").write_text("notes")
    assert pairs("in") == list(pairwise(sequence))
    assert "leaving out in/preview.gif" in caplog.text


def test_each_folder_is_a_sequence(caplog):
    put("a/1.png", "a/2.png", "b/3.png", "b/4.png", "c/5.png")
    assert pairs("b", "a") == pairs("*/*.png") == [("a/1.png", "a/2.png"), ("b/3.png", "b/4.png")]
    assert "leaving out c" in caplog.text
    assert pairs("a/1.png", "c/5.png") == [("a/1.png", "c/5.png")]


def test_two_series_in_one_folder_are_two_sequences():
    put("left1.png", "left2.png", "right1.png", "right2.png")
    assert pairs(".") == [("left1.png", "left2.png"), ("right1.png", "right2.png")]


@pytest.mark.parametrize("name", ["s.tif", "s.png", "s.gif", "s.webp"])
def test_stacks(name):
    first, *rest = map(Image.fromarray, FRAMES[:5])
    first.save(name, save_all=True, append_images=rest, lossless=True)
    found, faults = frames(name)
    assert np.array_equal([frame.raster.values[0] for frame in found], FRAMES[:5])
    assert (faults, found[4].label.name) == ([], "000004")
    # As for a video, which is how version 0.1.0 read a GIF.
    assert found[1].digest == hashlib.sha256(FRAMES[1].tobytes() * 3).hexdigest()


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"imagej": True, "truncate": True}, {"bigtiff": True}], ids=str
)
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_a_microscopes_stack(options, dtype):
    tifffile.imwrite("s.tif", FRAMES[:5].astype(dtype), **options)
    assert np.array_equal([frame.raster.values[0] for frame in frames("s.tif")[0]], FRAMES[:5])


def test_channels_are_not_taken_as_moments():
    tifffile.imwrite("s.tif", FRAMES.reshape(12, 2, 32, 48), imagej=True, metadata={"axes": "TCYX"})
    with pytest.raises(ValueError, match=r"s\.tif: .*several axes \(TCYX"):
        frames("s.tif")


@pytest.mark.parametrize("name", ["s.tif", "s.png", "s.gif"])
def test_a_stack_that_is_cut_off(name):
    first, *rest = map(Image.fromarray, FRAMES)
    first.save(name, save_all=True, append_images=rest)
    data = Path(name).read_bytes()
    Path(name).write_bytes(data[: len(data) * 6 // 10])
    found, faults = frames(name)
    assert 10 <= len(found) < 24
    assert np.array_equal([frame.raster.values[0] for frame in found], FRAMES[: len(found)])
    assert faults == [f"{name}: the file is cut off after {len(found)} frames"]


@pytest.mark.parametrize(
    ("name", "codec", "pixels", "options"),
    [
        ("v.mkv", "ffv1", "gray", {}),
        ("v.mkv", "ffv1", "gray", {"live": "1", "cluster_size_limit": "2000"}),
        ("v.mkv", "mpeg4", "yuv420p", {}),
        ("v.mp4", "mpeg4", "yuv420p", {"movflags": "faststart"}),
        ("v.mp4", "mpeg4", "yuv420p", {"movflags": "frag_keyframe+empty_moov"}),
        ("v.avi", "mjpeg", "yuvj420p", {}),
        ("v.ts", "mpeg2video", "yuv420p", {}),
        ("v.flv", "flv", "yuv420p", {}),
        ("v.mpg", "mpeg2video", "yuv420p", {}),
        ("v.wmv", "wmv2", "yuv420p", {}),
        ("v.nut", "ffv1", "gray", {}),
        ("v.y4m", "rawvideo", "yuv420p", {}),
    ],
)
def test_a_video_that_is_cut_off(name, codec, pixels, options):
    write_video(name, codec, pixels, **options)
    whole, faults = frames(name)
    assert (len(whole), faults) == (24, [])
    data = Path(name).read_bytes()
    for share in (0.6, 0.7, 0.8):
        Path(name).write_bytes(data[: int(len(data) * share)])
        found, faults = frames(name)
        assert f"{name}: the video is cut off after {len(found)} frames" in faults[0]
        assert [frame.digest for frame in found] == [frame.digest for frame in whole[: len(found)]]
        assert len(found) >= 2


def test_a_video_without_its_index():
    write_video("v.mp4", "mpeg4", "yuv420p")
    Path("v.mp4").write_bytes(Path("v.mp4").read_bytes()[:2000])
    with pytest.raises(ValueError, match="cut off before its index"):
        frames("v.mp4")


@pytest.mark.parametrize("name", ["v.mkv", "v.mov", "v.avi"])
def test_longer_sound_a_trailer_and_tags_in_a_code_page_are_no_fault(name):
    write_video(name, "mpeg4", "yuv420p", sound=3)
    Path(name).write_bytes(Path(name).read_bytes().replace(b"cafe", b"caf\xe9") + b"written by a camera")
    found, faults = frames(name)
    assert (len(found), faults) == (24, [])


@pytest.mark.parametrize(
    ("pixels", "scale", "bits"),
    [("gray16le", 4, 10), ("gray16le", 1, 8), ("gray12le", 257, None), ("yuv420p10le", 257, None)],
)
def test_deep_video_keeps_its_bits(pixels, scale, bits):
    write_video("v.mkv", "ffv1", pixels, FRAMES[:2].astype(np.uint16) * scale, "gray16le")
    found = frames("v.mkv")[0]
    images, span = to_images([frame.raster for frame in found])
    assert (span and span.bits) == bits
    np.testing.assert_allclose(images[1][0, 1] * 255, FRAMES[1], atol=1.5)
    with av.open("v.mkv") as container:
        released = hashlib.sha256(next(container.decode()).to_ndarray(format="rgb24").transpose(2, 0, 1).tobytes())
    assert (found[0].digest == released.hexdigest()) == (bits is None)
