"""The frame before predicts the flow of pixels that are about to be hidden, and does no harm where it cannot."""

import pytest
import torch

from dmtorch import DeepFlow
from dmtorch.flow.additions.previous import corrected
from dmtorch.flow.directions import Judged
from dmtorch.training import pseudo_labels

FAST = DeepFlow.from_preset("fast")
HIDDEN = ..., slice(32, 64), slice(72, 82)


@pytest.fixture(scope="module")
def frames(texture):
    """The camera speeds up from 2 to 4 pixels a frame, and a square from 11 to 19. It is about to cover `HIDDEN`."""
    ground, square = texture(96, 140), texture(48, 40, seed=1) - 0.2
    frames = [ground[..., x : x + 128].clone() for x in (6, 4, 0)]
    for frame, x in zip(frames, (19, 30, 49), strict=True):
        frame[..., 24:72, x : x + 40] = square.clamp(min=0)
    return frames


def hidden_error(flow):
    return (flow[HIDDEN] - torch.tensor([4.0, 0]).view(2, 1, 1)).norm(dim=1).mean()


def test_hidden_pixels_keep_the_motion_of_their_surface(frames):
    flow = FAST(*frames[1:], previous=frames[0])
    assert hidden_error(flow) < 0.5 * hidden_error(FAST(*frames[1:]))
    both = FAST.bidirectional(*map(FAST.describe, frames[1:]), previous=FAST.describe(frames[0]))
    assert torch.equal(both[0], flow)
    assert torch.equal(both[1], FAST.bidirectional(*frames[1:])[1])


def test_each_surface_gets_its_own_change_of_motion():
    back, chance = torch.full((1, 2, 64, 96), -2.0), torch.ones(1, 1, 64, 96)
    back[..., 48:] = 10
    truth = back * torch.where(back < 0, -2, 0.5)
    unsure = chance.index_fill(3, torch.arange(36, 60), 0)
    error = corrected(Judged(truth * unsure, unsure), Judged(back, chance)) - truth
    assert error[..., :44].abs().max() < 0.4  # A tenth of the error before.
    assert error[..., 52:].abs().max() < 0.4  # A tenth of the error before.


def test_a_cut_changes_nothing_and_each_pair_of_a_batch_stands_alone(frames, texture):
    befores = torch.cat([frames[0], texture(96, 128, seed=5), torch.zeros_like(frames[0])])
    flows = FAST(frames[1], frames[2].expand(3, -1, -1, -1), previous=befores)
    assert torch.equal(flows[:1], FAST(*frames[1:], previous=frames[0]))
    assert torch.equal(flows[1:], FAST(*frames[1:]).expand(2, -1, -1, -1))


def test_labels_change_only_where_they_are_not_confirmed(frames):
    flow, valid = pseudo_labels(FAST, *frames[1:])
    helped, same = pseudo_labels(FAST, *frames[1:], previous=frames[0])
    assert torch.equal(valid, same)
    assert torch.equal(helped, flow.where(valid, FAST(*frames[1:], previous=frames[0])))


def test_it_goes_with_matches_masks_ranges_and_gradients(frames):
    before, now, after = ((255 * frame).requires_grad_() for frame in frames)
    model, mask = DeepFlow.from_preset("fast", input_range=(0, 255)), torch.ones(1, 96, 128, dtype=torch.bool)
    mask[:, :8] = False
    pair = now.where(mask, torch.nan), after
    flow = model(*pair, model.matcher(now, after), previous=model.describe(before, mask), mask0=mask)
    assert hidden_error(flow) < 0.5 * hidden_error(model(*pair, mask0=mask))
    flow.sum().backward()
    assert (before.grad, now.grad.isfinite().all(), after.grad.any()) == (None, True, True)


@pytest.mark.parametrize("shape", [(0, 3, 32, 32), (1, 1, 1, 1), (2, 3, 5, 70)])
@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_any_size_works_without_reading_a_value(shape, device):
    image = torch.zeros(shape, device=device)
    assert FAST(image, image, previous=image).shape == (shape[0], 2, *shape[2:])


@pytest.mark.parametrize("shape", [(1, 3, 96, 100), (2, 3, 96, 128), (1, 2, 96, 128), (3, 96, 128)])
def test_a_frame_of_another_shape_is_refused(frames, shape):
    for call in FAST, lambda *pair, previous: pseudo_labels(FAST, *pair, previous=previous):
        with pytest.raises(ValueError, match="previous must"):
            call(*frames[1:], previous=torch.zeros(shape))
