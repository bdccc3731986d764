"""What `GuidedDataset` adds to reading shuffled frames and labels of a 480p H.264 clip, and whether memory grows."""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import av
import numpy as np
import torch
from common import in_turns, parse, row
from torchvision.transforms import v2

from dmtorch import DeepFlow
from dmtorch.evaluation.textures import fractal_noise
from dmtorch.training import FramePairs, GuidedDataset

HEIGHT, WIDTH = 480, 854
ITEMS = 40  # Drawn at random from the whole clip. Only these are labelled.


def write_clip(path: Path, frames: int, key_interval: int, size: tuple[int, int] = (HEIGHT, WIDTH)) -> Path:
    """A pan over a texture."""
    noise = fractal_noise(torch.Generator().manual_seed(0), 3, size, 64, 0.8)
    picture = (128 + 40 * noise).clamp(0, 255).byte().permute(1, 2, 0).numpy()
    with av.open(path, "w") as container:
        options = {"g": str(key_interval), "preset": "veryfast"}
        stream = container.add_stream("libx264", 25, width=size[1], height=size[0], options=options)
        for number in range(frames):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.roll(picture, (number, 3 * number), (0, 1)))))
        container.mux(stream.encode())
    return path


def per_item(read: Callable[[int], object], indexes: list[int]) -> float:
    """Milliseconds of processor time, which is what a DataLoader's worker spends."""
    start = time.process_time()
    for index in indexes:
        read(index)
    return 1000 * (time.process_time() - start) / len(indexes)


def compare(clip: Path) -> list[float]:
    """The times for an item of plain reading, and of the data set with a warm cache."""
    pairs, folder = FramePairs(clip), clip.with_suffix("")
    augmentation = v2.Compose([v2.RandomCrop((368, 496)), v2.RandomHorizontalFlip()])
    options = {"labeler": DeepFlow.from_preset("realtime"), "cache": folder, "matches": False}
    plain, augmented = GuidedDataset(pairs, **options), GuidedDataset(pairs, transform=augmentation, **options)
    indexes = torch.randperm(len(pairs), generator=torch.Generator().manual_seed(0))[:ITEMS].tolist()
    for index in indexes:
        item = plain[index]
        np.savez(folder / f"{index}.npz", item["pseudo_flow"], item["pseudo_valid"])

    def alone(index: int) -> object:
        with np.load(folder / f"{index}.npz") as labels:
            return pairs[index], dict(labels)

    readers = {"alone": alone, "data set": augmented.__getitem__}
    return list(in_turns({name: partial(per_item, read, indexes) for name, read in readers.items()}, 3).values())


def peak_memory(clip: Path) -> float:
    """In MB, of a new process that reads augmented pairs from all over the clip (Linux)."""
    script = """
import re, sys
from pathlib import Path
from torchvision.transforms import v2
from dmtorch.training import FramePairs, GuidedDataset
data = GuidedDataset(FramePairs(sys.argv[1]), transform=v2.RandomCrop((368, 496)), matches=False)
for index in range(0, len(data), 5):
    data[index * 7 % len(data)]
print(re.search(r"VmHWM:\\s+(\\d+)", Path("/proc/self/status").read_text())[1])
"""
    return int(subprocess.check_output([sys.executable, "-c", script, clip])) / 1000


def main(options: argparse.Namespace) -> None:
    torch.set_num_threads(1)  # As in a worker.
    with tempfile.TemporaryDirectory() as folder:
        if "time" in options.only:
            row("frames between key frames", "frames and labels alone, ms", "GuidedDataset, ms", "ratio")
            for interval in 250, 10:  # The first is x264's default.
                alone, data_set = compare(write_clip(Path(folder, f"{interval}.mp4"), 1000, interval))
                row(interval, f"{alone:.1f}", f"{data_set:.1f}", f"{data_set / alone:.2f}")
        if "memory" in options.only:
            row("frames", "peak memory, MB")
            for frames in 100, 1000:
                row(frames, f"{peak_memory(write_clip(Path(folder, 'clip.mp4'), frames, 10)):.0f}")


if __name__ == "__main__":
    main(parse(__doc__, data=False, parts=("time", "memory")))
