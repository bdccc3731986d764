"""Train a small network through `fast`, so that frames of different contrast can be matched, as those of two sensors.

It learns from any clips and their pseudo-labels, by giving each frame of a pair the response of another sensor. Then:

    front = FrontEnd()
    front.load_state_dict(torch.load("front.pt"))
    flow = dmtorch.DeepFlow.from_preset("fast")(front(grey0), front(grey1))
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.transforms.v2.functional import to_dtype

import dmtorch
from dmtorch.evaluation import flow_errors
from dmtorch.training import FramePairs, pseudo_labels

PAIRS = 36  # The most that are labelled. Every sixth is held out.
SIDE = 480  # Frames are shrunk to this shorter side.
CROP, STEPS = 128, 900
LEVELS = 4096


class FrontEnd(nn.Module):
    """From grey images (B, 1, H, W) in [0, 1] to images that look alike, whichever sensor took them.

    Ranks undo any rising tone curve, and absolute values forget the sign of the contrast. That folds the dark half of
    the picture onto the bright one. The network learns which detail to add, so that the flow follows the result best.
    """

    def __init__(self, width: int = 8) -> None:
        super().__init__()
        self.filters = nn.Conv2d(1, width, 5, padding=2, padding_mode="replicate", bias=False)
        self.mix = nn.Sequential(
            nn.Conv2d(2 * width, width, 3, padding=1, padding_mode="replicate"), nn.SiLU(), nn.Conv2d(width, 1, 1)
        )

    def forward(self, images: Tensor) -> Tensor:
        return self.from_ranks(ranks(images))

    def from_ranks(self, ranked: Tensor) -> Tensor:
        responses = self.filters(ranked).abs()
        detail = self.mix(2 * torch.cat([responses, (responses + 0.01).sqrt()], dim=1) - 1)
        return (3 * (ranked.abs() - 0.5) + detail).sigmoid()


def ranks(images: Tensor) -> Tensor:
    """Each pixel's rank in its image, from -1 for the darkest to 1 for the brightest."""
    levels = (images.clamp(0, 1) * (LEVELS - 1)).round().long().flatten(1)
    counts = levels.new_zeros(len(images), LEVELS).scatter_add(1, levels, torch.ones_like(levels))
    return ((2 * counts.cumsum(1) - counts) / levels.shape[1] - 1).gather(1, levels).view_as(images)


class Pair(NamedTuple):
    """Two grey frames (1, 1, H, W), their pseudo-labels, and where those are confirmed."""

    image0: Tensor
    image1: Tensor
    flow: Tensor
    valid: Tensor


def labelled(model: dmtorch.DeepFlow, clips: Sequence[str]) -> list[Pair]:
    """Pairs from all over the `clips`, without those that have hardly any labels, as cuts do."""
    frames, pairs = FramePairs(list(clips)), []
    for index in torch.linspace(0, len(frames) - 1, min(PAIRS, len(frames))).long().tolist():
        images = [to_dtype(image[None], scale=True).mean(1, keepdim=True) for image in frames[index]]
        if (scale := SIDE / min(images[0].shape[2:])) < 1:
            images = [F.interpolate(image, scale_factor=scale, mode="bilinear", antialias=True) for image in images]
        pairs.append(Pair(*images, *pseudo_labels(model, *images)))
    return [pair for pair in pairs if pair.valid.float().mean() > 0.1]


def split(pairs: Sequence[Pair]) -> tuple[list[Pair], list[Pair]]:
    """The pairs to train on, and those that are held out."""
    return [pair for index, pair in enumerate(pairs) if index % 6 != 1], list(pairs[1::6])


def another_sensor(image: Tensor) -> Tensor:
    """`image` through a random tone curve, which rises or falls, with a little noise and 8 bits."""
    power, sign, noise = torch.rand(3).tolist()
    tones = image**2 ** (2 * power - 1) + 0.005 * noise * torch.randn_like(image)
    return (255 * (tones if sign < 0.5 else 1 - tones).clamp(0, 1)).round() / 255


