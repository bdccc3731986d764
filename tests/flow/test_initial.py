"""Starting from a user's flow."""

import pytest
import torch
import torch.nn.functional as F

from dmtorch import DeepFlow
from dmtorch.evaluation import flow_errors
from dmtorch.evaluation.scenes import Layer, render
from dmtorch.flow.additions.initial import at_full_size


def constant(dx, dy, height, width):
    return torch.tensor([dx, dy], dtype=torch.float32).view(1, 2, 1, 1).expand(1, 2, height, width)


@pytest.mark.parametrize(
    ("own", "units"),
    [
        ((100, 130), (1, 1)),
        ((104, 136), (1, 1)),  # Padded for a network.
        ((13, 17), (8, 8)),  # RAFT's flow_init.
        ((12, 16), (8, 8)),
        ((50, 65), (2, 2)),
        ((200, 260), (0.5, 0.5)),
        ((40, 40), (3.25, 2.5)),
    ],
    ids=str,
)
def test_init_is_in_its_own_pixels(own, units):
    full = at_full_size(constant(4, -2, *own), (100, 130), torch.float32)
    torch.testing.assert_close(full, constant(4 * units[0], -2 * units[1], 100, 130))


def test_a_cell_lies_at_the_centre_of_its_pixels():
    ramp = torch.arange(64.0).expand(1, 2, 48, 64)
    full = at_full_size(F.avg_pool2d(ramp, 8) / 8, (48, 64), torch.float32)
    torch.testing.assert_close(full[..., 4:-4], ramp[..., 4:-4])


