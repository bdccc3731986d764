"""What masks, windows and gradients add to the launches of matching, at 1024x436."""

import pytest
import torch
from launches import count

from dmtorch import DeepMatching


def images(batch, **options):
    return [torch.empty(batch, 3, 436, 1024, device="meta", **options) for _ in range(2)]


@pytest.mark.parametrize("options", [{}, {"search": "guided", "refine": True}, {"radius": 24}], ids=str)
def test_masks_add_few_launches(options):
    matcher, pair = DeepMatching(backend="triton", **options), images(2)
    mask = torch.empty(2, 436, 1024, dtype=torch.bool, device="meta")
    plain, masked = (len(count(lambda m=masks: matcher(*pair, *m)).records) for masks in ((), (mask, mask)))
    assert masked <= plain + 40


def test_the_backward_pass_of_refined_positions_takes_few_launches():
    pair = images(2, requires_grad=True)
    positions = DeepMatching(search="guided", refine=True, backend="triton")(*pair).keypoints1
    gradient = torch.empty_like(positions)
    assert len(count(lambda: torch.autograd.grad(positions, pair, gradient)).records) <= 70
