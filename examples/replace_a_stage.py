"""Replace the pyramid's rectification with a learned curve, and train it through the matches' scores.

The loss asks right matches to score higher than wrong ones, so that a threshold on the score tells them apart.
"""

import argparse

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import dmtorch
from dmtorch.evaluation import Scene, random_scenes
from dmtorch.matching import CorrelationPyramid


class LearnedCurve(nn.Module):
    """A mix of powers, which rises from 0 to 1. Like `PowerRectification`, it takes maps of any shape."""

    def __init__(self) -> None:
        super().__init__()
        self.exponents = (1, 2, 4)
        self.logits = nn.Parameter(torch.tensor([2.0, 0.0, 0.0]))

    def forward(self, maps: Tensor) -> Tensor:
        similarity, shares = maps.clamp(min=0), self.logits.softmax(0)
        return torch.stack([similarity**exponent for exponent in self.exponents], dim=-1) @ shares


def ranking_loss(matcher: dmtorch.DeepMatching, scene: Scene) -> Tensor:
    """Low when each match within 3 pixels of the truth scores well above each other match of its pair."""
    matches = matcher(scene.image0, scene.image1)
    truth = F.avg_pool2d(scene.flow, matcher.patch_size).flatten(2).mT
    right = (matches.keypoints1 - matches.keypoints0 - truth).norm(dim=2) < 3
    margins = matches.scores[:, :, None] - matches.scores[:, None, :]
    return F.softplus(-10 * margins[right[:, :, None] & ~right[:, None, :]]).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--size", type=int, default=96)
    options = parser.parse_args()

    def scenes(count: int, seed: int) -> Scene:
        return random_scenes(count, (options.size, options.size), motion=options.size / 4, seed=seed)

    matcher = dmtorch.DeepMatching(pyramid=CorrelationPyramid(rectification=LearnedCurve()))
    unseen = scenes(8, seed=0)
    with torch.no_grad():
        print(f"ranking loss, the paper's power: {ranking_loss(dmtorch.DeepMatching(), unseen):.3f}")
        print(f"ranking loss, untrained curve: {ranking_loss(matcher, unseen):.3f}")

    optimizer = torch.optim.Adam(matcher.parameters(), 0.2)
    for step in range(options.steps):
        optimizer.zero_grad()
        ranking_loss(matcher, scenes(2, seed=1 + step)).backward()
        optimizer.step()
    with torch.no_grad():
        print(f"ranking loss, trained curve: {ranking_loss(matcher, unseen):.3f}")


if __name__ == "__main__":
    main()
