"""The frames that modules hand to each other. The outermost call checks and scales them, and nothing does so again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import check_mask, check_pair
from dmtorch._internal.ranges import InputRange, report_if_dim, to_unit_range, widened
from dmtorch._internal.runs import Cost, Runs, split_batch
from dmtorch.matching.masks import fill_masked
from dmtorch.ops.backends.registry import resolve_backend


class Statistics(NamedTuple):
    """The results of `image_statistics`: an image's noise and contrast, and the mix of channels that shows it best."""

    levels: Tensor
    grey_mix: Tensor


@dataclass(frozen=True, eq=False)
class DescribedFrame:
    """A batch of images with what is known about them. `describe` makes one, and the modules take it for images.

    `len(frame)` and `frame[start:stop]` work on the batch axis. A hook on a module inside `DeepFlow` sees these.

    Attributes:
        image: (B, C, H, W), the images as they were given. `describe` copies them.
        mask: (B, 1, H, W) bool, True where a pixel may be used, or None.
        features: the descriptors at the working resolution, or None if they depend on the pair.
        origin: what computed them. A module for which they would be wrong describes the images again.
        scaled: inside a call, the images as uint8 or in [0, 1], with the masked pixels filled in. None before.
        statistics: inside a call, the images' noise and contrast, once they are measured.
    """

    image: Tensor
    mask: Tensor | None = None
    features: Tensor | None = None
    origin: Any = None
    scaled: Tensor | None = None
    statistics: Statistics | None = None

    def __len__(self) -> int:
        return self.image.shape[0]

    def __getitem__(self, span: slice) -> Self:
        mask, features, scaled = (None if t is None else t[span] for t in (self.mask, self.features, self.scaled))
        statistics = self.statistics and Statistics(*(part[span] for part in self.statistics))
        return type(self)(self.image[span], mask, features, self.origin, scaled, statistics)

    @property
    def pixels(self) -> Tensor:
        """`scaled` inside a call, and `image` before."""
        return self.image if self.scaled is None else self.scaled

    @property
    def size(self) -> tuple[int, int]:
        """(H, W)."""
        return self.image.shape[2], self.image.shape[3]

    @property
    def is_empty(self) -> bool:
        """Whether the batch holds no image."""
        return self.image.shape[0] == 0


Image = Tensor | DescribedFrame
Pair = tuple[DescribedFrame, DescribedFrame]


def prepare(
    module: nn.Module,
    images: Sequence[Image],
    masks: Sequence[Tensor | None],
    input_range: InputRange,
    cost: Callable[[DescribedFrame, DescribedFrame], Cost],
    *,
    fit: Callable[[str, DescribedFrame, DescribedFrame, Runs], Pair] | None = None,
    warn_if_dim: bool = False,
) -> tuple[DescribedFrame, DescribedFrame, Runs]:
    """Check and scale the two `images` of a call, and plan the runs of their batch. Prepared frames pass through.

    Args:
        module: the one that was called.
        images, masks: as it got them.
        input_range: the scale of the images.
        cost: the memory of one pair. It runs before any pixel is read, and may refuse the pair.
        fit: changes the scaled frames, given the back end and the runs.
        warn_if_dim: whether the module is known to do badly on a pair that spans very little of the range.
    """
    first, second = (_frame(f"mask{i}", images[i], masks[i], input_range) for i in range(2))
    if first.scaled is not None and second.scaled is not None:
        return first, second, Runs()
    check_pair(first.image, second.image)
    masks = check_mask("mask0", first.mask, first.image), check_mask("mask1", second.mask, second.image)
    first, second = broadcast(replace(first, mask=masks[0]), replace(second, mask=masks[1]))
    runs = split_batch(first.image, cost(first, second))
    backend = resolve_backend(str(module.backend), first.image.device)
    masks = first.mask, second.mask
    pixels, waited = to_unit_range(module, input_range, [first.image, second.image], masks)
    first, second = (
        _scaled(frame, scaled, input_range, backend) for frame, scaled in zip((first, second), pixels, strict=True)
    )
    if fit is not None:
        first, second = fit(backend, first, second, runs)
    if waited and warn_if_dim:
        report_if_dim(module, [first.pixels, second.pixels], masks)
    return first, second, runs


def broadcast(first: DescribedFrame, second: DescribedFrame) -> Pair:
    """Two checked frames of one length. A batch of one is repeated, without a copy."""

    def repeated(frame: DescribedFrame, count: int) -> DescribedFrame:
        parts = (frame.image, frame.mask, frame.features)
        image, mask, features = (None if part is None else part.expand(count, -1, -1, -1) for part in parts)
        assert image is not None
        return DescribedFrame(image, mask, features, frame.origin)

    counts = first.image.shape[0], second.image.shape[0]
    if counts[0] == counts[1]:
        return first, second
    return (repeated(first, counts[1]), second) if counts[0] == 1 else (first, repeated(second, counts[0]))


def is_repeated(batch: Tensor) -> bool:
    """Whether a `batch` is one item, expanded."""
    return batch.stride(0) == 0 and batch.shape[0] > 1 and not (batch.requires_grad and batch.is_leaf)


def prepared(pixels: Tensor, mask: Tensor | None = None) -> DescribedFrame:
    """A frame of `pixels` that a step has made, and that need no check: uint8 or in [0, 1]."""
    return DescribedFrame(pixels, mask, scaled=pixels)


def join_frames(frames: Sequence[DescribedFrame]) -> DescribedFrame:
    """Frames of one size, which one module has described, as one batch. Either all or none of them have a mask."""
    if len(frames) == 1:
        return frames[0]

    def joined(*parts: Any) -> Any:
        return None if parts[0] is None else torch.cat(parts)

    fields = zip(*((frame.image, frame.mask, frame.features) for frame in frames), strict=True)
    image, mask, features = (joined(*parts) for parts in fields)
    return DescribedFrame(image, mask, features, frames[0].origin)


def _scaled(frame: DescribedFrame, pixels: Tensor, input_range: InputRange, backend: str) -> DescribedFrame:
    """`frame` with its scaled `pixels`. A repeated frame stays one, unless each pair has a scale of its own."""
    mask = frame.mask
    if is_repeated(frame.image) and (mask is None or is_repeated(mask)) and input_range != "auto":
        pixels = fill_masked(pixels[:1], None if mask is None else mask[:1], backend).expand_as(pixels)
    else:
        pixels = fill_masked(pixels, mask, backend)
    return replace(frame, scaled=pixels, statistics=None)


def _frame(mask_name: str, image: Image, mask: Tensor | None, input_range: InputRange) -> DescribedFrame:
    if not isinstance(image, DescribedFrame):
        return DescribedFrame(widened(image, input_range), mask)
    if mask is not None:
        raise ValueError(f"{mask_name} cannot go with a described frame; pass the mask to describe")
    if image.scaled is None and image.origin is not None and image.origin[-1] != input_range:
        return DescribedFrame(image.image, image.mask)  # Its features are those of another scale.
    return image
