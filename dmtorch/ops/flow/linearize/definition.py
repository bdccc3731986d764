"""One level's energy, linearised around the current flow (section 4.3 of the paper)."""

from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.backends.filters import DERIVATIVE, along
from dmtorch.ops.backends.registry import operator, pull_back

TERMS = 13  # Two symmetric 3x3 tensors, as xx, xy, xz, yy, yz, zz, and the local smoothness weight.
ZETA2 = 0.01  # ζ², which keeps the normalisation finite.
KAPPA = 5.0
FLAT = 1e-10  # Under the root of a squared gradient, so that flat images have a derivative.
LUMA = (0.299 / 255, 0.587 / 255, 0.114 / 255)  # Rec. 601, to a 0 to 1 scale.


def cubic_weights(t: Any) -> tuple[Any, Any, Any, Any]:
    """Keys' weights of the samples at -1, 0, 1 and 2, for a position t in [0, 1). Numba compiles it too."""
    s = 1 - t
    first, last = -0.75 * t * s * s, -0.75 * t * t * s
    ease = t * t * (3 - 2 * t)
    return first, 1 - ease - last, ease - first, last


def warp_cubically(images: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
    """`images` (B, C, H, W) at x + `flow` (B, 2, H, W), and (B, 1, H, W) bool where that is inside them.

    Bilinear weights would blur image1 by an amount that depends on the flow, and so pull it to whole pixels.
    """
    height, width = images.shape[2:]
    x = flow[:, :1] + torch.arange(width, dtype=flow.dtype, device=flow.device)
    y = flow[:, 1:] + torch.arange(height, dtype=flow.dtype, device=flow.device)[:, None]
    inside = (x >= -0.5) & (x <= width - 0.5) & (y >= -0.5) & (y <= height - 0.5)
    x, y = x.nan_to_num().clamp(-1, width), y.nan_to_num().clamp(-1, height)
    left, top = x.floor().long(), y.floor().long()
    across, warped = cubic_weights(x - left), torch.zeros_like(images)
    for i, down in enumerate(cubic_weights(y - top), -1):
        index = [(top + i).clamp(0, height - 1) * width + (left + j).clamp(0, width - 1) for j in range(-1, 3)]
        taps = (images.flatten(2).gather(2, at.expand_as(images).flatten(2)).view_as(images) for at in index)
        warped = warped + down * sum(weight * tap for weight, tap in zip(across, taps, strict=True))
    return warped, inside


def motion_tensor(x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    """(B, 6, H, W): the normalised outer product of the gradient (x, y, z), each (B, C, H, W), summed over C.

    A grey image counts as three equal channels.
    """
    norm = (3 / x.shape[1]) / (x * x + y * y + ZETA2)
    return torch.stack([(a * b * norm).sum(1) for a, b in ((x, x), (x, y), (x, z), (y, y), (y, z), (z, z))], dim=1)


def smoothness_weight(image: Tensor) -> Tensor:
    """α(x) (B, 1, H, W) of an image (B, C, H, W) on a 0 to 255 scale: low across its edges."""
    red, green, blue = image.expand(-1, 3, -1, -1).split(1, dim=1)
    luma = LUMA[0] * red + LUMA[1] * green + LUMA[2] * blue
    return torch.exp(-KAPPA * (along(luma, DERIVATIVE, -1) ** 2 + along(luma, DERIVATIVE, -2) ** 2 + FLAT).sqrt())


def energy_terms(pair: Tensor, flow: Tensor) -> Tensor:
    """See `linearize`."""
    image0, image1 = pair.chunk(2, dim=1)
    warped, inside = warp_cubically(image1, flow)
    mean, z = (image0 + warped) / 2, warped - image0
    x, y = along(mean, DERIVATIVE, -1), along(mean, DERIVATIVE, -2)
    xx, xy, yy = along(x, DERIVATIVE, -1), along(x, DERIVATIVE, -2), along(y, DERIVATIVE, -2)
    colour = motion_tensor(x, y, z)
    gradient = motion_tensor(xx, xy, along(z, DERIVATIVE, -1)) + motion_tensor(xy, yy, along(z, DERIVATIVE, -2))
    return torch.cat([colour * inside, gradient * inside, smoothness_weight(image0)], dim=1)


@operator(lambda pair, flow: flow.new_empty(len(flow), TERMS, *flow.shape[2:]))
def linearize(pair: Tensor, flow: Tensor) -> Tensor:
    """The terms (B, TERMS, H, W) of both images `pair` (B, 2 C, H, W), on a 0 to 255 scale, at `flow` (B, 2, H, W).

    The tensors of colour and gradient constancy are zero where the flow leaves the image.
    """
    return energy_terms(pair, flow)


@operator(lambda gradient, pair, flow: (pair.new_empty(pair.shape), flow.new_empty(flow.shape)), kernels=["numba"])
def linearize_backward(gradient: Tensor, pair: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
    """Gradients of `pair` and `flow`, given that of the terms."""
    to_pair, to_flow = pull_back(energy_terms, [pair, flow], gradient)
    return to_pair, to_flow


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.backend = inputs[0]
    ctx.save_for_backward(*inputs[1:])


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return None, *linearize_backward(ctx.backend, gradient, *ctx.saved_tensors)


torch.library.register_autograd(linearize, _backward, setup_context=_save)
