"""A user's first flow, `init`: it may have any resolution, and it competes with the flow from the matches."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import check_flow, has_values
from dmtorch._internal.transforms import untracked
from dmtorch.flow.levels import LevelImages, image_pyramid
from dmtorch.matching.frames import DescribedFrame
from dmtorch.ops.image.convolve.definition import convolve
from dmtorch.ops.solver.data_cost_gap.definition import CELL, data_cost_gap
from dmtorch.ops.solver.linearize.definition import linearize

# A cell is judged by the cells this near to it, and equally by a wider window, which decides where the image is flat.
_NEAR, _WIDE = 2, 8
# The cost for each pixel by which `init` may be worse and still win. A network knows more than the data term can test.
_HEAD_START = 0.0125
_FURTHEST = 4  # No motion is so many times the image's longer side. Larger values, NaN and infinity mean "unknown".
_FILL_CELLS, _WIDER = (64, 8), 1e-3  # Sides of the cells that fill unknown pixels, and what a wider one counts.


def check_init(init: Tensor | None, image: Tensor) -> None:
    """Raise unless `init` can be a flow of the batch `image`."""
    if init is None:
        return
    check_flow("init", init)
    if init.shape[0] != image.shape[0] or 0 in init.shape[2:]:
        raise ValueError(f"init must have shape ({image.shape[0]}, 2, h, w) with a pixel, got {tuple(init.shape)}")
    if init.device != image.device:
        raise ValueError(f"init must be on the images' device, {image.device}, got {init.device}")


def at_full_size(init: Tensor, size: tuple[int, int], dtype: torch.dtype) -> Tensor:
    """`init` (B, 2, h, w), in its own pixels, as a flow (B, 2, H, W) in the pixels of an image of `size`."""
    init, own = _filled(init.to(dtype)), (init.shape[2], init.shape[3])
    stride = _stride(own, size)
    if stride is None:
        dx, dy = F.interpolate(init, size, mode="bilinear").unbind(1)
        return torch.stack([dx * (size[1] / own[1]), dy * (size[0] / own[0])], dim=1)
    return _enlarged(stride * init, stride, size) if stride > 1 else init[..., : size[0], : size[1]]


def _filled(init: Tensor) -> Tensor:
    """`init`, with the mean of the known pixels around in place of each value that cannot be a motion."""
    known = (init.abs() <= _FURTHEST * max(*init.shape[2:], 32)).all(1, keepdim=True)
    if init.is_cpu and has_values(init) and known.all():
        return init
    sums = torch.cat([init.where(known, 0), known.to(init.dtype)], dim=1)
    total = sums.mean((2, 3), keepdim=True) * _WIDER
    for side in _FILL_CELLS:
        cells = F.avg_pool2d(sums, side, ceil_mode=True)
        total = total * _WIDER + _enlarged(cells, side, (init.shape[2], init.shape[3]))
    return init.where(known, total[:, :2] / total[:, 2:].clamp(min=1e-20))


def better_of(
    backend: str,
    first: DescribedFrame,
    second: DescribedFrame,
    sigma: float,
    flow: Tensor,
    rival: Tensor,
    head_start: float = _HEAD_START,
) -> Tensor:
    """In each region, whichever of two flows (B, 2, H, W) has the lower data term. The choice has no gradient.

    The frames are smoothed by `sigma`. The `rival` may cost a `head_start` more for each pixel, and still win.
    """
    with untracked():
        (images,) = image_pyramid(backend, first, second, [first.size], sigma, 0, grey=True, colour=False)
        saving = data_cost_gap(backend, *(_terms(backend, images, candidate) for candidate in (flow, rival)))
        near, wide = (convolve(backend, saving, *2 * [[1 / (2 * r + 1)] * (2 * r + 1)]) for r in (_NEAR, _WIDE))
        wins = near + wide > -2 * head_start * CELL**2
    return flow.lerp(rival, _enlarged(wins.to(flow.dtype), CELL, (flow.shape[2], flow.shape[3])))


def _terms(backend: str, images: LevelImages, flow: Tensor) -> Tensor:
    terms = linearize(backend, images.pair, flow, 0.0, True)[0]
    return terms if images.masked is None else terms * images.seen(backend, flow)


def _enlarged(cells: Tensor, stride: int, size: tuple[int, int]) -> Tensor:
    """The values of `cells` of `stride` pixels at every pixel of `size`, which may end up to a cell beyond them."""
    cells = torch.cat([cells, cells[:, :, -1:]], dim=2)
    cells = torch.cat([cells, cells[..., -1:]], dim=3)
    return F.interpolate(cells, scale_factor=stride, mode="bilinear")[..., : size[0], : size[1]]


def _stride(own: tuple[int, int], size: tuple[int, int]) -> int | None:
    """The stride of a network that pads or crops an image of `size` to whole cells and gives `own`, if one does."""
    if all(0 <= cells - side < 8 and (cells == side or cells % 8 == 0) for cells, side in zip(own, size, strict=True)):
        return 1
    for stride in (8, 4, 2, 16, 32, 64):
        if all(abs(cells * stride - side) < stride for cells, side in zip(own, size, strict=True)):
            return stride
    return None
