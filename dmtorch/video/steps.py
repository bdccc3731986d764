"""A step from one frame to another: its flow, how the light changes, and how far each pixel can be trusted."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import as_float
from dmtorch.flow.directions import BothWays
from dmtorch.flow.reliability import THRESHOLD
from dmtorch.matching.frames import prepared
from dmtorch.ops.backends.registry import resolve_backend
from dmtorch.ops.image.convolve.definition import convolve
from dmtorch.ops.image.filters import gaussian
from dmtorch.ops.image.sample_at.definition import sample_at
from dmtorch.ops.image.sampling import landing
from dmtorch.video.cuts import ALIKE, is_cut, resemblance

LOST = 3.0  # The doubt from which a step, or a chain of steps, is not believed. One pixel of miss is a doubt of 1.
_ANY_STEP = 0.02  # The least doubt of a step, so that a chain takes few and does not drift.
_CHANGE = 0.05  # A change of colour, of a range of 1, that is as doubtful as a miss of one pixel.
_MOST = 4 * LOST  # Of a pixel's doubt, so that a wild neighbour does not spoil a point between the two.
_LEAST_CHANCE = 0.5  # The confidence that a pixel of a long step needs.
_CUT = 1e12  # An infinite doubt, in a form that can be interpolated.
_SOME = ..., slice(None, None, 4), slice(None, None, 4)  # The pixels by which the light is compared,
_LIGHT_CELL, _LIGHT_BLUR = 4, gaussian(1.5)  # over cells of so many a side, and their neighbours.
_BLUR = gaussian(0.7)


class Step(NamedTuple):
    """For each pixel of one frame, its `flow` (B, 2, H, W) to another, and the `doubt` (B, 1, H, W) in that.

    The `gain` (B, C, h, w) is the factor by which the light of each channel changes, at a low resolution.
    """

    flow: Tensor
    doubt: Tensor
    gain: Tensor


def short_steps(flows: BothWays, start: Tensor, end: Tensor, *, both: bool) -> list[Step]:
    """The step between two neighbouring frames, whose looks are `start` and `end`, and if `both` the step back.

    Their flow is believed unless the images contradict it.
    """
    steps = [_step(flows, start, end)[0], *([_step(flows.reversed(), end, start)[0]] if both else [])]
    images = flows.first.pixels, flows.second.pixels
    if (resemblance(*images, flows.forward) >= ALIKE).all():
        return steps
    cut = is_cut(*images, flows.forward, flows.judged().chance)
    return [step._replace(doubt=step.doubt.where(~cut, _CUT)) for step in steps]


def long_step(flows: BothWays, start: Tensor, end: Tensor) -> Step:
    """The step between two distant frames. Their flow may have found a lookalike, so the images must confirm it."""
    step, relighting = _step(flows, start, end)
    chance = flows._replace(first=prepared((as_float(flows.first.pixels) * relighting).clamp(0, 1))).judged().chance
    cut = is_cut(flows.first.pixels, flows.second.pixels, flows.forward, chance)
    unconfirmed = (chance < _LEAST_CHANCE) | (cut & (chance < THRESHOLD))
    return step._replace(doubt=step.doubt - chance.clamp(min=_LEAST_CHANCE).log() + LOST * unconfirmed.float())


def look_of(pixels: Tensor, backend: str) -> Tensor:
    """`pixels` (B, C, H, W) in [0, 1], with less noise."""
    return convolve(resolve_backend(backend, pixels.device), as_float(pixels), _BLUR, _BLUR)


def crosses_cut(doubt: Tensor) -> Tensor:
    """Whether a `doubt` that was read from a step is that of a cut."""
    return doubt > math.sqrt(_CUT)


def sampled(
    planes: Tensor, x: Tensor, y: Tensor, size: tuple[int, ...] | None = None, mode: str = "bilinear"
) -> Tensor:
    """`planes` (B, C, H, W) at positions (B, 1, h, w), with a replicated border.

    The positions are in pixels of a frame of `size`, which the planes cover. By default that is their own.
    """
    height, width = size or planes.shape[2:]
    grid = torch.stack([(x[:, 0] + 0.5) * (2 / width) - 1, (y[:, 0] + 0.5) * (2 / height) - 1], dim=3)
    return F.grid_sample(planes, grid, mode, padding_mode="border", align_corners=False)


def landed(planes: Tensor, flow: Tensor, backend: str) -> Tensor:
    """`planes` (B, C, H, W) where `flow` (B, 2, H, W) leads, with a replicated border. It is quicker than `warp`."""
    points = torch.stack(landing(flow, *flow.shape[2:])[:2], dim=4).flatten(1, 3)
    return sample_at(resolve_backend(backend, flow.device), planes, points).view_as(planes)


def _step(flows: BothWays, start: Tensor, end: Tensor) -> tuple[Step, Tensor]:
    """The forward step, and the factor (B, C, H, W) that puts the first of the `flows`' frames in the other's light.

    The doubt is the squared miss of the way there and back, plus the change of colour. That is taken between the frames
    that the model has fitted to each other, while the gain is between the looks `start` and `end`.
    """
    flow, backend = flows.forward.float(), resolve_backend(flows.backend, start.device)
    if any(frame.pixels is not frame.image for frame in (flows.first, flows.second)):
        own, other = (look_of(frame.pixels, backend) for frame in (flows.first, flows.second))
        start, end = torch.cat([own, start], dim=1), torch.cat([other, end], dim=1)
    found = landed(torch.cat([flows.backward.float(), end], dim=1), flow, backend)
    miss, end = (flow + found[:, :2]).square().sum(1, keepdim=True), found[:, 2:]
    inside, channels = landing(flow, *flow.shape[2:])[2], flows.first.image.shape[1]

    weight = inside[_SOME] / (1 + miss[_SOME]).square()
    gain = _light(backend, end[_SOME] * weight) / _light(backend, start[_SOME] * weight)
    relighting = F.interpolate(gain[:, :channels], flow.shape[2:], mode="bilinear")
    change = (start[:, :channels] * relighting - end[:, :channels]).square().mean(1, keepdim=True) / _CHANGE**2
    doubt = (miss + change + _ANY_STEP + LOST * (~inside).float()).clamp(max=_MOST)
    return Step(flow, doubt, gain[:, -channels:]), relighting


def _light(backend: str, planes: Tensor) -> Tensor:
    """Wide means of `planes`. Where nothing is known, those of the whole frame take over."""
    cells = F.avg_pool2d(planes, [min(side, _LIGHT_CELL) for side in planes.shape[2:]], ceil_mode=True)
    cells = convolve(backend, cells, _LIGHT_BLUR, _LIGHT_BLUR)
    return cells + 0.02 * cells.mean((2, 3), keepdim=True) + 1e-4
