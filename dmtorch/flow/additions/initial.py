"""A user's first flow, `init`: it may have any resolution, and it stays unless the images contradict it.

The weights below are those of log odds. They were fitted to the errors that true, wrong and RAFT's flows leave on real
pairs.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import check_flow, is_at_hand
from dmtorch._internal.transforms import untracked
from dmtorch.flow.additions.geodesic import Cells
from dmtorch.flow.additions.planes import PLANE_STRIDE, planar_motion, scaled_by_fit
from dmtorch.flow.additions.rivals import CELL, Comparison, around, compared, tested
from dmtorch.flow.correspondences import to_matches
from dmtorch.flow.guide import Guide
from dmtorch.flow.pair import alike, flow_dtype
from dmtorch.matching.frames import DescribedFrame

_FURTHEST = 4  # No motion is so many times the image's longer side. Larger values, NaN and infinity mean "unknown".
_FILL_CELLS, _WIDER = (64, 8), 1e-3  # Sides of the cells that fill unknown pixels, and what a wider one counts.

_NEAR, _WIDE, _PAIR = 1, 8, None  # How many cells around it speak for a cell.
_SAVING = {_NEAR: 41.0, _WIDE: 33.0, _PAIR: 51.0}  # The weights of a rival flow's saving,
_APART = {_NEAR: 2.5, _WIDE: -2.5, _PAIR: -3.8}  # of the share of it that moves differently,
_SAVING_APART = 19.0  # and in each window, of its saving for each pixel that moves differently.
_KEEP, _HEAD_START = 1.3, 0.5  # Of `init` before its improvement, and of that before the flow from the matches.
_TRUSTED = 18.0  # The further head start of an exact `init`, which keeps it in blur and at hidden pixels.
_EXACT = 0.0075  # An `init` is exact if the solver lowers its mean cost by less than this.
_ROUGH = 0.11  # If it does by more than this, its few levels have not finished, and the excess counts against it.
_LUCK = 0.1  # The most that a flow may gain by hiding its bad pixels, as noise does.
_REFUTED = -0.3, -0.18  # A region has none of that trust at the first of these savings, and all at the second.
_IN_VIEW = 0.25, 0.5  # Likewise a pair, by how much of it `init` keeps in view beside the matches.
_OUTSIDE = 1.1  # Against a rival, where the other flow leaves the view. Planes extrapolate better than networks do.
_UNKNOWN, _STALE = 4.0, 1.5  # Against a value that was filled in, and against a flow that may be another pair's.
_STEPS = 16  # A share moves in steps, so it reaches 0 and 1, and has no gradient.


def from_init(
    backend: str,
    first: DescribedFrame,
    second: DescribedFrame,
    sigma: float,
    init: Tensor,
    solve: Callable[[Guide], Tensor],
    matched: Tensor | None,
) -> Tensor:
    """The flow (B, 2, H, W) that `init` leads to. In each region, the images choose between up to three.

    Args:
        backend, first, second, sigma: as the solver has them.
        init: (B, 2, h, w), as the user gave it.
        solve: runs the solver's finest levels.
        matched: the flow from the matches, if there are any.
    """
    known = _enlarged_to(_is_known(init).to(flow_dtype(first.pixels, second.pixels)), first.size)
    start = at_full_size(init, first.size, known.dtype)
    improved = solve(Guide(start=start, base=_planes(backend, alike(first.pixels, second.pixels)[0], start)))
    with untracked():
        known = F.avg_pool2d(known, CELL, ceil_mode=True)
        given, own, *others = tested(backend, first, second, sigma, start, improved, matched)
        before = compared(own, given)
        loss = before.saving.minimum(before.saving_in_view + _LUCK)
        against = compared(others[0], own) if others else None
        shortfall = around(backend, loss, _PAIR).clamp(max=0)
        if against is not None:  # The solver cannot improve a flow that is far off either.
            shortfall = shortfall + around(backend, against.saving, _PAIR).clamp(max=0) / 4
        trust = _TRUSTED * known / (1 + (shortfall / _EXACT).square().square())
        doubt = _UNKNOWN * (1 - known)
        keep = _share(_KEEP + trust - doubt + _SAVING[_NEAR] * (around(backend, loss, _NEAR) + shortfall / 4), first)

    # A correction of under a pixel always applies. Larger ones are often smoothing across an edge.
    change = (improved - start).square().sum(1, keepdim=True)
    flow = improved.lerp(start, keep * change / (change + 1))
    if matched is None or against is None:
        return flow
    with untracked():
        odds = _HEAD_START + _evidence(backend, against) + trust * _unrefuted(backend, against) - doubt
        odds = odds + _SAVING[_PAIR] * (shortfall + _ROUGH).clamp(max=0)
        # Nothing can contradict a flow that leaves the view everywhere.
        in_view = [around(backend, candidate.inside.to(odds.dtype), _PAIR) + 1e-3 for candidate in (own, others[0])]
        share = _share(odds - (trust + _UNKNOWN) * (1 - _ramp(in_view[0] / in_view[1], *_IN_VIEW)), first)
    return matched.lerp(flow, share)


def if_clearly_better(
    backend: str, first: DescribedFrame, second: DescribedFrame, sigma: float, flow: Tensor, rival: Tensor
) -> Tensor:
    """`flow` (B, 2, H, W), but `rival` in the regions where that explains the images clearly better."""
    wins = _evidence(backend, compared(*tested(backend, first, second, sigma, flow, rival))) > _STALE
    return flow.lerp(rival, _enlarged(wins.to(flow.dtype), CELL, first.size))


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
    own = init.shape[2], init.shape[3]
    stride, (dx, dy) = _stride(own, size), _enlarged_to(_filled(init.to(dtype)), size).unbind(1)
    return torch.stack([dx * (stride or size[1] / own[1]), dy * (stride or size[0] / own[0])], dim=1)


def known_at_full_size(init: Tensor, size: tuple[int, int], dtype: torch.dtype) -> Tensor:
    """`at_full_size`, but NaN where `init` is unknown."""
    return at_full_size(init, size, dtype).where(_enlarged_to(_is_known(init).to(dtype), size) > 0.5, torch.nan)


def _planes(backend: str, image0: Tensor, flow: Tensor) -> Tensor:
    """The broad motion in `flow`. Smoothness that is measured against it does not flatten a turn or a zoom."""
    matches = to_matches(flow, stride=PLANE_STRIDE // 2)
    planes = planar_motion(Cells.over(backend, image0, matches, PLANE_STRIDE), matches.valid.to(flow.dtype))
    return scaled_by_fit(backend, planes, flow)


def _evidence(backend: str, rival: Comparison) -> Tensor:
    """(B, 1, h, w): the log odds that the images give a `rival` flow in each cell."""
    odds = -_OUTSIDE * around(backend, rival.outside, _NEAR)
    planes = torch.cat([rival.saving, rival.apart, rival.saving_apart], dim=1)
    for reach, weight in _SAVING.items():
        saving, apart, saving_apart = around(backend, planes, reach).split(1, dim=1)
        odds = odds + weight * saving + _APART[reach] * apart + _SAVING_APART * saving_apart / (apart + 0.05)
    return odds


def _unrefuted(backend: str, rival: Comparison) -> Tensor:
    """(B, 1, h, w): 0 where a `rival` flow costs far more at the pixels that move differently, and 1 elsewhere."""
    saving = around(backend, rival.saving_in_view, _NEAR) / (around(backend, rival.apart, _NEAR) + 0.25)
    return _ramp(saving, *_REFUTED)


def _ramp(values: Tensor, low: float, high: float) -> Tensor:
    return ((values - low) / (high - low)).clamp(0, 1)


def _share(odds: Tensor, frame: DescribedFrame) -> Tensor:
    """The cells' log `odds` as a share (B, 1, H, W) at each pixel of a `frame`."""
    return _enlarged((_STEPS * odds.sigmoid()).round() / _STEPS, CELL, frame.size)


