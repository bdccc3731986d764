"""Videos: damage, unusual timing, the display matrix, and reading in any order."""

import pickle
import random
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import av
import numpy as np
import pytest
import torch

from dmtorch.cli.main import main
from dmtorch.io import read_frames, write_image
from dmtorch.io.results import BatchFolder
from dmtorch.io.sources import open_source
from dmtorch.training.frames import FramePairs

WIDE = np.kron(np.random.default_rng(0).integers(0, 256, (12, 48, 3), np.uint8), np.ones((4, 4, 1), np.uint8))
FRAMES = [np.ascontiguousarray(WIDE[:, 3 * i : 3 * i + 64]) for i in range(40)]
EVEN, UNEVEN = range(40), np.cumsum([1, 1, 3, 1, 2, 1, 1, 6] * 5).tolist()
OPEN_GROUPS = {"x264-params": "open-gop=1:b-adapt=0"}
KINDS = {
    "h264.mkv": {},
    "h264.mp4": {},
    "h264.avi": {},
    "h264.ts": {},
    "h264.flv": {},
    "open.mp4": {"options": OPEN_GROUPS},
    "uneven.mp4": {"times": UNEVEN},
    "edited.mp4": {"times": range(-3, 37)},
    "ntsc.mkv": {"rate": Fraction(30000, 1001)},
    "mjpeg.avi": {"codec": "mjpeg", "pixels": "yuvj420p"},
    "dropped.avi": {"codec": "mpeg4", "times": UNEVEN},
    "mpeg2.ts": {"codec": "mpeg2video", "options": {"bf": "2"}},
}
HIDING = {
    "uneven.mkv": {"times": UNEVEN},
    "uneven.ts": {"times": UNEVEN},
    "mpeg2.mpg": {"codec": "mpeg2video", "options": {"bf": "2"}},
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, codec="libx264", pixels="yuv420p", times=EVEN, rate=25, options=None, display=None):
    """Returns the frames as PyAV itself decodes them."""
    with av.open(name, "w") as container:
        stream = container.add_stream(codec, rate, {"g": "10", **(options or {})}, width=64, height=48, pix_fmt=pixels)
        if display:
            stream.set_display_matrix(display)
        for array, time in zip(FRAMES, times, strict=False):
            frame = av.VideoFrame.from_ndarray(array, "rgb24")
            frame.pts, frame.time_base = time, 1 / Fraction(rate)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    with av.open(name) as container:
        return [torch.from_numpy(frame.to_ndarray(format="rgb24")).permute(2, 0, 1) for frame in container.decode()]


def damage(name, packet=15):
    with av.open(name) as container:
        start, size = next((p.pos, p.size) for p in [p for p in container.demux() if p.size][packet:] if p.pos)
    data, start = bytearray(Path(name).read_bytes()), start - 8 * name.endswith(".avi")
    data[start : start + min(size, 512)] = bytes(min(size, 512))
    Path(name).write_bytes(data)


def places(name, whole, step=1):
    """Those of the pairs, after checking that each has the frames of its name."""
    source = open_source(name, step)
    pairs = list(source.pairs())
    for frame in (frame for pair in pairs for frame in pair):
        assert np.array_equal(frame.raster.values, whole[int(frame.label.name)])
    assert all(int(second.label.name) - step == int(first.label.name) == first.label.pair for first, second in pairs)
    return [first.label.pair for first, _ in pairs], source.faults


@pytest.mark.parametrize("name", [*KINDS, *HIDING, "bare.h264"])
def test_a_healthy_video_is_read_whole_in_any_order(name):
    whole = write(name, **(KINDS | HIDING).get(name, {}))
    assert places(name, whole) == (list(range(len(whole) - 1)), [])
    pairs = FramePairs(name, step=2)
    assert len(pairs) == len(whole) - 2
    for i in [*random.Random(0).sample(range(len(pairs)), len(pairs)), *range(len(pairs))]:
        assert torch.equal(torch.stack(pairs[i]), torch.stack([whole[i], whole[i + 2]])), i


def test_joined_transport_streams_are_healthy():
    whole = write("a.ts", times=range(23))
    Path("joined.ts").write_bytes(2 * Path("a.ts").read_bytes())
    assert places("joined.ts", 2 * whole) == (list(range(45)), [])
    assert torch.equal(FramePairs("joined.ts")[35][0], whole[12])


@pytest.mark.parametrize("name", KINDS)
def test_frames_keep_their_places_after_damage(name):
    whole = write(name, **KINDS[name])
    damage(name)
    found, faults = places(name, whole, step=2)
    assert (found[:5], found[-1], len(faults)) == ([0, 1, 2, 3, 4], len(whole) - 3, 1)
    before, after = next((a, b) for a, b in pairwise(found) if b > a + 1)
    assert all(f"{place:06d}" in faults[0] for place in (before + 3, after - 1))
    with pytest.warns(UserWarning, match="has lost frame"):
        pairs = FramePairs(name, step=2)
    assert all(torch.equal(pairs[i][1], whole[place + 2]) for i, place in reversed(list(enumerate(found))))
    assert len(pairs) == len(found)


@pytest.mark.parametrize("name", HIDING)
def test_reading_stops_at_a_gap_of_unknown_length(name):
    whole = write(name, **HIDING[name])
    damage(name)
    found, faults = places(name, whole)
    assert 5 < len(found) == found[-1] + 1 < 30
    assert f"damaged from frame {len(found) + 1:06d}" in faults[0]


