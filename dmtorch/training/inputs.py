"""Matches and flow in the forms that flow networks take."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import number
from dmtorch.flow import DeepFlow, EdgeAwareInterpolation
from dmtorch.flow.reliability import THRESHOLD, confidence
from dmtorch.matching.matches import Matches, check_matches, rasterize


def match_channels(matches: Matches, size: tuple[int, int], *, stride: int = 1) -> Tensor:
    """Matches as four channels to join to a network's features: dx, dy, confidence and mask.

    Args:
        matches: of B pairs.
        size: (H, W) of image0.
        stride: side of a cell in pixels. The best match that starts in a cell fills it.

    Returns:
        (B, 4, ceil(H / stride), ceil(W / stride)), 0 in empty cells. dx and dy are in input pixels.
    """
    check_matches(matches)
    values = torch.cat([matches.keypoints1 - matches.keypoints0, matches.confidence[..., None]], dim=2)
    return torch.cat(rasterize(matches, values, size, stride), dim=1)


def initial_flow(image0: Tensor, matches: Matches) -> Tensor:
    """A dense flow in the form of RAFT's `flow_init`: (B, 2, ceil(H / 8), ceil(W / 8)), in units of 8 pixels."""
    return F.avg_pool2d(EdgeAwareInterpolation()(image0, matches), 8, ceil_mode=True) / 8


@torch.no_grad()
def pseudo_labels(
    model: DeepFlow, image0: Tensor, image1: Tensor, *, threshold: float = THRESHOLD
) -> tuple[Tensor, Tensor]:
    """Flow to train a network on, and the pixels at which it can be trusted.

    Args:
        model: computes the flow in both directions.
        image0, image1: as `model` takes them.
        threshold: a pixel is confirmed if its `dmtorch.flow.confidence` is above this. The default is 0.85.

    Returns:
        The flow (B, 2, H, W), and (B, 1, H, W) bool, True where it is confirmed.
    """
    if not isinstance(model, DeepFlow):
        raise TypeError(f"pseudo-labels need a DeepFlow, got {type(model).__name__}")
    threshold = number("threshold", threshold, 0, 1)
    forward, backward = model.bidirectional(image0, image1)
    return forward, confidence(image0, image1, forward, backward, backend=model.backend) > threshold
