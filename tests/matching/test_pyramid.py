"""`CorrelationPyramid`: the kernels equal it, and a replaced stage is never ignored."""

import json

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from dmtorch import DeepFlow, DeepMatching
from dmtorch._internal import runs
from dmtorch._internal.options import options_of
from dmtorch.matching import Correlation, CorrelationPyramid, MaxPooling, PowerRectification, SparseAggregation
from dmtorch.matching.fused import fused_maps, is_fusable
from dmtorch.matching.layout import Windows, plan_layout
from dmtorch.matching.masks import MaskedImage
from dmtorch.matching.patches import embed_patches, embed_targets
from dmtorch.ops.pyramid.layout.geometry import tile_grid
from dmtorch.ops.pyramid.packing.definition import STORED_ONE, positions_of, values_of

AWKWARD = [((37, 51), (45, 33)), ((4, 70), (9, 80)), ((70, 5), (64, 4)), ((4, 4), (4, 4)), ((7, 7), (31, 30))]
VARIANTS = [
    {},
    {"search": "guided", "refine": True},
    {"radius": 12},
    {"prototypes": 20},
    {"rotation": (0, 45), "prune": False},
]
STAGES = {
    "correlation": Correlation,
    "pooling": MaxPooling,
    "rectification": PowerRectification,
    "aggregation": SparseAggregation,
}


class Same(PowerRectification):
    pass


class Gain(nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(gain))

    def forward(self, maps):
        return self.gain * maps


class Halved(CorrelationPyramid):
    def forward(self, features0, features1, layout=None):
        return [maps / 2 for maps in super().forward(features0, features1, layout)]


class Shallow(CorrelationPyramid):
    def forward(self, features0, features1):
        return [maps / 2 for maps in super().forward(features0, features1)[:3]]


@pytest.fixture(scope="module")
def images(shifted):
    return [torch.cat(pair) for pair in zip(shifted(48, 64, 6, -4), shifted(48, 64, -2, 8, seed=1), strict=True)]


