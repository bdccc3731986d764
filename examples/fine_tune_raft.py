"""Fine-tune torchvision's RAFT-small without ground truth, on a data set of `dmtorch label` or on one clip."""

import argparse
import tempfile
from itertools import groupby
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, RandomSampler, Subset
from torchvision.models.optical_flow import raft_small
from torchvision.transforms import v2

import dmtorch
from dmtorch.evaluation import flow_errors
from dmtorch.training import FramePairs, GuidedDataset, LabelledPairs

CROP = 128  # RAFT takes no smaller side. A larger crop shows it larger motions.
STEPS = 600
# Learning rates. A high one adapts the network to one unusual clip, but on varied footage it undoes the pretraining.
CLIP_RATE, DATA_SET_RATE = 3e-4, 3e-5
UNSEEN = 8  # The most pairs that are held out.
AUGMENTATION = v2.Compose(
    [
        v2.RandomCrop(CROP, pad_if_needed=True),
        v2.RandomHorizontalFlip(),
        v2.RandomVerticalFlip(),
        v2.RandomApply([v2.RandomRotation((90, 90))]),
        v2.ColorJitter(0.2, 0.2),
    ]
)


def predict(raft: nn.Module, image0: Tensor, image1: Tensor, updates: int = 12) -> list[Tensor]:
    """The flow (B, 2, H, W) after each update, from grey or RGB images of any size."""
    height, width = image0.shape[2:]
    padding = 0, max(-width % 8, CROP - width), 0, max(-height % 8, CROP - height)
    images = (v2.functional.to_dtype(image, scale=True).expand(-1, 3, -1, -1) for image in (image0, image1))
    flows = raft(*(F.pad(2 * image - 1, padding, mode="replicate") for image in images), num_flow_updates=updates)
    return [flow[..., :height, :width] for flow in flows]


def sequence_loss(flows: list[Tensor], labels: Tensor, confirmed: Tensor) -> Tensor:
    """RAFT's loss, in which later updates count more, over the confirmed pixels only."""
    return sum(0.8**age * ((flow - labels).abs() * confirmed).mean() for age, flow in enumerate(reversed(flows)))


def labelled(pairs: Dataset, cache: Path, transform: v2.Transform | None = None) -> Dataset:
    """The `pairs` with labels. Each is labelled whole when first drawn, and then read from `cache`."""
    labeler = dmtorch.DeepFlow.from_preset("fast")
    return GuidedDataset(pairs, labeler=labeler, cache=cache, transform=transform, matches=False)


def split(sources: list[str]) -> tuple[list[int], list[int]]:
    """The pairs to train on, and those that are held out: the ends of a few clips. `sources` has each pair's clip."""
    clips = [list(pairs) for _, pairs in groupby(range(len(sources)), sources.__getitem__)]
    tested = [clip for clip in clips if len(clip) >= 3][:UNSEEN]
    unseen = {pair for clip in tested for pair in clip[-max(min(len(clip) // 5, UNSEEN // len(tested)), 1) :]}
    # The pair before an unseen one shares a frame with it.
    return [pair for pair in range(len(sources)) if not {pair, pair + 1} & unseen], sorted(unseen)


def fine_tune(
    raft: nn.Module, data: Dataset, steps: int, lr: float = CLIP_RATE, batch: int = 1, updates: int = 4
) -> None:
    """Train on random items of `data`, which are crops of one size."""
    optimizer = torch.optim.AdamW(raft.parameters(), lr, fused=True)
    # A short warm-up spares the pretrained weights, and the rate then falls to zero.
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 10, 1 - step / steps))
    for item in DataLoader(data, batch, sampler=RandomSampler(data, num_samples=batch * steps)):
        flows = predict(raft, item["image0"], item["image1"], updates)
        optimizer.zero_grad()
        sequence_loss(flows, item["pseudo_flow"], item["pseudo_valid"]).backward()
        nn.utils.clip_grad_norm_(raft.parameters(), 1)
        optimizer.step()
        schedule.step()


@torch.no_grad()
def distance_to_labels(raft: nn.Module, data: Dataset) -> float:
    """The mean end-point error in pixels, against the confirmed labels of whole frames."""
    errors = []
    for item in DataLoader(data):
        flow = predict(raft, item["image0"], item["image1"])[-1]
        errors.append(flow_errors(flow, item["pseudo_flow"], item["pseudo_valid"])["epe"])
    return float(torch.cat(errors).nanmean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="+", help="a data set of `dmtorch label`, or a clip that `dmtorch batch` reads")
    parser.add_argument("--weights", type=Path, required=True, help="a state dict of torchvision's raft_small")
    parser.add_argument("--save", type=Path, help="where to write the new state dict")
    parser.add_argument("--cache", type=Path, help="a folder that keeps a clip's labels for the next run")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--lr", type=float, help=f"by default {DATA_SET_RATE} for a data set, {CLIP_RATE} for a clip")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    torch.manual_seed(options.seed)
    raft = raft_small()
    raft.load_state_dict(torch.load(options.weights))
    with tempfile.TemporaryDirectory() as scratch:
        if is_data_set := Path(options.data[0], "dataset.json").exists():
            if len(options.data) > 1:
                parser.error("expected one data set; `dmtorch label` can add more videos to it")
            whole, crops = (LabelledPairs(options.data[0], transform=change) for change in (None, AUGMENTATION))
            seen, unseen = split([row["source"] for row in whole.rows])
        else:
            pairs, cache = FramePairs(options.data), options.cache or Path(scratch)
            whole, crops = labelled(pairs, cache), labelled(pairs, cache, AUGMENTATION)
            seen, unseen = split(["clip"] * len(pairs))
        if not unseen:
            parser.error("a clip must have at least 3 pairs of frames")
        print(f"distance to the labels of unseen pairs, before: {distance_to_labels(raft, Subset(whole, unseen)):.3f}")
        fine_tune(raft, Subset(crops, seen), options.steps, options.lr or (DATA_SET_RATE if is_data_set else CLIP_RATE))
        print(f"distance to the labels of unseen pairs, after: {distance_to_labels(raft, Subset(whole, unseen)):.3f}")
    if options.save:
        torch.save(raft.state_dict(), options.save)


if __name__ == "__main__":
    main()
