"""Fit the weights of `dmtorch/matching/chances.py` on generated scenes, and print them."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch import DeepMatching
from dmtorch.evaluation import random_scenes
from dmtorch.matching.chances import evidence
from dmtorch.ops.image.sampling import bilinear

SCENES, SIZE = 150, (160, 224)
MATCHERS = DeepMatching(refine=True), DeepMatching(), DeepMatching.from_preset("fast")


def distorted(image: Tensor, strength: float) -> tuple[Tensor, Tensor]:
    """`image` turned, zoomed and slanted at random about its centre, and the matrix (2, 2) that its points follow."""
    matrix, sides = torch.eye(2) + strength * (2 * torch.rand(2, 2) - 1), torch.tensor(SIZE[::-1])
    theta = F.pad(matrix.inverse() * sides / sides[:, None], (0, 1))[None]
    grid = F.affine_grid(theta, list(image.shape), align_corners=False)
    return F.grid_sample(image, grid, padding_mode="reflection", align_corners=False), matrix


def examples() -> Iterator[tuple[Tensor, Tensor]]:
    """The evidence (M, planes) of a pair's matches, and whether each is right. Every third pair is unrelated."""
    centre, other = (torch.tensor(SIZE[::-1]) - 1) / 2, torch.zeros(1, 3, *SIZE)
    for seed in range(SCENES):
        scene = random_scenes(1, SIZE, motion=8 + seed % 5 * 8, realistic=True, seed=seed)
        matcher, (image1, matrix) = MATCHERS[seed // 2 % 3], distorted(scene.image1, 0.35 * (seed % 4 < 2))
        for second in [image1, other] if seed % 2 else [image1]:
            matches = matcher(scene.image0, second)
            moves = bilinear(scene.flow, *matches.keypoints0[:, None, None].unbind(4))[:, :, 0].mT
            ends = (matches.keypoints0 + moves - centre) @ matrix.T + centre
            right = ((matches.keypoints1 - ends).norm(dim=2) < 3) & (second is image1)
            yield torch.stack(evidence(matches, scene.image0, second), dim=2)[matches.valid], right[matches.valid]
        other = scene.image1 if seed % 10 else torch.full_like(other, 0.5)


def main() -> None:
    torch.manual_seed(0)
    with torch.no_grad():
        planes, right = map(torch.cat, zip(*examples(), strict=True))
    weights = torch.zeros(planes.shape[1], requires_grad=True)
    optimizer = torch.optim.LBFGS([weights], max_iter=300, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = F.binary_cross_entropy_with_logits(planes @ weights, right.float()) + 1e-5 * weights.square().sum()
        value.backward()
        return value

    optimizer.step(loss)
    print(f"# {len(right)} matches, of which {right.float().mean():.0%} are right. The loss is {loss():.3f}.")
    print("_WEIGHTS =", ", ".join(f"{weight:.2f}" for weight in weights.tolist()))


if __name__ == "__main__":
    main()