def crops(pair: Pair, count: int) -> list[Pair]:
    """Crops of the ranks of a `pair` whose frames come from two sensors. A rank depends on the whole frame."""
    whole = ranks(another_sensor(pair.image0)), ranks(another_sensor(pair.image1)), pair.flow, pair.valid
    found = []
    for _ in range(count):
        top, left = (int(torch.randint(max(side - CROP, 0) + 1, ())) for side in pair.flow.shape[2:])
        crop = Pair(*(planes[..., top : top + CROP, left : left + CROP] for planes in whole))
        y, x = map(torch.arange, crop.flow.shape[2:])
        x, y = x + crop.flow[:, :1], y[:, None] + crop.flow[:, 1:]
        stays = (x >= 0) & (x <= x.shape[3] - 1) & (y >= 0) & (y <= y.shape[2] - 1)
        found.append(crop._replace(valid=crop.valid & stays))
    return found


def train(front: FrontEnd, model: dmtorch.DeepFlow, pairs: Sequence[Pair], steps: int) -> None:
    """One crop a step. Its gradient is clipped, since a badly matched crop's can be hundreds of times another's."""
    optimizer, waiting = torch.optim.Adam(front.parameters(), 3e-3), []
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 20, 1 - step / steps))
    for _ in range(steps):
        if not waiting:
            waiting = [crop for index in torch.randint(len(pairs), (4,)) for crop in crops(pairs[index], 6)]
        crop = waiting.pop(int(torch.randint(len(waiting), ())))
        flow = model(front.from_ranks(crop.image0), front.from_ranks(crop.image1))
        errors = ((flow - crop.flow).square().sum(1, keepdim=True) + 0.01) ** 0.25
        optimizer.zero_grad()
        (errors * crop.valid).mean().backward()
        nn.utils.clip_grad_norm_(front.parameters(), 0.1)
        optimizer.step()
        schedule.step()


def gradient_magnitudes(images: Tensor) -> Tensor:
    """What one would use without learning, scaled to the same mean in every image."""
    magnitudes = torch.hypot(*torch.gradient(images, dim=(2, 3)))
    return (0.15 * magnitudes / (magnitudes.mean((2, 3), keepdim=True) + 1e-6)).clamp(max=1)


@torch.no_grad()
def reversed_error(front: Callable[[Tensor], Tensor], model: dmtorch.DeepFlow, pairs: Sequence[Pair]) -> float:
    """The geometric mean of the end-point errors, if each second frame has its contrast reversed and bent."""
    errors = []
    for index, pair in enumerate(pairs):
        negative = (255 - 255 * pair.image1 ** (0.6, 1.6)[index % 2]).round() / 255
        errors.append(float(flow_errors(model(front(pair.image0), front(negative)), pair.flow, pair.valid)["epe"]))
    return geometric_mean(max(error, 1e-6) for error in errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clips", nargs="+", help="videos, or anything else that `dmtorch batch` reads")
    parser.add_argument("-o", "--output", type=Path, required=True, help="where to write the state dict")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not options.output.parent.is_dir():
        parser.error(f"there is no folder {options.output.parent}")

    warnings.filterwarnings("ignore", "a pair of images spans")  # Some crops show only sky.
    torch.manual_seed(options.seed)
    front, model = FrontEnd(), dmtorch.DeepFlow.from_preset("fast")
    pairs = labelled(model, options.clips)
    if not pairs:
        parser.error("the clips have no pair of frames whose flow can be confirmed")
    seen, unseen = split(pairs)

    def report(name: str, method: Callable[[Tensor], Tensor]) -> None:
        if unseen:
            print(f"distance to the labels of unseen pairs, {name}: {reversed_error(method, model, unseen):.3f}")

    report("gradient magnitudes", gradient_magnitudes)
    report("untrained", front)
    train(front, model, seen, options.steps)
    torch.save(front.state_dict(), options.output)
    report("trained", front)


if __name__ == "__main__":
    main()
