"""Predicts the flow from the frame before, which has seen most of the pixels that are about to be hidden.

Where both are confident, the flow and the flow back to that frame show how the one follows from the other. That
relation is fitted locally, and carried over to the pixels at which only the flow back is known. The idea is that of
ProFlow (Maurer and Bruhn, 2018), with a weighted regression in place of its network.
"""

import math
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import check_image
from dmtorch._internal.plans import planned
from dmtorch.flow.directions import Judged
from dmtorch.flow.reliability import THRESHOLD
from dmtorch.matching.frames import DescribedFrame, Image
from dmtorch.ops.backends.registry import no_autocast

_FITS, _ANCHORS = 1200, 700  # At most about so many places get a fit, and so many pixels are their data.
_SMALLEST_CELL = 4
_REACH = 1.6  # An anchor's weight falls over this many of the anchors' cells,
_ALIKE, _ALIKE_SHARE = 1.0, 0.15  # and over this difference in the flow back: pixels, plus a share of its mean length.
_SURFACE = 0.5  # A pixel shuns a fit whose flow back differs from its own by this share of that difference.
_CAUTION = 6.0  # A prediction that is as confident as the flow counts half if it differs by so many times its misfit.
_RIDGE = 0.015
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
        both, total = onward.chance * back.chance, onward.flow.detach() + back.flow
        change, misfit = _expected_change(total, back.flow, both).split([2, 1], dim=1)
        step = change.sub_(total)
        # The two confidences count by their cubed odds, which are kept finite.
        own = ((onward.chance + 0.01) * (1.01 - back.chance)).pow_(3).mul_(misfit.mul_(_CAUTION))
        other = (back.chance * (1.01 - onward.chance)).pow_(3).mul_(_squared_length(step).sqrt_().add_(0.3))
        is_linked = (both > THRESHOLD).sum((2, 3), keepdim=True) >= _LEAST_SHARE * both.shape[2:].numel()
        weight = other.div_(own.add_(other)).mul_(is_linked)
    return onward.flow.lerp((onward.flow + step).detach(), weight.to(step.dtype))


def _expected_change(change: Tensor, back: Tensor, trust: Tensor) -> Tensor:
    """(B, 3, H, W): the `change` of motion (B, 2, H, W) as fitted on the position and on `back`, and the misfit.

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
    fits = torch.cat([fits, at(back, places)], dim=1).to(change.dtype).unflatten(2, (len(y), len(x)))
    return _enlarged(fits, back, stride, _SURFACE * unit.to(change.dtype))


def _enlarged(fits: Tensor, back: Tensor, stride: int, tolerance: Tensor) -> Tensor:
    """(B, 3, H, W): for each pixel, a mean of the four `fits` around it, in which those of its own surface prevail.

    The `fits` (B, 5, h, w) end with the flow `back` at their places. The `tolerance` (B, 1, 1) is for that flow.
    """
    (height, width), (rows, columns), start = back.shape[2:], fits.shape[2:], stride - stride // 2
    border = start, (columns + 1) * stride - width - start, start, (rows + 1) * stride - height - start
    scale, fits = 1 / tolerance[..., None], F.pad(fits, (1, 1, 1, 1), mode="replicate")
    # Bands of rows, each of which lies between two rows of fits.
    bands = F.pad(back * scale, border).unflatten(2, (rows + 1, stride))
    fits = torch.cat([torch.ones_like(fits[:, :1]), fits[:, :3], fits[:, 3:] * scale], dim=1)
    fits = fits.repeat_interleave(stride, dim=3)[:, :, :, None]
    ramp = torch.arange(stride, dtype=back.dtype, device=back.device) / stride
    sums = bands.new_zeros(bands.shape[0], 4, *bands.shape[2:])
    for down, across in product((0, 1), repeat=2):
        corner = fits[:, :, down : down + rows + 1, :, across * stride : (across + columns + 1) * stride]
        nearness = (1.05 - (ramp - down).abs())[:, None] * (1.05 - (ramp - across).abs()).repeat(columns + 1)
        sums.addcmul_(corner[:, :4], _squared_length(bands - corner[:, 4:]).add_(1).pow_(-2).mul_(nearness))
    sums = sums.flatten(2, 3)[..., start : start + height, start : start + width]
    return sums[:, 1:] / sums[:, :1]


def _squared_length(vectors: Tensor) -> Tensor:
    return vectors[:, :1].square().add_(vectors[:, 1:].square())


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
