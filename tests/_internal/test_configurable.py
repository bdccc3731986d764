"""An option is declared once, checked whenever it is set, and saved under a public name."""

import copy
import inspect
import pickle
import pickletools
import re
from typing import get_args

import pytest
import torch
from torch import nn

from dmtorch import DeepFlow, DeepMatching
from dmtorch.flow import EdgeAwareInterpolation, VariationalSolver
from dmtorch.matching import KorniaMatcher, OrientedGradients, PowerRectification

KINDS = DeepFlow, DeepMatching, VariationalSolver, EdgeAwareInterpolation, OrientedGradients, PowerRectification


def numeric_options(kind):
    parameters = inspect.signature(kind).parameters.values()
    return [p.name for p in parameters if {int, float} & {p.annotation, *get_args(p.annotation)}]


@pytest.mark.parametrize("kind", KINDS)
def test_absurd_numbers_are_refused_by_the_constructor_and_by_assignment(kind):
    module = kind()
    assert numeric_options(kind)
    for name in numeric_options(kind):
        before = getattr(module, name)
        for value in (-3, 10**16 if name == "radius" else 10**10, 1e30, 10**400, float("nan"), "1", True):
            with pytest.raises((TypeError, ValueError), match=f"^{name} must be") as refusal:
                kind(**{name: value})
            with pytest.raises(refusal.type, match=re.escape(str(refusal.value))):
                setattr(module, name, value)
        assert getattr(module, name) == before


@pytest.mark.parametrize("end", ["least", "most"])
@pytest.mark.slow
def test_every_limit_still_gives_a_finite_flow(shifted, end):
    images = shifted(24, 32, 2, 0)
    model = DeepFlow.from_preset("accurate", boundary=0.3, delta=0.1, min_size=12, reweightings=1, sweeps=2)
    for module in (model, model.matcher, model.matcher.descriptor, model.interpolation):
        for name in set(numeric_options(type(module))) - {"prototypes", "max_scale"}:
            with pytest.raises(ValueError, match="must be") as refusal:
                setattr(module, name, -3)
            if limit := re.search(rf"at {end} ([^ ,]+)", str(refusal.value)):
                before, value = getattr(module, name), float(limit[1])
                setattr(module, name, int(value) if value.is_integer() else value)
                assert model(*images).isfinite().all(), name
                setattr(module, name, before)


def test_options_that_do_not_go_together_are_refused_and_left_as_they_were():
    model = DeepFlow.from_preset("accurate")
    for module, name, value, message in (
        (model, "planar", False, "rematch needs planar=True"),
        (model, "interpolation", None, "levels needs an interpolation"),
        (model.matcher, "prototypes", 9, "prototypes cannot be combined with search='guided'"),
    ):
        before = getattr(module, name)
        with pytest.raises(ValueError, match=message):
            setattr(module, name, value)
        assert getattr(module, name) is before


@pytest.mark.parametrize(("name", "value", "count"), [("backend", "torch", 6), ("input_range", (0, 255), 2)])
def test_a_shared_option_reaches_every_module_inside(name, value, count):
    model = DeepFlow.from_preset("fast")
    setattr(model, name, value)
    assert [getattr(module, name) for module in model.modules() if hasattr(module, name)] == [value] * count


def test_a_weight_can_become_learned_and_fixed_again():
    model = DeepFlow()
    model.alpha, model.matcher.power = nn.Parameter(torch.tensor(2.0)), nn.Parameter(torch.tensor(1.5))
    assert list(model.state_dict()) == ["matcher.pyramid.rectification.power", "solver.alpha"]
    model.load_state_dict({name: -value for name, value in model.state_dict().items()}, assign=True)
    assert model.alpha == -2
    model.alpha, model.matcher.power = 3, 2
    assert (model.solver.alpha, model.matcher.pyramid.rectification.power, model.state_dict()) == (3, 2, {})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"planar": False}, "^planar=False does not go with the preset 'accurate': rematch needs"),
        ({"interpolation": None}, "^interpolation=None does not go with the preset 'accurate': levels needs"),
        ({"sweeps": 0}, "^sweeps must be at least 1"),
        ({"sweep": 3}, "^DeepFlow got an unexpected keyword argument 'sweep'; did you mean 'sweeps'"),
    ],
)
def test_a_bad_keyword_is_not_blamed_on_the_preset(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        DeepFlow.from_preset("accurate", **options)


@pytest.mark.parametrize("module", [DeepFlow.from_preset("accurate"), KorniaMatcher()], ids=["flow", "kornia"])
def test_a_pickle_names_only_public_classes(module):
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(module)) if isinstance(word, str)]
    names = {word for word in words if word.startswith("dmtorch")}
    assert "dmtorch.matching:DeepMatching" in names
    assert all(re.fullmatch(r"dmtorch\.(flow|matching):[A-Z]\w+", name) for name in names)
    for other in (pickle.loads(pickle.dumps(module)), copy.deepcopy(module), copy.copy(module)):
        assert repr(other) == repr(module)


def test_a_module_that_was_saved_without_an_option_gets_its_default():
    model = DeepFlow.from_preset("accurate").eval()
    del model.solver.sharpen, model.guidance.cross_check, model.matcher.candidates
    loaded = pickle.loads(pickle.dumps(model))
    assert (loaded.sharpen, loaded.cross_check, loaded.matcher.candidates, loaded.sweeps) == (0, None, 2, model.sweeps)
    assert not any(module.training for module in loaded.modules())
