"""`DeepFlow.calc` takes what OpenCV's dense flows take."""

import numpy as np
import pytest
import torch

from dmtorch import DeepFlow

MOVE = 9, -4


@pytest.fixture(scope="module")
def model():
    return DeepFlow.from_preset("fast")


@pytest.fixture(scope="module")
def frames(shifted):
    """BGR, (H, W, 3) uint8."""
    return [(255 * image[0]).byte().permute(1, 2, 0).numpy()[..., ::-1] for image in shifted(64, 96, *MOVE)]


def error(flow):
    return np.median(np.linalg.norm(flow - MOVE, axis=2))


FORMS = {
    "BGR": lambda frame: frame,
    "BGRA": lambda frame: np.dstack([frame, np.full(frame.shape[:2], 255, np.uint8)]),
    "grey": lambda frame: frame[..., 1],
    "grey with an axis": lambda frame: frame[..., 1:2],
    "floats to 255": lambda frame: frame[..., 1].astype(np.float32),
    "floats to 1": lambda frame: frame[..., 1] / 255,
    "16 bits": lambda frame: (257 * frame[..., 1].astype(np.uint16)).astype(">u2"),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_forms_of_frames(model, frames, form):
    flow = model.calc(*map(form, frames), None)
    assert (type(flow), flow.shape, flow.dtype, flow.flags.c_contiguous) == (np.ndarray, (64, 96, 2), np.float32, True)
    assert error(flow) < 0.1


def test_it_is_the_modules_flow_of_the_rgb_frames(model, frames):
    tensors = [torch.from_numpy(frame[..., ::-1].copy()).permute(2, 0, 1)[None] for frame in frames]
    assert np.array_equal(model.calc(I0=frames[0], I1=frames[1], flow=None), model(*tensors)[0].permute(1, 2, 0))


def test_a_declared_range_holds(frames):
    counts = [16 * frame.astype(np.uint16) for frame in frames]
    assert error(DeepFlow.from_preset("fast", input_range=(0, 4095)).calc(*counts)) < 0.1


def test_the_initial_flow_is_used_and_receives_the_result(frames):
    local, start = DeepFlow(matcher=None, min_size=60), np.full((64, 96, 2), np.add(MOVE, 0.5), np.float32)
    assert local.calc(*frames, start) is start
    assert error(start) < 0.1 < 3 < error(local.calc(*frames))


@pytest.mark.parametrize("value", [0, np.nan, 1e30])
def test_an_array_that_only_receives_the_result_changes_nothing(model, frames, value):
    assert np.array_equal(model.calc(*frames, np.full((64, 96, 2), value, np.float32)), model.calc(*frames))


def test_mistakes_are_named(model, frames):
    with pytest.warns(UserWarning, match=r"ignores an initial flow of shape \(64, 96, 3\)"):
        assert error(model.calc(*frames, frames[0])) < 0.1
    with pytest.raises(TypeError, match=r"I1 must be a NumPy array.*a frame that it cannot read"):
        model.calc(frames[0], None)
    with pytest.raises(ValueError, match="1, 3 or 4 channels"):
        model.calc(frames[0].T, frames[1].T)


@pytest.mark.parametrize("options", [{"matcher": None}, {}])
def test_the_last_pairs_flow_in_the_array_does_not_mislead(shifted, options):
    frames = [(255 * image[0, 0]).byte().numpy() for image in shifted(96, 128, 3, -1)]
    model, stale = DeepFlow(ratio=0.7, **options), np.full((96, 128, 2), (-9, 4), np.float32)
    assert np.linalg.norm(model.calc(*frames, stale) - (3, -1), axis=2).mean() < 0.1
