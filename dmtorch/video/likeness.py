"""Tells a class from the rest where the votes of earlier frames fail: by what looks alike, and what moves alike."""

from itertools import product
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

_SHADES = 24  # Bins along the brightness and along two axes of colour.
_AROUND = 8  # Colours are learned within about twice this many pixels of a class's outline.
_TINGE, _UNSEEN = 0.35, 3  # The powers with which they count for every pixel, and for one without votes.
_COLOUR, _MOTION = 0.04, 1.5  # Differences, of a range of 1 and in pixels, that leave a neighbour a quarter of its say.
_FILL = 0.2  # What the neighbours count beside one sure vote.
_GROUND = 0.01  # The ground's vote at every pixel. It takes what is like nothing around it.
_FIT_STRIDE, _FIT_ROUNDS = 7, 3


class Palette(NamedTuple):
    """The `shares` (2, bins) with which each colour speaks against a class and for it."""

    shares: Tensor

    @classmethod
    def of(cls, member: Tensor, bins: Tensor) -> "Palette":
        """From where the class is in the first frame, and from that frame's `colour_bins`. Both are (1, 1, H, W)."""
        sides = torch.cat([~member, member], dim=1).float()
        cells = F.max_pool2d(F.max_pool2d(sides, _AROUND, ceil_mode=True), 5, 1, 2).amin(1, keepdim=True)
        near = (sides * F.interpolate(cells, sides.shape[2:]))[0].flatten(1)
        counts = near.new_zeros(2, _SHADES**3).index_add_(1, bins.flatten(), near)
        return cls(_normalised(_normalised(counts)[None] + _SHADES**-3)[0])


def colour_bins(look: Tensor) -> Tensor:
    """(B, 1, H, W) int64. Shade changes a colour's brightness, and hardly the two other axes."""
    grey, middle = look.mean(1, keepdim=True).clamp(min=0), look.shape[1] // 2
    tints = torch.cat([(look[:, :1] - look[:, -1:]) / 2, look[:, middle : middle + 1] - grey], dim=1) / (grey + 0.2)
    axes = (torch.cat([grey.sqrt(), tints + 0.5], dim=1) * _SHADES).long().clamp(0, _SHADES - 1)
    return (axes[:, :1] * _SHADES + axes[:, 1:2]) * _SHADES + axes[:, 2:]


def shares_by_likeness(votes: Tensor, look: Tensor, flow: Tensor, palette: Palette, *, is_ground: bool) -> Tensor:
    """(1, 1, H, W): each pixel's share of one class, from the `votes` (1, 2, H, W) against it and for it.

    The frame has this `look` (1, C, H, W), in the light of the first, and this `flow` (1, 2, H, W) to the one before.
    """

    def enlarged(planes: Tensor) -> Tensor:
        return F.interpolate(planes, scale_factor=2, mode="bilinear")[..., : look.shape[2], : look.shape[3]]

    few, colours, motions = _halved(votes), _halved(look) / _COLOUR, _halved(flow)
    by_colour = palette.shares[:, colour_bins(look)[0, 0]][None]
    by_motion = enlarged(_fit_to_motion(few, motions))
    around = _spread(few, torch.cat([colours, motions / _MOTION], dim=1), (16, 8, 4, 2, 1))
    around[:, int(is_ground)] += _GROUND
    filled = votes + _FILL * _normalised(enlarged(around) * by_colour**_UNSEEN)
    shares = _normalised((filled * by_colour**_TINGE * by_motion) ** 1.5)
    # What moves together belongs together, which clears the specks that an object leaves behind.
    shares = _normalised(shares * enlarged(_spread(_halved(shares), motions / _MOTION, (8, 4, 2, 1))).square())
    return _spread(shares[:, 1:], look / (1.5 * _COLOUR), (2, 1))


def _fit_to_motion(votes: Tensor, flow: Tensor) -> Tensor:
    """(1, 2, H, W): how well each pixel's `flow` fits the affine motion of either side of the `votes`."""
    y, x = torch.meshgrid(*(torch.linspace(-1, 1, n, device=flow.device) for n in flow.shape[2:]), indexing="ij")
    places, moves = torch.stack([torch.ones_like(x), x, y]).flatten(1).to(flow), flow[0].flatten(1)
    some, their, given = (part[:, ::_FIT_STRIDE] for part in (places, moves, votes[0].flatten(1) + 1e-12))
    weights, ridge = _normalised(given), 1e-4 * torch.eye(3, dtype=flow.dtype, device=flow.device)
    for _ in range(_FIT_ROUNDS):
        weighted = some * weights[:, None]
        motion = torch.linalg.solve_ex(weighted @ some.T + ridge, weighted @ their.T).result.mT
        misses = (motion @ some - their).square().sum(1)
        usual = (weights * misses.log1p()).sum(1, keepdim=True).exp()
        weights = _normalised(given / (1 + misses / usual).square())
    return (1 / (1 + (motion @ places - moves).square().sum(1) / usual)).view_as(votes)


def _spread(votes: Tensor, guide: Tensor, spacings: tuple[int, ...]) -> Tensor:
    """Average `votes` (1, K, H, W) among the pixels whose `guide` (1, G, H, W) is alike, in passes of 3x3 samples."""
    height, width = votes.shape[2:]
    for spacing in spacings:
        guides, others = (F.pad(planes, (spacing,) * 4, mode="replicate") for planes in (guide, votes))
        votes, total = votes.clone(), torch.ones_like(votes[:, :1])
        for top, left in product((0, spacing, 2 * spacing), repeat=2):
            if (top, left) != (spacing, spacing):
                window = ..., slice(top, top + height), slice(left, left + width)
                weight = ((guides[window] - guide).square_().sum(1, keepdim=True) + 1).pow_(-2)
                votes, total = votes.addcmul_(weight, others[window]), total.add_(weight)
        votes = votes / total
    return votes


def _halved(planes: Tensor) -> Tensor:
    return F.avg_pool2d(planes, 2, ceil_mode=True)


def _normalised(shares: Tensor) -> Tensor:
    return shares / shares.sum(1, keepdim=True).clamp(min=1e-30)
