"""Pairs a second by batch size, the memory of a training step, and the example's descriptor on the real pairs."""

import argparse
import runpy
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch
from accuracy import accuracies
from common import generated, in_turns, load_pairs, parse, peak_memory, row

from dmtorch import DeepFlow, DeepMatching
from dmtorch.jobs.timing import seconds

EXAMPLE = Path(__file__).parents[1] / "examples" / "train_descriptor.py"


def throughput(options: argparse.Namespace) -> None:
    """Each setting works through the same pairs. One thread shows how well the others are kept busy."""

    def epoch(model: torch.nn.Module, images: list[torch.Tensor], batch: int, threads: int) -> float:
        torch.set_num_threads(threads)
        pairs = list(zip(*(stack.split(batch) for stack in images), strict=True))
        return seconds(lambda: [model(*pair) for pair in pairs], options.device)

    settings = {"batch 8, one thread": (8, 1), "batch 8": (8, options.threads), "batch 1": (1, options.threads)}
    models = {"DeepMatching()": DeepMatching()} | {name: DeepFlow.from_preset(name) for name in ("fast", "realtime")}
    row("pairs a second", "size", *settings)
    for size, count in (((368, 496), 8), ((128, 160), 64)):
        images = [batch.to(options.device) for batch in generated(size, count)]
        for name, model in models.items():
            epoch(model, images, 8, options.threads)
            times = in_turns({key: partial(epoch, model, images, *setting) for key, setting in settings.items()})
            row(name, f"{size[0]}x{size[1]}", *(f"{count / spent:.1f}" for spent in times.values()))


def memory(options: argparse.Namespace) -> None:
    step = f"""
descriptor = __import__("runpy").run_path({str(EXAMPLE)!r})["build_descriptor"]().to(image0.device)
matches = DeepMatching(descriptor=descriptor, refine=True)((image0 / 255).requires_grad_(), image1)
(matches.scores.sum() + matches.keypoints1.sum()).backward()
"""
    print(f"a step on eight 256x256 pairs: {peak_memory(options, (256, 256), step, 8):.2f} GB")


def descriptor(options: argparse.Namespace) -> None:
    torch.manual_seed(0)
    network = runpy.run_path(str(EXAMPLE))["build_descriptor"]().to(options.device)
    pairs = list(load_pairs(options).values())
    row("descriptor", "Sintel @10", "Sintel @3", "KITTI @10", "KITTI @3")
    pairs = [pair._replace(images=tuple(image.expand(-1, 3, -1, -1) for image in pair.images)) for pair in pairs]
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        row("untrained", *accuracies(pairs, DeepMatching(descriptor=network)))
        subprocess.run([sys.executable, EXAMPLE, "--save", Path(folder, "weights.pt")], check=True)
        network.load_state_dict(torch.load(Path(folder, "weights.pt")))
        row("trained", *accuracies(pairs, DeepMatching(descriptor=network)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (throughput, memory, descriptor)}
    arguments = parse(__doc__, parts=tuple(parts))
    for part in arguments.only:
        parts[part](arguments)
