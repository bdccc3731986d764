"""Brings the items of a user's data set, in any of their usual forms, to tensors with the channels first."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from dmtorch._internal.checks import channels_come_last
from dmtorch._internal.ranges import InputRange

_FIELDS = "image0", "image1", "flow", "valid"


def read_sample(sample: Any, input_range: InputRange) -> dict[str, Tensor]:
    """Those of `image0`, `image1` (C, H, W), `flow` (2, H, W), `valid`, `mask0` and `mask1` (1, H, W) that it has."""
    if isinstance(sample, Sequence) and not isinstance(sample, str) and len(sample) >= 2:
        sample = dict(zip(_FIELDS, sample, strict=False))
    if not isinstance(sample, Mapping) or "image0" not in sample or "image1" not in sample:
        got = f"the keys {list(sample)}" if isinstance(sample, Mapping) else type(sample).__name__
        raise TypeError(f"the data set's items must be (image0, image1, ...) or have those keys, got {got}")
    item = {name: _image(name, sample[name], input_range) for name in ("image0", "image1")}
    if sample.get("flow") is not None:
        flow = _planes("flow", sample["flow"], 2, item["image0"])
        if not flow.dtype.is_signed:
            raise TypeError(f"flow must hold signed numbers of pixels, got {flow.dtype}; was it scaled like an image?")
        item["flow"] = flow.float()
    for name, image in (("valid", "image0"), ("mask0", "image0"), ("mask1", "image1")):
        if sample.get(name) is not None:
            item[name] = _planes(name, sample[name], 1, item[image]).float() > 0  # Also after Normalize.
    return item


def _tensor(name: str, value: Any) -> Tensor:
    """A plain tensor. An array is copied, so it may be flipped, read-only or of either byte order."""
    if isinstance(value, Tensor):
        return value.as_subclass(Tensor)
    array = np.asarray(value)
    if array.dtype.kind not in "buif":
        raise TypeError(f"{name} must be a tensor, an array of numbers or a PIL image, got {type(value).__name__}")
    return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))


def _image(name: str, value: Any, input_range: InputRange) -> Tensor:
    if isinstance(value, Image.Image) and not value.mode.startswith(("I", "F")):
        value = value.convert("L" if value.mode in ("L", "LA") else "RGB")
    image = _tensor(name, value)
    if image.ndim not in (2, 3):
        raise ValueError(f"{name} must have shape (C, H, W), (H, W, C) or (H, W), got {tuple(image.shape)}")
    if image.ndim == 2:
        image = image[None]
    # A shape that could be either follows its library's habit.
    elif isinstance(value, Tensor):
        image = image.permute(2, 0, 1) if channels_come_last(image.shape) else image
    elif not channels_come_last(image.shape[::-1]):
        image = _colours(image.permute(2, 0, 1))
    if image.dtype == torch.uint16:
        in_own_units = isinstance(input_range, tuple) and input_range[1] > 1
        image = image.float() if in_own_units else image.float() / 65535
    return image.contiguous()


def _colours(picture: Tensor) -> Tensor:
    """The grey or the RGB of a `picture` (C, H, W) from an image reader. Warns unless the rest is opaque alpha."""
    count = 3 if len(picture) >= 3 else 1
    opaque = 1 if picture.is_floating_point() or picture.dtype == torch.bool else torch.iinfo(picture.dtype).max
    if (picture[count:].double() != opaque).any():
        warnings.warn(
            f"GuidedDataset: taking an (H, W, {len(picture)}) array as a picture, and keeping {count} of its "
            "channels; to keep them all, pass torch.from_numpy(array)",
            stacklevel=2,
        )
    return picture[:count]


def _planes(name: str, value: Any, count: int, image: Tensor) -> Tensor:
    """`value` as `count` planes of the size of `image`."""
    planes, size = _tensor(name, value), tuple(image.shape[1:])
    shape = tuple(planes.shape)
    if shape in ((count, *size), (1, count, *size)) or (count == 1 and shape == size):
        return planes.reshape(count, *size).contiguous()
    if shape == (*size, count):
        return planes.permute(2, 0, 1).contiguous()
    if shape == (size[1], count, size[0]):  # torchvision's ToImage takes a flow (2, H, W) for an image (H, W, C).
        return planes.permute(1, 2, 0).contiguous()
    raise ValueError(
        f"{name} must have shape {(count, *size)} or {(*size, count)}, like its image, got {shape}; torchvision's "
        "v2 transforms crop an array properly only after torch.from_numpy and tv_tensors.Mask"
    )
