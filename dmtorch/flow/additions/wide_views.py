"""Flow between views that are turned, zoomed or slanted, which the solver's data term does not expect.

One homography brings image1 roughly upright and to the scale of image0. What is left, such as parallax, is an ordinary
flow. If much of the rest is still far from upright, as a second wall is, that gets a flow of its own.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import as_float, is_at_hand
from dmtorch.flow.additions.homography import Homography, leading_homography
from dmtorch.flow.additions.initial import known_at_full_size
from dmtorch.flow.additions.rivals import where_far_better
from dmtorch.flow.pair import flow_dtype
from dmtorch.matching.calling import call_matcher
from dmtorch.matching.frames import DescribedFrame, Pair, prepared
from dmtorch.matching.matcher import DeepMatching
from dmtorch.matching.matches import Matches, without_masked
from dmtorch.ops.backends.registry import no_autocast
from dmtorch.ops.image.sample_at.definition import sample_at
from dmtorch.ops.image.sampling import landing

_PARALLAX = 0.25  # Of the longer side, within which the upright views are matched again.
_OTHER = 0.02  # Of the longer side, by which a match misses the leading homography if it may have another.
_STRONG = 0.35  # That one is undone too if it differs by more, as in `leading_homography`.
_SAME, _LEAD = 8.0, 0.03  # A first match stays if it is so many pixels from the second, and its score so much higher.
_SPREAD0, _SPREAD1 = 1 / 2, 1 / 3  # Between the 3x3 samples of each image, in pixels of the other.


def straightened_flow(
    backend: str,
    guided_flow: Callable[..., Tensor],
    first: DescribedFrame,
    second: DescribedFrame,
    matches: Matches,
    matcher: nn.Module | None,
    init: Tensor | None,
    cross_check: bool,
) -> Tensor:
    """The flow (B, 2, H, W) of two prepared frames with invariant `matches`.

    Args:
        backend, first, second, matches, matcher, init: as `guided_flow` has them.
        guided_flow: `DeepFlow`'s way from two frames and their upright matches to a flow.
        cross_check: whether it needs the matches in the other direction.
    """
    solved = partial(_solved_upright, backend, guided_flow, first, second, matcher, init, cross_check)
    with no_autocast(first.image.device):
        usable = without_masked(matches, first.mask, second.mask)
        view = leading_homography(usable, first.size)
        left = _carried(usable, view.inverse())
        apart = (left.keypoints1 - left.keypoints0).square().sum(2) > (_OTHER * max(first.size)) ** 2
        further = leading_homography(left[apart], first.size, _STRONG)
    flow = solved(matches, view)
    if is_at_hand(flow) and not further.acts.any():
        return flow
    rival = solved(matches[apart], Homography((view.matrix[..., None] * further.matrix[:, None]).sum(2), first.size))
    return flow.lerp(rival, where_far_better(backend, first, second, flow, rival) * further.acts)


def _solved_upright(
    backend: str,
    guided_flow: Callable[..., Tensor],
    first: DescribedFrame,
    second: DescribedFrame,
    matcher: nn.Module | None,
    init: Tensor | None,
    cross_check: bool,
    matches: Matches,
    view: Homography,
) -> Tensor:
    with no_autocast(first.image.device):
        first, second = _straightened(backend, view, first, second)
        matches, reverse = _carried(matches, view.inverse()), None
        if init is not None:
            init = _followed_by(known_at_full_size(init, first.size, first.pixels.dtype), view.inverse())
    if isinstance(matcher, DeepMatching):
        radius = _PARALLAX * max(first.size)
        matches = _merged(matches, call_matcher(matcher, first, second, within=radius))
        reverse = call_matcher(matcher, second, first, within=radius) if cross_check else None
    else:
        matcher = None
    return _followed_by(guided_flow(first, second, matches, matcher, reverse, init), view)


def _straightened(backend: str, view: Homography, first: DescribedFrame, second: DescribedFrame) -> Pair:
    """`first`, and `second` as `view` shows it at the pixels of the first.

    Each is averaged over the other's pixels, so the finer one does not alias, and both are equally sharp.
    """
    dtype, undo = flow_dtype(first.pixels, second.pixels), view.inverse()
    image0, image1 = as_float(first.pixels, dtype), as_float(second.pixels, dtype)
    x, y, _ = landing(image0.new_zeros(image0.shape[0], 2, *first.size), *first.size)
    u, v = view(x, y)
    steps = torch.arange(9, device=x.device).view(9, 1, 1)
    i, j = (steps % 3 - 1).to(dtype), (steps // 3 - 1).to(dtype)
    mean0 = _mean_at(backend, image0, *undo(u + i * _SPREAD0, v + j * _SPREAD0))
    mean1 = _mean_at(backend, image1, *view(x + i * _SPREAD1, y + j * _SPREAD1))
    usable = landing(torch.cat([u - x, v - y], dim=1), *first.size)[2]
    if second.mask is not None:
        usable = usable & (_mean_at(backend, (~second.mask).to(dtype), u, v) == 0)
    return prepared(mean0.where(view.acts, image0), first.mask), prepared(mean1.where(view.acts, image1), usable)


def _followed_by(flow: Tensor, view: Homography) -> Tensor:
    """The flow (B, 2, H, W) that moves along `flow`, and then as `view` says."""
    x, y, _ = landing(flow, *view.size)
    u, v = view(x, y)
    return flow + torch.cat([u - x, v - y], dim=1)


def _carried(matches: Matches, view: Homography) -> Matches:
    """The `matches` with their ends moved as `view` says. They no longer have a turn or a zoom to undo."""
    ends = torch.stack(view(*matches.keypoints1[:, None, None].unbind(4)), dim=4)[:, 0, 0]
    return replace(matches, keypoints1=ends, scales=None, angles=None)


def _merged(wide: Matches, upright: Matches) -> Matches:
    """The `upright` matches, which are more exact, and the `wide` ones of what turns otherwise or moves further."""
    differs = (wide.keypoints1 - upright.keypoints1).square().sum(2) > _SAME**2
    stays = wide.valid & differs & (wide.scores > upright.scores + _LEAD)
    ends, scores = wide.keypoints1.where(stays[..., None], upright.keypoints1), wide.scores.where(stays, upright.scores)
    return Matches(upright.keypoints0, ends, scores, stays | upright.valid)


def _mean_at(backend: str, image: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """(B, C, H, W): the mean of an `image` over the n places `x` and `y` (B, n, H, W) of each pixel."""
    samples = sample_at(backend, image, torch.stack([x.flatten(1), y.flatten(1)], dim=2))
    return samples.unflatten(2, x.shape[1:]).mean(2)
