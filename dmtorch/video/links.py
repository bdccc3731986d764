"""Compares each frame of a clip with a few earlier ones, both ways, and says how far each flow can be trusted."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import as_float
from dmtorch._internal.ranges import declared_range, rescaled
from dmtorch.flow import DeepFlow, confidence
from dmtorch.flow.reliability import THRESHOLD
from dmtorch.matching.frames import DescribedFrame
from dmtorch.ops.backends.registry import no_autocast, resolve_backend
from dmtorch.ops.image.convolve.definition import convolve
from dmtorch.ops.image.filters import gaussian
from dmtorch.ops.image.sampling import landing
from dmtorch.video.cuts import is_cut

GAPS = 1, 3, 9, 27  # Frames between those that are compared. Near the start, the first frame stands in.
HIDDEN = 100.0  # The cost of a step to where a pixel is not seen.
_LEAST_CHANCE, LARGEST_MISS = 0.3, 1.5  # Of a pixel that is seen. The miss is that of the way there and back.
_CHANGE = 0.03  # A change of colour, of a range of 1, that costs as much as a miss of one pixel.
_GAIN = 1.4  # A change of light by up to this factor is free.
_BLUR = gaussian(0.7)


class View(NamedTuple):
    """A frame as the model takes it, and as `pixels` (B, C, H, W) in [0, 1]. Its `look` has less noise."""

    described: DescribedFrame
    pixels: Tensor
    look: Tensor


class Link(NamedTuple):
    """A flow `there` (B, 2, H, W) from one view to another that is `gap` frames away, and the flow `back`."""

    gap: int
    start: View
    end: View
    there: Tensor
    back: Tensor
    backend: str

    def reversed(self) -> "Link":
        return self._replace(start=self.end, end=self.start, there=self.back, back=self.there)

    def follow(self, planes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`planes` (B, C, H, W) of the end, where each pixel of the start lands.

        With them come the squared miss of the way there and back, in pixels, and whether the pixel lands inside.
        Both are (B, 1, H, W).
        """
        x, y, inside = landing(self.there, *self.there.shape[2:])
        found = sampled(torch.cat([self.back, planes], dim=1), x, y)
        offset = self.there + found[:, :2]
        return found[:, 2:], _dot(offset, offset), inside

    def cost(self) -> Tensor:
        """(B, 1, H, W): the doubt in each pixel's step, about -log of its chance. It is infinite across a cut.

        The confidence alone would pass a small object that both flows miss, so the pixel's own colour counts too.
        """
        chance = confidence(self.start.pixels, self.end.pixels, self.there, self.back, backend=self.backend)
        own = self.start.look
        other, miss, inside = self.follow(self.end.look)
        gain = (_dot(own, other) / (_dot(other, other) + 1e-6)).clamp(1 / _GAIN, _GAIN)
        change = (own - gain * other).abs().mean(1, keepdim=True) / _CHANGE
        seen = inside & (chance >= _LEAST_CHANCE) & (miss <= LARGEST_MISS**2)
        cost = miss.clamp(max=9) + change * change - chance.clamp(min=1e-4).log() + HIDDEN * ~seen
        cut = is_cut(self.start.pixels, self.end.pixels, self.there, chance)
        return cost.where((chance > THRESHOLD) | ~cut, math.inf)


def linked(model: DeepFlow, frames: Iterable[Tensor]) -> Iterator[tuple[View, list[Link]]]:
    """Each of `frames`, with its links from earlier ones, the nearest first. Only the last few frames are kept."""
    recent: deque[DescribedFrame] = deque(maxlen=max(GAPS))
    for index, frame in enumerate(frames):
        with torch.no_grad():
            new, links = _view(model, model.describe(frame)), []
            if recent and frame.shape != recent[0].image.shape:
                shapes = f"{tuple(recent[0].image.shape)}, but frame {index} has {tuple(frame.shape)}"
                raise ValueError(f"all frames must have one shape; the first has {shapes}")
            for gap in sorted({min(gap, index) for gap in GAPS} - {0}):
                there, back = model.bidirectional(recent[-gap], new.described)
                links.append(Link(gap, _view(model, recent[-gap]), new, there.float(), back.float(), model.backend))
        recent.append(new.described)
        yield new, links


def sampled(planes: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """`planes` (B, C, H, W) at positions (B, 1, h, w), with a replicated border. It is quicker than `warp`."""
    height, width = planes.shape[2:]
    grid = torch.stack([(x[:, 0] + 0.5) * (2 / width) - 1, (y[:, 0] + 0.5) * (2 / height) - 1], dim=3)
    return F.grid_sample(planes, grid, padding_mode="border", align_corners=False)


def _view(model: DeepFlow, frame: DescribedFrame) -> View:
    with no_autocast(frame.image.device):
        pixels = as_float(rescaled([frame.image], [None], declared_range(model))[0])
        return View(frame, pixels, convolve(resolve_backend(model.backend, pixels.device), pixels, _BLUR, _BLUR))


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)
