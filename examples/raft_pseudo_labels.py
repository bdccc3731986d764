"""Supervise torchvision's raft_small, from random weights, with DeepFlow's pseudo-labels and no true flow."""

import argparse
import tempfile

import torch
from torch.utils.data import DataLoader, TensorDataset
from torchvision.models.optical_flow import raft_small

import dmtorch
from dmtorch.evaluation import flow_errors, random_scenes
from dmtorch.training import GuidedDataset

SIZE = 128, 128  # The smallest that RAFT takes.
UPDATES = 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=4)
    parser.add_argument("--pairs", type=int, default=256)
    options = parser.parse_args()

    torch.manual_seed(0)
    raft, unseen = raft_small(weights=None), random_scenes(8, SIZE, motion=16, seed=0)
    optimizer = torch.optim.AdamW(raft.parameters(), 4e-4)

    def predict(image0: torch.Tensor, image1: torch.Tensor) -> list[torch.Tensor]:
        return raft(2 * image0 - 1, 2 * image1 - 1, num_flow_updates=UPDATES)

    @torch.no_grad()
    def report(when: str) -> None:
        print(f"EPE {when}: {flow_errors(predict(*unseen[:2])[-1], unseen.flow)['epe'].mean():.2f}")

    report("untrained")
    frames = TensorDataset(*random_scenes(options.pairs, SIZE, motion=16, seed=1)[:2])
    with tempfile.TemporaryDirectory() as cache:
        labelled = GuidedDataset(frames, labeler=dmtorch.DeepFlow.from_preset("fast"), cache=cache)
        for _ in range(options.epochs):
            for item in DataLoader(labelled, batch_size=4, shuffle=True):
                errors = [
                    (flow - item["pseudo_flow"]).abs() * item["pseudo_valid"]
                    for flow in predict(item["image0"], item["image1"])
                ]
                optimizer.zero_grad()
                sum(0.8 ** (UPDATES - 1 - i) * error.mean() for i, error in enumerate(errors)).backward()
                torch.nn.utils.clip_grad_norm_(raft.parameters(), 1)
                optimizer.step()
    report("trained")


if __name__ == "__main__":
    main()
