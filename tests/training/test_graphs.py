"""The modules under torch.compile, torch.export, torch.func, and other default types."""

import subprocess
import sys

import pytest
import torch
from torch import nn

from dmtorch import DeepFlow, DeepMatching
from dmtorch._internal.plans import CACHE
from dmtorch._internal.presets import preset_names
from dmtorch.evaluation import random_scenes
from dmtorch.training import descriptor_loss, initial_flow, match_channels, pseudo_labels

RELOAD = """
import sys, torch
from dmtorch import DeepFlow
for path in sys.argv[1:]:
    images, named, flow = torch.load(path + ".pt")
    torch.testing.assert_close(torch.export.load(path + ".pt2").module()(*images, **named), flow, msg=path)
"""


@pytest.fixture(scope="module")
def images(scene):
    return [image[..., :32, :40].contiguous() for image in scene[:2]]


@pytest.mark.slow
def test_one_graph_serves_every_batch_size(images):
    torch._dynamo.reset()
    graphs, model = [], DeepFlow.from_preset("realtime", input_range=(0, 255))
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend=lambda g, _: graphs.append(g) or g)
    for size in (2, 3, 7):
        pair = [255 * image[torch.arange(size) % 3] for image in images]
        mask = pair[0][:, 0] > 30
        torch.testing.assert_close(compiled(*pair, mask0=mask), model(*pair, mask0=mask))
    assert len(graphs) == 1


@pytest.mark.slow
def test_exported_presets_load_in_a_new_process(images, tmp_path, request):
    presets = preset_names() if request.config.getoption("thorough") else ["default", "fast", "accurate", "polish"]
    for preset in presets:
        model, path = DeepFlow.from_preset(preset), tmp_path / preset
        if model.matcher is not None:
            model.matcher.prune = False  # As in any traced graph.
        named = {"init": torch.ones(3, 2, 4, 5)} if model.matcher is None else {}
        torch.export.save(torch.export.export(model, tuple(images), named), f"{path}.pt2")
        torch.save((images[::-1], named, model(*images[::-1], **named)), f"{path}.pt")
    subprocess.run([sys.executable, "-c", RELOAD, *(tmp_path / preset for preset in presets)], check=True)


@pytest.mark.parametrize(
    ("preset", "matching", "with_init"),
    [("realtime", {}, False), ("fast", {}, True), ("realtime", {"max_scale": 1.4, "prune": False}, False)],
    ids=["realtime", "matches and init", "invariant"],
)
@pytest.mark.slow
def test_exported_steps_without_gradients_load(images, tmp_path, preset, matching, with_init):
    model = DeepFlow.from_preset(preset, matcher=DeepMatching.from_preset(preset, **matching))
    named, path = {"init": torch.ones(3, 2, 4, 5)} if with_init else {}, tmp_path / "model.pt2"
    torch.export.save(torch.export.export(model, tuple(images), named), path)
    torch.testing.assert_close(torch.export.load(path).module()(*images[::-1], **named), model(*images[::-1], **named))


def test_an_exported_solver_loads_and_keeps_its_grad_levels(images, tmp_path):
    model = DeepFlow(matcher=None, ratio=0.6, min_size=8, grad_levels=1, alpha=nn.Parameter(torch.tensor(1.0)))
    torch.export.save(torch.export.export(model, tuple(images)), tmp_path / "model.pt2")
    loaded = torch.export.load(tmp_path / "model.pt2").module()
    found, expected = (torch.autograd.grad(m(*images).square().sum(), list(m.parameters())) for m in (loaded, model))
    torch.testing.assert_close(found, expected)


def test_an_exported_graph_takes_any_batch_size(images):
    model, batch = DeepMatching(), {0: torch.export.Dim("batch")}
    exported = torch.export.export(model, tuple(image[:2] for image in images), dynamic_shapes=(batch, batch))
    assert torch.equal(exported.module()(*images).keypoints1, model(*images).keypoints1)


def test_vmap_gives_the_result_of_a_batch(images, assert_same):
    model, singles = DeepFlow.from_preset("fast"), [image[:, None] for image in images]
    assert torch.equal(torch.vmap(model)(*singles)[:, 0], model(*images))
    matches = torch.vmap(model.matcher, in_dims=(None, 0))(images[0][:1], singles[1])
    assert_same(matches[:, 0], model.matcher(images[0][:1].expand(3, -1, -1, -1), images[1]))

    tracked = images[0].clone().requires_grad_()
    # Pair by pair, as vmap runs them: torch's own operations in the backward pass round differently in a batch.
    each = torch.cat([model(*pair) for pair in zip(tracked[:, None], singles[1], strict=True)])
    flows = torch.vmap(model.bidirectional)(tracked[:, None], singles[1])[0], each
    torch.testing.assert_close(*(torch.autograd.grad(flow.square().sum(), tracked) for flow in flows))


def test_gradients_for_each_sample(images):
    model = DeepFlow.from_preset("fast", alpha=nn.Parameter(torch.tensor(0.7)))

    def loss(weights, image0, image1):
        return torch.func.functional_call(model, weights, (image0[None], image1[None])).square().mean()

    weights = dict(model.named_parameters())
    found = torch.vmap(torch.func.grad(loss, (0, 1)), in_dims=(None, 0, 0))(weights, *images)
    for index in range(3):
        image0 = images[0][index].clone().requires_grad_()
        expected = torch.autograd.grad(loss(weights, image0, images[1][index]), (model.alpha, image0))
        assert expected[0] != 0
        torch.testing.assert_close((found[0]["solver.alpha"][index], found[1][index]), expected)


def test_other_derivatives_are_refused(images):
    def loss(image0):
        return DeepFlow.from_preset("fast")(image0, images[1][:1]).square().mean()

    with pytest.raises(RuntimeError, match="no second derivatives"):
        torch.func.grad(lambda image0: torch.func.grad(loss)(image0).sum())(images[0][:1])
    with pytest.raises(RuntimeError, match="no forward-mode derivatives"):
        torch.func.jvp(loss, (images[0][:1],), (images[1][:1],))


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16], ids=str)
def test_nothing_depends_on_the_default_type(images, dtype):
    def results():
        image0, image1 = images[0][:1].clone().requires_grad_(), images[1][:1]
        model, mask = DeepFlow.from_preset("accurate", input_range="auto"), image1[:, :1] > 0.2
        flow = model(image0, image1, init=image1[:, :2, ::8, ::8], mask1=mask)
        matches = DeepMatching(max_scale=1.4, rotation=(0, 45), prototypes=8)(image0, image1)
        loss = descriptor_loss(image0, image1, flow) + flow.square().mean() + matches.scores.mean()
        return {
            "flow": flow,
            "scene": random_scenes(1, (16, 16), realistic=True),
            "paper's flow": DeepFlow(ratio=0.7)(image0, image1),
            "labels": pseudo_labels(model, image0, image1),
            "matches": vars(matches),
            "inputs": (initial_flow(image0, matches), match_channels(matches, (32, 40))),
            "gradient": torch.autograd.grad(loss, image0),
        }

    expected = results()
    try:
        CACHE.clear()
        torch.set_default_dtype(dtype)
        torch.testing.assert_close(results(), expected, atol=0, rtol=0)
    finally:
        torch.set_default_dtype(torch.float32)
        CACHE.clear()
