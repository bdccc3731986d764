"""How much of the planar motion to keep: as much as it explains of the interpolated matches."""

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator
from dmtorch.ops.image.resize.definition import zoom
from dmtorch.ops.image.sample_at.definition import sample_at

SPACING = 16  # Pixels between the points at which the flows are compared.
# The share falls from 1 to 0, in STEPS steps, as the ratio of the variations rises over RAMP to USELESS.
USELESS, RAMP, STEPS = 0.95, 0.15, 4
STEADY = 1e-3  # A variation, in pixels, that is only rounding.


def _variation(flow: Tensor) -> Tensor:
    across, down = flow[..., :-1, 1:] - flow[..., :-1, :-1], flow[..., 1:, :-1] - flow[..., :-1, :-1]
    return (across**2 + down**2).sum(1).sqrt().sum((1, 2))


@operator(lambda base, start: base.new_empty(base.shape[0]))
def planar_share(base: Tensor, start: Tensor) -> Tensor:
    """(B) factors in [0, 1] for `base`. They are 1 where `start` less `base` varies much less than `start` does.

    A flow's variation is the mean length of its differences on a grid. The factors move in steps, so they have no
    gradient. They are 0 for a `start` that is constant, and for an image too small to hold the grid.

    Args:
        base: (B, 2, H, W).
        start: (B, 2, h, w), in pixels of that size, whose corner pixels are the base's.
    """
    rows, columns = (side // SPACING for side in base.shape[2:])
    y, x = (
        (torch.arange(side, dtype=base.dtype, device=base.device) + 0.5) * SPACING - 0.5 for side in (rows, columns)
    )
    points = torch.stack(torch.meshgrid(x, y, indexing="xy"), dim=2).flatten(0, 1).expand(len(base), -1, -1)
    factors = torch.stack([base.new_full((), factor) for factor in zoom(base.shape[2:], start.shape[2:])])
    planar = sample_at("torch", base, points).unflatten(2, (rows, columns))
    interpolated = (sample_at("torch", start, points * factors) / factors[:, None]).unflatten(2, (rows, columns))
    before, after = _variation(interpolated), _variation(interpolated - planar)
    share = (STEPS * ((USELESS - after / before) / RAMP).clamp(0, 1) + 0.5).floor() / STEPS
    return torch.where(before > STEADY * max(rows - 1, 0) * max(columns - 1, 0), share, 0)
