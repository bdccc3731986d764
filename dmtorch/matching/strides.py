"""A descriptor may give its features at a stride. The matcher then works at that resolution, or a lower one."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import nn

from dmtorch.matching.frames import DescribedFrame
from dmtorch.ops.pyramid.packing.definition import CELL

STRIDES = 1, 2, 4, 8, 16, 32
# Only its output tells a descriptor's stride. This serves estimates and `patch_size`; results follow the features.
_seen: WeakKeyDictionary[nn.Module, int] = WeakKeyDictionary()


def halvings_between(size: Sequence[int], own: Sequence[int]) -> int | None:
    """log2 of the stride at which an image of `size` has features of the size `own`, rounded either way, if any."""
    for halvings, stride in enumerate(STRIDES):
        if all(abs(cells * stride - side) < stride for cells, side in zip(own, size, strict=True)):
            return halvings
    return None


def note_halvings(descriptor: nn.Module, halvings: int) -> None:
    """Record how often `descriptor` halves its image."""
    if not torch.compiler.is_compiling():
        _seen[descriptor] = halvings


def working_downscale(matcher: Any, frame: DescribedFrame | None = None) -> int:
    """The `downscale` at which a DeepMatching works: that of the `frame`'s features, or else the one to expect."""
    if frame is not None and frame.features is not None:
        descriptor, _, downscale, _ = frame.origin
        if descriptor is matcher.descriptor and downscale == matcher.downscale:
            rows = frame.features.shape[2]
            return max((frame.size[0] // rows if rows else 2 * frame.size[0]).bit_length() - 1, downscale)
    return max(matcher.downscale, 0 if torch.compiler.is_compiling() else _seen.get(matcher.descriptor, 0))


def patch_side(matcher: Any, frame: DescribedFrame | None = None) -> int:
    """The side of an atomic patch at that `downscale`, in input pixels."""
    return CELL << working_downscale(matcher, frame)
