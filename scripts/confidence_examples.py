"""The generated pairs that `fit_confidence.py` learns from, each with flows that are partly right and partly wrong."""

from functools import cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.io import decode_jpeg, encode_jpeg

from dmtorch import DeepFlow
from dmtorch.evaluation import Scene, random_scenes
from dmtorch.evaluation.textures import Dice
from dmtorch.flow import warp
from dmtorch.flow.deepflow import both_ways
from dmtorch.ops.image.filters import along, blur, gaussian

SIZE = 208, 288
# The lengths of these cycles share no factor, so every method meets every kind of pair.
METHODS = "fast", "fast", "realtime", "fast", "accurate", "fast", "default", "fast", "accurate", "fast", "no matches"
KINDS = "scene", "scene", "cut", "scene", "pan", "scene", "scene", "blank", "scene", "pan", "scene", "plain", "stuck"
KINDS += ("scene", "pan", "scene", "pan", "scene") * 2


class Example(NamedTuple):
    """One pair as the method saw it, its flows both ways, and the forward one's `error` (1, 1, H, W) in pixels."""

    image0: Tensor
    image1: Tensor
    forward: Tensor
    backward: Tensor
    error: Tensor


@cache
def method(name: str) -> DeepFlow:
    return DeepFlow(matcher=None) if name == "no matches" else DeepFlow.from_preset(name)


def close_up(dice: Dice, seed: int, size: tuple[int, int], motion: float) -> Scene:
    """A scene that is enlarged and bent, as the things that move in real footage are soft, and are not rigid."""
    zoom = dice.scale(1.2, 3) if dice.chance(0.6) else 1
    small = round(size[0] / zoom), round(size[1] / zoom)
    scene = random_scenes(1, small, motion=motion / zoom, seed=seed, realistic=True)
    cells = round(dice.scale(2, 10))
    bend = dice.chance(0.5) * dice.scale(2, 16) / cells * dice.waves(2, size, cells)[None]
    image0, image1 = (F.interpolate(image, size, mode="bicubic") for image in scene[:2])
    flow = F.interpolate(scene.flow, size, mode="nearest-exact")
    flow = flow * torch.tensor([size[1] / small[1], size[0] / small[0]]).view(2, 1, 1)
    visible = F.interpolate(scene.visible.byte(), size, mode="nearest-exact").bool()
    flow, visible = (warp(planes, bend, mode="nearest") for planes in (flow, visible))
    return Scene(warp(image0, bend), image1, bend + flow, visible)


def panned(dice: Dice, seed: int) -> Scene:
    """A scene with little motion of its own, seen through a window that moves far."""
    dx, dy = (round(dice.between(-1, 1) * side / 3) for side in SIZE[::-1])
    scene = close_up(dice, seed, (SIZE[0] + abs(dy), SIZE[1] + abs(dx)), dice.scale(2, 48))
    image0, _, flow, visible = (field[..., max(dy, 0) :, max(dx, 0) :][..., : SIZE[0], : SIZE[1]] for field in scene)
    image1 = scene.image1[..., max(-dy, 0) :, max(-dx, 0) :][..., : SIZE[0], : SIZE[1]]
    return Scene(image0, image1, flow + torch.tensor([dx, dy]).view(2, 1, 1), visible)


def damaged(dice: Dice, images: Tensor) -> Tensor:
    """Both `images` (2, 3, H, W), with a few of the things that light, weather and cameras do to one or to both."""

    def either(changed: Tensor) -> Tensor:
        """`changed` for the first frame, the second, or both."""
        return changed.where(torch.arange(2).view(2, 1, 1, 1) != int(dice.between(0, 3)), images)

    if dice.chance(0.3):
        light = dice.scale(0.05, 0.5) * dice.waves(2, SIZE, round(dice.scale(1, 6)))[:, None]
        light = light + dice.scale(0.03, 0.4) * dice.normal(2, 3, 1, 1) - dice.between(0, 0.7)
        images = either(images.clamp(min=0) ** dice.scale(0.6, 1.6) * light.exp())
    if dice.chance(0.2):
        specks = blur(1.0 * (dice.uniform(2, 1, *SIZE) < dice.scale(0.001, 0.02)), gaussian(dice.scale(0.3, 1)))
        streaks = along(specks, [1.0] * (2 * round(dice.scale(1, 9)) - 1), -2 if dice.chance(0.7) else -1)
        images = images.lerp(torch.tensor(float(dice.chance(0.75))), (dice.scale(0.7, 4) * streaks).clamp(max=0.9))
    if dice.chance(0.25):
        images = either(along(along(images, gaussian(dice.scale(0.5, 3)), -1), gaussian(dice.scale(0.5, 3)), -2))
    if dice.chance(0.25):
        images = images + dice.scale(0.01, 0.07) * dice.normal(*images.shape)
    if dice.chance(0.25):
        files = encode_jpeg(list((255 * images).round().clamp(0, 255).byte()), round(dice.scale(8, 70)))
        images = torch.stack(decode_jpeg(files)) / 255
    return images


