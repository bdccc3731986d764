"""The confidence is a calibrated chance, and nothing is confirmed without evidence."""

import json
import runpy

import pytest
import torch
import torch.nn.functional as F

from dmtorch import DeepFlow
from dmtorch.evaluation import random_scenes
from dmtorch.flow import confidence, occlusion_mask, reliability
from dmtorch.flow.reliability import THRESHOLD
from dmtorch.training import pseudo_labels

SIZE = 96, 128


def uniform(dx, dy):
    """A flow, and the flow back that agrees with it perfectly."""
    forward = torch.tensor([dx, dy], dtype=torch.float32).view(1, 2, 1, 1).expand(1, 2, *SIZE)
    return forward, -forward


def confirmed(chance):
    return (chance > THRESHOLD).float().mean()


@pytest.fixture(scope="module")
def pair(shifted):
    """Images and their right flows."""
    return *shifted(*SIZE, 6, -3), *uniform(6, -3)


@pytest.fixture(scope="module")
def footage():
    """Images and flows of scenes that the network was not fitted on, and where the forward flow is right."""
    scenes = random_scenes(16, (128, 160), motion=48, seed=11, realistic=True)
    flows = DeepFlow.from_preset("fast").bidirectional(*scenes[:2])
    return (*scenes[:2], *flows), (flows[0] - scenes.flow).norm(dim=1, keepdim=True) <= 3


def test_it_is_calibrated(footage):
    chance, right = confidence(*footage[0]), footage[1].float()
    for low, high, allowed in (0, 0.4, 0.15), (0.4, THRESHOLD, 0.15), (THRESHOLD, 1, 0.02):
        chosen = (chance >= low) & (chance <= high)
        assert chosen.float().mean() > 0.02
        assert abs(right[chosen].mean() - chance[chosen].mean()) < allowed


def test_it_beats_the_forward_backward_check(footage):
    inputs, right = footage
    ours, plain = confidence(*inputs) > THRESHOLD, ~occlusion_mask(*inputs[2:])
    assert (~right)[ours].float().mean() < (~right)[plain].float().mean() / 2
    assert ours[right].float().mean() > 0.7


def test_flows_that_agree_are_believed_only_if_the_images_do(pair):
    assert confirmed(confidence(*pair)[..., 3:, :-6]) > 0.99
    for wrong in (0, 0), (6, 3), (-20, 9):
        assert confirmed(confidence(*pair[:2], *uniform(*wrong))) < 0.01
    assert confirmed(confidence(*pair[:3], pair[2])) < 0.01


@pytest.mark.parametrize("preset", ["fast", "default", "accurate"])
def test_nothing_is_confirmed_across_a_cut(preset):
    first, second = random_scenes(2, SIZE, seed=21, realistic=True).image0.split(1)
    blobs = random_scenes(2, SIZE, seed=22).image0.split(1)
    grain = (0.1 + 0.02 * torch.randn(2, 3, *SIZE, generator=torch.Generator().manual_seed(0))).split(1)
    barred = [F.pad(image[..., 12:-12, :], (0, 0, 12, 12)) for image in (first, second)]
    black, white = torch.zeros_like(first), torch.ones_like(first)
    cuts = (first, second), blobs, barred, grain, (first, black), (white, second), (black, black), (black, white)
    _, valid = pseudo_labels(DeepFlow.from_preset(preset), *map(torch.cat, zip(*cuts, strict=True)))
    assert valid.float().mean((1, 2, 3)).max() < 0.02


