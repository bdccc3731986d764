"""Flow to train a network on, where there is no truth."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import check_mask, number, plain
from dmtorch._internal.ranges import declared_range, rescaled, widened
from dmtorch.flow import DeepFlow, to_matches
from dmtorch.flow.additions.previous import Judged, check_previous, corrected, judged
from dmtorch.flow.additions.wide_views import upright_flow
from dmtorch.flow.reliability import THRESHOLD
from dmtorch.matching import DeepMatching, DescribedFrame
from dmtorch.matching.frames import broadcast
from dmtorch.matching.options import is_invariant
from dmtorch.video.cuts import is_cut

_CELL = 4  # A pixel shares the doubts of the 3x3 cells of this side around it.
_AGREEING, _POWER = 0.37, 0.7  # Beyond this many pixels, the odds fall with this power of the distance.


class Labels(NamedTuple):
    """The labels of some pairs.

    Attributes:
        flow, valid, chance: the flow (B, 2, H, W), where it is confirmed, and its confidence, both (B, 1, H, W).
        cut: (B, 1, 1, 1) bool.
        back: if it was asked for, the flow back, which helps the next pair.
    """

    flow: Tensor
    valid: Tensor
    chance: Tensor
    cut: Tensor
    back: Judged | None = None

    def flow_after(self, back: Judged) -> Tensor:
        """`flow`, improved by the flow `back` to the frame before. What is confirmed stays as it was confirmed."""
        return self.flow.where(self.valid, corrected(Judged(self.flow, self.chance), back))


def pseudo_labels(
    model: DeepFlow,
    image0: Tensor | DescribedFrame,
    image1: Tensor | DescribedFrame,
    *,
    previous: Tensor | DescribedFrame | None = None,
    mask0: Tensor | None = None,
    mask1: Tensor | None = None,
    threshold: float = THRESHOLD,
) -> tuple[Tensor, Tensor]:
    """Flow to train a network on, and the pixels at which it can be trusted.

    A method's two directions share their mistakes, so the `realtime` preset gives a second opinion. Where it differs,
    the confidence is lowered. Across a cut, no pixel is confirmed.

    Args:
        model: computes the flow in both directions.
        image0, image1, mask0, mask1: as `model` takes them, so the images may be what `model.describe` returned.
        previous: the frame before `image0`. It improves the flow of the pixels that are not confirmed.
        threshold: a pixel is confirmed if its `dmtorch.flow.confidence`, so lowered, is above this. The default is
            0.85.

    Returns:
        The flow (B, 2, H, W), and (B, 1, H, W) bool, True where it is confirmed.
    """
    if not isinstance(model, DeepFlow):
        raise TypeError(f"pseudo-labels need a DeepFlow, got {type(model).__name__}")
    labels = label_pairs(model, (image0, image1), (mask0, mask1), number("threshold", threshold, 0, 1))
    if previous is None:
        return labels.flow, labels.valid
    image = image0.image if isinstance(image0, DescribedFrame) else image0
    check_previous(previous, image.expand(len(labels.flow), -1, -1, -1))
    before, now, flow, back = _both_ways(model, (previous, image0), (None, mask0))
    return labels.flow_after(judged(now, before, back, flow, model.backend)), labels.valid


@torch.no_grad()
def label_pairs(
    model: DeepFlow,
    frames: Sequence[Tensor | DescribedFrame],
    masks: Sequence[Tensor | None] = (None, None),
    threshold: float = THRESHOLD,
    *,
    opinion_frames: Sequence[DescribedFrame] | None = None,
    with_back: bool = False,
) -> Labels:
    """All that `pseudo_labels` finds out. `opinion_frames` are as `second_opinion` described them."""
    first, second, flow, back = _both_ways(model, frames, masks)
    images, masks = (first.pixels, second.pixels), (first.mask, second.mask)
    onward = judged(first, second, flow, back, model.backend)
    labels = confirmed(images, masks, *onward, threshold, model.backend, opinion_frames, wide=_takes_wide_views(model))
    return labels._replace(back=judged(second, first, back, flow, model.backend)) if with_back else labels


@torch.no_grad()
def _both_ways(
    model: DeepFlow, frames: Sequence[Tensor | DescribedFrame], masks: Sequence[Tensor | None]
) -> tuple[DescribedFrame, DescribedFrame, Tensor, Tensor]:
    """The two frames as uint8 or in [0, 1], and their flows there and back."""
    frames, masks, input_range = list(map(plain, frames)), list(map(plain, masks)), declared_range(model)
    flows = model.bidirectional(frames[0], frames[1], mask0=masks[0], mask1=masks[1])
    images, usable = [], []
    for frame, mask in zip(frames, masks, strict=True):
        image, mask = (frame.image, frame.mask) if isinstance(frame, DescribedFrame) else (frame, mask)
        images.append(widened(plain(image), input_range))
        usable.append(check_mask("mask", mask, image))
    pair = broadcast(*map(DescribedFrame, images, usable))
    images, usable = [frame.image for frame in pair], [frame.mask for frame in pair]
    first, second = map(DescribedFrame, rescaled(images, usable, input_range), usable)
    return first, second, *flows


def confirmed(
    images: Sequence[Tensor],
    masks: Sequence[Tensor | None],
    flow: Tensor,
    chance: Tensor,
    threshold: float,
    backend: str = "auto",
    opinion_frames: Sequence[DescribedFrame] | None = None,
    *,
    wide: bool = False,
) -> Labels:
    """The labels that a `flow` and its confidence `chance` give, whether they are fresh or were stored.

    The two `images` are uint8 or in [0, 1], and their `masks` are (B, 1, H, W). If they may be `wide` views, the second
    opinion sees them upright.
    """
    if wide:
        opinion = upright_flow(second_opinion(backend), images, masks, to_matches(flow, chance > 0.5))
    else:
        opinion = second_opinion(backend)(*(opinion_frames or images), mask0=masks[0], mask1=masks[1])
    cut = is_cut(images[0], images[1], flow, chance, *masks)
    return Labels(flow, (_doubted(chance, flow, opinion) > threshold) & ~cut, chance, cut)


@cache
def second_opinion(backend: str) -> DeepFlow:
    """The model whose flow the labels are compared with."""
    return DeepFlow.from_preset("realtime", backend=backend)


def _takes_wide_views(model: DeepFlow) -> bool:
    return model.straighten and any(isinstance(part, DeepMatching) and is_invariant(part) for part in model.modules())


def _doubted(chance: Tensor, flow: Tensor, opinion: Tensor) -> Tensor:
    """`chance`, with lower odds where another method's `opinion` differs from the `flow` nearby."""
    distance = (flow - opinion).square().sum(1, keepdim=True).sqrt().float()
    largest = F.max_pool2d(F.max_pool2d(distance, _CELL, ceil_mode=True), 3, 1, 1)
    largest = F.interpolate(largest, scale_factor=_CELL)[..., : flow.shape[2], : flow.shape[3]]
    doubt = ((distance * largest).sqrt() / _AGREEING).clamp(min=1) ** _POWER
    return chance / (chance + (1 - chance) * doubt)
