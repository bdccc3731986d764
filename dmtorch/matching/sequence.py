"""Describes each frame of a sequence once, although two pairs hold it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from dmtorch._internal.checks import has_values
from dmtorch.matching.stages.descriptor import OrientedGradients

_SPARE = 3  # Frames kept beyond a batch. Between two pairs, `rematch` describes two images of its own.


class _Described(NamedTuple):
    descriptor: OrientedGradients
    downscale: int
    frame: Tensor
    features: Tensor


class RecentFrames:
    """The features of the frames that were described last. A frame is known by its pixels, so none can be stale."""

    def __init__(self) -> None:
        self._known: list[_Described] = []

    def describe(self, descriptor: OrientedGradients, images: Tensor, downscale: int) -> Tensor:
        """`descriptor(images, downscale=downscale)`, which is only run on the frames that are new."""
        found = [self._find(descriptor, downscale, frame) for frame in images.split(1)]
        new = [i for i, features in enumerate(found) if features is None]
        features = {i: known for i, known in enumerate(found) if known is not None}
        if new:
            copies = images[new]  # The caller may reuse its memory for the next frames.
            features |= zip(new, descriptor(copies, downscale=downscale).split(1), strict=True)
            self._known += [
                _Described(descriptor, downscale, copies[k : k + 1], features[i]) for k, i in enumerate(new)
            ]
            del self._known[: -len(images) - _SPARE]
        return features[0] if len(images) == 1 else torch.cat([features[i] for i in range(len(images))])

    def _find(self, descriptor: OrientedGradients, downscale: int, frame: Tensor) -> Tensor | None:
        for known in self._known:
            alike = known.descriptor is descriptor and known.downscale == downscale and known.frame.dtype == frame.dtype
            if alike and torch.equal(known.frame, frame):
                return known.features
        return None


_active: ContextVar[RecentFrames | None] = ContextVar("recent_frames", default=None)


@contextmanager
def in_sequence() -> Iterator[None]:
    """Within it, this thread's calls of a matcher take over each other's frames. Its options must not change."""
    token = _active.set(RecentFrames())
    try:
        yield
    finally:
        _active.reset(token)


def recent_frames(image0: Tensor, image1: Tensor) -> RecentFrames | None:
    """A store for this call: that of `in_sequence`, or a new one if the images are `frames[:-1]` and `frames[1:]`.

    There is none for images that need gradients, nor off the CPU, where comparing frames would wait for the device.
    """
    if not image0.is_cpu or not has_values(image0) or image0.requires_grad or image1.requires_grad:
        return None
    consecutive = len(image0) > 1 and image0[1].is_set_to(image1[0])
    return _active.get() or (RecentFrames() if consecutive else None)
