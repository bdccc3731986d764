"""Measures smoothness against a base motion. It is a part of `relax`, which differentiates it."""

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator


@operator(lambda prior, flow, base: (prior.new_empty(prior.shape), flow.new_empty(flow.shape)))
def subtract_base(prior: Tensor, flow: Tensor, base: Tensor) -> tuple[Tensor, Tensor]:
    """The `prior` (B, 3, H, W) and the `flow` (B, 2, H, W) of `relax`, with their motions relative to `base`."""
    return torch.cat([prior[:, :1], prior[:, 1:] - base], dim=1), flow - base
