"""The matching term's weight φ (section 4.3), and a milder weight for fitting motions."""

import math
from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate, empty_gradients
from dmtorch.ops.backends.registry import operator, pull_back
from dmtorch.ops.fitting.bin_matches.definition import inside
from dmtorch.ops.image.convolve.definition import convolve
from dmtorch.ops.image.filters import DERIVATIVE, gaussian
from dmtorch.ops.image.sample_at.definition import sample_at

WINDOW = tuple(gaussian(3.0, 3))  # Over which the structure tensor is summed.
SPREAD = 50.0  # σ_M, in grey levels.
PEAK = 10 / (SPREAD * math.sqrt(2 * math.pi))
FLAT = 1e-6  # Under each root, so that flat images have a derivative.
FAINT = 1e-4  # φ of a flat area, rounded up.
FLOOR, POWER = 0.01, 0.2  # The trust is (φ + FLOOR)^POWER.
RING = 8  # Pixels between the 3x3 samples that compare a match with standing still.
NEAR = 3  # Pixels that a match may move unquestioned.
# Standing still is worse if its error, in grey levels, is above NOISE, or above GAIN times the match's plus ROUNDING.
GAIN, ROUNDING, NOISE = 1.2, 0.4, 2.0


def samples_at_ends(
    backend: str, smooth: Tensor, keypoints0: Tensor, keypoints1: Tensor, usable: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The moves (B, N, 4), image0's structure tensor (B, 3, N), and both ends' values and slopes (2 B, 3 C, N)."""
    start, end = (torch.where(usable[..., None], keypoints, 0) for keypoints in (keypoints0, keypoints1))
    ends = torch.stack([start, end], dim=1)
    images = smooth.unflatten(1, (2, smooth.shape[1] // 2)).flatten(0, 1)
    dx, dy = convolve(backend, images, list(DERIVATIVE), [1.0]), convolve(backend, images, [1.0], list(DERIVATIVE))
    x, y = dx[::2], dy[::2]
    structure = convolve(backend, torch.stack([x * x, x * y, y * y], dim=1).sum(2), list(WINDOW), list(WINDOW))
    looks = sample_at(backend, torch.cat([images, dx, dy], dim=1), ends.flatten(0, 1))
    return torch.cat([start.clamp(min=0), end - start], dim=2), sample_at(backend, structure, start), looks


def _rows(backend: str, smooth: Tensor, keypoints0: Tensor, keypoints1: Tensor, usable: Tensor) -> Tensor:
    copies = 3 / (smooth.shape[1] // 2)  # A grey image counts as three equal channels.
    moves, structure, looks = samples_at_ends(backend, smooth, keypoints0, keypoints1, usable)
    xx, xy, yy = (structure * (copies / 2)).unbind(1)
    smallest = xx + yy - ((xx - yy) ** 2 + 4 * xy**2 + FLAT).sqrt()
    first, second = looks.unflatten(0, (-1, 2)).unbind(1)
    difference = (first - second).abs().sum(1)
    # Along a straight edge λ rounds to 0 from below. There `relu` has the true gradient of 0, and `clamp` has noise.
    weight = PEAK * (smallest.relu() + FLAT).sqrt() * torch.exp(difference**2 * (-((copies / SPREAD) ** 2) / 2))
    return torch.cat([moves, (weight * usable)[..., None]], dim=2)


def _evident(smooth: Tensor, start: Tensor, move: Tensor) -> Tensor:
    """Which matches move little, or look better than standing still."""
    steps = RING * torch.arange(-1, 2, dtype=start.dtype, device=start.device)
    around = (start[:, :, None] + torch.cartesian_prod(steps, steps)).flatten(1, 2)
    image0, image1 = smooth.chunk(2, dim=1)
    first = sample_at("torch", image0, around)
    still, moved = (
        (sample_at("torch", image1, points) - first).abs().unflatten(2, (start.shape[1], 9)).mean((1, 3))
        for points in (around, around + move.repeat_interleave(9, dim=1))
    )
    return (still > (GAIN * moved + ROUNDING).clamp(max=NOISE)) | ((move**2).sum(2) < NEAR**2)


def empty_weights(smooth: Tensor, keypoints0: Tensor, keypoints1: Tensor, valid: Tensor) -> tuple[Tensor, ...]:
    """The outputs of `match_weights`, not yet filled."""
    return smooth.new_empty(*valid.shape, 5), smooth.new_empty(valid.shape), valid.new_empty(valid.shape)


@operator(empty_weights)
def match_weights(
    smooth: Tensor, keypoints0: Tensor, keypoints1: Tensor, valid: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """How far each match is to be trusted.

    φ is high where image0 has structure in two directions, and low where the two ends look different. It is the
    authors' program's, 10 √λ / (σ √(2π)) exp(-Δ² / 2σ²), which differs from the printed formula.

    Where an image is flat, or only noise, matches land at random, and no fit would outvote them. So a match gets no
    trust without any structure, or if it moves far where standing still looks as good.

    Args:
        smooth: (B, 2 C, H, W), both images, smoothed, on a 0 to 255 scale.
        keypoints0, keypoints1, valid: as in `Matches`.

    Returns:
        rows: (B, N, 5) of x, y, dx, dy and φ; zero unless the match is usable.
        trust: (B, N).
        usable: (B, N) bool: valid, with both ends on the image.
    """
    usable = valid & inside(keypoints0, *smooth.shape[2:]) & inside(keypoints1, *smooth.shape[2:])
    rows = _rows("torch", smooth, keypoints0, keypoints1, usable)
    trusted = _evident(smooth, rows[..., :2], rows[..., 2:4]) & (rows[..., 4] > FAINT)
    return rows, (rows[..., 4] + FLOOR) ** POWER * trusted, usable


def pull_back_rows(
    backend: str, gradient: Tensor, smooth: Tensor, keypoints0: Tensor, keypoints1: Tensor, usable: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`match_weights_backward`, through the filters and reads of `backend`. Its gradients are full planes."""
    found = pull_back(lambda a, b, c: _rows(backend, a, b, c, usable), [smooth, keypoints0, keypoints1], gradient)
    return found[0], found[1], found[2]


@operator(empty_gradients(3))
def match_weights_backward(
    gradient: Tensor, smooth: Tensor, keypoints0: Tensor, keypoints1: Tensor, usable: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of `smooth` and the keypoints, given that of the rows."""
    return pull_back_rows("torch", gradient, smooth, keypoints0, keypoints1, usable)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.backend = inputs[0]
    ctx.save_for_backward(*inputs[1:4], *output)


def _backward(ctx: Any, to_rows: Tensor, to_trust: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    *inputs, rows, trust, usable = ctx.saved_tensors
    to_rows = to_rows.clone()
    to_rows[..., 4].addcdiv_(to_trust * trust, rows[..., 4] + FLOOR, value=POWER)
    return None, *match_weights_backward(ctx.backend, to_rows, *inputs, usable), None


differentiate(match_weights, _save, _backward)
