import pytest
import torch

from dmtorch.video.chains import Chains
from dmtorch.video.steps import Step

SAND, BROWN, WHITE = (torch.tensor(colour).view(3, 1, 1) for colour in ([0.8, 0.7, 0.6], [0.4, 0.2, 0.1], [1.0, 1, 1]))


def scene(left, right):
    """A brown body between two columns of sand, with a flow of 3 pixels on the body alone."""
    look, flow = SAND.repeat(1, 1, 64, 96), torch.zeros(1, 2, 64, 96)
    look[..., left:right], flow[:, 0, :, left:right] = BROWN, 3
    return look, Step(flow, torch.zeros(1, 1, 64, 96), torch.ones(1, 3, 1, 1))


def test_a_point_that_a_pole_hides_moves_with_its_body():
    (start, step), (end, _) = scene(10, 80), scene(13, 83)
    chains = Chains.begun(torch.tensor([[[40.0, 32]]]), start)
    start[..., 38:43], end[..., 38:43], step.flow[..., 38:43] = WHITE, WHITE, 0
    moved = chains.onward(step, start, end)
    assert moved.places[0, 0].tolist() == pytest.approx([43, 32], abs=0.1)
    assert not moved.seen.any()


def test_a_point_stays_on_a_limb_that_the_flow_has_missed():
    (start, step), (end, _) = scene(40, 44), scene(47, 51)
    moved = Chains.begun(torch.tensor([[[42.0, 32]]]), start).onward(step._replace(flow=0 * step.flow), start, end)
    assert 46.5 < moved.places[0, 0, 0] < 50.5
    assert not moved.seen.any()


def test_a_point_whose_flow_holds_follows_it_exactly():
    (start, step), (end, _) = scene(40, 44), scene(43, 47)
    moved = Chains.begun(torch.tensor([[[42.0, 32], [20, 10]]]), start).onward(step, start, end)
    torch.testing.assert_close(moved.places, torch.tensor([[[45.0, 32], [20, 10]]]))
    assert moved.seen.all()
