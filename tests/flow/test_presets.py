"""No preset fails grossly on repeating patterns, or where the picture leaves the view."""

import pytest
import torch

from dmtorch import DeepFlow

PATTERNS = {
    "grid": lambda x, y: (x < 0.2) | (y < 0.2),
    "checkerboard": lambda x, y: (x < 0.5) ^ (y < 0.5),
    "dots": lambda x, y: (x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.06,
    "stripes": lambda x, y: x < 0.4,
}
ALLOWED = {"default": 0.3, "fast": 0.3, "accurate": 0.3, "realtime": 0.5}


def error(flow, move):
    return (flow - torch.tensor(move)[:, None, None]).norm(dim=1).mean()


@pytest.mark.parametrize("preset", ALLOWED)
@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_pattern_moves_by_its_smallest_motion(pattern, preset):
    y, x = torch.meshgrid(torch.arange(160.0), torch.arange(208.0), indexing="ij")
    generator = torch.Generator().manual_seed(0)
    images = (
        0.2
        + 0.6 * PATTERNS[pattern]((x - dx) % 18 / 18, y % 18 / 18)
        + 0.01 * torch.randn(y.shape, generator=generator)
        for dx in (0, 3)
    )
    assert error(DeepFlow.from_preset(preset)(*(image[None, None] for image in images)), (3, 0)) < ALLOWED[preset]


@pytest.mark.parametrize("preset", ["fast", "accurate", "realtime"])
@pytest.mark.parametrize("move", [(45, -21), (-30, 36)], ids=str)
def test_points_that_leave_the_view_move_with_the_rest(shifted, move, preset):
    assert error(DeepFlow.from_preset(preset)(*shifted(192, 256, *move)), move) < ALLOWED[preset]
