"""Images or features at half their resolution."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate
from dmtorch.ops.backends.registry import operator
from dmtorch.ops.image.filters import shrink


def empty_half(features: Tensor) -> Tensor:
    return features.new_empty(*features.shape[:2], features.shape[2] // 2, features.shape[3] // 2)


@operator(empty_half)
def halve(features: Tensor) -> Tensor:
    """The means (B, D, H // 2, W // 2) of the 2x2 blocks of float32 `features`."""
    return shrink(features, 1)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.size = inputs[1].shape[2:]


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    quarters = (gradient / 4)[:, :, :, None, :, None].expand(-1, -1, -1, 2, -1, 2).flatten(4).flatten(2, 3)
    return None, F.pad(quarters, (0, ctx.size[1] % 2, 0, ctx.size[0] % 2))


differentiate(halve, _save, _backward)
