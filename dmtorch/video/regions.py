"""Carries a map of classes through a clip: earlier frames vote along the links, and what is left is filled in."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.image.sampling import landing
from dmtorch.video.links import GAPS, HIDDEN, LARGEST_MISS, Link, View, sampled

_SPACINGS = 16, 8, 4, 2, 1  # Pixels between the 3x3 samples of the passes that spread the votes.
# The differences, of a range of 1 and in pixels, that leave a sample a quarter of its say.
_COLOUR, _MOTION = 0.04, 1.5
_FILL = 0.2  # What the spread votes count beside one sure vote.
_SHADES, _TINGE = 16, 0.35  # Bins along each channel of a class's colours, and the power with which they count.
_AROUND = 8  # Colours are learned within about twice this many pixels of the smaller classes.
_UNSEEN = 6  # In the fill, they count so many times more.
_HIDER, _GROUND = 0.1, 1.5  # In the fill, what a class counts where it has just moved away, and what the ground counts.
_STRICT = 1.5  # A vote falls by this power of its link's chance.
_UNSURE = 4.0  # The extra cost of a vote whose pixel is not seen for sure.
_SHARPEN = 2  # The power that keeps the shares from blurring over time.


def carry(clip: Iterable[tuple[View, list[Link]]], indices: Tensor, count: int) -> Iterator[Tensor]:
    """For each frame, the map (B, 1, H, W) of classes from 0 to `count` - 1. `indices` is that of the first."""
    recent: deque[Tensor] = deque(maxlen=max(GAPS))
    for view, links in clip:
        with torch.no_grad():
            bins = _colour_bins(view.pixels)
            if not links:
                if indices.shape != bins.shape:
                    raise ValueError(
                        f"labels must have shape {tuple(bins.shape)}, like a frame, got {tuple(indices.shape)}"
                    )
                shares = view.look.new_zeros(len(bins), count, *bins.shape[2:]).scatter(1, indices, 1)
                palette, ground = _palette(bins, shares), shares.mean((2, 3), keepdim=True).argmax(1, keepdim=True)
            else:
                backward = [link.reversed() for link in links]
                votes = torch.stack([_votes(link, recent[-link.gap]) for link in backward]).sum(0)
                motion = backward[0].there / _MOTION
                spread = _spread(votes, torch.cat([view.pixels / _COLOUR, motion], dim=1))
                spread = spread * _eligible(backward[0], recent[-1], ground)
                likely = palette.gather(2, bins.flatten(2).expand(-1, count, -1)).view_as(votes)
                shares = _normalised(((votes + _FILL * _normalised(spread * likely**_UNSEEN)) * likely) ** _SHARPEN)
                # What moves together belongs together, which clears the specks that an object leaves behind.
                shares = _normalised(shares * _spread(shares, motion).square())
                # A pixel that no vote reaches, as after a cut, is ground. It has no say in later frames.
                most, indices = shares.max(1, keepdim=True)
                indices = indices.where(most > 0, ground)
            recent.append(shares.half())
        yield indices


def _votes(link: Link, shares: Tensor) -> Tensor:
    """A pixel that is not seen for sure still has a faint vote, which decides inside a large flat region."""
    cost, (x, y, _) = link.cost(), landing(link.there, *shares.shape[2:])
    return sampled(shares.float(), x, y) * (-_STRICT * cost.where(cost < HIDDEN, cost - HIDDEN + _UNSURE)).exp()


def _eligible(link: Link, shares: Tensor, ground: Tensor) -> Tensor:
    """(B, K, H, W): how readily each class fills a pixel. `ground` (B, 1, 1, 1) is the largest class.

    If a pixel leads back to one that moves elsewhere, that one has hidden it, and so is of another class.
    """
    earlier, miss, _ = link.follow(shares.float())
    bias = torch.ones_like(earlier[..., :1, :1]).scatter(1, ground, _GROUND)
    return bias * (1 - (1 - _HIDER) * earlier * (miss > LARGEST_MISS**2))


def _spread(votes: Tensor, guide: Tensor) -> Tensor:
    """Average `votes` (B, K, H, W) among the pixels whose `guide` (B, G, H, W) is alike."""
    height, width = votes.shape[2:]
    for spacing in _SPACINGS:
        guides, others = (F.pad(planes, (spacing,) * 4, mode="replicate") for planes in (guide, votes))
        votes, total = votes.clone(), torch.ones_like(votes[:, :1])
        for top, left in product((0, spacing, 2 * spacing), repeat=2):
            if (top, left) != (spacing, spacing):
                window = ..., slice(top, top + height), slice(left, left + width)
                weight = ((guides[window] - guide).square_().sum(1, keepdim=True) + 1).pow_(-2)
                votes, total = votes.addcmul_(weight, others[window]), total.add_(weight)
        votes = votes / total
    return votes


def _colour_bins(pixels: Tensor) -> Tensor:
    """(B, 1, H, W) int64, from up to three channels."""
    shades = (pixels[:, :3] * _SHADES).long().clamp(0, _SHADES - 1)
    return torch.stack([shade * _SHADES**c for c, shade in enumerate(shades.split(1, dim=1))]).sum(0)


def _palette(bins: Tensor, shares: Tensor) -> Tensor:
    """(B, K, bins): how much each colour speaks for each class, where the classes meet."""
    cells = F.max_pool2d(shares, _AROUND, ceil_mode=True)
    mixed = F.max_pool2d(cells, 5, 1, 2).sum(1, keepdim=True) > 1
    near = (shares * F.interpolate(mixed.float(), shares.shape[2:])).flatten(2)
    counts = near.new_ones(*near.shape[:2], _SHADES**3).scatter_add(2, bins.flatten(2).expand_as(near), near)
    return _normalised(counts / counts.sum(2, keepdim=True)) ** _TINGE


def _normalised(shares: Tensor) -> Tensor:
    return shares / shares.sum(1, keepdim=True).clamp(min=1e-30)
