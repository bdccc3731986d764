"""Other devices resample by indexing, and have to get what torch's operations give on the CPU."""

from unittest.mock import patch

import pytest
import torch

from dmtorch.matching.resampling import all_usable, antialiased, sampled


def on_both(function, *arguments):
    with patch.object(torch.Tensor, "is_cpu", False):
        indexed = function(*arguments)
    return indexed, function(*arguments)


@pytest.fixture
def image_and_mask():
    values = torch.rand(2, 4, 30, 41, generator=torch.Generator().manual_seed(0))
    return values[:, :3], values[:, 3:] > 0.03


@pytest.mark.parametrize("size", [(21, 29), (15, 41), (6, 8), (1, 2), (29, 40)], ids=str)
def test_shrinking(image_and_mask, size):
    image, mask = image_and_mask
    torch.testing.assert_close(*on_both(antialiased, image, size))
    assert torch.equal(*on_both(all_usable, mask, size))


@pytest.mark.parametrize("masked", [False, True])
def test_sampling(image_and_mask, masked):
    image, mask = image_and_mask
    x, y = 50 * torch.rand(2, 17, 23, generator=torch.Generator().manual_seed(1)) - 25
    torch.testing.assert_close(*on_both(sampled, image, mask if masked else None, x, y))
