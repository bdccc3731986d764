"""Fine-tune the pretrained RAFT-small on footage without ground truth, with DeepFlow's confirmed flow as labels."""

import argparse
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.models.optical_flow import raft_small

import dmtorch
from dmtorch.evaluation import flow_errors, random_scenes
from dmtorch.training import pseudo_labels

SIZE = 128, 160  # RAFT takes no side below 128.
MOTION = 48


def predict(raft: nn.Module, image0: Tensor, image1: Tensor, updates: int) -> list[Tensor]:
    return raft(2 * image0 - 1, 2 * image1 - 1, num_flow_updates=updates)


def sequence_loss(flows: list[Tensor], labels: Tensor, confirmed: Tensor) -> Tensor:
    """RAFT's loss, in which later updates count more, over the confirmed pixels only."""
    errors = torch.stack([((flow - labels).abs() * confirmed).mean() for flow in flows])
    return (errors * 0.8 ** torch.arange(len(flows)).flip(0)).sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", type=Path, help="a state dict of torchvision's raft_small")
    parser.add_argument("--pairs", type=int, default=128, help="unlabelled pairs to train on")
    parser.add_argument("--unseen", type=int, default=32, help="other pairs, on which the error is measured")
    parser.add_argument("--updates", type=int, default=12, help="of RAFT's flow, in training and in the measurement")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    torch.manual_seed(options.seed)
    raft = raft_small()
    raft.load_state_dict(torch.load(options.weights))
    unseen = random_scenes(options.unseen, SIZE, motion=MOTION, seed=2 * options.seed, realistic=True)

    @torch.no_grad()
    def report(when: str) -> None:
        batches = zip(unseen.image0.split(8), unseen.image1.split(8), strict=True)
        flow = torch.cat([predict(raft, *images, options.updates)[-1] for images in batches])
        print(f"EPE on unseen scenes {when} fine-tuning: {flow_errors(flow, unseen.flow)['epe'].mean():.3f}")

    report("before")
    # Only the images are kept, as if they came from a camera.
    footage = random_scenes(options.pairs, SIZE, motion=MOTION, seed=2 * options.seed + 1, realistic=True)[:2]
    labeler, loader = dmtorch.DeepFlow.from_preset("fast"), DataLoader(TensorDataset(*footage), batch_size=2)
    optimizer = torch.optim.AdamW(raft.parameters(), 1e-4)
    # A short warm-up spares the pretrained weights, and the rate then falls to zero.
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 8, 1 - step / len(loader)))
    for image0, image1 in loader:
        labels, confirmed = pseudo_labels(labeler, image0, image1)
        optimizer.zero_grad()
        sequence_loss(predict(raft, image0, image1, options.updates), labels, confirmed).backward()
        nn.utils.clip_grad_norm_(raft.parameters(), 1)
        optimizer.step()
        schedule.step()
    report("after")


if __name__ == "__main__":
    main()
