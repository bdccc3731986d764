"""How much damage raises a preset's error on real pairs, with and without `fit_frames`. The truth stays the same."""

from collections.abc import Callable
from statistics import geometric_mean

import torch
import torch.nn.functional as F
from common import Pair, load_pairs, parse, row
from torch import Tensor
from torchvision.transforms.v2.functional import gaussian_blur, jpeg

from dmtorch import DeepFlow
from dmtorch.evaluation import flow_errors

Damage = Callable[[Tensor, int], Tensor]  # Takes an image (1, C, H, W) in [0, 1], and its place in the pair.


def rain(image: Tensor, side: int) -> Tensor:
    drops = (torch.rand_like(image[:, :1]) < 0.01).float()
    return image + 0.6 * (1 - image) * F.max_pool2d(drops, (15, 1), 1, (7, 0))


def lamp(image: Tensor, side: int) -> Tensor:
    y, x = torch.meshgrid(*(torch.linspace(-1, 1, size) for size in image.shape[2:]), indexing="ij")
    return image * (0.3 + (-2.5 * ((x + side - 0.5) ** 2 + y**2)).exp()).to(image.device)


def as_bytes(image: Tensor) -> Tensor:
    return (255 * image).round().clamp(0, 255).byte()


KINDS: dict[str, Damage] = {
    "rain": rain,
    "exposure": lambda image, side: 0.4 * image**1.3 if side else image,
    "moving lamp": lamp,
    "darkness": lambda image, side: 0.12 * image,
    "blur": lambda image, side: gaussian_blur(image, 15, 2.5) if side else image,
    "noise": lambda image, side: image + 0.05 * torch.randn_like(image),
    "JPEG": lambda image, side: jpeg(as_bytes(image).cpu(), 15).to(image.device) / 255,
}


def error(model: DeepFlow, pair: Pair, damage: Damage) -> float:
    torch.manual_seed(0)
    images = (as_bytes(damage(image / 255, side)) for side, image in enumerate(pair.images))
    return float(flow_errors(model(*images), pair.flow, pair.valid)["epe"])


def main() -> None:
    everything = load_pairs(parse(__doc__), "scoreboard.tsv").values()
    pairs = [pair for pair in everything if pair.row["family"] != "particles"][1::3]
    row("fast", *KINDS)
    for fit_frames in (True, False):
        model = DeepFlow.from_preset("fast", fit_frames=fit_frames)
        clean = [error(model, pair, lambda image, side: image) for pair in pairs]
        ratios = (
            geometric_mean(error(model, pair, damage) / own for pair, own in zip(pairs, clean, strict=True))
            for damage in KINDS.values()
        )
        row(f"{fit_frames=}", *ratios)


if __name__ == "__main__":
    main()
