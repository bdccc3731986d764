"""Slips in calls of the helpers around the two modules get an error that names the cause."""

import pytest
import torch

from dmtorch import DeepFlow, DeepMatching, Matches
from dmtorch.evaluation import flow_errors, homography_coverage, match_accuracy, match_coverage, random_scenes
from dmtorch.flow import warp
from dmtorch.io import write_flow
from dmtorch.training import GuidedDataset, match_channels, pseudo_labels

IMAGE, FLOW, SIZE = torch.zeros(2, 3, 8, 8), torch.zeros(2, 2, 8, 8), (8, 8)
MATCHES = Matches(torch.ones(2, 1, 2), torch.ones(2, 1, 2), torch.ones(2, 1), torch.ones(2, 1, dtype=torch.bool))
WHOLE_SHAPE = r"must be a pair \(H, W\).*image.shape\[-2:\]"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: match_channels(MATCHES, IMAGE.shape), WHOLE_SHAPE),
        (lambda: MATCHES.to_sparse_flow(IMAGE.shape), WHOLE_SHAPE),
        (lambda: match_coverage(MATCHES, IMAGE.shape), WHOLE_SHAPE),
        (lambda: DeepMatching().estimate_memory(IMAGE.shape), WHOLE_SHAPE),
        (lambda: random_scenes(1, 64), "size must be a pair"),
        (lambda: MATCHES[0].to_list(), "keep the batch axis"),
        (lambda: MATCHES.to(torch.float64), "only a device"),
        (lambda: homography_coverage(MATCHES, torch.eye(3), SIZE, SIZE), r"must have shape \(2, 3, 3\)"),
        (lambda: homography_coverage(MATCHES, torch.eye(3).numpy(), SIZE, SIZE), "got ndarray"),
        (lambda: match_accuracy(FLOW, FLOW), "must be a dmtorch.Matches"),
        (lambda: flow_errors(FLOW, (FLOW, None)), "truth must be a floating-point tensor, got tuple"),
        (lambda: flow_errors(FLOW[0], FLOW[0]), "flow must have shape.*add a batch axis"),
        (lambda: warp(IMAGE, FLOW.numpy()), "got ndarray"),
        (lambda: write_flow("never.flo", FLOW), "a file holds one flow"),
        (lambda: pseudo_labels(DeepMatching(), IMAGE, IMAGE), "need a DeepFlow"),
        (lambda: GuidedDataset([], labeler=DeepMatching()), "labeler must be a DeepFlow"),
        (lambda: GuidedDataset([IMAGE.unbind()], matcher=DeepFlow())[0], "matcher must return Matches"),
        (lambda: DeepFlow(matcher=DeepFlow())(IMAGE, IMAGE), "must be a dmtorch.Matches"),
        (lambda: DeepFlow.from_preset("fast", radius=64), "radius is an option of the matcher"),
    ],
)
def test_the_cause_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
