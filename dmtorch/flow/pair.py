"""The two images of a flow, as the guidance and the solver take them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dmtorch._internal.checks import as_float
from dmtorch._internal.ranges import InputRange
from dmtorch.matching.frames import CheckedImage, DescribedFrame, checked_pair
from dmtorch.ops.image.image_statistics.definition import image_statistics


class Statistics(NamedTuple):
    """The `image_statistics` of image0, which stand for the pair's."""

    levels: Tensor
    tint: Tensor

    @classmethod
    def of(cls, backend: str, image0: Tensor, image1: Tensor) -> "Statistics":
        return cls(*image_statistics(backend, alike(image0.detach(), image1.detach())[0]))


def checked_flow_pair(
    images: Sequence[Tensor | DescribedFrame], masks: Sequence[Tensor | None], input_range: InputRange
) -> tuple[CheckedImage, CheckedImage]:
    """`checked_pair`, for images that must also have one size."""
    first, second = checked_pair(images, masks, input_range)
    if first.size != second.size:
        got = " and ".join(f"{image.size[1]}x{image.size[0]}" for image in (first, second))
        raise ValueError(f"flow needs image0 and image1 of the same size, got {got}")
    return first, second


def flow_dtype(image0: Tensor, image1: Tensor) -> torch.dtype:
    """Float32, or float64 if an image is."""
    return torch.float64 if torch.float64 in (image0.dtype, image1.dtype) else torch.float32


def blanked(image: Tensor, mask: Tensor | None) -> Tensor:
    """`image` with zeros where `mask` (B, 1, H, W) is False. What stood there reaches no result and no gradient."""
    return image if mask is None else image.where(mask, 0)


def alike(image0: Tensor, image1: Tensor) -> tuple[Tensor, Tensor]:
    """Both images with one type, uint8 or the flow's, and one number of channels. Most pairs are left as they are."""
    if not image0.dtype == image1.dtype == torch.uint8:
        dtype = flow_dtype(image0, image1)
        image0, image1 = as_float(image0, dtype), as_float(image1, dtype)
    channels = max(image0.shape[1], image1.shape[1])
    return image0.expand(-1, channels, -1, -1), image1.expand(-1, channels, -1, -1)


def join_flows(flows: list[Tensor], image0: Tensor, image1: Tensor) -> Tensor:
    """The flows of a batch's runs as one tensor (B, 2, H, W). An empty batch has no runs."""
    if not flows:
        return image0.new_zeros(0, 2, *image0.shape[2:], dtype=flow_dtype(image0, image1))
    return flows[0] if len(flows) == 1 else torch.cat(flows)
