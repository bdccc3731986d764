"""The levels of the flow's pyramid: their sizes, memory and weights, and the flow's way from one to the next."""

import math
from typing import Any

import torch
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch._internal.runs import Cost
from dmtorch._internal.transforms import is_tracked
from dmtorch.flow.pair import flow_dtype
from dmtorch.matching.frames import DescribedFrame
from dmtorch.ops.backends.registry import resolve_backend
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


def solver_sizes(solver: Any, size: Size, started: bool) -> list[Size]:
    """The `level_sizes` that a solver's options ask for. A flow that is `started` may need fewer."""
    return level_sizes(size, solver.ratio, solver.min_size, solver.levels if started else None, solver.resolution)


def solver_cost(solver: Any, first: DescribedFrame, second: DescribedFrame, started: bool, tracked: bool) -> Cost:
    """The memory that a solver takes for one pair. It is `tracked` if one of its inputs needs a gradient."""
    backend = resolve_backend(solver.backend, first.image.device)
    areas = [math.prod(size) for size in solver_sizes(solver, first.size, started)]
    channels = 2 * max(first.image.shape[1], second.image.shape[1])
    # In planes: the pyramid, or the finest level's working set; and for gradients, what each level keeps.
    planes = max(channels * sum(areas), (100 if backend == "torch" else 60) * areas[0]) + 2 * channels * areas[0]
    planes += 2 * math.prod(first.size)
    kept, itemsize = 0, flow_dtype(first.image, second.image).itemsize
    if tracked or is_tracked(*solver.parameters()):
        kept = (26 + 2 * solver.reweightings) * (sum(areas[: solver.grad_levels]) + (solver.final_warps - 1) * areas[0])
        planes += kept + 100 * areas[0]
    return Cost(itemsize * planes, itemsize * kept, _advice)


def _advice(available: int) -> str:
    return "use smaller images, a lower ratio, or, with gradients, grad_levels"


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
