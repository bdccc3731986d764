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
from dmtorch.ops.image.sampling import landing
from dmtorch.video.cuts import is_cut

LOST = 3.0  # The doubt from which a step, or a chain of steps, is not believed. One pixel of miss is a doubt of 1.
_ANY_STEP = 0.02  # The least doubt of a step, so that a chain takes few and does not drift.
_CHANGE = 0.05  # A change of colour, of a range of 1, that is as doubtful as a miss of one pixel.
_MOST = 4 * LOST  # Of a pixel's doubt, so that a wild neighbour does not spoil a point between the two.
_LEAST_CHANCE = 0.5  # The confidence that a pixel of a long step needs.
_CUT = 1e12  # An infinite doubt, in a form that can be interpolated.
_LIGHT_CELL, _LIGHT_BLUR = 16, gaussian(1.5)  # Light is compared over cells of this side, and their neighbours.
_BLUR = gaussian(0.7)


class Step(NamedTuple):
    """For each pixel of one frame, its `flow` (B, 2, H, W) to another, and the `doubt` (B, 1, H, W) in that.

    The `gain` (B, C, h, w) is the factor by which the light of each channel changes, at a low resolution.
    """

    flow: Tensor
    doubt: Tensor
    gain: Tensor


def steps_of(flows: BothWays, looks: tuple[Tensor, Tensor], *, is_long: bool) -> tuple[Step, Step]:
    """The steps there and back between two frames, from their `flows` and what `look_of` makes of them.

    Between neighbouring frames, a flow is believed unless the images contradict it. A long flow may have found a
    lookalike, so the images must confirm it. Across a cut, only what is confirmed goes on.
    """
    (there, relit), (back, relit_back) = _step(flows, *looks), _step(flows.reversed(), *looks[::-1])
    chance = relit.judged().chance
    cut = is_cut(flows.first.pixels, flows.second.pixels, flows.forward, chance)
    if is_long:
        return _confirmed(there, chance, cut), _confirmed(back, relit_back.judged().chance, cut)
    return there._replace(doubt=there.doubt.where(~cut, _CUT)), back._replace(doubt=back.doubt.where(~cut, _CUT))


def look_of(pixels: Tensor, backend: str) -> Tensor:
    """`pixels` (B, C, H, W) in [0, 1], with less noise."""
    return convolve(resolve_backend(backend, pixels.device), as_float(pixels), _BLUR, _BLUR)


def crosses_cut(doubt: Tensor) -> Tensor:
    """Whether a `doubt` that was read from a step is that of a cut."""
    return doubt > math.sqrt(_CUT)


def sampled(
    planes: Tensor, x: Tensor, y: Tensor, size: tuple[int, ...] | None = None, mode: str = "bilinear"
) -> Tensor:
    """`planes` (B, C, H, W) at positions (B, 1, h, w), with a replicated border. It is quicker than `warp`.

    The positions are in pixels of a frame of `size`, which the planes cover. By default that is their own.
    """
    height, width = size or planes.shape[2:]
    grid = torch.stack([(x[:, 0] + 0.5) * (2 / width) - 1, (y[:, 0] + 0.5) * (2 / height) - 1], dim=3)
    return F.grid_sample(planes, grid, mode, padding_mode="border", align_corners=False)


def _step(flows: BothWays, start: Tensor, end: Tensor) -> tuple[Step, BothWays]:
    """The forward step, and the `flows` with their first frame in the light of the second.

    The doubt is the squared miss of the way there and back, plus the change of colour. That is taken between the frames
    that the model has fitted to each other, while the gain is between the looks `start` and `end`.
    """
    flow, backend = flows.forward.float(), resolve_backend(flows.backend, start.device)
    own, other = (look_of(frame.pixels, backend) for frame in (flows.first, flows.second))
    x, y, inside = landing(flow, *flow.shape[2:])
    back, other, end = (sampled(planes, x, y) for planes in (flows.backward.float(), other, end))
    miss = (flow + back).square().sum(1, keepdim=True)

    weight = inside / (1 + miss).square()
    lights = [_light(backend, planes * weight) for planes in (own, other, start, end)]
    relighting = F.interpolate(lights[1] / lights[0], flow.shape[2:], mode="bilinear")
    change = (own * relighting - other).square().mean(1, keepdim=True) / _CHANGE**2
    doubt = (miss + change + _ANY_STEP + LOST * ~inside).clamp(max=_MOST)
    relit = prepared((as_float(flows.first.pixels) * relighting).clamp(0, 1))
    return Step(flow, doubt, lights[3] / lights[2]), flows._replace(first=relit)


def _light(backend: str, planes: Tensor) -> Tensor:
    """Wide means of `planes`. Where nothing is known, those of the whole frame take over."""
    cells = F.avg_pool2d(planes, [min(side, _LIGHT_CELL) for side in planes.shape[2:]], ceil_mode=True)
    cells = convolve(backend, cells, _LIGHT_BLUR, _LIGHT_BLUR)
    return cells + 0.02 * cells.mean((2, 3), keepdim=True) + 1e-4


def _confirmed(step: Step, chance: Tensor, cut: Tensor) -> Step:
    doubt = step.doubt - chance.clamp(min=_LEAST_CHANCE).log()
    return step._replace(doubt=doubt + LOST * ((chance < _LEAST_CHANCE) | (cut & (chance < THRESHOLD))))
