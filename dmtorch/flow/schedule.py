"""The sizes of the flow's pyramid, and the resampling between them."""

import torch.nn.functional as F
from torch import Tensor

Size = tuple[int, int]


def level_sizes(size: Size, ratio: float, min_size: int, limit: int | None = None) -> list[Size]:
    """(H, W) of each level, finest first: at most `limit`, and none with a side below `min_size` but the first."""
    sizes = [size]
    while len(sizes) != limit:
        height, width = (int(side * ratio ** len(sizes)) for side in size)
        if min(height, width) < min_size:
            break
        sizes.append((height, width))
    return sizes


def zoom(source: Size, target: Size) -> tuple[float, float]:
    """The factors (x, y) from pixels of `source` to pixels of `target`. The corner pixels' centres stay aligned."""
    return max(target[1] - 1, 1) / max(source[1] - 1, 1), max(target[0] - 1, 1) / max(source[0] - 1, 1)


def resize(planes: Tensor, size: Size) -> Tensor:
    """`planes` (B, C, H, W) at another size."""
    return planes if planes.shape[2:] == size else F.interpolate(planes, size, mode="bilinear", align_corners=True)


def resize_flow(flow: Tensor, size: Size) -> Tensor:
    """`flow` (B, 2, H, W) at another size, in that size's pixels."""
    if flow.shape[2:] == size:
        return flow
    resized = resize(flow, size)
    for axis, factor in enumerate(zoom((flow.shape[2], flow.shape[3]), size)):
        resized[:, axis].mul_(factor)
    return resized
