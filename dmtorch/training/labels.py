"""Flow to train a network on, where there is no truth."""

from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import check_mask, number
from dmtorch._internal.ranges import declared_range, rescaled, widened
from dmtorch.flow import DeepFlow
from dmtorch.flow.reliability import THRESHOLD, confidence

_CELL = 4  # A pixel shares the doubts of the 3x3 cells of this side around it.
_AGREEING, _POWER = 0.37, 0.7  # Beyond this many pixels, the odds fall with this power of the distance.


@torch.no_grad()
def pseudo_labels(
    model: DeepFlow,
    image0: Tensor,
    image1: Tensor,
    *,
    mask0: Tensor | None = None,
    mask1: Tensor | None = None,
    threshold: float = THRESHOLD,
) -> tuple[Tensor, Tensor]:
    """Flow to train a network on, and the pixels at which it can be trusted.

    A method's two directions share their mistakes, so the `realtime` preset gives a second opinion. Where it differs,
    the confidence is lowered.

    Args:
        model: computes the flow in both directions.
        image0, image1, mask0, mask1: as `model` takes them.
        threshold: a pixel is confirmed if its `dmtorch.flow.confidence`, so lowered, is above this. The default is
            0.85.

    Returns:
        The flow (B, 2, H, W), and (B, 1, H, W) bool, True where it is confirmed.
    """
    if not isinstance(model, DeepFlow):
        raise TypeError(f"pseudo-labels need a DeepFlow, got {type(model).__name__}")
    threshold = number("threshold", threshold, 0, 1)
    forward, backward = model.bidirectional(image0, image1, mask0=mask0, mask1=mask1)
    mask0, mask1 = check_mask("mask0", mask0, image0), check_mask("mask1", mask1, image1)
    input_range = declared_range(model)
    image0, image1 = rescaled([widened(image0, input_range), widened(image1, input_range)], (mask0, mask1), input_range)
    chance = confidence(image0, image1, forward, backward, mask0=mask0, mask1=mask1, backend=model.backend)
    return forward, _doubted(
        chance, forward, _second_opinion(model.backend)(image0, image1, mask0=mask0, mask1=mask1)
    ) > threshold


@cache
def _second_opinion(backend: str) -> DeepFlow:
    return DeepFlow.from_preset("realtime", backend=backend)


def _doubted(chance: Tensor, flow: Tensor, opinion: Tensor) -> Tensor:
    """`chance`, with lower odds where another method's `opinion` differs from the `flow` nearby."""
    distance = (flow - opinion).square().sum(1, keepdim=True).sqrt().float()
    largest = F.max_pool2d(F.max_pool2d(distance, _CELL, ceil_mode=True), 3, 1, 1)
    largest = F.interpolate(largest, scale_factor=_CELL)[..., : flow.shape[2], : flow.shape[3]]
    doubt = ((distance * largest).sqrt() / _AGREEING).clamp(min=1) ** _POWER
    return chance / (chance + (1 - chance) * doubt)
