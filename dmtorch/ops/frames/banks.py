"""How the filters here take their settings: from a tensor, so that each pair can have its own.

A filter takes `planes` (N, P, H, W) and `settings` (M, Q, ...), and both are repeated to (N, max(P, Q)). So Q = 1
filters each image in its own way, and M = 1 puts every image through the same bank of filters.
"""

from torch import Tensor


def empty_filtered(planes: Tensor, settings: Tensor) -> Tensor:
    return planes.new_empty(planes.shape[0], max(planes.shape[1], settings.shape[1]), *planes.shape[2:])


def repeated(planes: Tensor, settings: Tensor) -> tuple[Tensor, Tensor]:
    """Both, with one entry for each plane of the result."""
    count = max(planes.shape[1], settings.shape[1])
    repeats = len(planes) // len(settings), count // settings.shape[1], *[1] * (settings.ndim - 2)
    return planes.repeat(1, count // planes.shape[1], 1, 1), settings.repeat(repeats)


def folded(gradient: Tensor, planes: int) -> Tensor:
    """The gradient (N, `planes`, H, W), given that of the repeated planes."""
    return gradient if gradient.shape[1] == planes else gradient.unflatten(1, (-1, planes)).sum(1)
