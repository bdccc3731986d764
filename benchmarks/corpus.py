"""What `dmtorch label` adds to `pseudo_labels`, how large and how quick its data set is, and how it scales."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from itertools import pairwise
from pathlib import Path

import av
import torch
from common import in_turns, parse, row
from loading import per_item, write_clip
from PIL import Image

from dmtorch import DeepFlow
from dmtorch.cli.main import main as command
from dmtorch.io import read_frames
from dmtorch.jobs.timing import seconds
from dmtorch.training import FramePairs, GuidedDataset, LabelledPairs, pseudo_labels

_COUNTING = """
import re, sys, time
from pathlib import Path
from dmtorch.cli.main import main
from dmtorch.io.video import Video
opened, open_video = [], Video.__init__
Video.__init__ = lambda *arguments: opened.append(1) or open_video(*arguments)
start = time.perf_counter()
assert main(sys.argv[1:]) == 0
peak = re.search(r"VmHWM:\\s+(\\d+)", Path("/proc/self/status").read_text())[1]
print(time.perf_counter() - start, peak, len(opened))
"""


def filmed(frames: Path, path: Path, size: tuple[int, int] | None = None) -> Path:
    """A folder of JPEG `frames` as an H.264 video, of this (width, height) or of their own."""
    pictures = [Image.open(file) for file in sorted(frames.glob("*.jpg"))]
    width, height = size or pictures[0].size
    with av.open(path, "w") as container:
        stream = container.add_stream("libx264", 25, width=width, height=height, options={"preset": "veryfast"})
        for picture in pictures:
            container.mux(stream.encode(av.VideoFrame.from_image(picture.resize((width, height)))))
        container.mux(stream.encode())
    return path


def overhead(clip: Path, options: argparse.Namespace) -> None:
    """Both run in this process, so neither pays for the imports."""
    model, data = DeepFlow.from_preset("fast").to(options.device), clip.with_suffix("")
    frames = [frame.to(options.device) for frame in read_frames(clip)]
    pseudo_labels(model, *frames[:2])

    def alone() -> None:
        for pair in pairwise(frames):
            pseudo_labels(model, *pair)

    def whole() -> None:
        shutil.rmtree(data, ignore_errors=True)
        command(["label", str(clip), "-o", str(data), "--device", str(options.device)])

    times = in_turns({job.__name__: partial(seconds, job, options.device) for job in (alone, whole)}, 3)
    row("pairs", "pseudo_labels, s", "dmtorch label, s", "ratio")
    row(len(frames) - 1, *times.values(), times["whole"] / times["alone"])


def size(clips: list[Path], scratch: Path) -> None:
    """Of every eighth pair."""
    row("clip", "bytes for each pixel of a pair")
    for clip in clips:
        command(["label", str(clip), "-o", str(data := scratch / clip.name), "--every", "8"])
        pixels = sum(pair["height"] * pair["width"] for pair in LabelledPairs(data).rows)
        row(clip.name, sum(path.stat().st_size for path in data.rglob("*.*")) / pixels)


def loading(clip: Path) -> None:
    """The labels are those of `realtime`, to save time."""
    data, labels = (str(clip.with_suffix(suffix)) for suffix in (".data", ".labels"))
    command(["label", str(clip), "-o", data, "--preset", "realtime"])
    command(["batch", str(clip), "-o", labels, "--preset", "realtime", "--confidence"])
    pairs = FramePairs(clip)
    cached = GuidedDataset(pairs, labeler=DeepFlow.from_preset("realtime"), cache=f"{labels}.cache", matches=False)
    sets = {
        "LabelledPairs": LabelledPairs(data),
        "FramePairs, labels of batch": GuidedDataset(pairs, labels=labels, matches=False),
        "FramePairs, labels in a cache": cached,
    }
    indexes = torch.randperm(len(sets["LabelledPairs"]), generator=torch.Generator().manual_seed(0))[:16].tolist()
    per_item(cached.__getitem__, indexes)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # As in a worker.
    times = in_turns({name: partial(per_item, items.__getitem__, indexes) for name, items in sets.items()}, 3)
    torch.set_num_threads(threads)
    row("a shuffled 720p item of", "ms", "ratio")
    for name, time in times.items():
        row(name, f"{time:.1f}", f"{time / times['LabelledPairs']:.1f}")


def scaling(scratch: Path, options: argparse.Namespace) -> None:
    """Clips of three frames, each run in a new process (Linux)."""
    clip = write_clip(scratch / "small.mp4", 3, 10, (64, 96))
    row("clips", "run", "seconds", "peak memory, MB", "videos opened")
    for count in 100, 1000:
        (videos := scratch / str(count)).mkdir()
        for number in range(count):
            os.link(clip, videos / f"{number}.mp4")
        for run in "first", "with nothing to do":
            words = "label", videos, "-o", f"{videos}.data", "--threads", options.threads, "--device", options.device
            time, memory, opened = subprocess.check_output([sys.executable, "-c", _COUNTING, *map(str, words)]).split()
            row(count, run, f"{float(time):.1f}", int(memory) // 1000, int(opened))


def main(options: argparse.Namespace) -> None:
    footage = options.data / "footage"
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        if "time" in options.only:
            overhead(filmed(footage / "horsejump-high", scratch / "480.mp4"), options)
        if "size" in options.only:
            size(sorted(footage.iterdir()), scratch)
        if "loading" in options.only:
            loading(filmed(footage / "horsejump-high", scratch / "720.mp4", (1280, 720)))
        if "scaling" in options.only:
            scaling(scratch, options)


if __name__ == "__main__":
    main(parse(__doc__, parts=("time", "size", "loading", "scaling")))