def blanks(dice: Dice) -> tuple[Tensor, Tensor]:
    """Two black, white or evenly coloured frames, which may fade and may have noise."""
    colour = dice.uniform(1, 3, 1, 1) if dice.chance(0.6) else torch.tensor(float(dice.chance(0.3)))
    fade = dice.chance(0.3) * dice.scale(0.01, 1) * dice.normal(2, 1, 1, 1)
    noise = dice.chance(0.65) * dice.scale(0.002, 0.1) * dice.normal(2, 1 if dice.chance(0.5) else 3, *SIZE)
    return ((255 * (colour + fade + noise)).round().clamp(0, 255) / 255).expand(2, 3, *SIZE).split(1)


def unrelated(dice: Dice, image: Tensor, kind: str, seed: int) -> tuple[Tensor, Tensor]:
    """Two frames between which no flow is right."""
    if kind == "blank":
        frames = blanks(dice)
        frames = frames if dice.chance(0.6) else (frames[0], image)
    elif dice.chance(0.3):  # Another shot of the same place has the same colours and textures.
        frames = image, image.flip(2, 3)
    else:
        frames = image, random_scenes(1, SIZE, seed=seed, realistic=True).image0
    if dice.chance(0.25):  # The black bars of a wide film stay through a cut.
        frames = tuple(F.pad(frame[..., 16:-16, :], (0, 0, 16, 16)) for frame in frames)
    return frames if dice.chance(0.5) else frames[::-1]


@torch.no_grad()
def example(index: int) -> Example:
    """The example with this number."""
    dice, kind = Dice(torch.Generator().manual_seed(index)), KINDS[index % len(KINDS)]
    seed = 1_000_000 + 2 * index
    if kind == "plain":
        image0, image1, truth, _ = random_scenes(1, SIZE, motion=dice.scale(4, 48), seed=seed)
    elif kind == "pan":
        image0, image1, truth, _ = panned(dice, seed)
    else:
        image0, image1, truth, _ = close_up(dice, seed, SIZE, dice.scale(12, 160))
    if kind in ("cut", "blank"):
        (image0, image1), truth = unrelated(dice, image0, kind, seed + 1), torch.full_like(truth, torch.inf)
    images = torch.cat([image0, image1])
    image0, image1 = (
        (255 * (damaged(dice, images) if dice.chance(0.3) else images)).round().clamp(0, 255).byte().split(1)
    )
    if kind == "stuck":  # Flows that agree perfectly with each other, whatever the images show.
        forward = (truth[..., SIZE[0] // 2, SIZE[1] // 2, None, None] * dice.chance(0.5)).expand_as(truth)
        backward = -forward
    else:
        first, second, forward, backward, _ = both_ways(method(METHODS[index % len(METHODS)]), (image0, image1))
        image0, image1 = first.pixels, second.pixels
    return Example(image0, image1, forward, backward, (forward - truth).norm(dim=1, keepdim=True))


def decoy(pair: Example, index: int) -> Example:
    """Flows as smooth and consistent as those of `pair`, or more so, between frames that have nothing in common.

    Real cuts seldom get such flows. Without decoys, the network would believe any flow that looks good.
    """
    dice = Dice(torch.Generator().manual_seed(2**32 + index))
    frames = unrelated(dice, pair.image0 / 255, "blank" if dice.chance(0.7) else "cut", 2_000_000 + index)
    factor = dice.chance(0.6) * dice.scale(0.003, 1)
    return Example(*frames, factor * pair.forward, factor * pair.backward, torch.full_like(pair.error, torch.inf))
