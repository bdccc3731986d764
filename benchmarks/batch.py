"""`dmtorch batch` over 50 frames of 1024x436, against the library on the same pairs in memory."""

import tempfile
import threading
from itertools import pairwise
from pathlib import Path

import psutil
from common import TIMED_PAIR, load_pairs, parse, row

from dmtorch import DeepFlow
from dmtorch.cli.main import main as dmtorch
from dmtorch.io import write_image
from dmtorch.jobs.check import seconds


def main() -> None:
    options = parse(__doc__, parts=("default", "fast"))
    images = load_pairs(options)[TIMED_PAIR].images
    frames = [images[i % 2].roll(i // 2, 3) for i in range(50)]
    row("preset", "library, s a pair", "batch, s a pair", "ratio", "peak GB, first half", "second half")
    with tempfile.TemporaryDirectory() as folder:
        for i, frame in enumerate(frames):
            write_image(Path(folder, f"{i}.png"), frame)
        for preset in options.only:
            model, resident, done = DeepFlow.from_preset(preset), [], threading.Event()
            model(*images)

            def library(part: slice, model: DeepFlow = model) -> float:
                return sum(
                    seconds(lambda pair=pair: model(*pair), options.device) for pair in list(pairwise(frames))[part]
                )

            def watch(resident: list[int] = resident, done: threading.Event = done) -> None:
                while not done.wait(0.1):
                    resident.append(psutil.Process().memory_info().rss)

            # Half of the library's pairs run before and half after, so that drift hits both alike.
            alone = library(slice(25))
            threading.Thread(target=watch).start()
            command = ["batch", folder, "-o", f"{folder}/{preset}", "--preset", preset, "--device", str(options.device)]
            whole = seconds(lambda command=command: dmtorch(command), options.device)
            done.set()
            alone, half = alone + library(slice(25, None)), len(resident) // 2
            row(preset, alone / 49, whole / 49, whole / alone, max(resident[:half]) / 1e9, max(resident[half:]) / 1e9)


if __name__ == "__main__":
    main()
