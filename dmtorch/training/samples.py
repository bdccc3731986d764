"""Brings the items of a user's data set, in any of their usual forms, to tensors with the channels first."""

import warnings
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import default_collate

from dmtorch._internal.checks import channels_come_last
from dmtorch._internal.limits import known_pixels
from dmtorch._internal.private.of_torch import collate_functions
from dmtorch._internal.ranges import InputRange
from dmtorch.io.rasters import composited
from dmtorch.training.fields import Flow

_FIELDS = "image0", "image1", "flow", "valid"


class Item(dict[str, Tensor]):
    """An item of a `GuidedDataset`. Only some flows may need a `valid`, so in a batch the others get one too."""

    def __reduce__(self) -> tuple[Any, ...]:
        return OrderedDict, (), None, None, iter(self.items())  # Which `torch.load` takes by default.


def _collate(items: Sequence[dict[str, Tensor]], **ignored: Any) -> Any:
    masked = any("valid" in item for item in items)
    return default_collate(
        [{"valid": known_pixels(item["flow"]), **item} if masked and "flow" in item else dict(item) for item in items]
    )


collate_functions[Item] = _collate


def read_sample(sample: Any, input_range: InputRange) -> dict[str, Tensor]:
    """Those of `image0`, `image1` (C, H, W), `flow` (2, H, W), `valid`, `mask0` and `mask1` (1, H, W) that it has."""
    if isinstance(sample, Sequence) and not isinstance(sample, str) and len(sample) >= 2:
        sample = dict(zip(_FIELDS, sample, strict=False))
    if not isinstance(sample, Mapping) or "image0" not in sample or "image1" not in sample:
        got = f"the keys {list(sample)}" if isinstance(sample, Mapping) else type(sample).__name__
        raise TypeError(f"the data set's items must be (image0, image1, ...) or have those keys, got {got}")
    item = {name: _image(name, sample[name], input_range) for name in ("image0", "image1")}
    sizes = {name: tuple(image.shape[1:]) for name, image in item.items()}
    if sample.get("flow") is not None:
        item["flow"] = _flow(sample["flow"], sizes["image0"])
    if sample.get("valid") is not None:
        valid = _truth("valid", sample["valid"], 1, sizes["image0"])
        item["valid"] = valid.float() > 0  # Also after Normalize.
    if "flow" in item and (not (known := known_pixels(item["flow"])).all() or isinstance(sample["flow"], Flow)):
        item["flow"], item["valid"] = item["flow"].where(known, 0), known & item.get("valid", True)
    for name, image in (("mask0", "image0"), ("mask1", "image1")):
        if sample.get(name) is not None:
            mask = _tensor(name, sample[name])
            if (planes := _planes(mask, 1, sizes[image])) is None:
                raise ValueError(_misfit(name, mask, 1, sizes[image]))
            item[name] = planes.float() > 0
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
        mode = "L" if value.mode in ("L", "LA") else "RGB"
        value = value.convert(mode + "A" * value.has_transparency_data)
    image = _tensor(name, value)
    if image.ndim not in (2, 3):
        raise ValueError(f"{name} must have shape (C, H, W), (H, W, C) or (H, W), got {tuple(image.shape)}")
    if image.ndim == 2:
        image = image[None]
    # A shape that could be either follows its library's habit.
    elif isinstance(value, Tensor):
        image = image.permute(2, 0, 1) if channels_come_last(image.shape) else image
    elif not channels_come_last(image.shape[::-1]):
        image = _colours(image.permute(2, 0, 1), has_alpha=isinstance(value, Image.Image))
    if image.dtype == torch.uint16:
        in_own_units = isinstance(input_range, tuple) and input_range[1] > 1
        image = image.float() if in_own_units else image.float() / 65535
    return image.contiguous()


def _colours(picture: Tensor, *, has_alpha: bool) -> Tensor:
    """A `picture` (C, H, W) as `read_image` gives it. A second or a fourth channel is taken as alpha."""
    if len(picture) not in (2, 4):
        return picture
    if not has_alpha and picture[-1].double().std() > 0:
        warnings.warn(
            f"GuidedDataset: taking the last channel of an (H, W, {len(picture)}) array as alpha; "
            "to keep them all as they are, pass torch.from_numpy(array)",
            stacklevel=2,
        )
    white = {torch.uint8: 255, torch.uint16: 65535}.get(picture.dtype)
    return torch.from_numpy(composited(picture.numpy(), white).values)


def _flow(value: Any, size: tuple[int, ...]) -> Tensor:
    flow = _truth("flow", value, 2, size)
    if not flow.dtype.is_signed:
        raise TypeError(
            f"a flow of type {flow.dtype} cannot point left or up; if it is a file's raw values, read that with "
            "dmtorch.io.read_flow, and if it is in pixels, convert it to float"
        )
    return flow.float()


def _truth(name: str, value: Any, count: int, size: tuple[int, ...]) -> Tensor:
    """`value` as `count` planes. They only pass through, so another shape than the image's is just a warning."""
    given = _tensor(name, value)
    if (planes := _planes(given, count, size)) is not None:
        return planes
    warnings.warn(
        f"GuidedDataset: {_misfit(name, given, count, size)}, and passes through as it is; if a transform has missed "
        "it, use GuidedDataset(transform=...), or wrap the flow in dmtorch.training.Flow",
        stacklevel=2,
    )
    if given.ndim == 3 and given.shape[2] == count != given.shape[0]:
        return given.permute(2, 0, 1).contiguous()
    return given.reshape(-1, *given.shape[-2:])


def _planes(planes: Tensor, count: int, size: tuple[int, ...]) -> Tensor | None:
    """`planes` as (`count`, *`size`), or None if they are not that in any layout."""
    shape = tuple(planes.shape)
    if shape in ((count, *size), (1, count, *size)) or (count == 1 and shape == size):
        return planes.reshape(count, *size).contiguous()
    if shape == (*size, count):
        return planes.permute(2, 0, 1).contiguous()
    if shape == (size[1], count, size[0]):  # torchvision's ToImage takes a flow (2, H, W) for an image (H, W, C).
        return planes.permute(1, 2, 0).contiguous()
    return None


def _misfit(name: str, planes: Tensor, count: int, size: tuple[int, ...]) -> str:
    return (
        f"{name} should have shape {(count, *size)} or {(*size, count)}, like its image, but has {tuple(planes.shape)}"
    )
