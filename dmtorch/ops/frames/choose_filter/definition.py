"""Chooses the filter, if any, after which the detail of one frame predicts that of the other clearly better."""

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator

FEW = 10.0  # Added to the sum of the trust, so that a few sites decide nothing.
FLOOR = 0.1  # Added to the agreement that a gain is relative to.
MARGIN, OVER_NOISE = 0.2, 0.08  # The least gain of a filter, and its least gain over the slight blur.


def empty_choice(trust: Tensor, *others: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    first, second, third = (trust.new_empty(2 * trust.shape[0], 1, dtype=torch.int32) for _ in range(3))
    return first, second, third, trust.new_empty(2 * trust.shape[0], 1, 2)


@operator(empty_choice, kernels=("triton",))
def choose_filter(
    trust: Tensor, ranked: Tensor, blurred: Tensor, radii: Tensor, sigmas: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The best of two banks of filters for each pair.

    Noise is lessened alike by an opening and a closing, or by blurring either frame, and the flow gains from neither.
    So a filter has to beat its rival, a slight blur of both frames, and no filter.

    Args:
        trust: (B, S) from `find_sites`.
        ranked, blurred: (B, V, S) and (B, W, S), the `tile_agreement` after each filter of the banks. The very first is
            no filter, and the others come in pairs of rivals. The first of the blurs is that slight one.
        radii, sigmas: (3, 1, 2 V) and (1, 2 W, 2), the banks' settings for both frames in turn.

    Returns:
        The radii (2 B, 1) of three passes of `extremum`, and the sigmas (2 B, 1, 2) of `soften`, for all first frames
        and then all second ones. They are zero for a pair that is best left as it is.
    """
    scores = (torch.cat([ranked, blurred], dim=1) * trust[:, None]).sum(2) / (trust.sum(1, keepdim=True) + FEW)
    index, plain = torch.arange(scores.shape[1], device=trust.device), scores[:, :1]
    rival = scores[:, (index - 1 ^ 1) + 1].maximum(plain)
    is_clear = (scores - rival) / (plain + FLOOR) > MARGIN
    is_clear &= (scores - scores[:, ranked.shape[1], None]) / (plain + FLOOR) > OVER_NOISE
    chosen = scores.where(is_clear, 0).argmax(1)
    columns = torch.cat([2 * chosen, 2 * chosen + 1])
    radii = torch.cat([radii[:, 0], radii.new_zeros(3, sigmas.shape[1])], dim=1)
    sigmas = torch.cat([sigmas.new_zeros(2 * ranked.shape[1], 2), sigmas[0]])
    first, second, third = (row[columns, None] for row in radii)
    return first, second, third, sigmas[columns, None]
