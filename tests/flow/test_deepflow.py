import pytest
import torch
import torch.nn.functional as F
from torch import nn

from dmtorch import DeepFlow, DeepMatching, Matches
from dmtorch.evaluation import flow_errors, random_scenes
from dmtorch.evaluation.scenes import Layer, render

SHORT = {"ratio": 0.7, "reweightings": 2, "sweeps": 5}


def one_match(x, y, dx, dy):
    start = torch.tensor([[[x, y]]], dtype=torch.float32)
    return Matches(start, start + torch.tensor([dx, dy]), torch.ones(1, 1), torch.ones(1, 1, dtype=torch.bool))


@pytest.mark.parametrize("channels", [1, 3])
def test_a_shift_is_recovered(shifted, channels):
    image0, image1 = (image[:, :channels] for image in shifted(64, 90, 3, -2))
    flow = DeepFlow(matcher=None)(image0, image1)
    assert flow.dtype == torch.float32
    assert (flow - torch.tensor([3, -2])[:, None, None]).norm(dim=1).mean() < 0.02


def test_a_small_fast_object_needs_matches(texture):
    def layer(side, seed, contrast, *motion):
        colours = (0.5 + contrast * (texture(side, side, seed)[0] - 0.5)).clamp(0, 1)
        return Layer(F.pad(colours, (0, 0, 0, 0, 0, 1), value=1), *motion)

    scene = render([layer(400, 0, 0.25, (128, 96), (1, 0)), layer(48, 1, 1.5, (70, 90), (90, 14))], (192, 256))
    inside = (scene.flow[:, :1] > 50) & (F.avg_pool2d((scene.flow[:, :1] > 50).float(), 9, 1, 4) == 1)
    guided, alone = (
        flow_errors(model(*scene[:2]), scene.flow, inside)["epe"] for model in (DeepFlow(), DeepFlow(matcher=None))
    )
    assert guided < 2
    assert alone > 60


def test_motorcycle(motorcycle):
    image0, image1, truth, valid = motorcycle
    default, fast, accurate = (
        flow_errors(DeepFlow.from_preset(name)(image0, image1), truth, valid)["epe"]
        for name in ("default", "fast", "accurate")
    )
    assert accurate < 0.9 * default
    assert max(default, fast) < 2.8


def test_presets_on_generated_scenes():
    scene = random_scenes(6, (192, 256), motion=40, seed=5)
    default, fast, accurate = (
        flow_errors(DeepFlow.from_preset(name)(*scene[:2]), scene.flow)["epe"].mean()
        for name in ("default", "fast", "accurate")
    )
    assert accurate < 0.9 * default
    assert fast < 1.1 * default


def test_it_matches_the_pair_itself(scene):
    assert torch.equal(
        DeepFlow(**SHORT)(*scene[:2]), DeepFlow(matcher=None, **SHORT)(*scene[:2], DeepMatching()(*scene[:2]))
    )


@pytest.mark.parametrize("preset", ["default", "accurate"])
def test_back_ends_agree(scene, preset):
    matches = DeepMatching()(*scene[:2])
    got, expected = (DeepFlow.from_preset(preset, backend=b, **SHORT)(*scene[:2], matches) for b in ("numba", "torch"))
    assert (got - expected).norm(dim=1).mean() < 2e-3


@pytest.mark.parametrize("preset", ["default", "fast", "accurate"])
def test_batch_and_threads_change_nothing(scene, threads, preset):
    model = DeepFlow.from_preset(preset, **SHORT)
    threads(3)
    together = model(*scene[:2])
    threads(1)
    assert torch.equal(torch.cat([model(scene.image0[i : i + 1], scene.image1[i : i + 1]) for i in range(3)]), together)


def test_grey_counts_as_three_equal_channels(scene):
    grey0, grey1, model = scene.image0[:, :1], scene.image1[:, :1], DeepFlow(**SHORT)
    assert (model(grey0, grey1) - model(grey0, grey1.expand(-1, 3, -1, -1))).norm(dim=1).mean() < 2e-3


@pytest.mark.parametrize("preset", ["default", "fast", "accurate"])
@pytest.mark.parametrize("size", [(1, 1), (1, 30), (7, 5), (24, 24), (26, 40)], ids=str)
def test_degenerate_input_gives_a_finite_flow(texture, size, preset):
    images = [texture(40, 40, seed)[..., : size[0], : size[1]] for seed in (0, 1)]
    model = DeepFlow.from_preset(preset)
    for matches in (None, one_match(0, 0, 0, 0)[:, :0], one_match(0, 0, 0.2, 0), one_match(-50, 1e9, 3, 3)):
        flow = model(*images, matches)
        assert flow.shape == (1, 2, *size)
        assert flow.isfinite().all()


def test_unusable_matches_are_ignored(scene):
    images, model = (scene.image0[:1], scene.image1[:1]), DeepFlow(matcher=None, **SHORT)
    blank = Matches(*(torch.full((1, 1, 2), torch.nan),) * 2, torch.ones(1, 1), torch.zeros(1, 1, dtype=torch.bool))
    for matches in (one_match(500, 10, -450, 0), one_match(10, 10, 0, -40), blank):
        assert torch.equal(model(*images, matches), model(*images))


