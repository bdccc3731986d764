"""Flow for frames that arrive one at a time."""

from torch import Tensor, nn

from dmtorch._internal.checks import kind_of
from dmtorch.flow import DeepFlow
from dmtorch.matching.frames import DescribedFrame


def flow_model(model: DeepFlow | None) -> DeepFlow:
    """`model`, which must be a DeepFlow, or the `fast` preset in place of None."""
    if model is not None and not isinstance(model, DeepFlow):
        raise TypeError(f"model must be a DeepFlow, such as DeepFlow.from_preset('fast'), got {kind_of(model)}")
    return DeepFlow.from_preset("fast") if model is None else model


class FlowStream(nn.Module):
    """Gives the flow from each frame to the next, exactly as `model` would, and describes each frame only once.

    Args:
        model: a `DeepFlow`. The default is the `fast` preset.
    """

    def __init__(self, model: DeepFlow | None = None) -> None:
        super().__init__()
        self.model = flow_model(model)
        self._last: DescribedFrame | None = None

    def forward(self, frame: Tensor, mask: Tensor | None = None) -> Tensor | None:
        """The flow (B, 2, H, W) from the last frame to `frame` (B, C, H, W), which is copied and so may be refilled.

        It is None for the first frame, and for one whose shape or device differs from the last. `mask` (B, 1, H, W)
        is True where a pixel may be used.
        """
        last, new = self._last, self.model.describe(frame, mask)
        follows = last is not None and (last.image.shape, last.image.device) == (frame.shape, frame.device)
        self._last = None  # If the model refuses the pair, either frame may be at fault.
        flow = self.model(last, new) if follows else None
        self._last = new
        return flow

    def reset(self) -> None:
        """Forget the last frame, as at a cut or before another clip."""
        self._last = None
