"""The two frames of a flow, as the guidance and the solver take them."""

from dataclasses import replace

import torch
from torch import Tensor

from dmtorch._internal.checks import as_float
from dmtorch.matching.frames import DescribedFrame, Statistics
from dmtorch.ops.image.image_statistics.definition import image_statistics


def check_same_size(first: DescribedFrame, second: DescribedFrame) -> None:
    """Raise unless a flow can lead from one frame to the other."""
    if first.size != second.size:
        got = " and ".join(f"{frame.size[1]}x{frame.size[0]}" for frame in (first, second))
        raise ValueError(f"flow needs image0 and image1 of the same size, got {got}")


def measured(backend: str, first: DescribedFrame, second: DescribedFrame) -> DescribedFrame:
    """`first` with its statistics, which stand for the pair's."""
    if first.statistics is not None or first.is_empty:
        return first
    image = alike(first.pixels.detach(), second.pixels.detach())[0]
    return replace(first, statistics=Statistics(*image_statistics(backend, image)))


def flow_dtype(image0: Tensor, image1: Tensor) -> torch.dtype:
    """Float32, or float64 if an image is."""
    return torch.float64 if torch.float64 in (image0.dtype, image1.dtype) else torch.float32


def blanked(frame: DescribedFrame) -> Tensor:
    """A frame's pixels with zeros where they are masked."""
    return frame.pixels if frame.mask is None else frame.pixels.where(frame.mask, 0)


def alike(image0: Tensor, image1: Tensor) -> tuple[Tensor, Tensor]:
    """Both images with one type, uint8 or the flow's, and one number of channels. Most pairs are left as they are."""
    if not image0.dtype == image1.dtype == torch.uint8:
        dtype = flow_dtype(image0, image1)
        image0, image1 = as_float(image0, dtype), as_float(image1, dtype)
    channels = max(image0.shape[1], image1.shape[1])
    return image0.expand(-1, channels, -1, -1), image1.expand(-1, channels, -1, -1)