@pytest.mark.parametrize("sizes", AWKWARD, ids=str)
@pytest.mark.parametrize("windowed", [False, True])
@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_operators_equal_the_pyramid(sizes, windowed, backend):
    generator = torch.Generator().manual_seed(0)
    source, target = (
        MaskedImage(
            torch.rand(2, 2, *size, generator=generator) - 0.2, torch.rand(2, 1, *size, generator=generator) > share
        )
        for size, share in zip(sizes, (0.01, 0.1), strict=True)
    )
    shifts = torch.randint(-9, 9, (2, 2, *tile_grid(source.grid), 2), generator=generator).int()
    layout = plan_layout(source, target, 2 + sum(source.grid) // 8, Windows(shifts, 3) if windowed else None)
    basis, pyramid = torch.eye(32).view(32, 2, 4, 4), CorrelationPyramid()
    vectors = embed_patches(source.pixels, basis, backend), embed_targets(target.pixels, basis, backend)
    packed = fused_maps(backend, pyramid.rectification, *vectors, layout)

    for entries, maps, level in zip(packed, pyramid(source.pixels, target.pixels, layout), layout.levels, strict=True):
        used = torch.arange(2)[:, None], level.rows  # A repeated window's own row is not filled.
        entries, maps = entries[used], maps[used]
        expected = pyramid.pooling(maps)[0] if level.stride == 2 else maps
        assert torch.equal(values_of(entries) > 0, expected > 0)
        torch.testing.assert_close(values_of(entries) / STORED_ONE, expected, atol=1.5e-3, rtol=0)
        y, x = positions_of(
            entries, *torch.meshgrid(*map(torch.arange, entries.shape[2:]), indexing="ij"), level.stride
        )
        at_move = maps.flatten(2).gather(2, (y * maps.shape[3] + x).flatten(2)).view_as(expected)
        torch.testing.assert_close(at_move, expected, atol=2e-3, rtol=0)


def test_every_level_peaks_at_the_shift():
    features = torch.randn(1, 3, 48, 56, generator=torch.Generator().manual_seed(0))
    maps = CorrelationPyramid()(features[..., 8:40, 8:48], features)
    assert [tuple(m.shape) for m in maps] == [(1, 80, 49, 57), (1, 99, 25, 29), (1, 99, 13, 15), (1, 99, 7, 8)]
    assert divmod(maps[0][0, 0].argmax().item(), 57) == (10, 10)
    for depth, level in enumerate(maps[1:], 1):  # Patch 48 is centred on (16, 16).
        assert divmod(level[0, 48].argmax().item(), level.shape[3]) == (24 >> depth, 24 >> depth)


def test_the_pyramid_is_differentiable():
    generator = torch.Generator().manual_seed(0)
    features = [
        torch.rand(1, 2, 8, side, generator=generator, dtype=torch.float64).requires_grad_() for side in (16, 9)
    ]
    assert torch.autograd.gradcheck(lambda *f: tuple(CorrelationPyramid()(*f)), features, fast_mode=True)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_a_stage_that_changes_nothing_gives_the_fused_matches_and_gradients(images, options, masked):
    mask = F.pad(torch.ones(2, 40, 50, dtype=torch.bool), (0, 14, 8, 0)) if masked else None
    results = []
    for kind in (PowerRectification, Same):
        image0, power = images[0].clone().requires_grad_(), nn.Parameter(torch.tensor(1.4))
        matcher = DeepMatching(pyramid=CorrelationPyramid(rectification=kind(power=power)), **options)
        assert is_fusable(matcher.pyramid) == (kind is PowerRectification)
        matches = matcher(image0, images[1], mask, mask)
        results.append((matches, torch.autograd.grad(matches.scores.sum(), [image0, power])))
    (fused, fused_gradients), (plain, plain_gradients) = results
    # Rounding can tip a near tie in pooling, which gives a patch another path, and with it another score or match.
    same = ((fused.keypoints1 - plain.keypoints1).abs() < 1e-3).all(2) & (fused.valid == plain.valid)
    assert (same & ((plain.scores - fused.scores).abs() < 3e-3)).float().mean() > 0.93
    for got, expected in zip(plain_gradients, fused_gradients, strict=True):
        assert (got - expected).norm() < 0.1 * expected.norm()


@pytest.mark.parametrize("way", ["subclass", "hook", "pre-hook", "assigned", "patched"])
@pytest.mark.parametrize("name", STAGES)
def test_no_stage_is_ignored(images, name, way):
    calls = []

    class Counted(STAGES[name]):
        def forward(self, *arguments):
            calls.append(name)
            return super().forward(*arguments)

    matcher = DeepMatching(pyramid=CorrelationPyramid(**{name: Counted()}) if way == "subclass" else None)
    stage = getattr(matcher.pyramid, name)
    if way == "hook":
        stage.register_forward_hook(lambda *_: calls.append(name))
    elif way == "pre-hook":
        stage.register_forward_pre_hook(lambda *_: calls.append(name))
    elif way == "assigned":
        setattr(matcher.pyramid, name, Counted())
    elif way == "patched":
        stage.forward = Counted().forward
    matcher(*(image[:1, :, :16, :16] for image in images))
    assert calls
    assert json.dumps(options_of(matcher)) != json.dumps(options_of(DeepMatching()))


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_a_subclassed_pyramid_runs_in_every_search(images, options):
    matcher = DeepMatching(**options)
    expected = matcher(*images).scores / 2
    matcher.pyramid = Halved()
    assert (matcher(*images).scores - expected).abs().median() < 1e-3


def test_a_forward_without_a_layout_runs_or_says_what_it_needs(images):
    matches = DeepMatching(pyramid=Shallow())(*images)
    assert 0.45 < matches.scores.max() <= 0.5
    assert (matches.keypoints1 - matches.keypoints0)[0].median(0).values.tolist() == [6, -4]
    for options in VARIANTS[1:]:
        with pytest.raises(TypeError, match=r"Shallow\.forward must take a third argument, layout"):
            DeepMatching(pyramid=Shallow(), **options)(*images)


def test_similarities_above_one_are_not_clipped_and_scores_train_the_stage(images):
    def scores(gain):
        stage = Gain(gain)
        return DeepMatching(pyramid=CorrelationPyramid(rectification=stage))(*images).scores, stage.gain

    found, gain = scores(1.5)
    assert found.max() > 2
    slope = (scores(1.55)[0].mean() - scores(1.45)[0].mean()) / 0.1
    torch.testing.assert_close(torch.autograd.grad(found.mean(), gain)[0], slope.detach(), rtol=0.02, atol=0)


def test_a_replaced_stage_compiles_without_a_break(images, assert_same):
    torch._dynamo.reset()
    matcher, crops = (
        DeepMatching(pyramid=CorrelationPyramid(rectification=Gain(0.9))),
        [i[..., :16, :16] for i in images],
    )
    assert_same(torch.compile(matcher, fullgraph=True, backend="eager")(*crops), matcher(*crops))


def test_mistakes(images, monkeypatch):
    def hooked(module, hook):
        matcher = DeepMatching()
        matcher.get_submodule(module).register_forward_hook(lambda module, inputs, output: hook(output))
        return matcher(*images)

    with pytest.raises(TypeError, match=r"pooling must be an nn\.Module"):
        CorrelationPyramid(pooling=MaxPooling)
    with pytest.raises(TypeError, match="pyramid must be a CorrelationPyramid"):
        DeepMatching(pyramid=MaxPooling())
    with pytest.raises(ValueError, match="power cannot be combined with pyramid"):
        DeepMatching(pyramid=CorrelationPyramid(), power=2)
    with pytest.raises(ValueError, match="must agree in B, D, type and device"):
        CorrelationPyramid()(images[0], images[1][:, :2])
    with pytest.raises(ValueError, match=r"features1 must have shape \(B, D, H, W\) with H and W at least 4"):
        CorrelationPyramid()(images[0], images[1][0])
    with pytest.raises(ValueError, match="a list of 4 maps, one for each level, got 3"):
        hooked("pyramid", lambda maps: maps[1:])
    with pytest.raises(ValueError, match=r"maps of shape \(2, 48, 25, 33\) at level 0, got \(2, 48, 24, 33\)"):
        hooked("pyramid", lambda maps: [m[:, :, 1:] for m in maps])
    with pytest.raises(ValueError, match="must return finite maps"):
        hooked("pyramid.rectification", lambda maps: maps * torch.nan)
    with pytest.raises(ValueError, match="whole-number moves"):
        hooked("pyramid.pooling", lambda pooled: (pooled[0], pooled[0]))
    with pytest.raises(TypeError, match="pooling must return two tensors"):
        hooked("pyramid.pooling", lambda pooled: pooled[0])
    monkeypatch.setattr(runs, "available_memory", lambda device: 4 * 10**9)
    frame = torch.zeros(1, 1, 436, 1024)
    with pytest.raises(MemoryError, match=r"downscale=2 .*search='guided'"):
        DeepMatching(pyramid=Halved(), search="exhaustive")(frame, frame)


def test_options_are_described_as_they_were_stored():
    stored = {"class": "DeepMatching", "power": 2.0, "descriptor": {"class": "OrientedGradients"}}
    assert options_of(DeepMatching(power=2)) == stored
    assert options_of(DeepMatching(pyramid=CorrelationPyramid(rectification=PowerRectification(power=2)))) == stored
    first, second = (options_of(DeepMatching(pyramid=CorrelationPyramid(rectification=Gain(g)))) for g in (0.5, 0.6))
    assert first != second


def test_a_state_dict_with_the_first_releases_keys_loads():
    matcher = DeepMatching(power=nn.Parameter(torch.tensor(1.4)))
    stored = {"stages.pyramid.rectification.power": torch.tensor(1.75)}
    matcher.load_state_dict(stored)
    assert matcher.power == matcher.pyramid.rectification.power == 1.75
    assert list(stored) == ["stages.pyramid.rectification.power"]
    DeepFlow(matcher=matcher).load_state_dict({"matcher.stages.pyramid.rectification.power": torch.tensor(1.25)})
    assert matcher.power == 1.25


@pytest.mark.parametrize("options", VARIANTS[:2], ids=str)
def test_the_stages_after_the_pyramid_are_not_ignored_either(images, options, assert_same):
    matcher = DeepMatching(**options)
    expected = matcher(*images)
    matcher.backtracking.register_forward_hook(lambda *_: None)
    assert_same(matcher(*images), expected)
    matcher.reciprocal_check.register_forward_hook(lambda module, inputs, valid: torch.ones_like(valid))
    assert matcher(*images).valid.sum() > expected.valid.sum()
    assert options_of(matcher) != options_of(DeepMatching(**options))
