"""Carries a map of classes through a clip. Each pixel is followed back to the first frame, as a point would be.

Where its chain of steps is believed, it has the class that it had there. Elsewhere the linked frames vote, and the
pixels that look and move like it decide.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.flow import DeepFlow
from dmtorch.ops.backends.registry import no_autocast
from dmtorch.ops.image.sampling import landing
from dmtorch.video.likeness import Palette, colour_bins, shares_by_likeness
from dmtorch.video.links import DRIFT, GAP, KEY, Links
from dmtorch.video.steps import LOST, Step, sampled

_FEW = 0.01  # If a smaller share of the pixels has drifted, a frame needs no long link.
_STRICT = 0.7  # A vote falls by this power of e for each unit of its step's doubt.
_FAINT = 1e-4  # A vote below this is none.
_SUDDEN = 0.1  # The least change of light in a frame that the colours follow. Smaller ones would add up to a drift.
_MARGIN = 48  # Pixels by which a class can reach beyond those that vote for it.

_Box = tuple[slice, slice, slice, slice]  # One clip, all channels, and some rows and columns.


class _Map(NamedTuple):
    """For each pixel of a frame, the class that has the largest share (B, 1, H, W), and the way to the first frame.

    The `chain` (B, 3, H, W) holds the flow and the doubt of all its steps together.
    """

    classes: Tensor
    shares: Tensor
    chain: Tensor


class _Vote(NamedTuple):
    """The pixels land at `x` and `y` in an `earlier` map, whose word has a `weight`. All are (B, 1, H, W)."""

    earlier: _Map
    x: Tensor
    y: Tensor
    weight: Tensor

    def named(self) -> Tensor:
        """(B, 1, H, W): the class that each pixel has a vote for, or -1."""
        found = self.earlier.classes.float().where(self.earlier.shares > 0.25, -1)
        return sampled(found, self.x, self.y, mode="nearest").where(self.weight > _FAINT, -1)

    def on(self, chosen: int, box: _Box) -> Tensor:
        """(1, 2, h, w): the votes in a `box`, against the `chosen` class and for it."""
        shares = self.earlier.shares[box[0]] * (self.earlier.classes[box[0]] == chosen)
        share = sampled(shares, self.x[box], self.y[box])
        return self.weight[box] * torch.cat([1 - share, share], dim=1)


def carry(model: DeepFlow, frames: Iterable[Tensor], first: Tensor) -> Iterator[Tensor]:
    """For each frame, the map (B, 1, H, W) uint8 of its classes. That of the `first` is given."""
    links, maps = Links(model), dict[int, _Map]()
    for time in links.read(frames):
        with torch.no_grad(), no_autocast(first.device):
            look = links.look(time)
            if time == 0:
                if first.shape != (shape := (len(look), 1, *look.shape[2:])):
                    raise ValueError(f"labels must have shape {shape}, like a frame, got {tuple(first.shape)}")
                palettes = [_palettes(*clip) for clip in zip(first[:, None], colour_bins(look)[:, None], strict=True)]
                maps[0] = _Map(first, look.new_ones(shape), look.new_zeros(len(look), 3, *shape[2:]))
                classes, light = first, torch.ones_like(look[..., :1, :1])
            else:
                step = links.step(time, time - 1)
                light = light * F.hardshrink(step.gain.log().mean((2, 3), keepdim=True), _SUDDEN).exp()
                chain, votes = _linked(links, maps, time)
                classes, maps[time] = _decided(maps[0], chain, votes, step.flow, look * light, palettes)
            maps = {t: found for t, found in maps.items() if t in (0, time) or (t % KEY == 0 and t > time - GAP)}
        yield classes


def _linked(links: Links, maps: dict[int, _Map], time: int) -> tuple[Tensor, list[_Vote]]:
    """The best chain (B, 3, H, W) of each pixel of frame `time`, and the votes of the frames that it is linked with."""
    chain, vote = _followed(links.step(time, time - 1), maps[time - 1])
    needed = (chain[:, 2:] > DRIFT).float().mean((2, 3), keepdim=True) > _FEW
    if time % KEY or not needed.any():
        return chain, [vote]
    start = max(time - GAP, 0) if time % (2 * KEY) else 0  # Every other key frame is linked with the first.
    other, far = _followed(links.step(time, start), maps[start])
    believed = needed & (far.weight > math.exp(-_STRICT * LOST))
    chain = other.where(needed & (other[:, 2:] < chain[:, 2:].clamp(max=LOST)), chain)
    return chain, [vote, far._replace(weight=far.weight * believed)]


def _followed(step: Step, earlier: _Map) -> tuple[Tensor, _Vote]:
    x, y, _ = landing(step.flow, *step.flow.shape[2:])
    chain = sampled(earlier.chain, x, y) + torch.cat([step.flow, step.doubt], dim=1)
    chain[:, 2].clamp_(max=4 * LOST)
    return chain, _Vote(earlier, x, y, (-_STRICT * step.doubt).exp())


def _decided(
    first: _Map, chain: Tensor, votes: list[_Vote], flow: Tensor, look: Tensor, palettes: list[dict[int, Palette]]
) -> tuple[Tensor, _Map]:
    """A frame's classes (B, 1, H, W) and its map. Each class is weighed against the rest, and only where it can be."""
    x, y, _ = landing(chain[:, :2], *chain.shape[2:])
    origin = _Vote(first, x, y, (-(chain[:, 2:] / LOST).square()).exp())
    named = torch.cat([vote.named() for vote in (origin, *votes)], dim=1)
    classes = torch.empty_like(first.classes)
    found = _Map(torch.empty_like(classes), torch.zeros_like(first.shares), chain)
    for clip, known in enumerate(palettes):
        ground, *others = known
        found.classes[clip], is_pair = ground, len(others) <= 1  # Then the ground is all that is left.
        for chosen in others if is_pair else known:
            if (box := _box(clip, (named[clip] == chosen).any(0))) is not None:
                cast = torch.stack([vote.on(chosen, box) for vote in votes]).sum(0)
                shares = shares_by_likeness(cast, look[box], flow[box], known[chosen], is_ground=chosen == ground)
                shares = origin.on(chosen, box)[:, 1:] + (1 - origin.weight[box]) * shares
                found.classes[box].masked_fill_(shares > found.shares[box], chosen)
                found.shares[box] = found.shares[box].maximum(shares)
        classes[clip] = found.classes[clip].where(found.shares[clip] > 0.5 * is_pair, ground)
    return classes, found


def _palettes(classes: Tensor, bins: Tensor) -> dict[int, Palette]:
    """For each class of one map (1, 1, H, W). The largest comes first, and is called the ground."""
    present, areas = classes.unique(return_counts=True)
    order = present[areas.argsort(descending=True, stable=True)].tolist()
    return {chosen: Palette.of(classes == chosen, bins) for chosen in order}


def _box(clip: int, where: Tensor) -> _Box | None:
    """What lies within the margin of the True pixels of `where` (H, W), if there are any."""
    spans = [where.any(axis).nonzero()[:, 0].tolist() for axis in (1, 0)]
    if not spans[0]:
        return None
    rows, columns = (slice(max(span[0] - _MARGIN, 0), span[-1] + _MARGIN) for span in spans)
    return slice(clip, clip + 1), slice(None), rows, columns
