"""`dmtorch batch` over 50 frames of 1024x436, against the library on the same pairs in memory."""

import tempfile
import threading
from functools import partial
from itertools import pairwise
from pathlib import Path

import psutil
import torch
from common import TIMED_PAIR, in_turns, load_pairs, parse, row
from torch import Tensor

from dmtorch import DeepFlow
from dmtorch.cli.main import main as dmtorch
from dmtorch.io import write_image
from dmtorch.jobs.timing import seconds

ROUNDS = {"default": 2, "fast": 5}


def measure(preset: str, frames: list[Tensor], folder: str, device: torch.device) -> None:
    model, resident = DeepFlow.from_preset(preset), []
    model(*frames[:2])

    def library() -> float:
        return sum(seconds(partial(model, *pair), device) for pair in pairwise(frames))

    def watch(done: threading.Event) -> None:
        resident.clear()
        while not done.wait(0.25):
            resident.append(psutil.Process().memory_info().rss)

    def command() -> float:
        done = threading.Event()
        threading.Thread(target=watch, args=[done]).start()
        with tempfile.TemporaryDirectory() as output:
            words = ["batch", folder, "-o", output, "--preset", preset, "--device", str(device)]
            spent = seconds(partial(dmtorch, words), device)
        done.set()
        return spent

    times, count = in_turns({"library": library, "batch": command}, ROUNDS[preset]), len(frames) - 1
    halves = resident[: len(resident) // 2], resident[len(resident) // 2 :]
    ratio = times["batch"] / times["library"]
    row(preset, times["library"] / count, times["batch"] / count, ratio, *(max(half) / 1e9 for half in halves))


def main() -> None:
    options = parse(__doc__, parts=tuple(ROUNDS))
    images = load_pairs(options)[TIMED_PAIR].images
    frames = [images[i % 2].roll(i // 2, 3) for i in range(50)]
    row("preset", "library, s a pair", "batch, s a pair", "ratio", "peak GB, first half", "second half")
    with tempfile.TemporaryDirectory() as folder:
        for i, frame in enumerate(frames):
            write_image(Path(folder, f"{i}.png"), frame)
        for preset in options.only:
            measure(preset, frames, folder, options.device)


if __name__ == "__main__":
    main()
