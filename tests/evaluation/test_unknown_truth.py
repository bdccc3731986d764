"""NaN, infinity and 1e10 in the truth count as a mask would, and torchvision's types count as plain tensors."""

import math
from functools import partial

import pytest
import torch
from torchvision import tv_tensors

from dmtorch import Matches
from dmtorch._internal.trees import tensors_in
from dmtorch.evaluation import flow_errors, homography_coverage, match_accuracy, track_accuracy
from dmtorch.training import Flow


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


@pytest.mark.parametrize("return_type", ["Tensor", "TVTensor"])
def test_the_metrics_take_tv_tensors_and_give_plain_ones(return_type):
    truth, valid = torch.linspace(0, 50, 128).view(1, 2, 8, 8), torch.arange(64).view(1, 1, 8, 8) > 9
    start, seen = torch.tensor([[[3.5, 3.5]]]), torch.ones(1, 3, 1, dtype=torch.bool)
    matches, tracks = Matches(start, start + 9, torch.ones(1, 1), seen[:, 0]), torch.arange(6.0).view(1, 3, 1, 2)

    def results(flow, mask, points):
        found = (
            flow_errors(flow(truth + 2), flow(truth), valid=mask(valid)),
            match_accuracy(matches, flow(truth), mask(valid)),
        )
        found += (homography_coverage(matches, mask(torch.eye(3)[None]), (8, 8), (8, 8), threshold=20),)
        followed = points(tracks + 0.1), mask(seen), points(tracks), mask(seen), torch.zeros(1, 1, 3)
        return tensors_in([found, track_accuracy(*followed, (8, 8))])

    with tv_tensors.set_return_type(return_type):
        typed = results(Flow, tv_tensors.Mask, partial(tv_tensors.KeyPoints, canvas_size=(8, 8)))
    assert {type(tensor) for tensor in typed} == {torch.Tensor}
    torch.testing.assert_close(typed, results(*[torch.clone] * 3), rtol=0, atol=0, equal_nan=True)
