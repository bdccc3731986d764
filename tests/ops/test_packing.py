"""The table that rectifies fixed-point similarities."""

import pytest
import torch

from dmtorch.ops.pyramid.packing.definition import ONE, PIECES, STORED_ONE, fit_table, rectified_values


@pytest.mark.parametrize("power", [0.8, 1, 1.2, 1.4, 2, 4])
def test_the_table_follows_the_power(power):
    similarity = torch.arange(1, ONE, 97, dtype=torch.int32)
    values = rectified_values(similarity, fit_table(torch.linspace(0, 1, 2 * PIECES + 1) ** power))
    exact = (STORED_ONE * (similarity / ONE) ** power).clamp(1, STORED_ONE - 1)
    assert (values - exact)[similarity >= ONE // PIECES].abs().max() < 1
    if power >= 1:  # A root is infinitely steep at 0, where no parabola follows it.
        assert (values - exact).abs().max() < 4
        assert (values.diff() >= 0).all()


@pytest.mark.parametrize("power", [0.1, 1.4, 20])
def test_only_zero_becomes_absent(power):
    table = fit_table(torch.linspace(0, 1, 2 * PIECES + 1) ** power)
    values = rectified_values(torch.arange(0, ONE + 9000, 97, dtype=torch.int32), table)
    assert values[0] == 0
    assert 1 <= values[1:].min() < values.max() == STORED_ONE - 1
