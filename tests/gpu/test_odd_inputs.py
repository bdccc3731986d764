"""No input makes a kernel leave its tensors. On a GPU, wrong values are reported only after the kernels have run."""

import math

import pytest
import torch
from emulator import emulated

from dmtorch import DeepFlow, DeepMatching, Matches


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    with emulated():
        yield


def flow_and_back(model, *images, **inputs):
    images = [image.clone().requires_grad_() for image in images]
    flow = model(*images, **inputs)
    return flow.detach(), *torch.autograd.grad(flow.sum(), images)


def short(preset):
    return DeepFlow.from_preset(preset, reweightings=1, sweeps=2, median_radius=1, backend="triton")


def test_values_that_are_not_finite_spoil_only_their_own_pair(shifted):
    model, clean = short("accurate"), shifted(26, 36, 2, 1)
    expected = flow_and_back(model, *clean)
    images = [image.repeat(3, 1, 1, 1) for image in clean]
    images[0][0, :, 5, 7], images[1][0, :, 20, 30], images[1][2, :, 9:14] = math.nan, math.inf, 1e30
    for got, alone in zip(flow_and_back(model, *images), expected, strict=True):
        torch.testing.assert_close(got[1:2], alone, rtol=0, atol=1e-4 * float(alone.abs().max()))
    with pytest.raises(ValueError, match=r"an earlier call is wrong.*image0 must be finite"):
        model(*clean)


def test_wild_matches_are_ignored(shifted):
    model, images = short("fast"), shifted(26, 36, 2, 1)
    wild = torch.tensor([math.nan, math.inf, -math.inf, 3e9, -3e9, -1.0])[None, :, None].expand(1, 6, 2)
    tame, scores = torch.full_like(wild, 9), torch.ones(1, 12)
    ends = torch.cat([wild, tame], 1), torch.cat([tame, wild], 1)
    none = flow_and_back(model, *images, matches=Matches(*(end[:, :0] for end in (*ends, scores, scores > 0))))
    for got, expected in zip(
        flow_and_back(model, *images, matches=Matches(*ends, scores, scores > 0)), none, strict=True
    ):
        torch.testing.assert_close(got, expected)


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (1, 2, 1, 19), (2, 5, 9, 8)], ids=str)
def test_tiny_images_of_any_number_of_channels(shape):
    images = torch.rand(2, *shape, generator=torch.Generator().manual_seed(0))
    assert all(result.isfinite().all() for result in flow_and_back(short("fast"), *images))


def test_a_start_far_outside_the_image(shifted):
    init = torch.tensor([1e6, -1e6]).view(1, 2, 1, 1).expand(1, 2, 26, 36)
    assert flow_and_back(short("fast"), *shifted(26, 36, 2, 1), init=init)[0].isfinite().all()


def test_images_of_two_sizes_that_are_masked_wholly_or_in_part(texture):
    images = [texture(*size).repeat(2, 1, 1, 1).requires_grad_() for size in ((40, 17), (9, 50))]
    masks = [torch.zeros_like(image[:, 0], dtype=torch.bool) for image in images]
    masks[0][1, 3:], masks[1][1, :, :30] = True, True
    matches = DeepMatching(search="guided", refine=True, backend="triton")(*images, *masks)
    assert matches.valid.any(1).tolist() == [False, True]
    gradients = torch.autograd.grad(matches.scores.sum() + matches.keypoints1.sum(), images)
    assert all(gradient.isfinite().all() for gradient in gradients)
