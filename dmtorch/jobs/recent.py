"""Describes each frame of a sequence once, although two pairs hold it."""

import torch
from torch import Tensor

from dmtorch.flow import DeepFlow
from dmtorch.matching import DeepMatching, DescribedFrame
from dmtorch.matching.frames import join_frames

_SPARE = 3  # Frames kept beyond a batch, for pairs that skip some.


class RecentFrames:
    """The frames that `model` described last. A frame is known by its pixels, so none can be stale."""

    def __init__(self, model: DeepFlow | DeepMatching) -> None:
        self._model = model
        self._known: list[DescribedFrame] = []

    def describe(self, images: Tensor) -> DescribedFrame:
        """`model.describe(images)`. Off the CPU nothing is kept, since comparing pixels would wait for the device."""
        if not images.is_cpu:
            return self._model.describe(images)
        frames = [self._describe(image) for image in images.split(1)]
        del self._known[: -len(images) - _SPARE]
        return join_frames(frames)

    def _describe(self, image: Tensor) -> DescribedFrame:
        for frame in self._known:
            if frame.image.dtype == image.dtype and torch.equal(frame.image, image):
                return frame
        self._known.append(self._model.describe(image))
        return self._known[-1]
