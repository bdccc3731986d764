"""What masks, windows and gradients add to the launches of matching, at 1024x436."""

import pytest
import torch
from launches import count

from dmtorch import DeepMatching


def images(batch, **options):
    return [torch.empty(batch, 3, 436, 1024, device="meta", **options) for _ in range(2)]


@pytest.mark.parametrize(
    ("options", "most"),
    [({}, 182), ({"search": "exhaustive"}, 80), ({"search": "guided", "refine": True}, 103), ({"radius": 24}, 80)],
    ids=str,
)
def test_a_call_with_masks_takes_few_launches(options, most):
    matcher, pair = DeepMatching(backend="triton", **options), images(2)
    mask = torch.empty(2, 436, 1024, dtype=torch.bool, device="meta")
    assert len(count(lambda: matcher(*pair, mask, mask)).records) <= most


def test_the_backward_pass_of_refined_positions_takes_few_launches():
    pair = images(2, requires_grad=True)
    positions = DeepMatching(search="guided", refine=True, backend="triton")(*pair).keypoints1
    gradient = torch.empty_like(positions)
    assert len(count(lambda: torch.autograd.grad(positions, pair, gradient)).records) <= 70
