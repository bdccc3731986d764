"""The example's front end, trained on real clips with three seeds, on pairs whose second frame is a bent negative."""

import argparse
import copy
import runpy
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean, median

import torch
from common import load_pairs, parse, row
from torch import Tensor

from dmtorch import DeepFlow
from dmtorch.evaluation import flow_errors

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "train_front_end.py"))
POWERS = 0.6, 1.6, 2.0


def main(options: argparse.Namespace) -> None:
    warnings.filterwarnings("ignore", "a pair of images spans")
    model, pairs = DeepFlow.from_preset("fast"), list(load_pairs(options, "scoreboard.tsv").values())

    @torch.no_grad()
    def errors(front: Callable[[Tensor], Tensor], negative: bool = True) -> list[float]:
        found = []
        for index, pair in enumerate(pairs):
            image0, image1 = (image.float().mean(1, keepdim=True).round() / 255 for image in pair.images)
            image1 = (255 - 255 * image1 ** POWERS[index % 3]).round() / 255 if negative else image1
            found.append(float(flow_errors(model(front(image0), front(image1)), pair.flow, pair.valid)["epe"]))
        return found

    plain = errors(EXAMPLE["gradient_magnitudes"])

    def report(name: str, found: list[float], *others: str) -> None:
        ratios = [error / other for error, other in zip(found, plain, strict=True)]
        row(name, geometric_mean(ratios), median(ratios), sum(found) / sum(plain), *others)

    row("EPE over that of gradient magnitudes", "geometric mean", "median", "of the means", "processor seconds")
    report("the pairs as they were", errors(lambda image: image, negative=False))
    start = time.process_time()
    labelled = EXAMPLE["labelled"](model, [f"{clip}/*.jpg" for clip in sorted((options.data / "footage").iterdir())])
    labelling = time.process_time() - start
    for seed in range(3):
        torch.manual_seed(seed)
        front, start = EXAMPLE["FrontEnd"](), time.process_time()
        untrained = copy.deepcopy(front)
        EXAMPLE["train"](front, model, EXAMPLE["split"](labelled)[0], EXAMPLE["STEPS"])
        spent = labelling + time.process_time() - start
        report(f"seed {seed}, untrained", errors(untrained))
        report(f"seed {seed}, trained", errors(front), f"{spent:.0f}")


if __name__ == "__main__":
    main(parse(__doc__))
