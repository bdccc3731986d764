"""Flow to train a network on, where there is no truth."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dmtorch._internal.checks import number
from dmtorch._internal.transforms import takes_tv_tensors
from dmtorch.flow import DeepFlow
from dmtorch.flow.additions.previous import corrected
from dmtorch.flow.deepflow import both_ways, flow_back_to
from dmtorch.flow.directions import BothWays, Judged
from dmtorch.matching import DescribedFrame
from dmtorch.video.cuts import is_cut

# A wrong label does more harm than a missing one. This lies between two levels of a stored, 8-bit confidence.
LABEL_THRESHOLD = 0.966


class Labels(NamedTuple):
    """A `flow` (B, 2, H, W), where it is `valid` and its `chance` (B, 1, H, W), and each pair's `cut` (B, 1, 1, 1)."""

    flow: Tensor
    valid: Tensor
    chance: Tensor
    cut: Tensor

    def flow_after(self, back: Judged) -> Tensor:
        """`flow`, improved by the flow `back` to the frame before. What is confirmed stays as it was confirmed."""
        return self.flow.where(self.valid, corrected(Judged(self.flow, self.chance), back))


@torch.no_grad()
@takes_tv_tensors
def pseudo_labels(
    model: DeepFlow,
    image0: Tensor | DescribedFrame,
    image1: Tensor | DescribedFrame,
    *,
    previous: Tensor | DescribedFrame | None = None,
    mask0: Tensor | None = None,
    mask1: Tensor | None = None,
    threshold: float = LABEL_THRESHOLD,
) -> tuple[Tensor, Tensor]:
    """Flow to train a network on, and the pixels at which it can be trusted.

    Across a cut, no pixel is confirmed.

    Args:
        model: computes the flow in both directions.
        image0, image1, mask0, mask1: as `model` takes them, so the images may be what `model.describe` returned.
        previous: the frame before `image0`. It improves the flow of the pixels that are not confirmed.
        threshold: a pixel is confirmed if its `dmtorch.flow.confidence` is above this.

    Returns:
        The flow (B, 2, H, W), and (B, 1, H, W) bool, True where it is confirmed.
    """
    if not isinstance(model, DeepFlow):
        raise TypeError(f"pseudo-labels need a DeepFlow, got {type(model).__name__}")
    threshold = number("threshold", threshold, 0, 1)
    flows = both_ways(model, (image0, image1), (mask0, mask1))
    labels = labels_of(flows, threshold)
    flow = labels.flow if previous is None else labels.flow_after(flow_back_to(model, previous, flows.first))
    return flow, labels.valid


def labels_of(flows: BothWays, threshold: float = LABEL_THRESHOLD) -> Labels:
    """The labels that fresh `flows` give."""
    first, second = flows.first, flows.second
    return confirmed((first.pixels, second.pixels), (first.mask, second.mask), *flows.judged(), threshold)


def confirmed(
    images: Sequence[Tensor], masks: Sequence[Tensor | None], flow: Tensor, chance: Tensor, threshold: float
) -> Labels:
    """The labels that a `flow` and its confidence `chance` give, whether they are fresh or were stored.

    The two `images` are uint8 or in [0, 1], and their `masks` are (B, 1, H, W).
    """
    cut = is_cut(images[0], images[1], flow, chance, *masks)
    return Labels(flow, (chance > threshold) & ~cut, chance, cut)
