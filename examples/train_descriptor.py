"""Train a small descriptor on generated scenes, and compare it with its untrained start and with the paper's."""

import argparse
from pathlib import Path

import torch
from torch import Tensor, nn

import dmtorch
from dmtorch.evaluation import Scene, match_accuracy, random_scenes
from dmtorch.training import descriptor_loss


def build_descriptor() -> nn.Module:
    def convolution(inputs: int, outputs: int, dilation: int = 1) -> nn.Module:
        return nn.Conv2d(inputs, outputs, 3, padding=dilation, dilation=dilation, padding_mode="replicate")

    return nn.Sequential(convolution(3, 16), nn.ReLU(), convolution(16, 16, 2), nn.ReLU(), convolution(16, 8))


def scenes(count: int, size: int, seed: int) -> Scene:
    """Scenes whose two images differ in exposure and noise, as real ones do."""
    scene = random_scenes(count, (size, size), motion=size / 4, seed=seed)
    generator = torch.Generator().manual_seed(seed)

    def disturb(images: Tensor) -> Tensor:
        gain = 0.6 + 0.6 * torch.rand(count, 1, 1, 1, generator=generator)
        return (gain * images + 0.02 * torch.randn(images.shape, generator=generator)).clamp(0, 1)

    return scene._replace(image0=disturb(scene.image0), image1=disturb(scene.image1))


@torch.no_grad()
def accuracy(descriptor: nn.Module | None, scene: Scene) -> float:
    matches = dmtorch.DeepMatching(descriptor=descriptor)(scene.image0, scene.image1)
    return match_accuracy(matches, scene.flow, scene.visible, threshold=3).nanmean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--size", type=int, default=96)
    parser.add_argument("--save", type=Path, help="write the weights here")
    options = parser.parse_args()

    torch.manual_seed(0)
    descriptor, unseen = build_descriptor(), scenes(16, 2 * options.size, seed=0)
    print(f"accuracy@3, the paper's descriptor: {accuracy(None, unseen):.3f}")
    print(f"accuracy@3, untrained: {accuracy(descriptor, unseen):.3f}")

    optimizer = torch.optim.Adam(descriptor.parameters(), 3e-3)
    for step in range(options.steps):
        scene = scenes(4, options.size, seed=1 + step)
        loss = descriptor_loss(descriptor(scene.image0), descriptor(scene.image1), scene.flow, scene.visible)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    print(f"accuracy@3, trained: {accuracy(descriptor, unseen):.3f}")
    if options.save:
        torch.save(descriptor.state_dict(), options.save)


if __name__ == "__main__":
    main()
