"""NaN, infinity and 1e10 in the truth count as a mask would."""

import math

import pytest
import torch

from dmtorch import Matches
from dmtorch.evaluation import flow_errors, match_accuracy, track_accuracy


@pytest.mark.parametrize("value", [math.nan, -math.inf, 1e10])
def test_unknown_truth_is_left_out(value):
    flow, truth = torch.ones(1, 2, 8, 8, requires_grad=True), torch.ones(1, 2, 8, 8)
    truth[:, 0], truth[0, 1, 3, 4] = 3, value
    for valid in (None, torch.ones(1, 8, 8, dtype=torch.bool)):
        errors = flow_errors(flow, truth, valid)
        assert [errors[name].item() for name in ("epe", "out3", "fl")] == [2, 0, 0]
    assert torch.autograd.grad(errors["epe"].sum(), flow)[0].isfinite().all()
    start, seen = torch.tensor([[[3.5, 3.5]]]), torch.ones(1, 3, 1, dtype=torch.bool)
    assert match_accuracy(Matches(start, start + 1, torch.ones(1, 1), seen[:, 0]), truth).item() == 1
    tracks, true_tracks = torch.zeros(2, 1, 3, 1, 2)
    true_tracks[0, 2] = value
    assert track_accuracy(tracks, seen, true_tracks, seen, torch.zeros(1, 1, 3), (8, 8))["average_jaccard"].item() == 1
