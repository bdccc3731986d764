"""Tensors with a pair of numbers at each pixel, whose type tells torchvision's transforms what to do with them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torchvision import tv_tensors

from dmtorch._internal.checks import kind_of
from dmtorch._internal.limits import known_pixels
from dmtorch._internal.private.of_torchvision import refuse_in_auto_augmentation

_CASTS = "float", "double", "half", "bfloat16", "type", "type_as", "cpu", "cuda", "pin_memory", "contiguous"
_REGROUPING = "unsqueeze", "squeeze", "expand", "repeat", "repeat_interleave", "reshape", "view", "flatten", "unflatten"
_PICKING = "__getitem__", "select", "unbind", "index_select", "narrow", "split", "chunk"
_JOINING = "stack", "cat", "concat", "concatenate"


class Field(tv_tensors.TVTensor):
    """(..., 2, H, W) values that move with the picture and are NaN where unknown. `geometry.py` has the kernels."""


refuse_in_auto_augmentation(Field)


class Flow(Field):
    """A flow that torchvision's v2 transforms move with the images, and whose vectors they turn and scale.

    Pass it to a transform together with both frames as `tv_tensors.Image`. Flips, crops, pads, resizes, rotations,
    affine and perspective transforms apply to it, colour transforms leave it alone, and those that cannot move it
    raise, as `ElasticTransform` and `RandAugment` do. It stays a `Flow` through casts, crops and batches.

    An invalid pixel holds NaN, and so does padding of any mode or fill. Resampling never blends an invalid pixel into
    a valid one, nor the two sides of a motion boundary. Afterwards, `flow.valid` is the (..., 1, H, W) mask, and
    `flow.nan_to_num()` is a plain tensor for a loss.

    Args:
        data: (..., 2, H, W) of (dx, dy) in pixels, as a tensor or an array. NaN, infinity and 1e10 are unknown.
        valid: (..., 1, H, W) or (..., H, W) bool, True where the flow is known.
    """

    def __new__(cls, data: Any, valid: Any = None) -> Self:
        planes = torch.as_tensor(data).as_subclass(Tensor)
        if planes.ndim < 3 or planes.shape[-3] != 2:
            last = planes.ndim >= 3 and planes.shape[-1] == 2
            hint = "; the channels come before H and W, so reorder it with flow.movedim(-1, -3)" if last else ""
            raise ValueError(f"a Flow must have shape (..., 2, H, W), got {tuple(planes.shape)}{hint}")
        planes = planes if planes.is_floating_point() else planes.float()
        if not (known := known_pixels(planes)).is_cpu or not known.all():
            planes = planes.where(known, torch.nan)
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
        return known_pixels(self.as_subclass(Tensor))

    @classmethod
    def __torch_function__(
        cls,
        func: Callable[..., Any],
        types: tuple[type[Tensor], ...],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        output, name = super().__torch_function__(func, types, args, kwargs), getattr(func, "__name__", "")
        if not args or name not in (*_CASTS, *_REGROUPING, *_PICKING, *_JOINING):
            return output

        def kept(part: Any) -> Any:
            return part.as_subclass(cls) if _is_still_flow(name, args, kwargs or {}, part) else part

        return tuple(map(kept, output)) if isinstance(output, tuple) else kept(output)


def _is_still_flow(name: str, args: Sequence[Any], kwargs: Mapping[str, Any], output: Any) -> bool:
    """Whether an operation has left the last three axes of flows alone, or has only cropped the last two."""
    source = args[0][0] if name in _JOINING else args[0]
    if not isinstance(source, Flow) or not isinstance(output, Tensor):
        return False
    if output.shape[-3:] != source.shape[-3:]:
        return name in _PICKING and output.shape[-3:-2] == (2,) and output.stride()[-3:] == source.stride()[-3:]
    # A batch of two can take the place of the two channels.
    if name == "stack":
        return bool((args[1] if len(args) > 1 else kwargs.get("dim", 0)) % output.ndim < output.ndim - 3)
    if name in ("select", "unbind") or (name == "__getitem__" and isinstance(args[1], tuple)):
        return output.stride(-3) == source.stride(-3)
    return True
