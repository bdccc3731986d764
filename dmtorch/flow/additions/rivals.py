"""Which of two flows explains the images better, region by region. Nothing here has a gradient."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.transforms import untracked
from dmtorch.flow.levels import image_pyramid
from dmtorch.matching.frames import DescribedFrame
from dmtorch.ops.backends.registry import no_autocast
from dmtorch.ops.image.convolve.definition import convolve
from dmtorch.ops.image.sampling import landing
from dmtorch.ops.solver.linearize.definition import linearize

CELL = 8  # Side of the cells in which flows are compared, in pixels.
_GRADIENT_ZZ, _COLOUR_ZZ = 5, 11  # Planes of `linearize`'s terms: the residuals of gradient and colour constancy.
_COLOUR = 0.5  # Weight of the second beside the first.
_HIDING = 0.05  # A pixel is hidden by one that lands on the same place and costs this much less.
_WRONG, _FAR_BETTER = 0.5, 0.1  # What a wrong flow costs, and a saving that chance does not give.
_APART = 3.0  # Pixels between two flows at which they half count as different motions.


class Tested(NamedTuple):
    """A `flow` at every second pixel, with three planes (B, 1, h, w).

    Attributes:
        cost: the data term, between 0 and 1.
        inside: True where the flow stays in view, and reads no masked pixel.
        visible: True where no other pixel hides its target either.
    """

    flow: Tensor
    cost: Tensor
    inside: Tensor
    visible: Tensor


class Comparison(NamedTuple):
    """A rival flow beside another, as means (B, 1, h, w) over each cell.

    Attributes:
        saving: how much less the rival costs, at the pixels that both flows leave visible.
        apart: the share of the pixels at which the two are different motions.
        saving_apart: the part of `saving` that comes from those.
        saving_in_view: `saving` with the hidden pixels too. A flow that is far off hides its own pixels.
        outside: the share of the pixels that the other flow takes out of view.
    """

    saving: Tensor
    apart: Tensor
    saving_apart: Tensor
    saving_in_view: Tensor
    outside: Tensor


def tested(
    backend: str, first: DescribedFrame, second: DescribedFrame, sigma: float, *flows: Tensor | None
) -> list[Tested]:
    """Each of the `flows` (B, 2, H, W) that is not None, between two frames that are smoothed by `sigma`."""
    (images,) = image_pyramid(backend, first, second, [first.size], sigma, 0, grey=True, colour=False)
    results = []
    for flow in (flow.detach() for flow in flows if flow is not None):
        terms = linearize(backend, images.pair, flow, 0.0, True)[0]
        residual = _means(terms[:, _GRADIENT_ZZ, None].sqrt() + _COLOUR * terms[:, _COLOUR_ZZ, None].sqrt(), 2)
        cost, sparse = residual / (1 + residual), flow[..., ::2, ::2]
        height, width = cost.shape[2:]
        x, y, inside = landing(sparse / 2, height, width)
        if images.masked is not None:
            inside = inside & images.seen(backend, flow)[..., ::2, ::2]
        target = y.round().long().clamp(0, height - 1) * width + x.round().long().clamp(0, width - 1)
        claim = around(backend, cost.where(inside, 0.5), 1).where(inside, 1).flatten(1)
        best = claim.scatter_reduce(1, target.flatten(1), claim, "amin", include_self=False)
        hidden = claim > best.gather(1, target.flatten(1)) + _HIDING
        results.append(Tested(sparse, cost, inside, inside & ~hidden.view_as(inside)))
    return results


def compared(other: Tested, rival: Tested) -> Comparison:
    """How a `rival` flow does beside the `other`."""
    gap, distance = other.cost - rival.cost, (other.flow - rival.flow).square().sum(1, keepdim=True)
    saving, apart = gap * (other.visible & rival.visible), distance / (distance + _APART**2)
    planes = saving, apart, saving * apart, gap * (other.inside & rival.inside), (~other.inside).to(gap.dtype)
    return Comparison(*_means(torch.cat(planes, dim=1), CELL // 2).split(1, dim=1))


def where_far_better(
    backend: str, first: DescribedFrame, second: DescribedFrame, flow: Tensor, rival: Tensor
) -> Tensor:
    """(B, 1, H, W): 1 where a `rival` that may hold for only a part of the scene is far better there, and else 0."""
    with untracked(), no_autocast(flow.device):
        own, other = (t.cost.where(t.inside, _WRONG) for t in tested(backend, first, second, 1.0, flow, rival))
        wins = around(backend, own - other, CELL // 2) > _FAR_BETTER
        return F.interpolate(wins.to(flow.dtype), scale_factor=2)[..., : first.size[0], : first.size[1]]


def around(backend: str, cells: Tensor, reach: int | None) -> Tensor:
    """The mean of `cells` (B, C, h, w) within `reach` of each, or without one (B, C, 1, 1), that of the whole pair."""
    if reach is None:  # Whole numbers add up the same in any order.
        total = (cells * 2**20).long().sum((2, 3), keepdim=True)
        return total.to(cells.dtype) / (2**20 * cells.shape[2] * cells.shape[3])
    return convolve(backend, cells.contiguous(), *2 * [[1 / (2 * reach + 1)] * (2 * reach + 1)])


def _means(planes: Tensor, side: int) -> Tensor:
    return F.avg_pool2d(planes, side, ceil_mode=True)
