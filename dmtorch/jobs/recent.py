"""Describes each frame of a sequence once, although two pairs hold it."""

import threading

import torch
from torch import Tensor

from dmtorch.flow import DeepFlow
from dmtorch.matching import DeepMatching, DescribedFrame
from dmtorch.matching.frames import join_frames

_LONGEST_STEP = 16  # Beyond it, describing a frame again is cheaper than the memory.


class RecentFrames:
    """The frames that `model` described last. A frame is known by its pixels, so none can be stale.

    It keeps enough of them for pairs whose frames are `step` apart. Several threads may share it.
    """

    def __init__(self, model: DeepFlow | DeepMatching, step: int) -> None:
        self._model, self._step = model, min(step, _LONGEST_STEP)
        self._known: list[DescribedFrame] = []
        self._lock = threading.Lock()

    def describe(self, images: Tensor) -> DescribedFrame:
        """`model.describe(images)`. Off the CPU nothing is kept, since comparing pixels would wait for the device."""
        if not images.is_cpu:
            return self._model.describe(images)
        with self._lock:
            frames = [self._describe(image) for image in images.split(1)]
            del self._known[: -2 * (len(images) + self._step)]
        return join_frames(frames)

    def _describe(self, image: Tensor) -> DescribedFrame:
        for frame in self._known:
            if frame.image.dtype == image.dtype and torch.equal(frame.image, image):
                return frame
        self._known.append(self._model.describe(image))
        return self._known[-1]
