"""Slips in calls of the helpers around the two modules get an error that names the cause."""

import pytest
import torch

from dmtorch import DeepFlow, DeepMatching, Matches
from dmtorch.evaluation import flow_errors, homography_coverage, match_accuracy, match_coverage, random_scenes
from dmtorch.flow import warp
from dmtorch.io import read_flow, write_flow
from dmtorch.training import GuidedDataset, descriptor_loss, match_channels, pseudo_labels

IMAGE, FLOW, SIZE = torch.zeros(2, 3, 8, 8), torch.zeros(2, 2, 8, 8), (8, 8)
MATCHES = Matches(torch.ones(2, 1, 2), torch.ones(2, 1, 2), torch.ones(2, 1), torch.ones(2, 1, dtype=torch.bool))
RAMP = torch.arange(192.0).view(1, 3, 8, 8)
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
        (lambda: DeepFlow(matcher=DeepFlow())(IMAGE, IMAGE), "matcher must return Matches"),
        (lambda: DeepFlow.from_preset("fast", radius=64), "radius is an option of the matcher"),
    ],
)
def test_the_cause_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def stored(valid, folder):
    write_flow(folder / "a.flo", FLOW[:1], valid)
    return read_flow(folder / "a.flo")[1].sum()


@pytest.mark.parametrize(
    "call",
    [
        lambda valid, _: flow_errors(torch.arange(128.0).view(1, 2, 8, 8), FLOW[:1], valid)["epe"],
        lambda valid, _: match_accuracy(MATCHES[:1], FLOW[:1], valid, patch_size=2),
        lambda valid, _: descriptor_loss(RAMP, RAMP, FLOW[:1], valid, downscale=0),
        stored,
    ],
    ids=["flow_errors", "match_accuracy", "descriptor_loss", "write_flow"],
)
def test_masks_follow_one_rule(call, tmp_path):
    top = (torch.arange(64) < 32).view(1, 8, 8)
    assert call(top, tmp_path) == call(top[:, None], tmp_path) != call(None, tmp_path)
    for wrong, message in ((top.numpy(), "got ndarray"), (top.float(), "bool tensor"), (top[:, :4], "the size of")):
        with pytest.raises((TypeError, ValueError), match=f"valid must .*{message}"):
            call(wrong, tmp_path)