def _is_known(init: Tensor) -> Tensor:
    return (init.abs() <= _FURTHEST * max(*init.shape[2:], 32)).all(1, keepdim=True)


def _filled(init: Tensor) -> Tensor:
    """`init`, with the mean of the known pixels around in place of each value that cannot be a motion."""
    known = _is_known(init)
    if is_at_hand(init) and known.all():
        return init
    sums = torch.cat([init.where(known, 0), known.to(init.dtype)], dim=1)
    total = sums.mean((2, 3), keepdim=True) * _WIDER
    for side in _FILL_CELLS:
        cells = F.avg_pool2d(sums, side, ceil_mode=True)
        total = total * _WIDER + _enlarged(cells, side, (init.shape[2], init.shape[3]))
    return init.where(known, total[:, :2] / total[:, 2:].clamp(min=1e-20))


def _enlarged_to(planes: Tensor, size: tuple[int, int]) -> Tensor:
    """`planes` (B, C, h, w) at each pixel of an image of `size`: a network's cells, or else stretched over it."""
    stride = _stride((planes.shape[2], planes.shape[3]), size)
    if stride is None:
        return F.interpolate(planes, size, mode="bilinear")
    return _enlarged(planes, stride, size) if stride > 1 else planes[..., : size[0], : size[1]]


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
