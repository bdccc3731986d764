"""Takes points one step further. Where a point's flow fails, it moves with the pixels that look and move like it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.video.steps import LOST, Step, crosses_cut, sampled

_UNLIKE = 0.08  # From this difference in colour, of a range of 1, a point is not at a place.
_BRIGHTNESS, _HUE = 0.7, 3  # What the two parts of such a difference count.
_LEARNING = 0.1  # The share by which a point's colour follows what is seen of it, in each frame.
_NEIGHBOURS, _RADIUS = 128, 24  # A lost point asks so many pixels, within so many pixels of it.
# The differences over which a neighbour loses its say: in pixels, of a range of 1, and in pixels a frame.
_NEAR, _COLOUR, _MOTION = 5, 0.03, 2
_STAY = 1e-4  # The say of the place where a point is. It stays there if no neighbour looks more like it.
_AT_ONCE = 1024  # Points that ask their neighbours together.


class Chains(NamedTuple):
    """Points in one frame, each at the end of a chain of steps from its query.

    Attributes:
        places: (B, N, 2) as (x, y).
        doubts: (B, N, 1), the sum over the chain's steps. It is infinite for a point that no chain has brought here.
        colours: (B, N, C), as each point should look in this frame's light.
        speeds: (B, N, 2), the recent motion in pixels a frame, or NaN.
    """

    places: Tensor
    doubts: Tensor
    colours: Tensor
    speeds: Tensor

    @classmethod
    def begun(cls, places: Tensor, look: Tensor) -> "Chains":
        """At `places` (B, N, 2) of a frame that has this `look` (B, C, H, W)."""
        return cls(places, torch.zeros_like(places[..., :1]), _at(look, places), torch.full_like(places, math.nan))

    @property
    def seen(self) -> Tensor:
        """(B, N, 1) bool, True where the chain is believed."""
        return self.doubts < LOST

    def replaced(self, where: Tensor, other: "Chains") -> "Chains":
        return Chains(*(new.where(where, old) for old, new in zip(self, other, strict=True)))

    def only(self, where: Tensor) -> "Chains":
        """Without the chains of the other points, which then stay where they are."""
        return self._replace(doubts=self.doubts.where(where, math.inf))

    def along(self, step: Step, end: Tensor) -> "Chains":
        """Where the flow of `step` takes the points, in a frame that looks like `end`."""
        places, colours = self.places + _at(step.flow, self.places), self.colours * _at(step.gain, self.places, end)
        doubts = _at(step.doubt, self.places).where(_is_inside(places, end) & _is_at(colours, places, end), LOST)
        return Chains(places, self.doubts + doubts, colours, torch.full_like(places, math.nan))

    def onward(self, step: Step, start: Tensor, end: Tensor) -> "Chains":
        """In the next frame, whether or not the flow of `step` can be believed. The frames look like `start` and `end`.

        A flow fails at the edge of a limb and where something hides the point, and it would leave the point on the
        ground or on what hides it. Such a point takes the motion of its neighbours, and is drawn to its own colour.
        """
        doubts, moves = _at(step.doubt, self.places), _at(step.flow, self.places)
        moving = self.doubts.isfinite() & ~crosses_cut(doubts)
        sure = (doubts < LOST) & _is_at(self.colours, self.places, start) & _is_inside(self.places, start)
        asking, planes = moving & ~sure & _is_inside(self.places, start, _RADIUS), [step.flow, step.doubt, start]
        moves = _asked(_common_motion, asking, moves, planes, self.places, self.colours, self.speeds)

        places, colours = self.places + moves, self.colours * _at(step.gain, self.places, end)
        inside, found = _is_inside(places, end), _at(end, places)
        there = inside & (_unlikeness(found - colours, 2) < _UNLIKE**2)
        places = _asked(_likest_place, moving & inside & ~there, places, [end], places, colours)
        colours = colours + _LEARNING * (found - colours) * there
        speeds = ((self.speeds + moves) / 2).where(~self.speeds.isnan(), moves)
        moved = Chains(places, self.doubts + doubts.where(sure & there, LOST), colours, speeds)
        return self.only(moving).replaced(moving, moved)


def _asked(
    answer: Callable[..., Tensor], asking: Tensor, default: Tensor, planes: list[Tensor], places: Tensor, *known: Tensor
) -> Tensor:
    """`default` (B, N, 2), with the `answer` of the neighbours for the points that are `asking` (B, N, 1).

    `answer` gets the `planes` (B, C, H, W) at the neighbours of n points as (C, n, K), the neighbours' offsets
    (2, 1, K), and the points' `places` and what else is `known` of them as (C, n, 1).
    """
    clips, points = asking[..., 0].nonzero().unbind(1)
    if not len(points):
        return default
    (height, width), offsets, result = planes[0].shape[2:], _offsets(places.device), default.clone()
    pixels = torch.cat(planes, dim=1).transpose(0, 1).flatten(1)
    for clip, point in zip(clips.split(_AT_ONCE), points.split(_AT_ONCE), strict=True):
        own = [part[clip, point].T[..., None] for part in (places, *known)]
        x, y = (own[0] + (offsets + 0.5)).floor().int()
        index = (clip.int()[:, None] * height + y.clamp(0, height - 1)) * width + x.clamp(0, width - 1)
        around = torch.stack([plane.index_select(0, index.flatten()) for plane in pixels]).unflatten(1, index.shape)
        result[clip, point] = answer(around, offsets, *own)[..., 0].T
    return result


def _common_motion(around: Tensor, offsets: Tensor, _: Tensor, colours: Tensor, speeds: Tensor) -> Tensor:
    """The flow that most of the trusted neighbours have which look like a point, and move as it did before."""
    flows, doubts, looks = around[:2], around[2], around[3:]
    unlike = (1 + _unlikeness(looks - colours, 0)[0] / _COLOUR**2) * (1 + doubts)
    turn = (flows - speeds).square().sum(0).nan_to_num() / _MOTION**2
    say = weights = _nearness(offsets) ** 1.5 / (unlike.square() * (1 + turn))
    for _round in range(2):  # A mean of two motions would be neither.
        weights = say / (1 + (flows - _mean(flows, weights)).square().sum(0))
    return _mean(flows, weights)


def _likest_place(looks: Tensor, offsets: Tensor, places: Tensor, colours: Tensor) -> Tensor:
    weights = _nearness(offsets).square() / (1 + _unlikeness(looks - colours, 0)[0] / _COLOUR**2) ** 3
    return places + _mean(offsets, weights, _STAY)


def _mean(values: Tensor, weights: Tensor, for_zero: float = 1e-30) -> Tensor:
    return (values * weights).sum(2, keepdim=True) / (weights.sum(1, keepdim=True) + for_zero)


def _nearness(offsets: Tensor) -> Tensor:
    return 1 / (1 + offsets.square().sum(0) / _NEAR**2)


@planned
def _offsets(device: torch.device) -> Tensor:
    """(2, 1, K): a spiral of golden angles, which is densest at its centre."""
    turns = torch.arange(_NEIGHBOURS, dtype=torch.float32, device=device)
    angles, radii = turns * math.pi * (3 - math.sqrt(5)), _RADIUS * (turns / (_NEIGHBOURS - 1)) ** 0.8
    return (radii * torch.stack([angles.cos(), angles.sin()]))[:, None]


def _at(planes: Tensor, places: Tensor, frame: Tensor | None = None) -> Tensor:
    """(B, N, C) of `planes` (B, C, h, w), which cover a `frame` that may be larger."""
    size = None if frame is None else frame.shape[2:]
    x, y = places.mT[:, :, None].split(1, dim=1)
    return sampled(planes, x, y, size)[:, :, 0].mT


def _is_inside(places: Tensor, frame: Tensor, margin: float = 0) -> Tensor:
    x, y = (places + 0.5).split(1, dim=2)
    return (x >= -margin) & (x <= frame.shape[3] + margin) & (y >= -margin) & (y <= frame.shape[2] + margin)


def _is_at(colours: Tensor, places: Tensor, look: Tensor) -> Tensor:
    return _unlikeness(_at(look, places) - colours, 2) < _UNLIKE**2


def _unlikeness(differences: Tensor, dim: int) -> Tensor:
    """Their square, over the channels along `dim`. A limb that turns changes its brightness more than its hue."""
    brightness = differences.mean(dim, keepdim=True)
    return _BRIGHTNESS * brightness.square() + _HUE * (differences - brightness).square().mean(dim, keepdim=True)
