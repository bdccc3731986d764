"""Descriptors with a stride, features that overflow, and one image against a batch."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from dmtorch import DeepFlow, DeepMatching
from dmtorch.flow import confidence
from dmtorch.matching import OrientedGradients
from dmtorch.training import descriptor_loss, pseudo_labels


def backbone(stride, rounds_up=False, channels=16):
    """An odd kernel rounds the size up, as in a ResNet. An even one rounds it down."""
    torch.manual_seed(0)
    side, padding = (2 * stride + 1, stride) if rounds_up else (2 * stride, stride // 2)
    convolution = nn.Conv2d(3, channels, side, stride, padding, padding_mode="replicate")
    return nn.Sequential(convolution, nn.InstanceNorm2d(channels))


def misses(matches, *move):
    return (matches.keypoints1 - matches.keypoints0 - torch.tensor(move)).norm(dim=2)[matches.valid]


@pytest.mark.parametrize("rounds_up", [False, True])
@pytest.mark.parametrize(("stride", "downscale"), [(2, 0), (2, 2), (4, 1), (8, 1), (8, 3), (16, 1)])
def test_matches_are_in_the_images_pixels_at_any_stride(shifted, stride, downscale, rounds_up):
    step, descriptor = max(stride, 1 << downscale), backbone(stride, rounds_up)
    matcher = DeepMatching(descriptor=descriptor, downscale=downscale)
    matches = matcher(*shifted(17 * step - 1, 24 * step + 1, 3 * step, -step))
    assert matcher.patch_size == 4 * step
    assert matches.keypoints0[0, :2].tolist() == [[2 * step - 0.5] * 2, [6 * step - 0.5, 2 * step - 0.5]]
    assert matches.valid.shape == (1, 4 * 6)
    assert (misses(matches, 3 * step, -step) == 0).sum() >= 15
    matches.scores.sum().backward()
    assert descriptor[0].weight.grad.any()


@pytest.mark.parametrize("options", [{"search": "guided"}, {"radius": 40}, {"prototypes": 64}], ids=str)
def test_a_stride_acts_as_pooling_the_features_does(shifted, assert_same, options):
    images, full = shifted(131, 197, 20, -8), backbone(1, True)
    mask = torch.ones(1, 131, 197, dtype=torch.bool)
    mask[:, 30:61, 50:99] = False
    pooled = DeepMatching(descriptor=full, downscale=2, refine=True, **options)
    strided = DeepMatching(descriptor=nn.Sequential(full, nn.AvgPool2d(4, ceil_mode=True)), refine=True, **options)
    expected, matches = pooled(*images, mask, mask), strided(*images, mask, mask)
    assert torch.equal(matches.valid, expected.valid)
    torch.testing.assert_close(matches.keypoints1, expected.keypoints1, atol=0.01, rtol=0)
    assert_same(strided(*(strided.describe(image, mask) for image in images)), matches)
    assert strided.estimate_memory((500, 700)) == pooled.estimate_memory((500, 700))


def test_refined_matches_lie_between_the_features(shifted):
    descriptor = nn.Sequential(OrientedGradients(output_sigma=3), nn.AvgPool2d(8))
    matches = DeepMatching(descriptor=descriptor, refine=True)(*shifted(192, 256, 19, -12))
    assert misses(matches, 19, -12).median() < 5 / 2  # Whole features are at least 5 pixels off.


def test_a_turn_is_found_through_a_stride(texture):
    image = texture(128, 128)
    matches = DeepMatching(descriptor=backbone(4), rotation=(0, 180))(image, image.rot90(1, (2, 3)))
    x, y = matches.keypoints0.unbind(2)
    assert matches.valid.shape == (1, 64)
    assert ((matches.keypoints1 - torch.stack([y, 127 - x], 2)).norm(dim=2) < 0.01).float().mean() > 0.9


@pytest.mark.parametrize("preset", ["fast", "accurate"])
def test_flow_through_a_wide_backbone(shifted, preset):
    model = DeepFlow.from_preset(preset, matcher=DeepMatching.from_preset(preset, descriptor=backbone(8, True, 128)))
    with torch.no_grad():
        assert model(*shifted(24, 200, 1, 0)).isfinite().all()  # Lower than a patch, which only the features tell.
        flow = model(*shifted(163, 229, 40, -16))
    assert (flow[..., 20:, :180] - torch.tensor([40, -16]).view(2, 1, 1)).norm(dim=1).mean() < 0.2


def test_features_of_no_stride_and_images_below_a_patch_are_named(shifted):
    with pytest.raises(ValueError, match=r"or of that size over a stride in .* got \(1, 4, 21, 32\)"):
        DeepMatching(descriptor=nn.Conv2d(3, 4, 3, 3))(*shifted(64, 96, 1, 0))
    with pytest.raises(ValueError, match="at least one patch, 32x32 pixels at a stride of 8, got 96x30"):
        DeepMatching(descriptor=backbone(8))(*shifted(30, 96, 1, 0))


@pytest.mark.parametrize("downscale", [1, 3])
def test_the_loss_takes_features_at_a_stride(shifted, downscale):
    features = [backbone(1, True)(image) for image in shifted(99, 130, 12, -8)]
    flow = torch.tensor([12.0, -8]).view(1, 2, 1, 1).expand(1, 2, 99, 130)
    mask = torch.ones(1, 99, 130, dtype=torch.bool)
    mask[:, :30, :41] = False
    strided = [F.avg_pool2d(full, 4, ceil_mode=True) for full in features]
    torch.testing.assert_close(
        descriptor_loss(*strided, flow, mask0=mask, mask1=mask, downscale=downscale),
        descriptor_loss(*features, flow, mask0=mask, mask1=mask, downscale=max(downscale, 2)),
    )


@pytest.mark.parametrize("task", ["matches", "turned", "flow"])
def test_a_grad_scaler_skips_a_step_whose_features_overflow(shifted, task):
    torch.manual_seed(0)
    descriptor = nn.Conv2d(3, 8, 2, 2, bias=False)
    with torch.no_grad():
        descriptor.weight[0] = 2e4  # Overflows in the brighter of the two pairs.
    matcher = DeepMatching(descriptor=descriptor, refine=True, rotation=(0, 45) if task == "turned" else None)
    images = [torch.cat([image, image / 8]) for image in shifted(48, 64, 4, 2)]
    with torch.autocast("cpu", torch.float16):
        result = (
            DeepFlow.from_preset("accurate", matcher=matcher)(*images) if task == "flow" else matcher(*images).scores
        )
    assert result[0].isnan().all() and result[1].isfinite().all()

    before, scaler = descriptor.weight.clone(), torch.amp.GradScaler("cpu", init_scale=4)
    scaler.scale(result.sum()).backward()
    scaler.step(torch.optim.SGD(descriptor.parameters(), 1))
    scaler.update()
    assert torch.equal(descriptor.weight, before) and scaler.get_scale() == 2


def test_outside_autocast_such_features_are_an_error(shifted):
    descriptor = nn.Conv2d(3, 8, 1)
    nn.init.constant_(descriptor.bias, torch.nan)
    with pytest.raises(ValueError, match="must return finite features"):
        DeepMatching(descriptor=descriptor)(*shifted(32, 32, 1, 0))


@pytest.fixture
def burst(texture):
    whole = texture(48, 80)
    return whole[..., :64], torch.cat([whole[..., x : x + 64] * gain for x, gain in ((3, 1), (8, 0.9), (14, 0.8))])


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("input_range", [None, (0, 2)], ids=str)
def test_one_image_is_broadcast_and_described_once(burst, assert_same, monkeypatch, side, own, input_range):
    monkeypatch.setattr("dmtorch._internal.runs._CPU_BUDGET", 1)  # Each pair is a run of its own.
    matcher, counts = DeepMatching(descriptor=backbone(2) if own else None, input_range=input_range), []
    matcher.descriptor.register_forward_hook(lambda module, inputs, features: counts.append(len(features)))
    (one, many), mask = burst, burst[0][:, 0] > 0.3

    def match(image, mask=None):
        return matcher(many, image, None, mask) if side else matcher(image, many, mask)

    matches = match(one, mask)
    assert sum(counts) == 4
    assert_same(match(matcher.describe(one, mask)), matches)
    assert sum(counts) == 8
    copied = match(one.repeat(3, 1, 1, 1), mask.repeat(3, 1, 1))
    assert torch.equal(copied.keypoints1, matches.keypoints1)


@pytest.mark.parametrize("input_range", [None, "auto"])
def test_flow_confidence_and_labels_broadcast(burst, input_range):
    model = DeepFlow.from_preset("fast", input_range=input_range)

    def results(*images):
        flows = model.bidirectional(*images)
        return *flows, confidence(*images, *flows, input_range=input_range), *pseudo_labels(model, *images)

    one, many = burst
    for got, expected in zip(results(one, many), results(one.repeat(3, 1, 1, 1), many), strict=True):
        assert torch.equal(got, expected)


def test_a_broadcast_image_gets_the_gradient_of_every_pair(burst):
    one, many = burst[0].clone().requires_grad_(), burst[1]
    broadcast, copied = (
        torch.autograd.grad(DeepMatching()(image, many).scores.sum(), one)[0] for image in (one, one.repeat(3, 1, 1, 1))
    )
    torch.testing.assert_close(broadcast, copied, atol=1e-4, rtol=1e-4)


def test_other_batch_sizes_must_agree(burst):
    with pytest.raises(ValueError, match="same batch size, unless one has a single image, got 2 and 3"):
        DeepMatching()(burst[1][:2], burst[1])


@pytest.mark.parametrize("input_range", [(-1, 1), (0, 4095), "imagenet"], ids=str)
def test_confidence_takes_a_range(shifted, input_range):
    images = [image.clone() for image in shifted(48, 64, 3, 1)]
    flows = DeepFlow.from_preset("realtime").bidirectional(*images)
    images[0][..., :9, :9] = torch.nan
    low, span = (input_range[0], input_range[1] - input_range[0]) if input_range != "imagenet" else (None, None)
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    given = [(image - mean) / deviation if low is None else low + span * image for image in images]
    expected = confidence(*images, *flows)
    torch.testing.assert_close(confidence(*given, *flows, input_range=input_range), expected, atol=1e-3, rtol=0)
    with pytest.raises(ValueError, match="must lie in input_range"):
        confidence(*(1e5 * image for image in images), *flows, input_range=input_range)
