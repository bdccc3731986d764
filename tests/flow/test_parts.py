"""DeepFlow is a matcher, guidance and a solver, each of which knows only its own options."""

import inspect
import warnings

import pytest
import torch
from torch import nn

from dmtorch import DeepFlow, DeepMatching
from dmtorch._internal.runs import Runs
from dmtorch.flow import VariationalSolver
from dmtorch.flow.guidance import Guidance
from dmtorch.matching import frames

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


@pytest.mark.parametrize("name", ["realtime", "fast", "accurate"])
def test_hooks_see_every_module_and_change_nothing(scene, name):
    model, seen = DeepFlow.from_preset(name), set()
    plain = model(*scene[:2]), *model.bidirectional(*scene[:2])
    called = model.matcher, model.matcher.descriptor, model.guidance, model.interpolation, model.solver
    for module in called:
        module.register_forward_hook(lambda module, *_: seen.add(module))
    assert all(map(torch.equal, plain, (model(*scene[:2]), *model.bidirectional(*scene[:2]))))
    assert seen == set(called)


def test_only_the_outermost_call_checks_and_splits(scene, monkeypatch):
    splits = []
    monkeypatch.setattr(frames, "split_batch", lambda *_: splits.append(1) or Runs([slice(0, 2), slice(2, 3)]))
    assert DeepFlow.from_preset("accurate")(*scene[:2]).shape == (3, 2, 96, 128)
    assert len(splits) == 1


def test_a_subclass_gets_plain_tensors_and_gives_the_same_flow(scene):
    class Matcher(DeepMatching):
        def forward(self, image0, image1, mask0=None, mask1=None):
            return super().forward(image0.clone(), image1.clone(), mask0, mask1)

    images, mask = [image[:1] for image in scene[:2]], scene.image0[:1, 0] > 0.2
    model = DeepFlow.from_preset("accurate", matcher=Matcher.from_preset("accurate"))
    assert torch.equal(model(*images, mask0=mask), DeepFlow.from_preset("accurate")(*images, mask0=mask))


@pytest.mark.parametrize("name", ["realtime", "fast"])
@pytest.mark.parametrize("wrap", [nn.Sequential, lambda stock: nn.Sequential(nn.Identity(), stock, nn.Identity())])
def test_a_wrapped_descriptor_gives_what_it_gives_bare(scene, name, wrap):
    stock = DeepMatching.from_preset(name)
    bare, wrapped = stock(*scene[:2]), DeepMatching.from_preset(name, descriptor=wrap(stock.descriptor))(*scene[:2])
    assert ((bare.keypoints1 - wrapped.keypoints1).norm(dim=2) < 0.01).float().mean() > 0.995


def test_trained_weights_load_into_the_preset_that_they_started_from(scene):
    matcher = DeepMatching.from_preset("fast", power=nn.Parameter(torch.tensor(1.2)))
    tuned = DeepFlow.from_preset("fast", matcher=matcher, alpha=nn.Parameter(torch.tensor(0.9)))
    fresh = DeepFlow.from_preset("fast")
    fresh.load_state_dict(tuned.state_dict())
    assert fresh.state_dict() == tuned.state_dict()
    assert torch.equal(fresh(*scene[:2]), tuned(*scene[:2]))


def test_the_whole_has_the_defaults_of_its_parts():
    whole = inspect.signature(DeepFlow).parameters
    for part in (Guidance, VariationalSolver):
        assert inspect.signature(part).parameters.items() <= whole.items()
        assert inspect.signature(part).parameters.keys() == part._CHECKS.keys()
