import pytest
import torch

from dmtorch import DeepFlow
from dmtorch.matching import OrientedGradients
from dmtorch.video import FlowStream


@pytest.mark.parametrize("preset", ["realtime", "fast", "accurate", "default", "polish"])
def test_a_refilled_buffer_gives_the_models_flow(pan, preset):
    frames, model = pan(3)[0, :, None], DeepFlow.from_preset(preset)
    stream, buffer = FlowStream(model), torch.empty_like(frames[0])
    first, *flows = (stream(buffer.copy_(frame)) for frame in frames)
    assert first is None
    assert all(torch.equal(flow, model(*frames[t : t + 2])) for t, flow in enumerate(flows))


def test_each_frame_is_described_once(pan, monkeypatch):
    calls, forward = [], OrientedGradients.forward
    monkeypatch.setattr(
        OrientedGradients, "forward", lambda *given, **named: calls.append(1) or forward(*given, **named)
    )
    stream = FlowStream()
    for frame in pan(4).unbind(1):
        stream(frame)
    assert len(calls) == 4


def test_another_size_or_a_reset_starts_again(pan):
    stream, (a, b, c, d) = FlowStream(), pan(4).unbind(1)
    assert [stream(frame) is None for frame in (a, b[..., :64], c[..., :64], d)] == [True, True, False, True]
    stream.reset()
    assert stream(a) is None


def test_a_bad_frame_does_not_stop_the_stream(pan):
    stream, (a, b) = FlowStream(), pan(2).unbind(1)
    stream(a)
    with pytest.raises(ValueError, match="NaN"):
        stream(b * torch.nan)
    assert [stream(frame) is None for frame in (a, b)] == [True, False]
