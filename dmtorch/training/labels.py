"""Flow to train a network on, where there is no truth."""

import torch
from torch import Tensor

from dmtorch._internal.checks import check_mask, number
from dmtorch._internal.ranges import declared_range, rescaled, widened
from dmtorch.flow import DeepFlow
from dmtorch.flow.reliability import THRESHOLD, confidence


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

    Args:
        model: computes the flow in both directions.
        image0, image1, mask0, mask1: as `model` takes them.
        threshold: a pixel is confirmed if its `dmtorch.flow.confidence` is above this. The default is 0.85.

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
    return forward, chance > threshold