@pytest.mark.parametrize("stride", [1, 8])
@pytest.mark.parametrize("build", [lambda: DeepFlow.from_preset("polish"), lambda: DeepFlow(matcher=None)])
def test_a_rough_flow_is_made_exact_without_matching(shifted, build, stride):
    flow = build()(*shifted(96, 128, 40, -20), init=constant(41.2, -19, 96 // stride, 128 // stride) / stride)
    assert (flow - constant(40, -20, 96, 128))[..., 20:, :88].norm(dim=1).mean() < 0.1


@pytest.mark.parametrize("preset", ["default", "fast"])
def test_each_region_takes_the_better_of_init_and_the_matches(texture, preset):
    """A radius keeps the matcher from finding the object, and `init` is right for the object alone."""

    def layer(side, seed, *motion):
        return Layer(F.pad(texture(side, side, seed)[0], (0, 0, 0, 0, 0, 1), value=1), *motion)

    scene = render([layer(400, 0, (128, 96), (-5, 3)), layer(100, 1, (70, 96), (90, 10))], (192, 256))
    model, init = DeepFlow.from_preset(preset, repair=False), constant(90.5, 10.5, 192, 256)
    model.matcher.radius = 16
    alone, both = (model(*scene[:2], init=start) for start in (None, init))
    for region, before in ((scene.flow[:, :1] > 50, 50), (scene.visible & (scene.flow[:, :1] < 0), 0)):
        assert flow_errors(alone, scene.flow, region)["epe"] > before
        assert flow_errors(both, scene.flow, region)["out3"] < 0.25


@pytest.fixture(scope="module")
def crossing(texture):
    """Two objects that move far, and hide much of a blurred ground."""

    def layer(side, seed, *motion, blur=1):
        colours = F.avg_pool2d(texture(side + blur - 1, side + blur - 1, seed)[0], blur, 1)
        return Layer(F.pad(colours, (0, 0, 0, 0, 0, 1), value=1), *motion)

    ground = layer(400, 0, (112, 80), (-14, 6), blur=9)
    return render([ground, layer(60, 1, (50, 60), (55, 10)), layer(24, 2, (170, 110), (-40, -30), 15)], (160, 224))


@pytest.mark.parametrize("preset", ["polish", "fast", "accurate"])
def test_a_right_init_stays_at_hidden_and_blurred_pixels(crossing, preset):
    flow = DeepFlow.from_preset(preset)(*crossing[:2], init=crossing.flow)
    assert flow_errors(flow, crossing.flow, ~crossing.visible)["epe"] < 0.5
    assert flow_errors(flow, crossing.flow, crossing.visible)["epe"] < 0.15


@pytest.mark.parametrize("fault", ["reversed", "shifted", "out of view", "noise", "half", "unknown"])
def test_a_wrong_init_loses_to_the_matches(crossing, fault):
    wrong = {"reversed": -crossing.flow, "shifted": crossing.flow + 9, "out of view": crossing.flow + 300}
    wrong["noise"] = 10 * torch.randn(crossing.flow.shape, generator=torch.Generator().manual_seed(0))
    init = wrong.get(fault, crossing.flow.clone())
    if fault in ("half", "unknown"):
        init[..., :112] = 0 if fault == "half" else torch.nan
    model = DeepFlow.from_preset("fast")
    alone, both = (flow_errors(model(*crossing[:2], init=start), *crossing[2:])["epe"] for start in (None, init))
    assert both < alone + 0.1


@pytest.mark.parametrize("stride", [1, 8])
def test_polish_does_not_bend_a_turn(texture, stride):
    scene = render([Layer(F.pad(texture(300, 300)[0], (0, 0, 0, 0, 0, 1), value=1), (80, 64), (0, 0), 10)], (128, 160))
    flow = DeepFlow.from_preset("polish")(*scene[:2], init=F.avg_pool2d(scene.flow, stride) / stride + 0.5 / stride)
    assert flow_errors(flow, scene.flow)["epe"] < 0.06


def test_a_useless_init_does_no_harm(shifted):
    images, model = shifted(96, 128, 30, 12), DeepFlow.from_preset("fast")
    assert (model(*images, init=torch.zeros(1, 2, 12, 16)) - model(*images)).norm(dim=1).mean() < 0.1


def test_polish_is_differentiable(shifted):
    image0, image1 = (image.double() for image in shifted(12, 16, 1, 0))
    init = 0.2 + 0.1 * torch.rand(1, 2, 3, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    model = DeepFlow.from_preset("polish", min_size=5, sweeps=3)

    def flow(init):
        return model(image0, image1, init=init)

    assert torch.autograd.gradcheck(flow, init.requires_grad_(), eps=1e-8, fast_mode=True)
    assert torch.autograd.grad(flow(init).sum(), init)[0].abs().min() > 0


def test_polish_without_init_says_so(shifted):
    with pytest.warns(UserWarning, match="levels cannot apply without interpolated matches or init"):
        assert DeepFlow.from_preset("polish")(*shifted(32, 40, 1, 0)).isfinite().all()


@pytest.mark.parametrize(
    ("init", "message"),
    [
        (torch.zeros(2, 2, 4, 5), r"init must have shape \(1, 2, h, w\)"),
        (torch.zeros(1, 4, 5, 2), r"init must have shape \(B, 2, H, W\)"),
        (torch.zeros(1, 2, 4, 5, device="meta"), "init must be on the images' device"),
        ([torch.zeros(1, 2, 4, 5)], "init must be a floating-point tensor, got list"),
    ],
)
def test_a_bad_init_is_named(shifted, init, message):
    with pytest.raises((TypeError, ValueError), match=message):
        DeepFlow()(*shifted(32, 40, 1, 0), init=init)


@pytest.mark.parametrize("marker", [1e10, -1e9, torch.inf, torch.nan])
def test_a_value_that_cannot_be_a_motion_is_unknown(shifted, marker):
    init = torch.tensor([9.0, -6]).view(1, 2, 1, 1).repeat(1, 1, 64, 96)
    model, holed = DeepFlow.from_preset("polish"), init.clone()
    holed[:, 0, 10:50, 20:60] = marker
    torch.testing.assert_close(
        *(model(*shifted(64, 96, 9, -6), init=start) for start in (holed, init)), atol=0.01, rtol=0
    )
    assert model(*shifted(64, 96, 9, -6), init=init * marker).abs().max() < 30
