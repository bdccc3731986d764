"""The door of the modules: a pair of images is checked and scaled here, and nothing behind it does either again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import check_mask, check_pair
from dmtorch._internal.ranges import InputRange, to_unit_range, widened
from dmtorch.matching.masks import MaskedImage, fill_masked


@dataclass(frozen=True, eq=False)
class DescribedFrame:
    """A batch of images with their descriptors. `describe` makes one, and the modules take it in place of images.

    `len(frame)` and `frame[start:stop]` work on the batch axis.

    Attributes:
        image: (B, C, H, W), a copy of the images.
        mask: (B, 1, H, W) bool, True where a pixel may be used, or None.
        features: the descriptors at the working resolution, or None if they depend on the pair.
        origin: what computed them. A module for which they would be wrong describes the images again.
    """

    image: Tensor
    mask: Tensor | None
    features: Tensor | None
    origin: Any

    def __len__(self) -> int:
        return self.image.shape[0]

    def __getitem__(self, span: slice) -> Self:
        return replace(self, image=self.image[span], mask=_cut(self.mask, span), features=_cut(self.features, span))


@dataclass(frozen=True)
class CheckedImage(MaskedImage):
    """One side of a pair that has passed the door.

    Attributes:
        pixels, mask: after `scaled_pair`, the pixels are uint8 or in [0, 1], and the masked ones are filled in.
        features: the matcher's descriptors (B, D, h, w), once they are known.
        given: the pixels before they were scaled.
    """

    features: Tensor | None = None
    given: Tensor | None = None

    def pairs(self, span: slice) -> "CheckedImage":
        """Without `given`, which only the door needs."""
        return CheckedImage(self.pixels[span], _cut(self.mask, span), _cut(self.features, span))


def join_frames(frames: Sequence[DescribedFrame]) -> DescribedFrame:
    """Frames of one size, which one module has described, as one batch. Either all or none of them have a mask."""
    if len(frames) == 1:
        return frames[0]

    def joined(*parts: Any) -> Any:
        return None if parts[0] is None else torch.cat(parts)

    fields = zip(*((frame.image, frame.mask, frame.features) for frame in frames), strict=True)
    image, mask, features = (joined(*parts) for parts in fields)
    return DescribedFrame(image, mask, features, frames[0].origin)


def checked_pair(
    images: Sequence[Tensor | DescribedFrame], masks: Sequence[Tensor | None], input_range: InputRange
) -> tuple[CheckedImage, CheckedImage]:
    """Check the types and shapes of two `images` and their `masks`. It reads no pixel."""
    pixels, masks = [], list(masks)
    for i, image in enumerate(images):
        if isinstance(image, DescribedFrame):
            if masks[i] is not None:
                raise ValueError(f"mask{i} cannot go with a described frame; pass the mask to describe")
            masks[i], image = image.mask, image.image
        pixels.append(widened(image, input_range))
    check_pair(*pixels)
    first, second = (CheckedImage(p, check_mask(f"mask{i}", masks[i], p), given=p) for i, p in enumerate(pixels))
    return first, second


def scaled_pair(
    module: nn.Module, pair: Sequence[CheckedImage], input_range: InputRange, backend: str, *, warn_if_dim: bool = False
) -> tuple[CheckedImage, CheckedImage]:
    """Check the values of a `checked_pair`, bring them to uint8 or [0, 1], and fill in the masked pixels."""
    masks = [image.mask for image in pair]
    pixels = to_unit_range(module, input_range, [image.pixels for image in pair], masks, warn_if_dim=warn_if_dim)
    first, second = (replace(image, pixels=fill_masked(pixels[i], masks[i], backend)) for i, image in enumerate(pair))
    return first, second


def _cut(part: Tensor | None, span: slice) -> Tensor | None:
    return None if part is None else part[span]