def test_damage_is_reported_by_batch_and_by_read_frames(capsys):
    write("v.mkv")
    damage("v.mkv")
    assert main(["batch", "v.mkv", "-o", "out", "--preset", "realtime", "--pattern", "{index}.flo"]) == 1
    assert "v.mkv: the video is damaged, and has lost frames" in capsys.readouterr().err
    assert [Path(f"out/{i}.flo").exists() for i in (5, 17, 38)] == [True, False, True]
    frames = []
    with pytest.raises(ValueError, match="has lost frames") as raised:
        frames.extend(read_frames("v.mkv"))
    assert f"frames {len(frames):06d} to" in str(raised.value)


@pytest.mark.parametrize("turn", [[[1, 0], [0, 1]], [[0, 1], [1, 0]]], ids=["upright", "transposed"])
@pytest.mark.parametrize("signs", [(1, 1), (-1, 1), (1, -1), (-1, -1)], ids=str)
def test_the_display_matrix(turn, signs):
    matrix = np.array(turn) * signs
    display = np.diag([0, 0, 1 << 30])
    display[:2, :2] = matrix << 16
    stored = write("v.mp4", times=range(2), display=display.ravel().tolist())[0]
    shown = np.stack(np.meshgrid(range(64), range(48)), 2) @ matrix
    x, y = (shown - shown.min((0, 1))).transpose(2, 0, 1)
    assert torch.equal(next(read_frames("v.mp4"))[0][:, y, x], stored)


def test_a_mirrored_video_that_an_earlier_version_misread_is_done_again(capsys):
    stored = write("v.mp4", times=range(2), display=[65536, 0, 0, 0, -65536, 0, 0, 0, 1 << 30])
    write("plain.mp4", times=range(2))
    main(["batch", "plain.mp4", "-o", "out", "--preset", "realtime"])
    record = Path("out/.dmtorch/000000.flo.json")
    record.write_text(record.read_text().replace('"version"', '"unknown"'))
    assert main(["batch", "v.mp4", "-o", "out", "--preset", "realtime", "--confidence"]) == 0
    assert "an earlier version misread v.mp4" in capsys.readouterr().err
    assert torch.equal(next(read_frames("v.mp4"))[0], stored[0].flip(1))
    assert BatchFolder("out").read(FramePairs("v.mp4").digests(0))[0][0, 0].median().round() == -3


def test_many_sources_are_never_paired_with_each_other():
    whole = write("v.mkv", times=range(3))
    for i in range(5):
        Path(f"in{i // 3}").mkdir(exist_ok=True)
        write_image(f"in{i // 3}/{i}.png", torch.full((1, 1, 4, 4), i, dtype=torch.uint8))
    Path("pairs.txt").write_text("in1/4.png in0/1.png\nin0/1.png in0/0.png\n")
    pairs = FramePairs(["in1", "pairs.txt", "in0/0.png", Path("in0/2.png"), "in*/*.png", "v.mkv"])
    expected = [(3, 4), (4, 1), (1, 0), (0, 2), (0, 1), (1, 2), (3, 4)]
    assert [(int(a.max()), int(b.max())) for a, b in pairs][:-2] == expected
    assert torch.equal(pairs[-1][1], whole[2])
    assert pairs.name(-1) == "v.mkv, frame 000001"
    assert [int(frame.max()) for frame in read_frames("pairs.txt")] == [4, 1, 0]


def test_deep_frames_neither_flicker_nor_clip():
    import tifffile

    ramp = np.linspace(0, 1, 64).reshape(8, 8)
    tifffile.imwrite("s.tif", np.stack([ramp * top for top in (1023, 4095, 1023)]).astype(np.uint16), imagej=True)
    assert [float(frame.max()) for frame in read_frames("s.tif")] == pytest.approx([0.25, 1, 0.25], abs=0.001)
    assert float(next(read_frames("s.tif", input_range=(0, 2046))).max()) == 0.5
    assert [float(image.max()) for image in FramePairs("s.tif")[1]] == pytest.approx([1, 0.25], abs=0.001)


@pytest.mark.filterwarnings("ignore:.*multi-threaded", "ignore:This DataLoader")
def test_workers_and_copies_read_the_same_frames():
    whole, pairs = write("v.mp4"), FramePairs("v.mp4")
    assert torch.equal(pairs[12][0], whole[12])  # The workers inherit an open file.
    loader = torch.utils.data.DataLoader(pairs, 8, num_workers=2, multiprocessing_context="fork", timeout=60)
    assert torch.equal(torch.cat([first for first, _ in loader]), torch.stack(whole[:-1]))
    assert torch.equal(pairs[14][0], whole[14])
    assert torch.equal(pickle.loads(pickle.dumps(pairs))[30][1], whole[31])


def test_a_late_frame_is_decoded_from_its_key_frame(monkeypatch):
    from dmtorch.io import seeking

    for name in ("v.mp4", "v.ts", "v.avi", "v.h264"):
        write(name)
    every, fed, decode = [FramePairs(path) for path in Path().iterdir()], [], seeking.decode
    monkeypatch.setattr(seeking, "decode", lambda *arguments: fed.append(arguments[2]) or decode(*arguments))
    for pairs in every:
        fed.clear()
        pairs[22]
        assert fed == list(range(20, 20 + len(fed)))
        assert len(fed) < 10
