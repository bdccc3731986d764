"""The descriptor: its channels, its gradient, and how often a frame is described."""

from itertools import pairwise

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from dmtorch import DeepFlow, DeepMatching
from dmtorch.cli.main import main
from dmtorch.io import write_image
from dmtorch.matching import DescribedFrame, OrientedGradients
from dmtorch.matching.masks import fill_masked
from dmtorch.ops.image.filters import gaussian
from dmtorch.ops.pyramid.describe.definition import oriented_gradients


@pytest.mark.parametrize("size", [(13, 22), (4, 5)], ids=str)
@pytest.mark.parametrize(("sigma", "downscale", "early"), [(1, 1, 0), (0, 0, 0), (0, 2, 1)])
@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_values_and_gradients_equal_autograd_through_the_equations(texture, size, sigma, downscale, early, backend):
    images = texture(*size, channels=2).requires_grad_()
    got = OrientedGradients(image_sigma=sigma, shrink_first=early, backend=backend)(images, downscale=downscale)
    grey = F.avg_pool2d(255 * images.double().mean(1, keepdim=True), 2**early)
    expected = oriented_gradients(grey, gaussian(sigma), gaussian(1), gaussian(1), 0.2, 0.3, downscale - early).float()
    torch.testing.assert_close(got, expected, atol=2e-5, rtol=0)
    weights = torch.randn(got.shape, generator=torch.Generator().manual_seed(0))
    (gradient,), (true,) = (torch.autograd.grad(features, images, weights) for features in (got, expected))
    assert (gradient - true).norm() < 1e-4 * true.norm()


@pytest.mark.parametrize("channels", [2, 4, 13])
@pytest.mark.parametrize("own", [False, True])
def test_any_number_of_channels(texture, channels, own):
    torch.manual_seed(0)
    image = texture(56, 72, channels=channels) - 0.3
    matcher = DeepMatching(descriptor=nn.Conv2d(channels, 8, 1) if own else None)
    matches = matcher(image[..., 4:, :-6], image[..., :-4, 6:])
    assert (matches.keypoints1 - matches.keypoints0)[matches.valid].median(0).values.tolist() == [-6, 4]


@pytest.mark.parametrize(
    "shape", [(64, 80, 1), (64, 80, 2), (80, 64, 4), (6, 9, 3), (64, 80, 13), (256, 256, 31)], ids=str
)
def test_channels_at_the_end_are_named(shape):
    with pytest.raises(ValueError, match="the channels come before H and W"):
        OrientedGradients()(torch.zeros(1, *shape))


@pytest.mark.parametrize("shape", [(3, 64, 1), (4, 64, 8), (31, 16, 16), (256, 64, 32)], ids=str)
def test_many_channels_and_thin_images_are_not_mistaken_for_that(shape):
    assert OrientedGradients()(torch.zeros(1, *shape)).shape == (1, 9, *shape[1:])


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_masked_pixels_take_their_nearest_neighbours_value(backend):
    nan = torch.nan
    images = torch.tensor([[[[nan, 1, nan, nan, nan, 2], [nan] * 6, [nan] * 6, [3, nan, nan, 4, nan, nan]]]])
    assert (
        fill_masked(images, images.isfinite(), backend)[0, 0].tolist()
        == [[1, 1, 1, 1, 2, 2]] * 2 + [[3, 3, 4, 4, 4, 4]] * 2
    )


@pytest.fixture
def frames(texture):
    whole = texture(40, 64)
    return torch.cat([whole[..., 4 * i : 4 * i + 48] for i in range(4)])


@pytest.fixture
def counted():
    """A matcher, and the number of images in each call of its descriptor."""
    matcher, counts = DeepMatching(search="guided", refine=True), []
    matcher.descriptor.register_forward_hook(lambda module, inputs, features: counts.append(len(features)))
    return matcher, counts


def test_described_frames_are_matched_without_being_described_again(frames, counted, assert_same):
    (matcher, counts), first, second = counted, frames[:2], frames[2:, :, :33]
    mask = first[:, 0] > 0.2
    described = matcher.describe(first, mask), matcher.describe(second)
    forward, backward, one = matcher(*described), matcher(*described[::-1]), matcher(*(d[1:] for d in described))
    assert counts == [2, 2]
    assert_same(forward, matcher(first, second, mask))
    assert_same(backward, matcher(second, first, None, mask))
    assert_same(one, forward[1:])
    with pytest.raises(ValueError, match="mask0 cannot go with a described frame"):
        matcher(*described, mask)


@pytest.mark.parametrize(
    ("name", "value"), [("downscale", 0), ("input_range", (0, 2)), ("input_range", "auto"), ("descriptor.bias", 0.9)]
)
def test_a_frame_that_was_described_with_other_options_is_described_again(frames, assert_same, name, value):
    matcher, (part, _, option) = DeepMatching(), name.rpartition(".")
    described = [matcher.describe(frame) for frame in frames[:2].split(1)]
    setattr(matcher.get_submodule(part), option, value)
    assert_same(matcher(*described), matcher(frames[:1], frames[1:2]))


def test_both_directions_call_a_matcher_that_has_a_hook(frames):
    model, calls = DeepFlow.from_preset("realtime"), []
    model.matcher.register_forward_hook(lambda module, images, matches: calls.append(type(images[0])))
    model.bidirectional(model.describe(frames[:1]), frames[1:2])
    assert calls == [DescribedFrame] * 2


def test_a_batch_of_consecutive_frames_is_described_once(frames, counted, assert_same):
    matcher, counts = counted
    matches = matcher(frames[:-1], frames[1:])
    assert sum(counts) == len(frames)
    assert_same(matches, matcher(frames[:-1], frames[1:].clone()))


@pytest.mark.parametrize(("preset", "rematched"), [("fast", 0), ("accurate", 1)])
def test_a_sequence_is_described_once_even_from_reused_memory(frames, counted, preset, rematched):
    (matcher, counts), buffer = counted, torch.empty_like(frames[:1])
    model = DeepFlow.from_preset(preset, matcher=matcher)
    described = [model.describe(buffer.copy_(frame)) for frame in frames]
    flows = torch.cat([model(*pair) for pair in pairwise(described)])
    assert sum(counts) == len(frames) + rematched * len(flows)
    assert torch.equal(flows, model(frames[:-1], frames[1:].clone()))


def test_bidirectional_flow_describes_each_image_once(frames, counted):
    matcher, counts = counted
    DeepFlow.from_preset("fast", matcher=matcher).bidirectional(frames[:1], frames[1:2])
    assert counts == [1, 1]


@pytest.mark.parametrize(
    "flags",
    [["--task", "matches", "--backward"], ["--preset", "fast"], ["--preset", "default", "--batch-size", "2"]],
    ids=str,
)
def test_the_batch_command_describes_each_frame_once(frames, tmp_path, monkeypatch, flags):
    counts = []

    def counting(self, images, *, downscale, real=OrientedGradients.forward):
        counts.append(len(images))
        return real(self, images, downscale=downscale)

    monkeypatch.setattr(OrientedGradients, "forward", counting)
    for i, frame in enumerate(frames.split(1)):
        write_image(tmp_path / f"{i}.png", frame)
    assert main(["batch", str(tmp_path), "-o", str(tmp_path / "out"), "--device", "cpu", *flags]) == 0
    assert sum(counts) == len(frames)
