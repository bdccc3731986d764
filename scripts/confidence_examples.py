"""The generated pairs that `fit_confidence.py` learns from, each with flows that are partly right and partly wrong."""

from functools import cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch import DeepFlow
from dmtorch.evaluation import Scene, random_scenes
from dmtorch.evaluation.textures import Dice

SIZE = 160, 224
# The lengths of these cycles share no factor, so every method meets every kind of pair.
METHODS = "fast", "accurate", "realtime", "default", "fast", "accurate", "no matches"
KINDS = "scene", "scene", "cut", "scene", "pan", "scene", "scene", "blank", "scene", "pan", "scene", "plain", "stuck"


class Example(NamedTuple):
    """One pair, its flows both ways, and (1, 1, H, W) bool where the forward one is within 3 pixels of the truth."""

    image0: Tensor
    image1: Tensor
    forward: Tensor
    backward: Tensor
    right: Tensor


@cache
def method(name: str) -> DeepFlow:
    return DeepFlow(matcher=None) if name == "no matches" else DeepFlow.from_preset(name)


def panned(dice: Dice, seed: int) -> Scene:
    """A scene with little motion of its own, seen through a window that moves far."""
    dx, dy = (round(dice.between(-1, 1) * side / 3) for side in SIZE[::-1])
    scene = random_scenes(
        1, (SIZE[0] + abs(dy), SIZE[1] + abs(dx)), motion=dice.scale(1, 32), seed=seed, realistic=True
    )
    image0, _, flow, visible = (field[..., max(dy, 0) :, max(dx, 0) :][..., : SIZE[0], : SIZE[1]] for field in scene)
    image1 = scene.image1[..., max(-dy, 0) :, max(-dx, 0) :][..., : SIZE[0], : SIZE[1]]
    return Scene(image0, image1, flow + torch.tensor([dx, dy]).view(2, 1, 1), visible)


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
    if kind == "pan":
        image0, image1, truth, _ = panned(dice, seed)
    else:
        motion = dice.scale(12, 128) if kind != "plain" else dice.scale(4, 48)
        image0, image1, truth, _ = random_scenes(1, SIZE, motion=motion, seed=seed, realistic=kind != "plain")
    if kind in ("cut", "blank"):
        (image0, image1), truth = unrelated(dice, image0, kind, seed + 1), torch.full_like(truth, torch.inf)
    if kind == "stuck":  # Flows that agree perfectly with each other, whatever the images show.
        forward = (truth[..., SIZE[0] // 2, SIZE[1] // 2, None, None] * dice.chance(0.5)).expand_as(truth)
        backward = -forward
    else:
        forward, backward = method(METHODS[index % len(METHODS)]).bidirectional(image0, image1)
    return Example(image0, image1, forward, backward, (forward - truth).norm(dim=1, keepdim=True) <= 3)


def decoy(pair: Example, index: int) -> Example:
    """Flows as smooth and consistent as those of `pair`, or more so, between frames that have nothing in common.

    Real cuts seldom get such flows. Without decoys, the network would believe any flow that looks good.
    """
    dice = Dice(torch.Generator().manual_seed(2**32 + index))
    frames = unrelated(dice, pair.image0, "blank" if dice.chance(0.7) else "cut", 2_000_000 + index)
    factor = dice.chance(0.6) * dice.scale(0.003, 1)
    return Example(*frames, factor * pair.forward, factor * pair.backward, torch.zeros_like(pair.right))
