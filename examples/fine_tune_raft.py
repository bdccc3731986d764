"""Fine-tune torchvision's RAFT-small on a clip without ground truth: label it, train with augmentation, and report."""

import argparse
import tempfile
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, RandomSampler, Subset
from torchvision.models.optical_flow import raft_small
from torchvision.transforms import v2

import dmtorch
from dmtorch.evaluation import flow_errors
from dmtorch.training import FramePairs, GuidedDataset

CROP = 128  # RAFT takes no smaller side. A larger crop shows it larger motions.
STEPS = 600
LABELER = dmtorch.DeepFlow.from_preset("fast")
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


def fine_tune(
    raft: nn.Module, pairs: Dataset, cache: Path, steps: int, batch: int = 1, updates: int = 4, lr: float = 3e-4
) -> None:
    """Train on random crops of the `pairs`. Each is labelled whole when first drawn, and then read from `cache`."""
    data = GuidedDataset(pairs, labeler=LABELER, cache=cache, transform=AUGMENTATION, matches=False)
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
def distance_to_labels(raft: nn.Module, pairs: Dataset, cache: Path) -> float:
    """The mean end-point error in pixels, against the confirmed labels of whole frames."""
    errors = []
    for item in DataLoader(GuidedDataset(pairs, labeler=LABELER, cache=cache, matches=False)):
        flow = predict(raft, item["image0"], item["image1"])[-1]
        errors.append(flow_errors(flow, item["pseudo_flow"], item["pseudo_valid"])["epe"])
    return float(torch.cat(errors).nanmean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", nargs="+", help="a video, a folder of frames, or whatever else `dmtorch batch` reads")
    parser.add_argument("--weights", type=Path, required=True, help="a state dict of torchvision's raft_small")
    parser.add_argument("--save", type=Path, help="where to write the new state dict")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the labels for the next run")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    pairs = FramePairs(options.clip)
    if len(pairs) < 3:
        parser.error(f"the clip must have at least 3 pairs of frames, got {len(pairs)}")
    # The end of the clip is held out. The pair before it shares a frame with it, and so is not used.
    first_unseen = len(pairs) - min(max(len(pairs) // 5, 1), 8)
    seen, unseen = Subset(pairs, range(first_unseen - 1)), Subset(pairs, range(first_unseen, len(pairs)))

    torch.manual_seed(options.seed)
    raft = raft_small()
    raft.load_state_dict(torch.load(options.weights))
    with tempfile.TemporaryDirectory() as scratch:
        cache = options.cache or Path(scratch)
        print(f"distance to the labels of unseen pairs, before: {distance_to_labels(raft, unseen, cache):.3f}")
        fine_tune(raft, seen, cache, options.steps)
        print(f"distance to the labels of unseen pairs, after: {distance_to_labels(raft, unseen, cache):.3f}")
    if options.save:
        torch.save(raft.state_dict(), options.save)


if __name__ == "__main__":
    main()
