"""Train one small flow network twice on large motions: on the images alone, and with the match channels."""

import argparse

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import dmtorch
from dmtorch.evaluation import flow_errors, random_scenes
from dmtorch.training import match_channels

STRIDE = 8


class FlowNetwork(nn.Module):
    """An encoder down to 1/8, where four more channels join, and a dilated decoder that sees the whole crop."""

    def __init__(self, scale: float) -> None:
        super().__init__()
        self.scale = scale
        encoder = [nn.Conv2d(inputs, outputs, 3, 2, 1) for inputs, outputs in ((6, 16), (16, 24), (24, 28))]
        decoder = [nn.Conv2d(32, 32, 3, padding=step, dilation=step) for step in (1, 2, 4, 1)]
        self.encoder = nn.Sequential(*(layer for conv in encoder for layer in (conv, nn.LeakyReLU(0.1))))
        self.decoder = nn.ModuleList(decoder)
        self.head = nn.Conv2d(32, 2, 3, padding=1)

    def forward(self, images: Tensor, hints: Tensor) -> Tensor:
        features = torch.cat([self.encoder(images - 0.5), hints[:, :2] / self.scale, hints[:, 2:]], dim=1)
        for conv in self.decoder:
            features = features + F.leaky_relu(conv(features), 0.1)
        return self.scale * F.interpolate(self.head(features), images.shape[2:], mode="bilinear")


def batch(count: int, size: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    scene = random_scenes(count, (size, size), motion=size / 4, seed=seed)
    hints = match_channels(dmtorch.DeepMatching()(scene.image0, scene.image1), (size, size), stride=STRIDE)
    return torch.cat([scene.image0, scene.image1], dim=1), hints, scene.flow


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--size", type=int, default=128)
    options = parser.parse_args()

    torch.manual_seed(0)
    networks = {use: FlowNetwork(options.size / 8) for use in (False, True)}
    optimizer = torch.optim.Adam([p for network in networks.values() for p in network.parameters()], 2e-3)
    for step in range(options.steps):
        images, hints, truth = batch(4, options.size, seed=1 + step)
        optimizer.zero_grad()
        for use, network in networks.items():
            (network(images, hints * use) - truth).norm(dim=1).mean().backward()
        optimizer.step()

    images, hints, truth = batch(32, options.size, seed=0)
    for use, network in networks.items():
        error = flow_errors(network(images, hints * use).detach(), truth)["epe"].mean()
        print(f"EPE {'with' if use else 'without'} matches: {error:.2f}")


if __name__ == "__main__":
    main()