def test_a_flow_that_leaves_the_image_is_never_confirmed(pair):
    chance = confidence(*pair)
    assert max(chance[..., :3, :].max(), chance[..., -6:].max()) <= 0.75


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_masked_pixels_may_hold_anything(pair, backend):
    mask0, mask1 = torch.ones(2, 1, 1, *SIZE, dtype=torch.bool)
    mask0[..., 20:40, 20:50] = mask1[..., 60:80, 70:100] = False
    expected = confidence(*pair, mask0=mask0, mask1=mask1[:, 0], backend=backend)
    for junk in torch.nan, torch.inf, -1e30:
        spoiled = [planes.masked_fill(~mask, junk) for planes, mask in zip(pair, (mask0, mask1) * 2, strict=True)]
        assert torch.equal(confidence(*spoiled, mask0=mask0, mask1=mask1, backend=backend), expected)
    assert not expected[~mask0].any()
    assert expected[..., 63:83, 64:94].max() <= 0.75
    assert confirmed(expected[..., 44:58, :-6]) > 0.99
    assert not confidence(*pair, mask0=mask0 & False, backend=backend).any()


def test_any_channels_and_types(pair):
    grey, flows = [(255 * image[:, :1]).round() / 255 for image in pair[:2]], pair[2:]
    expected = confidence(*grey, *flows)
    for images in (
        [image.expand(-1, 5, -1, -1) for image in grey],
        [grey[0], grey[1].expand(-1, 3, -1, -1)],
        [(255 * image).round().byte() for image in grey],
        [image.double().requires_grad_() for image in grey],
    ):
        chance = confidence(*images, flows[0].half(), flows[1].double())
        assert (chance.dtype, chance.requires_grad) == (torch.float32, False)
        assert torch.allclose(chance, expected, atol=1e-4)
    # Two channels whose mean is flat still hold a texture.
    assert torch.allclose(confidence(*(torch.cat([g, 1 - g], dim=1) for g in grey), *flows), expected, atol=1e-4)


def test_a_pair_does_not_depend_on_its_batch_or_back_end(footage):
    inputs = [field[:3] for field in footage[0]]
    together = confidence(*inputs)
    assert torch.equal(confidence(*(field[1:2] for field in inputs)), together[1:2])
    assert torch.allclose(confidence(*inputs, backend="torch"), together, atol=1e-3)


@pytest.mark.parametrize(("batch", "size", "device"), [(0, (5, 7), "cpu"), (2, (1, 1), "cpu"), (2, (9, 4), "meta")])
def test_shapes(batch, size, device):
    planes = torch.zeros(batch, 2, *size, device=device)
    assert confidence(planes, planes, planes, planes).shape == (batch, 1, *size)


def test_it_is_one_graph(pair):
    assert torch.equal(torch.compile(confidence, backend="aot_eager", fullgraph=True)(*pair), confidence(*pair))


def test_mistakes(pair):
    image0, image1, forward, backward = pair
    for arguments, error, cause in [
        ((forward, backward, image0, image1), ValueError, r"forward must have shape \(B, 2, H, W\)"),
        ((image0, image1[..., 1:], forward, backward), ValueError, r"image1 must have shape \(1, C, 96, 128\)"),
        ((image0, image1, forward, backward[..., 1:]), ValueError, "flows must have the same shape"),
        ((image0, image1[:, :2], forward, backward), ValueError, "same number of channels"),
        ((image0.long(), image1, forward, backward), TypeError, "image0 must be a uint8 or floating-point"),
        ((image0, image1, forward, backward.to("meta")), ValueError, "backward must be on the device"),
        ((255 * image0, image1, forward, backward), ValueError, r"image0 .* must lie in \[0, 1\]"),
    ]:
        with pytest.raises(error, match=cause):
            confidence(*arguments)


def test_the_script_fits_the_network_that_the_package_runs(root, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(root / "scripts")
    script = runpy.run_path(str(root / "scripts" / "fit_confidence.py"))
    with torch.random.fork_rng():
        script["main"](["--pairs", "3", "--steps", "100", "--cache", str(tmp_path), "--output", str(tmp_path / "n")])
    network = {key: torch.tensor(values) for key, values in json.loads((tmp_path / "n").read_text()).items()}
    monkeypatch.setattr(reliability, "_network", lambda device: (network["weights"], network["readout"]))
    scene, cut = (script["load_example"](index, tmp_path) for index in (1, 2))
    assert abs(confidence(*scene[:4]).mean() - (scene.error <= 3).float().mean()) < 0.05
    assert confidence(*cut[:4]).mean() < 0.05