def test_bad_input(scene):
    with pytest.raises(ValueError, match="same size, got 128x96 and 100x96"):
        DeepFlow()(scene.image0, scene.image1[..., :100])
    with pytest.raises(ValueError, match="images' batch size, 3, got 1"):
        DeepFlow()(*scene[:2], one_match(1, 1, 0, 0))
    with pytest.raises(ValueError, match="valid matches must be finite"):
        DeepFlow()(scene.image0[:1], scene.image1[:1], one_match(1, 1, torch.nan, 0))
    with pytest.raises(ValueError, match="omega must be above 0 and below 2, got 2"):
        DeepFlow(omega=2)
    with pytest.raises(ValueError, match="levels needs an interpolation"):
        DeepFlow(levels=2)


@pytest.mark.parametrize("preset", ["fast", "accurate"])
@pytest.mark.parametrize(("ground", "noise"), [(0, 0), (128, 2)])
def test_a_blank_ground_does_not_move(texture, preset, ground, noise):
    """Matches land at random there, and following them gave tens of pixels."""
    scene, generator = torch.full((1, 3, 160, 240), float(ground)), torch.Generator().manual_seed(0)
    scene[..., 60:100, 100:140] = 255 * texture(40, 40)
    images = ((scene + noise * torch.randn(scene.shape, generator=generator)).round().byte() for _ in range(2))
    assert DeepFlow.from_preset(preset)(*images).norm(dim=1).mean() < 1.5


@pytest.mark.parametrize(("backend", "preset"), [("numba", "default"), ("torch", "default"), ("numba", "accurate")])
@pytest.mark.slow
def test_gradcheck(shifted, backend, preset):
    image0, image1 = (image.double().clone().requires_grad_() for image in shifted(9, 11, 1, 0))
    generator = torch.Generator().manual_seed(0)
    start = (2 + 5 * torch.rand(1, 4, 2, generator=generator, dtype=torch.float64)).requires_grad_()
    end = (start + torch.rand(1, 4, 2, generator=generator)).detach().requires_grad_()
    weights = {
        name: nn.Parameter(torch.tensor(0.8, dtype=torch.float64)) for name in ("alpha", "beta", "gamma", "delta")
    }
    model = DeepFlow.from_preset(preset, ratio=0.7, min_size=5, reweightings=2, sweeps=3, backend=backend, **weights)

    def flow(image0, image1, start, end, *_):
        return model(image0, image1, Matches(start, end, torch.ones(1, 4), torch.ones(1, 4, dtype=torch.bool)))

    inputs = image0, image1, start, end, *weights.values()
    assert torch.autograd.gradcheck(flow, inputs, eps=1e-8, fast_mode=True)
    assert all(gradient.abs().max() > 0 for gradient in torch.autograd.grad(flow(*inputs).sum(), inputs))


@pytest.mark.parametrize("preset", ["default", "accurate"])
@pytest.mark.parametrize("kind", ["flat", "saturated", "identical"])
def test_gradients_stay_finite(texture, kind, preset):
    image = {
        "flat": torch.full((1, 3, 40, 48), 0.5),
        "saturated": texture(40, 48).round(),
        "identical": texture(40, 48),
    }[kind]
    images = [image.clone().requires_grad_() for _ in range(2)]
    model = DeepFlow.from_preset(preset, alpha=nn.Parameter(torch.tensor(1.0)))
    (model(*images) - 1).square().sum().backward()
    assert all(tensor.grad.isfinite().all() for tensor in (*images, model.alpha))


def saved_bytes(model, image0, image1):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: (sizes.append(t.nbytes), t)[1], lambda t: t):
        model(image0, image1)
    return sum(sizes)


def test_what_is_kept_for_the_backward_pass(scene):
    tracked = scene.image0.clone().requires_grad_()
    few, many, limited = (
        saved_bytes(DeepFlow(matcher=None, ratio=0.8, **options), tracked, scene.image1)
        for options in ({"sweeps": 2}, {"sweeps": 50}, {"sweeps": 2, "grad_levels": 1})
    )
    assert few == many > 2 * limited > 0
    assert saved_bytes(DeepFlow(**SHORT), *scene[:2]) == 0


def test_grad_levels_leave_the_flow_alone(scene):
    image0 = scene.image0.clone().requires_grad_()
    flow = DeepFlow(grad_levels=2, **SHORT)(image0, scene.image1)
    assert torch.equal(flow, DeepFlow(**SHORT)(*scene[:2]))
    assert torch.autograd.grad(flow.sum(), image0)[0].abs().max() > 0


def test_a_gradient_step_on_the_weights_lowers_the_error(scene):
    model, matches = DeepFlow(alpha=nn.Parameter(torch.tensor(8.0)), **SHORT), DeepMatching()(*scene[:2])
    before = flow_errors(model(*scene[:2], matches), scene.flow)["epe"].mean()
    before.backward()
    torch.optim.Adam(model.parameters(), 1.0).step()
    assert flow_errors(model(*scene[:2], matches), scene.flow)["epe"].mean() < before
