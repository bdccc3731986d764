"""Tensors with a pair of numbers at each pixel, whose type tells torchvision's transforms what to do with them."""

from typing import Any, Self

import torch
from torch import Tensor
from torchvision import tv_tensors

from dmtorch._internal.checks import kind_of


class Field(tv_tensors.TVTensor):
    """(..., 2, H, W) values that move with the picture and are NaN where unknown. `geometry.py` has the kernels."""


class Flow(Field):
    """A flow that torchvision's v2 transforms move with the images, and whose vectors they turn and scale.

    Pass it to a transform together with both frames as `tv_tensors.Image`. Flips, crops, pads, resizes, rotations,
    affine and perspective transforms apply to it, colour transforms leave it alone, and the elastic one raises.

    An invalid pixel holds NaN, and so does padding of any mode or fill. Resampling never blends an invalid pixel into
    a valid one, nor the two sides of a motion boundary. Afterwards, `flow.valid` is the (..., 1, H, W) mask, and
    `flow.nan_to_num()` is a plain tensor for a loss.

    Args:
        data: (..., 2, H, W) of (dx, dy) in pixels, as a tensor or an array.
        valid: (..., 1, H, W) or (..., H, W) bool, True where the flow is known.
    """

    def __new__(cls, data: Any, valid: Any = None) -> Self:
        planes = torch.as_tensor(data).as_subclass(Tensor)
        if planes.ndim < 3 or planes.shape[-3] != 2:
            last = planes.ndim >= 3 and planes.shape[-1] == 2
            hint = "; the channels come before H and W, so reorder it with flow.movedim(-1, -3)" if last else ""
            raise ValueError(f"a Flow must have shape (..., 2, H, W), got {tuple(planes.shape)}{hint}")
        planes = planes if planes.is_floating_point() else planes.float()
        if valid is not None:
            valid, shape = torch.as_tensor(valid, device=planes.device), planes[..., :1, :, :].shape
            if valid.dtype != torch.bool:
                raise TypeError(f"valid must be bool, got {kind_of(valid)}")
            if valid.shape not in (shape, shape[:-3] + shape[-2:]):
                raise ValueError(f"valid must have shape {tuple(shape)}, like the flow, got {tuple(valid.shape)}")
            planes = planes.where(valid.as_subclass(Tensor).reshape(shape), torch.nan)
        return planes.as_subclass(cls)

    @property
    def valid(self) -> Tensor:
        """(..., 1, H, W) bool, True where the flow is known."""
        return self.as_subclass(Tensor).isfinite().all(-3, keepdim=True)
