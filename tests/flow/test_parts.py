"""DeepFlow is a matcher, guidance and a solver, each of which knows only its own options."""

import warnings

import pytest
import torch
from torch import nn

from dmtorch import DeepFlow, DeepMatching
from dmtorch.flow import VariationalSolver

SHORT = {"ratio": 0.6, "reweightings": 2, "sweeps": 5}


class ScaledStart(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(1.0))

    def forward(self, image0, matches, weights):
        return self.gain * torch.ones_like(image0[:, :2])


class Foreign(nn.Module):
    def forward(self, image0, image1):
        return DeepMatching()(image0, image1)


def test_the_solver_runs_alone(shifted):
    images = shifted(48, 64, 2, -1)
    flow = VariationalSolver()(*images)
    assert (flow - torch.tensor([2, -1])[:, None, None]).norm(dim=1).mean() < 0.1
    assert torch.equal(flow, DeepFlow(matcher=None)(*images))


def test_options_are_read_and_set_through_the_whole(shifted):
    images, model = shifted(48, 64, 2, -1), DeepFlow(**SHORT)
    model.sweeps, model.planar, model.alpha, model.backend = 2, True, nn.Parameter(torch.tensor(0.5)), "torch"
    assert (model.solver.sweeps, model.guidance.planar, model.guidance.backend) == (2, True, "torch")
    assert model.alpha is model.solver.alpha is next(model.parameters())
    model.backend = "auto"
    assert torch.equal(model(*images), DeepFlow(**SHORT | {"sweeps": 2}, planar=True, alpha=0.5)(*images))


def test_a_solver_can_be_replaced(shifted):
    images, model = shifted(48, 64, 2, -1), DeepFlow()
    model.solver = VariationalSolver(**SHORT)
    assert model.sweeps == 5
    assert torch.equal(model(*images), DeepFlow(**SHORT)(*images))


def test_a_state_dict_of_format_1_loads():
    def learned():
        return nn.Parameter(torch.tensor(1.0))

    matcher = DeepMatching(power=learned(), descriptor=nn.Conv2d(3, 2, 1, bias=False))
    model = DeepFlow(matcher=matcher, alpha=learned(), interpolation=ScaledStart())
    nn.ModuleDict({"flow": model}).load_state_dict(
        {
            "flow.alpha": torch.tensor(2.0),
            "flow.matcher.descriptor.weight": torch.full((2, 3, 1, 1), 3.0),
            "flow.matcher.stages.pyramid.rectification.power": torch.tensor(4.0),
            "flow.interpolation.gain": torch.tensor(5.0),
        }
    )
    loaded = model.alpha, matcher.descriptor.weight.mean(), matcher.power, model.interpolation.gain
    assert [value.item() for value in loaded] == [2, 3, 4, 5]


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({"cross_check": 2}, True, "cross_check cannot apply to matches that are passed in"),
        ({"matcher": None, "planar": True}, False, "planar cannot apply without matches"),
        ({"matcher": Foreign(), "planar": True, "rematch": 8}, False, "rematch cannot apply unless the matcher is"),
        ({"cross_check": 2, "planar": True, "rematch": 8}, False, None),
    ],
)
def test_an_option_that_cannot_apply_says_so_once(shifted, options, given, message):
    images, model = shifted(32, 40, 2, 0), DeepFlow(**options, **SHORT)
    matches = DeepMatching()(*images) if given else None
    with warnings.catch_warnings(record=True, action="always") as caught:
        model(*images, matches)
        model(*images, matches)
    assert [str(warning.message).startswith(message) for warning in caught] == [True] * bool(message)
