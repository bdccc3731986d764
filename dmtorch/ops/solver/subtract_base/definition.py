"""Measures smoothness against a base motion."""

from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate
from dmtorch.ops.backends.registry import operator


@operator(lambda prior, flow, base: (prior.new_empty(prior.shape), flow.new_empty(flow.shape)))
def subtract_base(prior: Tensor, flow: Tensor, base: Tensor) -> tuple[Tensor, Tensor]:
    """The `prior` (B, 3, H, W) and the `flow` (B, 2, H, W) of `relax`, with their motions relative to `base`."""
    return torch.cat([prior[:, :1], prior[:, 1:] - base], dim=1), flow - base


def _backward(ctx: Any, to_prior: Tensor, to_relative: Tensor) -> tuple[Tensor | None, ...]:
    return None, to_prior, to_relative, -to_relative - to_prior[:, 1:] if ctx.needs_input_grad[3] else None


differentiate(subtract_base, lambda ctx, inputs, output: None, _backward)
