"""Warping, occlusion, interpolation, and the metrics."""

import pytest
import torch
from torchvision import tv_tensors

from dmtorch import DeepFlow, DeepMatching, Matches
from dmtorch import flow as tools
from dmtorch._internal.trees import tensors_in
from dmtorch.evaluation import flow_errors, homography_coverage, match_accuracy, match_coverage
from dmtorch.evaluation.metrics import project
from dmtorch.flow import EdgeAwareInterpolation, occlusion_mask, warp
from dmtorch.flow.additions.geodesic import Cells
from dmtorch.flow.additions.planes import PLANE_STRIDE, planar_motion
from dmtorch.training import Flow, initial_flow, pseudo_labels
from dmtorch.video import Tracker


def pixel_grid(height, width):
    return torch.stack(torch.meshgrid(torch.arange(width), torch.arange(height), indexing="xy")).float()[None]


def matches_from(flow, valid=None):
    """One every 8 pixels."""
    start, moves = (planes[..., 4::8, 4::8].flatten(2).mT for planes in (pixel_grid(*flow.shape[2:]), flow))
    kept = torch.ones(start.shape[:2], dtype=torch.bool) if valid is None else valid[..., 4::8, 4::8].flatten(1)
    return Matches(start, start + moves, kept.float(), kept)


def test_warp(shifted, scene):
    image0, image1 = ((255 * image).byte() for image in shifted(20, 30, 3, -2))
    flow = torch.tensor([3.0, -2])[None, :, None, None].expand(1, 2, 20, 30)
    assert torch.equal(warp(image1, flow)[..., 2:, :-3], image0[..., 2:, :-3])
    assert (warp(scene.image1, scene.flow) - scene.image0).abs().mean(1, keepdim=True)[scene.visible].mean() < 0.02


def test_occlusion_mask():
    forward, backward = torch.zeros(2, 1, 2, 1, 12)
    forward[0, 0, 0, 2:5], backward[0, 0, 0, 5:8] = 3, -3  # An object moves right,
    forward[0, 0, 0, 11] = 1  # and the last pixel leaves.
    assert occlusion_mask(forward, backward).flatten().nonzero().flatten().tolist() == [5, 6, 7, 11]


def test_pseudo_labels_are_right_where_they_are_valid(scene):
    flow, valid = pseudo_labels(DeepFlow(), *scene[:2])
    assert valid.float().mean() > 0.5
    confirmed, rejected = (flow_errors(flow, scene.flow, mask)["epe"].mean() for mask in (valid, ~valid))
    assert confirmed < 1 < 3 < rejected
    assert valid[~scene.visible].float().mean() < 0.25 < 0.75 < valid[scene.visible].float().mean()


def test_interpolation_extrapolates_an_affine_motion_past_outliers():
    x, y = pixel_grid(96, 160).split(1, dim=1)
    flow = torch.cat([8 - 0.1 * x + 0.03 * y, 5 - 0.08 * y], dim=1)
    matches = matches_from(flow, x < 110)
    matches.keypoints1[:, ::17] = 50
    error = (EdgeAwareInterpolation()(torch.zeros(1, 1, 96, 160), matches) - flow).norm(dim=1)
    assert error[..., :110].mean() < 0.15
    assert error[..., 110:].mean() < 0.5


def test_interpolation_stops_at_edges():
    x = pixel_grid(64, 160)[:, :1]
    flow = torch.cat([torch.where(x < 48, 10.0, -10.0), 0 * x], dim=1)
    # The gap in the matches is lopsided, so that distance alone would put the boundary in the wrong place.
    dense = EdgeAwareInterpolation()((x < 48).float(), matches_from(flow, (x < 48) | (x > 80)))
    assert (dense - flow).norm(dim=1)[..., (x[0, 0, 0] - 48).abs() > 6].mean() < 0.5


def test_planar_motion_extrapolates_a_homography():
    grid = pixel_grid(128, 256)
    homography = torch.tensor([[0.9, 0, 10], [0, 0.9, 4], [0, -8e-4, 1]])
    flow = project(grid[0].flatten(1).T, homography).T.view_as(grid) - grid
    matches = matches_from(flow, grid[:, 1:] < 90)
    cells = Cells.over("numba", torch.zeros(1, 1, 128, 256), matches, PLANE_STRIDE)
    assert (planar_motion(cells, matches.scores) - flow).norm(dim=1).max() < 0.5


def test_initial_flow_is_in_eighths(shifted):
    image0, image1 = shifted(100, 130, 16, -8)
    flow = initial_flow(image0, DeepMatching()(image0, image1))
    assert flow.shape == (1, 2, 13, 17)
    assert flow.flatten(2).median(2).values[0].tolist() == pytest.approx([2, -1], abs=0.02)


def test_flow_errors():
    truth = torch.tensor([[0.0, 20, 100, 100, 7], [0, 0, 0, 0, 0]]).view(1, 2, 1, 5)
    flow = truth + torch.tensor([[3.0, 0, 0, 8, 99], [4, 1, 4, 0, 0]]).view(1, 2, 1, 5)
    scores = flow_errors(flow, truth, torch.tensor([1, 1, 1, 1, 0]).bool().view(1, 1, 1, 5))
    assert {k: float(v) for k, v in scores.items()} == {
        "epe": 4.5,
        "s0-10": 5,
        "s10-40": 1,
        "s40+": 6,
        "out3": 0.75,
        "fl": 0.5,
    }


def test_match_metrics():
    start = torch.tensor([[[7.5, 7.5], [15.5, 7.5]]])
    matches = Matches(
        start, start + torch.tensor([[0.0, 9], [0, 11]]), torch.tensor([[1.0, 2]]), torch.ones(1, 2, dtype=torch.bool)
    )
    # The wrong match has the higher score, and takes half of the right one's square.
    assert match_accuracy(matches, torch.zeros(1, 2, 16, 32)) == 0.25
    assert match_coverage(matches, (16, 32)) == 5 / 8
    assert homography_coverage(matches, torch.eye(3)[None], (16, 32), (16, 32)) == 3 / 8
    assert match_accuracy(matches[:, :0], torch.zeros(1, 2, 16, 32)) == match_coverage(matches[:, :0], (16, 32)) == 0


@pytest.mark.parametrize("return_type", ["Tensor", "TVTensor"])
def test_modules_and_tools_take_tv_tensors_and_give_plain_ones(shifted, return_type):
    model = DeepFlow.from_preset("realtime")

    def results(a, b, mask, field):
        found = model(a, b, mask0=mask, init=field), model(model.describe(a, mask), b), model.matcher(a, b, mask)
        found += tools.warp(a, field), tools.splat(a, field), tools.invert(field), tools.resize(field, (8, 8))
        found += tools.compose(field, field), tools.occlusion_mask(field, field), tools.to_matches(field, mask)
        found += tools.confidence(a, b, field, field, mask0=mask), *Tracker(model).propagate([a, b], mask)
        return tensors_in([found, Tracker(model)([a, b], torch.tensor([[[0.0, 5, 5]]]))])

    a, b = shifted(32, 48, 2, 1)
    mask, field = a[:, :1] > 0.3, 4 * a[:, :2]
    with tv_tensors.set_return_type(return_type):
        typed = results(tv_tensors.Image(a), tv_tensors.Image(b), tv_tensors.Mask(mask), Flow(field))
    assert {type(tensor) for tensor in typed} == {torch.Tensor}
    assert all(map(torch.equal, typed, results(a, b, mask, field)))
