"""The matching term's weight φ (section 4.3): how far each match is to be trusted."""

import torch
from torch import Tensor

from dmtorch._internal.checks import has_values
from dmtorch.matching.matches import Matches, check_matches
from dmtorch.ops.backends.filters import gaussian
from dmtorch.ops.flow.weigh.definition import weigh
from dmtorch.ops.matching.convolve.definition import convolve

_SMOOTHING = gaussian(0.8, 3)


def check_matches_for(matches: Matches, image: Tensor) -> None:
    """Raise unless `matches` can belong to the batch `image`."""
    check_matches(matches)
    if len(matches) != len(image):
        raise ValueError(f"matches must have the images' batch size, {len(image)}, got {len(matches)}")
    if matches.valid.device != image.device:
        raise ValueError(f"matches must be on the images' device, {image.device}, got {matches.valid.device}")
    if image.is_cpu and has_values(image):
        finite = matches.keypoints0.isfinite().all(2) & matches.keypoints1.isfinite().all(2)
        if not (finite | ~matches.valid).all():
            raise ValueError("valid matches must be finite, but these hold NaN or infinity")


def ends_of(matches: Matches, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """`keypoints0`, `keypoints1` and `valid`, as the operators take them."""
    return matches.keypoints0.to(dtype), matches.keypoints1.to(dtype), matches.valid


def smoothed(backend: str, pair: Tensor) -> Tensor:
    """Both images `pair` (B, 2 C, H, W), as `weigh_matches` compares them."""
    return convolve(backend, pair, _SMOOTHING, _SMOOTHING)


def weigh_matches(backend: str, smooth: Tensor, matches: Matches) -> tuple[Tensor, Tensor]:
    """Rows (B, N, 5) of x, y, dx, dy and φ for the solver, and the milder trust (B, N) for fitting motions.

    `smooth` is the `smoothed` pair, on a 0 to 255 scale.
    """
    rows, trust, _ = weigh(backend, smooth, *ends_of(matches, smooth.dtype))
    return rows, trust
