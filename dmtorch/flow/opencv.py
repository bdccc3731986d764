"""Converts the arrays of OpenCV's dense optical flow, for `DeepFlow.calc`."""

import warnings
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dmtorch._internal.checks import SLACK


def from_opencv(
    I0: NDArray[Any], I1: NDArray[Any], flow: NDArray[Any] | None, has_range: bool
) -> tuple[list[Tensor], Tensor | None]:
    """The arguments of `calc` as two images (1, C, H, W), and the flow (1, 2, H, W) that its array holds, if any."""
    images = [_image("I0", I0), _image("I1", I1)]
    start = _start(flow, (*images[0].shape[2:], 2))
    held = None if start is None or not start.any() else torch.from_numpy(start).permute(2, 0, 1)[None]
    return images if has_range else _in_default_range(images), held


def to_opencv(found: Tensor, flow: NDArray[Any] | None) -> NDArray[np.float32]:
    """The flow `found` (1, 2, H, W) as an array (H, W, 2). That is `flow` itself, if it can hold it."""
    result: NDArray[np.float32] = found[0].permute(1, 2, 0).float().contiguous().cpu().numpy()
    if isinstance(flow, np.ndarray) and (flow.shape, flow.dtype, flow.flags.writeable) == (
        result.shape,
        np.float32,
        True,
    ):
        flow[...] = result
        return flow
    return result


def _array(name: str, value: Any) -> NDArray[Any]:
    array = value.get() if type(value).__name__ == "UMat" else value
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "uif":
        got = array.dtype if isinstance(array, np.ndarray) else type(value).__name__
        hint = "; OpenCV returns None for a frame that it cannot read" if value is None else ""
        hint += "; call the module itself on tensors" if isinstance(value, Tensor) else ""
        raise TypeError(f"{name} must be a NumPy array of numbers, got {got}{hint}")
    return array


def _image(name: str, value: Any) -> Tensor:
    """One of OpenCV's images as (1, C, H, W), grey or RGB."""
    array = _array(name, value)
    if array.ndim != 2 and (array.ndim != 3 or array.shape[2] not in (1, 3, 4)):
        raise ValueError(f"{name} must have shape (H, W), or (H, W, C) with 1, 3 or 4 channels, got {array.shape}")
    planes = np.atleast_3d(array)[..., :3][..., ::-1].transpose(2, 0, 1)
    dtype = np.dtype(np.float32) if array.dtype.kind == "f" else array.dtype.newbyteorder("=")
    return torch.from_numpy(planes.astype(dtype, order="C").ravel()).view(1, *planes.shape)


def _in_default_range(images: list[Tensor]) -> list[Tensor]:
    """A pair as uint8 or in [0, 1]. OpenCV's DeepFlow takes floating-point images from 0 to 255."""
    bytes_as_floats = any(image.is_floating_point() and (image > 1 + SLACK).any() for image in images)
    whites = {torch.uint16: 65535, torch.float32: 255 if bytes_as_floats else 1}
    return [image.float() / whites[image.dtype] if image.dtype in whites else image for image in images]


def _start(flow: Any, shape: tuple[int, ...]) -> NDArray[np.float32] | None:
    """A copy of the initial flow, or None if `flow` is not one. OpenCV then ignores it too."""
    if flow is None or (array := _array("flow", flow)).size == 0:
        return None
    if array.shape != shape:
        warnings.warn(f"calc ignores an initial flow of shape {array.shape}; it must be {shape}", stacklevel=5)
        return None
    # An array that was only meant to receive the result may hold anything.
    return np.where(np.abs(array) <= max(shape), array, 0).astype(np.float32)
