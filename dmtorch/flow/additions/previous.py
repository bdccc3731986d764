"""Predicts the flow from the frame before, which has seen most of the pixels that are about to be hidden.

Where both are confident, the flow and the flow back to that frame show how the one follows from the other. That
relation is fitted locally, and carried over to the pixels at which only the flow back is known. The idea is that of
ProFlow (Maurer and Bruhn, 2018), with a weighted regression in place of its network.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import check_image
from dmtorch._internal.plans import planned
from dmtorch.flow.directions import Judged
from dmtorch.flow.reliability import THRESHOLD
from dmtorch.matching.frames import DescribedFrame, Image
from dmtorch.ops.backends.registry import no_autocast

_FITS, _ANCHORS = 7000, 900  # At most about so many places get a fit, and so many pixels are their data.
_SMALLEST_CELL = 4
_REACH = 1.6  # An anchor's weight falls over this many of the anchors' cells,
_ALIKE, _ALIKE_SHARE = 1.0, 0.15  # and over this difference in the flow back: pixels, plus a share of its mean length.
_RIDGE = 0.03
_CAUTION = 10.0  # The odds against a prediction that is as confident as the flow, per pixel that its fit misses by.
_LEAST_SHARE = 0.1  # Of the pixels must be confirmed in both flows. With fewer, as after a cut, nothing is predicted.
_CHUNK = 1 << 18  # Weights that a CPU computes at a time, so that they stay in its cache.


def check_previous(previous: Image, image0: Tensor) -> None:
    """Raise unless `previous` can be the frame before `image0`."""
    image = previous.image if isinstance(previous, DescribedFrame) else previous
    check_image("previous", image)
    channels = image.shape[1], image0.shape[1]
    if image.shape[2:] != image0.shape[2:] or len(image) not in (1, len(image0)) or len({1, *channels}) > 2:
        raise ValueError(f"previous must have the shape of image0, {tuple(image0.shape)}, got {tuple(image.shape)}")
    if image.device != image0.device:
        raise ValueError(f"previous must be on the device of image0, {image0.device}, got {image.device}")


def corrected(onward: Judged, back: Judged) -> Tensor:
    """The flow `onward`, blended with what the flow `back` from the same frame predicts. That counts as a constant."""
    if not len(onward.flow):
        return onward.flow
    with torch.no_grad(), no_autocast(onward.flow.device):
        back = Judged(back.flow.to(onward.flow.dtype).expand_as(onward.flow), back.chance)
        both = onward.chance * back.chance
        change, misfit = _expected_change(onward.flow.detach() + back.flow, back.flow, both)
        # Each confidence counts by its squared odds, which are kept finite.
        own, other = (onward.chance + 0.01) * (1.01 - back.chance), back.chance * (1.01 - onward.chance)
        weight = other * other / (other * other + _CAUTION * misfit * own * own)
        is_linked = (both > THRESHOLD).sum((2, 3), keepdim=True) >= _LEAST_SHARE * both.shape[2:].numel()
    return torch.where(is_linked, onward.flow + weight * (change - back.flow - onward.flow), onward.flow)


def _expected_change(change: Tensor, back: Tensor, trust: Tensor) -> list[Tensor]:
    """The `change` of motion (B, 2, H, W) as fitted on the position and on `back`, and the misfit (B, 1, H, W).

    In each cell, only the pixel with the highest `trust` (B, 1, H, W) is used as data.
    """
    height, width = change.shape[2:]
    stride, cell = (max(_SMALLEST_CELL, math.ceil(math.sqrt(height * width / most))) for most in (_FITS, _ANCHORS))
    trust, anchors = F.max_pool2d(trust, cell, ceil_mode=True, return_indices=True)
    anchors = anchors.flatten(1)
    # Each fit lies in the middle of a cell, where the enlargement expects it.
    y, x = (
        (torch.arange(math.ceil(side / stride), device=back.device) * stride + stride // 2).clamp(max=side - 1)
        for side in (height, width)
    )
    places = (y[:, None] * width + x).flatten().expand(len(back), -1)
    # In float64, the order in which a product of matrices adds its terms does not show in the result.
    exact = torch.float32 if back.is_mps else torch.float64

    def at(planes: Tensor, pixels: Tensor) -> Tensor:
        return planes.flatten(2).gather(2, pixels[:, None].expand(-1, planes.shape[1], -1)).to(exact)

    unit = _ALIKE + _ALIKE_SHARE * at(back, places).square().sum(1, keepdim=True).sqrt().mean(2, keepdim=True)

    def terms(pixels: Tensor) -> Tensor:
        position = torch.stack([pixels % width, pixels // width], dim=1).to(exact) / (_REACH * cell)
        return torch.cat([torch.ones_like(position[:, :1]), position, at(back, pixels) / unit], dim=1)

    asked, data = terms(places), torch.cat([terms(anchors), at(change, anchors)], dim=1)
    fits = _regressed(asked, _moments(asked, data, trust.flatten(2).to(exact).clamp(min=0.3) ** 16))
    fits = fits.to(change.dtype).unflatten(2, (len(y), len(x))).split([2, 1], dim=1)
    return [F.interpolate(part, scale_factor=stride, mode="bilinear")[..., :height, :width] for part in fits]


def _moments(asked: Tensor, data: Tensor, trust: Tensor) -> Tensor:
    """(B, 7, 7, N): mean products of the `data` (B, 7, M), weighted by `trust` and by nearness to `asked` (B, 5, N)."""
    pairs, places = _triangle(7, data.device)
    products = trust * data[:, pairs[0]] * data[:, pairs[1]]
    # The product of these two is 1 plus the squared distance.
    own = torch.cat([asked, asked.square().sum(1, keepdim=True)], dim=1)
    other = torch.cat([data[:, 1:5].square().sum(1, keepdim=True), -2 * data[:, 1:5], data[:, :1]], dim=1).mT
    parts = own.split(max(1, _CHUNK // data.shape[2]), dim=2) if own.is_cpu else [own]
    sums = torch.cat([products @ (other @ part).reciprocal_().pow_(3) for part in parts], dim=2)
    return (sums / sums[:, :1])[:, places]


@planned
def _triangle(side: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The rows and columns (2, T) of a symmetric matrix's upper half, and each entry's place among them."""
    pairs, places = (
        torch.triu_indices(side, side, device="cpu"),
        torch.empty(side, side, dtype=torch.long, device="cpu"),
    )
    places[pairs[0], pairs[1]] = places[pairs[1], pairs[0]] = torch.arange(pairs.shape[1], device="cpu")
    return pairs.to(device), places.to(device)


def _regressed(asked: Tensor, moments: Tensor) -> Tensor:
    """(B, 3, N): the last two variables as the first five predict them at `asked`, and the misfit, by elimination."""
    ridge = F.pad(_RIDGE * torch.eye(4, dtype=asked.dtype, device=asked.device), (1, 2, 1, 2))
    rows = torch.cat([moments + ridge[..., None], F.pad(-asked, (0, 0, 0, 2))[:, None]], dim=1)
    for _ in range(5):
        rows = rows[:, 1:, 1:] - rows[:, 1:, :1] * (rows[:, :1, 1:] / rows[:, :1, :1])
    return torch.cat([rows[:, 2], ((rows[:, 0, :1] + rows[:, 1, 1:]).clamp(min=0) + 0.01).sqrt()], dim=1)
