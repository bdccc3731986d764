"""Masked pixels may hold anything, and images may have any number of channels."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from dmtorch import DeepFlow, DeepMatching, Matches
from dmtorch.flow import occlusion_mask, warp
from dmtorch.training import GuidedDataset, descriptor_loss, initial_flow, pseudo_labels

SIZE, MOVE = (64, 96), torch.tensor([7.0, -4]).view(1, 2, 1, 1)
MASK0, MASK1 = torch.ones(2, 1, 1, *SIZE, dtype=torch.bool)
MASK0[..., 20:40, 30:60] = MASK1[..., 24:44, 26:50] = MASK1[..., 90:] = False


@pytest.fixture(scope="module")
def images(shifted):
    return shifted(*SIZE, 7, -4)


def spoiled(images, filling):
    return [image.where(mask, filling) for image, mask in zip(images, (MASK0, MASK1), strict=True)]


def error(flow, move=MOVE):
    return (flow - move).norm(dim=1, keepdim=True)


class Foreign(nn.Module):
    """A matcher that knows nothing of masks."""

    def __init__(self, **options):
        super().__init__()
        self.inner = DeepMatching(**options)

    def forward(self, image0, image1):
        return self.inner(image0, image1)


@pytest.mark.parametrize(
    "build",
    [
        lambda: DeepFlow(ratio=0.8),
        lambda: DeepFlow.from_preset("fast", input_range="auto"),
        lambda: DeepFlow.from_preset("accurate"),
        lambda: DeepFlow.from_preset("fast", matcher=Foreign(refine=True, input_range=(0, 1))),
    ],
    ids=["paper", "fast", "accurate", "foreign"],
)
def test_masked_pixels_reach_neither_the_flow_nor_a_gradient(images, build):
    results = []
    for filling in (torch.nan, 1e9):
        pair = [image.requires_grad_() for image in spoiled(images, filling)]
        flow = build()(*pair, mask0=MASK0, mask1=MASK1[:, 0])
        results.append((flow, *torch.autograd.grad(flow.square().mean(), pair)))
    assert all(map(torch.equal, *results))
    flow, *gradients = results[0]
    assert error(flow)[~MASK0].mean() < 0.25
    for gradient, mask in zip(gradients, (MASK0, MASK1), strict=True):
        assert gradient.isfinite().all()
        assert gradient.any()
        assert not (gradient * ~mask).any()


def test_the_backward_flow_swaps_the_masks(images):
    model, pair = DeepFlow.from_preset("accurate"), spoiled(images, torch.nan)
    forward, backward = model.bidirectional(*pair, mask0=MASK0, mask1=MASK1)
    assert torch.equal(forward, model(*pair, mask0=MASK0, mask1=MASK1))
    assert torch.equal(backward, model(*pair[::-1], mask0=MASK1, mask1=MASK0))


def test_given_matches_on_masked_pixels_are_ignored(images):
    start, end = torch.tensor([[[40.0, 30], [10, 10]], [[70, 50], [30, 30]]])[:, None]
    wrong, model = Matches(start, end, torch.ones(1, 2), torch.ones(1, 2, dtype=torch.bool)), DeepFlow(ratio=0.6)
    flows = [
        model(*images, matches, mask0=MASK0, mask1=MASK1)
        for matches in (wrong, Matches(start, end, wrong.scores, ~wrong.valid))
    ]
    assert torch.equal(*flows)


@pytest.mark.parametrize("input_range", [None, "auto", (100, 101)])
def test_nothing_usable_gives_no_motion(input_range):
    image, nothing = torch.full((1, 3, 24, 32), torch.nan), torch.zeros(1, 24, 32, dtype=torch.bool)
    flow = DeepFlow.from_preset("accurate", input_range=input_range)(image, image, mask0=nothing, mask1=nothing)
    assert not flow.any()


def test_helpers_take_masks(images, tmp_path):
    pair, model = spoiled(images, torch.nan), DeepFlow.from_preset("fast")
    matches = DeepMatching()(*pair, MASK0, MASK1)
    start = initial_flow(pair[0], matches)
    assert torch.equal(start, initial_flow(spoiled(images, 1e9)[0], matches, mask0=MASK0))
    assert error(8 * start).median() < 1.5
    labels, confirmed = pseudo_labels(model, *pair, mask0=MASK0, mask1=MASK1)
    assert confirmed.float().mean() > 0.3
    assert not confirmed[~MASK0].any()

    loud = dict(zip(("image0", "image1"), (image[0] for image in spoiled(images, 1e9)), strict=True))
    unmasked = [image[0].nan_to_num(0) for image in pair]
    samples = [[image[0] for image in pair], loud | {"mask0": MASK0[0], "mask1": MASK1[0, 0].numpy()}, unmasked]
    items = GuidedDataset(samples, labeler=model, cache=tmp_path)
    for index in (0, 1):
        for name, expected in (("initial_flow", start), ("pseudo_flow", labels), ("pseudo_valid", confirmed)):
            assert torch.equal(items[index][name], expected[0])
    assert not torch.equal(items[2]["pseudo_flow"], labels[0])


def test_the_descriptors_loss_takes_masks(images):
    results, truth = [], MOVE.expand(1, 2, *SIZE).where(MASK0, torch.nan)
    for filling in (torch.nan, 1e9):
        features = [image.requires_grad_() for image in spoiled([image - 0.5 for image in images], filling)]
        loss = descriptor_loss(*features, truth, mask0=MASK0, mask1=MASK1, downscale=0)
        results.append((loss, *torch.autograd.grad(loss, features)))
    assert all(map(torch.equal, *results))
    assert not (results[0][2] * ~MASK1).any()
    unspoiled = descriptor_loss(*(image - 0.5 for image in images), truth, downscale=0)
    assert 0 < results[0][0] < 1.2 * unspoiled


@pytest.mark.parametrize(("preset", "channels"), [("default", 2), ("fast", 4), ("accurate", 13)])
def test_any_number_of_channels(images, preset, channels):
    mixing = torch.rand(channels, 3, 1, 1, generator=torch.Generator().manual_seed(0))
    pair = [F.conv2d(image, mixing / mixing.sum(1, keepdim=True)) for image in images]
    model = DeepFlow.from_preset(preset, ratio=0.75)
    flow, confirmed = pseudo_labels(model, *pair)
    assert error(flow)[confirmed].mean() < 0.1
    assert (warp(pair[1], flow) - pair[0]).abs().mean(1, keepdim=True)[confirmed].mean() < 0.01
    assert error(8 * initial_flow(pair[0], model.matcher(*pair))).median() < 1.5


@pytest.mark.parametrize("channels", [1, 2, 3, 4, 8])
def test_channels_last_is_named(channels):
    image, flow = torch.zeros(1, channels, 24, 32), torch.zeros(1, 2, 24, 32)
    last, flow_last = image.movedim(1, 3), flow.movedim(1, 3)
    for call in (
        lambda: DeepMatching()(last, last),
        lambda: DeepFlow()(last, last),
        lambda: warp(last, flow),
        lambda: warp(image, flow_last),
        lambda: occlusion_mask(flow_last, flow_last),
        lambda: descriptor_loss(image, image, flow_last),
    ):
        with pytest.raises(ValueError, match="the channels come before H and W"):
            call()
