"""One level's energy, linearised around the current flow (section 4.3 of the paper)."""

from typing import Any

import torch
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.ops.backends.gradients import differentiate, padded_gradients
from dmtorch.ops.backends.registry import operator, pull_back
from dmtorch.ops.image.filters import DERIVATIVE, along
from dmtorch.ops.image.sampling import landing, take

ZETA2 = 0.01  # ζ², which keeps the normalisation finite.
CLIPPED = 254.5, 255.5  # Grey levels between which a pixel is blown out.
FLAT = 1e-10  # Under the root of a squared gradient, so that flat images have a derivative.
STILL = 0.05  # Pixels of flow, along each axis, within which a pixel that is equal in both images stands still.
LUMA = (0.299 / 255, 0.587 / 255, 0.114 / 255)  # Rec. 601, to a 0 to 1 scale. Other channels count equally.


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
    x, y, inside = landing(flow, height, width)
    x, y = x.nan_to_num().clamp(-1, width), y.nan_to_num().clamp(-1, height)
    left, top = x.floor().long(), y.floor().long()
    across, warped = cubic_weights(x - left), torch.zeros_like(images)
    for i, down in enumerate(cubic_weights(y - top), -1):
        taps = (take(images, top + i, left + j) for j in range(-1, 3))
        warped = warped + down * sum(weight * tap for weight, tap in zip(across, taps, strict=True))
    return warped, inside


@planned
def _paper_adaptation(dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor([1, ZETA2, 1], dtype=dtype, device=device)


def adaptation_or_paper(adaptation: Tensor | None, like: Tensor) -> Tensor:
    """`adaptation` (B, 3), or else the one that gives the paper's energy, as rows that share their memory."""
    return _paper_adaptation(like.dtype, like.device).expand(like.shape[0], 3) if adaptation is None else adaptation


def motion_tensor(x: Tensor, y: Tensor, z: Tensor, zeta2: Tensor, weight: Tensor) -> Tensor:
    """(B, 6, H, W): the normalised outer product of the gradient (x, y, z), each (B, C, H, W), summed over C.

    Any number of channels weighs as much as three, times each pixel's `weight` (B, C, H, W).
    """
    norm = (3 / x.shape[1]) * weight / (x * x + y * y + zeta2)
    return torch.stack([(a * b * norm).sum(1) for a, b in ((x, x), (x, y), (x, z), (y, y), (y, z), (z, z))], dim=1)


def smoothness_weight(image: Tensor, kappa: Tensor) -> Tensor:
    """α(x) (B, 1, H, W) of an image (B, C, H, W) on a 0 to 255 scale: low across its edges."""
    shares = LUMA if image.shape[1] == 3 else [1 / (255 * image.shape[1])] * image.shape[1]
    luma: Any = sum(share * channel for share, channel in zip(shares, image.split(1, dim=1), strict=True))
    return torch.exp(-kappa * (along(luma, DERIVATIVE, -1) ** 2 + along(luma, DERIVATIVE, -2) ** 2 + FLAT).sqrt())


def energy_terms(
    pair: Tensor, flow: Tensor, kappa: float, colour: bool, adaptation: Tensor | None
) -> tuple[Tensor, Tensor]:
    """See `linearize`, and `linearize_backward` for the pixels that stand still."""
    edge_share, zeta2, blown_weight = adaptation_or_paper(adaptation, pair)[..., None, None].split(1, dim=1)
    image0, image1 = pair.chunk(2, dim=1)
    still = (image0 == image1).all(1, keepdim=True) & (flow.abs() < STILL).all(1, keepdim=True)
    du, dv = (flow - flow.detach()).where(still, 0).split(1, dim=1)  # Zero, but with a gradient.
    warped, inside = warp_cubically(image1, flow.detach().where(still, flow))
    mean, z = (image0 + warped) / 2, warped - image0
    x, y = along(mean, DERIVATIVE, -1), along(mean, DERIVATIVE, -2)
    xx, xy, yy = along(x, DERIVATIVE, -1), along(x, DERIVATIVE, -2), along(y, DERIVATIVE, -2)
    brighter = mean + z.abs() / 2
    weight = torch.where((brighter > CLIPPED[0]) & (brighter < CLIPPED[1]), blown_weight, 1)

    def tensor(x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return motion_tensor(x, y, z + x * du + y * dv, zeta2, weight)

    terms = tensor(xx, xy, along(z, DERIVATIVE, -1)) + tensor(xy, yy, along(z, DERIVATIVE, -2))
    if colour:
        terms = torch.cat([terms, tensor(x, y, z)], dim=1)
    return terms * inside, smoothness_weight(image0, kappa * edge_share)


def _empty(pair: Tensor, flow: Tensor, kappa: float, colour: bool, *others: Any) -> tuple[Tensor, ...]:
    return tuple(flow.new_empty(flow.shape[0], planes, *flow.shape[2:]) for planes in (12 if colour else 6, 1))


@operator(_empty)
def linearize(
    pair: Tensor, flow: Tensor, kappa: float, colour: bool, adaptation: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The energy of both images `pair` (B, 2 C, H, W), on a 0 to 255 scale, near `flow` (B, 2, H, W).

    `adaptation` (B, 3), from `adapt_energy`, fits it to each pair: a factor of `kappa`, ζ², and the weight of blown
    pixels.

    Returns:
        The terms (B, 6 or 12, H, W): the symmetric 3x3 tensor of gradient constancy, as xx, xy, xz, yy, yz and zz,
        and that of colour constancy if `colour` is wanted. Both are zero where the flow leaves the image.
        Then the local weight of smoothness (B, 1, H, W), which image0's edges weaken by `kappa`.
    """
    return energy_terms(pair, flow, kappa, colour, adaptation)


@operator(lambda to_terms, to_local, pair, flow, *others: (pair.new_empty(pair.shape), flow.new_empty(flow.shape)))
def linearize_backward(
    to_terms: Tensor, to_local: Tensor, pair: Tensor, flow: Tensor, kappa: float, adaptation: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Gradients of `pair` and `flow`, given those of the terms and the local weight.

    Where a pixel stands still, the flow's gradient passes through the linearised data term instead of the warp. The
    robust penalties damp nothing there, and each level would multiply the exact gradient, up to overflow.
    """

    def joined(pair: Tensor, flow: Tensor) -> Tensor:
        return torch.cat(energy_terms(pair, flow, kappa, to_terms.shape[1] == 12, adaptation), dim=1)

    to_pair, to_flow = pull_back(joined, [pair, flow], torch.cat([to_terms, to_local], dim=1))
    return to_pair, to_flow


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.backend, pair, flow, ctx.kappa, _, adaptation = inputs
    ctx.save_for_backward(pair, flow, adaptation)


def _backward(ctx: Any, to_terms: Tensor, to_local: Tensor) -> tuple[Tensor | None, ...]:
    pair, flow, adaptation = ctx.saved_tensors
    gradients = None, *linearize_backward(ctx.backend, to_terms, to_local, pair, flow, ctx.kappa, adaptation)
    return padded_gradients(ctx, *gradients)


differentiate(linearize, _save, _backward)
