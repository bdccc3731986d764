"""RAFT-small's true error on unseen particle images, before and after the example has fine-tuned it without the truth.

Each seed trains on two of the four pairs, and is tested on the other two.
"""

import argparse
import runpy
import tempfile
import time
from pathlib import Path

import torch
from common import parse, row
from torch.utils.data import Subset
from torchvision.models.optical_flow import raft_small

from dmtorch.evaluation import flow_errors
from dmtorch.io import read_flow
from dmtorch.training import FramePairs

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "fine_tune_raft.py"))


def main(options: argparse.Namespace) -> None:
    truths = sorted(options.data.glob("piv/*_flow.flo"))
    pairs = FramePairs([[str(path).replace("_flow.flo", f"_img{i}.tif") for i in (1, 2)] for path in truths])

    @torch.no_grad()
    def errors(raft: torch.nn.Module, indexes: list[int]) -> list[float]:
        flows = {i: EXAMPLE["predict"](raft, *(image[None] for image in pairs[i]))[-1] for i in indexes}
        return [float(flow_errors(flow, *read_flow(truths[i]))["epe"]) for i, flow in flows.items()]

    row("seed", "unseen pairs", "before", "after", "cut in the mean", "processor seconds")
    for seed in range(3):
        order = [(seed + i) % len(pairs) for i in range(len(pairs))]
        seen, unseen = order[:2], order[2:]
        torch.manual_seed(seed)
        raft = raft_small()
        raft.load_state_dict(torch.load(options.raft))
        before, start = errors(raft, unseen), time.process_time()
        with tempfile.TemporaryDirectory() as cache:
            crops = EXAMPLE["labelled"](Subset(pairs, seen), Path(cache), EXAMPLE["AUGMENTATION"])
            EXAMPLE["fine_tune"](raft, crops, EXAMPLE["STEPS"])
        spent, after = time.process_time() - start, errors(raft, unseen)
        names = ", ".join(truths[i].name.partition("_")[0] for i in unseen)
        figures = (", ".join(f"{error:.2f}" for error in both) for both in (before, after))
        row(seed, names, *figures, f"{1 - sum(after) / sum(before):.0%}", f"{spent:.0f}")


if __name__ == "__main__":
    main(parse(__doc__, "raft"))
