"""Fits two frames to each other: what one cannot predict of the other is not the scene's, and is filtered out.

A hundred tiles of the first frame are found again in the second. Each filter of a small bank is tried on those, and
the one that makes them agree clearly better, if any, is applied to the whole frames. The light is chosen likewise.
"""

import math
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from dmtorch._internal.checks import as_float, is_at_hand
from dmtorch._internal.plans import planned
from dmtorch._internal.runs import Cost, Runs
from dmtorch._internal.transforms import is_tracked, untracked
from dmtorch.flow.pair import alike, flow_dtype
from dmtorch.matching.frames import DescribedFrame, Pair
from dmtorch.ops.backends.registry import no_autocast
from dmtorch.ops.frames.choose_filter.definition import choose_filter
from dmtorch.ops.frames.choose_light.definition import choose_light
from dmtorch.ops.frames.cut_tiles.definition import SHRINK, TILE, cut_tiles
from dmtorch.ops.frames.extremum.definition import extremum
from dmtorch.ops.frames.find_sites.definition import PATCH, find_sites, site_grid
from dmtorch.ops.frames.relight.definition import relight
from dmtorch.ops.frames.soften.definition import soften
from dmtorch.ops.frames.tile_agreement.definition import tile_agreement
from dmtorch.ops.image.resize.definition import resize, smooth

# The radii of an opening and a closing of both frames, which remove small bright and small dark things.
_RANKS = (0, 0), (3, 0), (0, 3), (1, 1)
_RIVAL = 0.8, 0.8  # Every filter has to beat this blur of both frames, which only lessens noise.
_BLURS = (1.6, 1.6), (2.7, 2.7), (0.7, 3.0), (3.0, 0.7)  # Deviations along y and x, for either frame alone.
_OUTLINE_RADII, _OUTLINE_SURROUND, _OUTLINE_SOFTNESS = (-1, 2, -3), 1.4, 0.03
_LEAST_SITES = 8  # With fewer, no choice would be clear enough.


class Fit(NamedTuple):
    """The settings (2 B, ...) of the operators, for all first frames and then all second ones. Zeros change nothing."""

    first_radii: Tensor
    second_radii: Tensor
    third_radii: Tensor
    sigmas: Tensor
    surround: Tensor
    softness: Tensor
    lifts: Tensor


def fitted(backend: str, first: DescribedFrame, second: DescribedFrame, in_runs: Runs | None = None) -> Pair:
    """Two prepared frames, fitted to each other. A clean pair keeps its pixels, bit for bit."""
    if first.is_empty or _count_sites(first) < _LEAST_SITES:
        return first, second
    images = alike(first.pixels, second.pixels)
    with no_autocast(first.image.device):
        results = (in_runs or Runs())(partial(_fitted_pixels, backend), *images)
    if is_at_hand(first.image) and all(a is b or torch.equal(a, b) for a, b in zip(results, images, strict=True)):
        return first, second  # Their features still hold.
    first, second = (
        DescribedFrame(f.image, f.mask, scaled=new) for f, new in zip((first, second), results, strict=True)
    )
    return first, second


def fit_cost(first: DescribedFrame, second: DescribedFrame) -> Cost:
    """The memory of one pair."""
    channels = max(first.image.shape[1], second.image.shape[1])
    pair = 2 * channels * math.prod(first.size) * flow_dtype(first.image, second.image).itemsize
    banks = 4 * TILE**2 * _count_sites(first) * 4 * (len(_RANKS) + len(_BLURS))
    kept = 7 if is_tracked(first.image, second.image) else 0
    return Cost(max(banks, max(kept, 3) * pair), kept * pair, lambda _: "use smaller images")


def _fitted_pixels(backend: str, image0: Tensor, image1: Tensor) -> tuple[Tensor, Tensor]:
    with untracked():
        fit = _chosen(backend, image0.detach(), image1.detach())
    if _is_idle(*fit):
        return image0, image1
    frames = as_float(torch.cat([image0, image1]), flow_dtype(image0, image1))
    for radii in fit[:3]:
        frames = frames if _is_idle(radii) else extremum(backend, frames, radii)
    frames = frames if _is_idle(fit.sigmas) else soften(backend, frames, fit.sigmas)
    surround = frames if _is_idle(fit.surround) else soften(backend, frames, fit.surround)
    frames = relight(backend, frames, surround, fit.softness, fit.lifts)
    frames = frames.mul_(255).round_().clamp_(0, 255).byte() if image0.dtype == torch.uint8 else frames
    return frames[: image0.shape[0]], frames[image0.shape[0] :]


def _chosen(backend: str, image0: Tensor, image1: Tensor) -> Fit:
    images = [image if image.dtype == torch.uint8 else image.float() for image in (image0, image1)]
    halves = smooth(backend, *images, image0.shape[2] // 2, image0.shape[3] // 2, 0, True)
    corners, trust = find_sites(backend, _outlines(backend, halves))
    tiles, tones = cut_tiles(backend, *images, corners)
    passes, radii, sigmas = _banks(tiles.device)
    ranked = tile_agreement(backend, reduce(partial(extremum, backend), passes, tiles))
    blurred = tile_agreement(backend, soften(backend, tiles, sigmas))
    light = choose_light(backend, trust, tones, ranked, *halves.flatten(1).aminmax(dim=1))
    return Fit(*choose_filter(backend, trust, ranked, blurred, radii, sigmas), *light)


def _outlines(backend: str, halves: Tensor) -> Tensor:
    """(B, 4, h, w): two grey images, halved again, without their light and their small bright or small dark things."""
    passes, surround, softness, lifts = _outline_settings(halves.device)
    size = halves.shape[2] // 2, halves.shape[3] // 2
    planes = resize(backend, reduce(partial(extremum, backend), passes, halves), *size, [1 / 255] * 2)
    planes = planes.view(-1, 1, *size)
    return relight(backend, planes, soften(backend, planes, surround), softness, lifts).view(-1, 4, *size)


def _is_idle(*settings: Tensor) -> bool:
    """Whether they are known to change nothing, so that their steps can be skipped."""
    return is_at_hand(settings[0]) and not any(setting.any() for setting in settings)


def _count_sites(frame: DescribedFrame) -> int:
    height, width = (side // SHRINK for side in frame.size)
    return math.prod(site_grid(height, width)) if min(height, width) >= PATCH else 0


@planned
def _banks(device: torch.device) -> tuple[list[Tensor], Tensor, Tensor]:
    """The radii of three passes of `extremum`, apart and together, and the sigmas of `soften`."""
    rows = list(zip(*[(-bright, bright + dark, -dark) for bright, dark in _RANKS for _ in range(2)], strict=True))
    radii = torch.tensor(rows, dtype=torch.int32, device=device)[:, None]
    sigmas = [_RIVAL, _RIVAL] + [sigmas for blur in _BLURS for sigmas in (blur, (0, 0), (0, 0), blur)]
    return list(radii), radii, torch.tensor([sigmas], dtype=torch.float32, device=device)


@planned
def _outline_settings(device: torch.device) -> tuple[list[Tensor], Tensor, Tensor, Tensor]:
    full = partial(torch.full, dtype=torch.float32, device=device)
    passes = [torch.tensor([[r, r, -r, -r]], dtype=torch.int32, device=device) for r in _OUTLINE_RADII]
    return passes, full((1, 1, 2), _OUTLINE_SURROUND), full((1,), _OUTLINE_SOFTNESS), full((1, 1, 2), 0)
