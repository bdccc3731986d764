"""The levels of the flow's pyramid: their sizes, their weights, and the flow's way from one to the next."""

import torch
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.ops.image.resize.definition import resize, zoom

Size = tuple[int, int]


def level_sizes(size: Size, ratio: float, min_size: int, limit: int | None = None, resolution: float = 1) -> list[Size]:
    """(H, W) of each level, finest first: at most `limit`, and none shrunk to a side below `min_size`."""
    least = min(min_size / min(size), 1)
    first = resolution if resolution > least else least  # torch 2.9 compiles `max` of an option as that of integers.
    sizes = [(round(size[0] * first), round(size[1] * first))]
    while len(sizes) != limit:
        height, width = (int(side * ratio ** len(sizes)) for side in sizes[0])
        if min(height, width) < min_size:
            break
        sizes.append((height, width))
    return sizes


@planned
def level_weights(
    weights: tuple[float, ...],
    beta_decay: float,
    alpha_growth: float,
    levels: int,
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    """(levels, 4) for `relax`, finest first, from the `weights` gamma, delta, beta and alpha."""
    gamma, delta, beta, alpha = weights
    # With one level, the matches keep their whole weight.
    depths = [level / (levels - 1) for level in range(levels)] if levels > 1 else [1.0]
    rows = [
        [gamma / 3, delta / 3, beta * depth**beta_decay, alpha * (1 + alpha_growth * level)]
        for level, depth in enumerate(depths)
    ]
    return torch.tensor(rows, dtype=dtype, device=device)


def resize_flow(backend: str, flow: Tensor, size: Size) -> Tensor:
    """`flow` (B, 2, H, W) at another size, in that size's pixels."""
    source = flow.shape[2], flow.shape[3]
    return flow if source == size else resize(backend, flow, *size, list(zoom(source, size)))
