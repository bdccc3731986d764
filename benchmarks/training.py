"""Pairs a second by batch size, and the memory of a training step."""

import argparse
from functools import partial

import torch
from common import generated, in_turns, parse, peak_memory, row

from dmtorch import DeepFlow, DeepMatching
from dmtorch.jobs.timing import seconds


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
    step = """
layers = [torch.nn.Conv2d(*sides, 3, padding=1, padding_mode="replicate") for sides in ((3, 16), (16, 16), (16, 8))]
descriptor = torch.nn.Sequential(layers[0], torch.nn.ReLU(), layers[1], torch.nn.ReLU(), layers[2]).to(image0.device)
matches = DeepMatching(descriptor=descriptor, refine=True)((image0 / 255).requires_grad_(), image1)
(matches.scores.sum() + matches.keypoints1.sum()).backward()
"""
    print(f"a step on eight 256x256 pairs: {peak_memory(options, (256, 256), step, 8):.2f} GB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (throughput, memory)}
    arguments = parse(__doc__, parts=tuple(parts))
    for part in arguments.only:
        parts[part](arguments)
