"""Matches and flow in the forms that flow networks take."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.flow import DeepFlow, EdgeAwareInterpolation, occlusion_mask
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
def pseudo_labels(model: DeepFlow, image0: Tensor, image1: Tensor) -> tuple[Tensor, Tensor]:
    """Flow (B, 2, H, W) to train a network on, and (B, 1, H, W) bool, True where the backward flow confirms it."""
    if not isinstance(model, DeepFlow):
        raise TypeError(f"pseudo-labels need a DeepFlow, got {type(model).__name__}")
    forward, backward = model.bidirectional(image0, image1)
    return forward, ~occlusion_mask(forward, backward)
