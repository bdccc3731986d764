"""Chooses how to bring two frames under one light, by how much the contrast of the same places differs in them.

Its results move in steps, so they have no gradient.
"""

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator

KNOTS, STEPS = 32, 512  # Of a tone curve, and of the range from black to white in its values.
SPREAD = 2.0  # So many tones, spread evenly over the range, keep a curve rising where a frame has none.
FLAT, CAP = 0.004, 0.5  # Added to a tile's contrast, and the most that a logarithm of two contrasts' ratio counts.
FEW = 4.0  # Added to the sum of the trust, so that a few sites decide nothing.
GAIN = 0.06  # A curve has to close so much of the gap.
UNEVEN = 0.215  # A gap that is left above this means a light that varies from place to place.
DETAIL = 0.14  # Such a light is divided out only with this mean agreement, since nothing but fine detail is then left.
SURROUND, SOFTNESS = 2.8, 0.35  # The settings of `soften` and `relight` that do so.
# A pair is stretched by a whole factor, if that can be at least LEAST_GAIN, so that it fills this share of the range.
FILLED, LEAST_GAIN, MOST_GAIN = 0.8, 3, 128
FOUND = 0.25  # That takes this mean trust. With less, the pair may show nothing but noise.


def _gap(tones: Tensor, weights: Tensor) -> Tensor:
    """(B, C): the mean distance between the logarithms of the tiles' contrasts."""
    contrast = ((tones - tones.mean(4, keepdim=True)).square().mean(4).sqrt() + FLAT).log()
    return ((contrast[:, 0] - contrast[:, 1]).abs().clamp(max=CAP) * weights[:, None]).sum(2)


def _lifts(position: Tensor, trust: Tensor) -> Tensor:
    """(B, 2, C, KNOTS): what lifts each quantile of a frame to the other's, where that is brighter."""
    knot = torch.arange(KNOTS, device=trust.device)
    darker = ((knot[:, None, None] + 0.5) - position[:, :, :, None]).clamp_(0, 1).sum(5)
    ranks = (darker * trust[:, None, None, None]).sum(4) + knot * (SPREAD / (KNOTS - 1))
    others = ranks.flip(1)[:, :, :, None]
    targets = ((ranks[..., None] - others[..., :-1]) / others.diff(dim=4)).clamp(0, 1).sum(4)
    return ((targets - knot).clamp(min=0) * (STEPS / (KNOTS - 1)) + 0.5).floor() / STEPS


def _stretched(lifts: Tensor, trust: Tensor, tones: Tensor, darkest: Tensor, brightest: Tensor) -> Tensor:
    """`lifts`, followed by a stretch of both frames alike if they use little of the range."""
    low = (tones.amin((1, 2, 3, 4)).minimum(darkest / 255) * STEPS).floor() / STEPS
    gain = (FILLED / (tones.amax((1, 2, 3, 4)).maximum(brightest / 255) - low).clamp(min=FILLED / MOST_GAIN)).floor()
    is_dim = (gain >= LEAST_GAIN) & (trust.mean(1) > FOUND)
    low, gain, is_dim = (values[:, None, None, None] for values in (low, gain, is_dim))
    knots = torch.arange(KNOTS, device=lifts.device) / (KNOTS - 1)
    return torch.where(is_dim, (knots + lifts - low) * gain + (1 - FILLED) / 2 - knots, lifts)


def empty_light(trust: Tensor, tones: Tensor, *others: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    frames = 2 * trust.shape[0]
    return trust.new_empty(frames, 1, 2), trust.new_empty(frames), trust.new_empty(frames, tones.shape[2], KNOTS)


@operator(empty_light)
def choose_light(
    trust: Tensor, tones: Tensor, ranked: Tensor, darkest: Tensor, brightest: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Takes the results of `find_sites` and `cut_tiles`, and a `tile_agreement` whose first row had no filter.

    `darkest` and `brightest` (B,) are the extremes of each whole pair, in grey levels.

    Returns:
        The sigmas (2 B, 1, 2) of the surround, and the softness (2 B) and lifts (2 B, C, KNOTS) of `relight`, for all
        first frames and then all second ones. They are zero for a pair that is best left as it is.
    """
    weights, position = trust / (trust.sum(1, keepdim=True) + FEW), tones.nan_to_num().clamp(0, 1) * (KNOTS - 1)
    lifts, below = _lifts(position, trust), position.long().clamp(max=KNOTS - 2)
    low, high = (lifts.gather(3, below.flatten(3) + step).view_as(tones) for step in (0, 1))
    before, after = _gap(tones, weights), _gap(tones + low + (position - below) * (high - low), weights)
    is_toned = before - after > GAIN
    is_uneven = (after.where(is_toned, before).mean(1) > UNEVEN) & (ranked[:, 0].mean(1) > DETAIL)
    is_uneven = is_uneven.to(trust.dtype).repeat(2)
    lifts = _stretched(lifts.where(is_toned[:, None, :, None], 0), trust, tones, darkest, brightest)
    lifts = lifts.transpose(0, 1).flatten(0, 1).contiguous()
    return (SURROUND * is_uneven)[:, None, None].repeat(1, 1, 2), SOFTNESS * is_uneven, lifts
