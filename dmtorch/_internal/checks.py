"""Checks of options and images. Every message says what was expected and what came."""

import math
import sys
import warnings
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, TypeVar
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor, nn

from dmtorch._internal.private.of_torch import is_fake, mark_static
from dmtorch._internal.readings import Rule, listeners, raise_for_earlier_calls, take_reading

# Noise augmentation and gradient steps leave [0, 1] a little; normalised and 0 to 255 images leave it far.
SLACK = 0.5
MAX_PIXELS = 10**9  # The limit of an option that is a distance or a count: beyond any image, and safe to square.
WIDE_INTEGERS = torch.uint16, torch.int16, torch.int32
_Value = TypeVar("_Value")
_checked_on_device: WeakSet[nn.Module] = WeakSet()
_said: WeakKeyDictionary[nn.Module, set[str]] = WeakKeyDictionary()


def whole(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """`value` as an int in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    fits = low <= int(value) <= min(high, sys.maxsize)  # `number` cannot be traced with a symbolic size.
    return int(value if fits else number(name, value, low, high))


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, strict: bool = False) -> float:
    """`value` as a finite float in [low, high], or in (low, high) if `strict`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    result = math.inf if abs(value) > sys.float_info.max else float(value)  # type: ignore[operator]
    if not math.isfinite(result) or not (low < result < high if strict else low <= result <= high):
        bounds = [f"{'above' if strict else 'at least'} {low:g}"] if low > -math.inf else ["finite"]
        bounds += [f"{'below' if strict else 'at most'} {high:g}"] if high < math.inf else []
        raise ValueError(f"{name} must be {' and '.join(bounds)}, got {value!r}")
    return result


def learnable(name: str, value: Any, low: float, high: float = math.inf) -> float | nn.Parameter:
    """A number in [low, high], or an nn.Parameter that holds one."""
    if not isinstance(value, Tensor):
        return number(name, value, low, high)
    if not isinstance(value, nn.Parameter) or value.numel() != 1:
        got = f"{type(value).__name__} of shape {tuple(value.shape)}"
        raise TypeError(f"{name} must be a number or an nn.Parameter of one element, got a {got}")
    if has_values(value):
        number(name, value.item(), low, high)
    return value


def flag(name: str, value: Any) -> bool:
    """`value`, which must be a bool."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """`value`, which must be one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return str(value)


def submodule(name: str, value: Any, default: Callable[[], nn.Module]) -> nn.Module:
    """`value`, which must be an nn.Module, or `default()` in place of None."""
    if value is not None and not isinstance(value, nn.Module):
        raise TypeError(f"{name} must be an nn.Module, got {value!r}")
    return default() if value is None else value


def optional_module(name: str, value: Any) -> nn.Module | None:
    """`value`, which must be an nn.Module or None."""
    if value is not None and not isinstance(value, nn.Module):
        raise TypeError(f"{name} must be an nn.Module or None, got {value!r}")
    return value


def image_size(name: str, value: Any) -> tuple[int, int]:
    """`value` as (H, W)."""
    if not isinstance(value, Sequence) or len(value) != 2:
        hint = "; pass image.shape[-2:]" if isinstance(value, torch.Size) else ""
        raise TypeError(f"{name} must be a pair (H, W), got {value!r}{hint}")
    height, width = (side if isinstance(side, torch.SymInt) else whole(name, side, 1) for side in value)
    return height, width  # type: ignore[return-value]


def say_once(module: nn.Module, message: str) -> None:
    """Warn the first time that `module` has this to say. A compiled graph cannot warn."""
    if not torch.compiler.is_compiling() and message not in _said.setdefault(module, set()):
        _said[module].add(message)
        warnings.warn(message, stacklevel=2)


def plain(value: _Value) -> _Value:
    """`value`, without the subclass if it is one of torchvision's tv_tensors, whose type may pass on to results."""
    tv_tensors = sys.modules.get("torchvision.tv_tensors")
    is_typed = tv_tensors is not None and isinstance(value, tv_tensors.TVTensor)
    return value.as_subclass(Tensor) if is_typed else value  # type: ignore[attr-defined]


def kind_of(value: Any) -> str:
    """A value's type, for messages."""
    return str(value.dtype) if isinstance(value, Tensor) else type(value).__name__


def check_flow(name: str, flow: Tensor) -> None:
    """Raise unless `flow` is (B, 2, H, W) floating point."""
    if not isinstance(flow, Tensor) or not flow.is_floating_point():
        raise TypeError(f"{name} must be a floating-point tensor, got {kind_of(flow)}")
    if flow.ndim != 4 or flow.shape[1] != 2:
        hint = f"; add a batch axis with {name}[None]" if flow.ndim == 3 and 2 in flow.shape[::2] else ""
        if flow.ndim in (3, 4) and flow.shape[-1] == 2 != flow.shape[-3]:
            hint += f"; the channels come before H and W, so reorder it with {name}.movedim(-1, -3)"
        raise ValueError(f"{name} must have shape (B, 2, H, W), got {tuple(flow.shape)}{hint}")


def check_both_flows(forward: Tensor, backward: Tensor) -> None:
    """Raise unless both are flows of one shape."""
    check_flow("forward", forward)
    check_flow("backward", backward)
    if forward.shape != backward.shape:
        raise ValueError(f"the flows must have the same shape, got {tuple(forward.shape)} and {tuple(backward.shape)}")


def has_values(tensor: Tensor) -> bool:
    """False while tracing, when a tensor is only a shape."""
    return not (torch.compiler.is_compiling() or tensor.is_meta or is_fake(tensor))


def is_at_hand(tensor: Tensor) -> bool:
    """Whether its values can be read without waiting for a device."""
    return tensor.is_cpu and has_values(tensor)


def channels_come_last(shape: Sequence[int]) -> bool:
    """Whether a `shape` that should be (C, H, W) is far more likely (H, W, C): its last axis is much the shortest."""
    channels, height, width = shape
    shortest = min(channels, height)
    if channels in (1, 3) or width >= shortest:
        return channels > 4 and width in (1, 3)
    return width <= 4 or (2 if width <= 16 else 4) * width <= shortest


def check_image(name: str, image: Tensor) -> None:
    """Raise unless `image` is (B, C, H, W), uint8 or floating point."""
    if not isinstance(image, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(image).__name__}")
    if torch.compiler.is_dynamo_compiling():
        for axis in range(1, image.ndim):  # The number of levels follows from the size, so each size is its own graph.
            mark_static(image, axis)
    misplaced = image.ndim >= 3 and channels_come_last(image.shape[-3:])
    if image.ndim != 4 or misplaced or image.shape[1] == 0:
        hint = "; add a batch axis with image[None]" if image.ndim == 3 else ""
        hint += "; the channels come before H and W, so reorder it with image.movedim(-1, -3)" if misplaced else ""
        raise ValueError(f"{name} must have shape (B, C, H, W), got {tuple(image.shape)}{hint}")
    if image.dtype != torch.uint8 and not image.is_floating_point():
        hint = "; the modules take it with an input_range" if image.dtype in WIDE_INTEGERS else ""
        raise TypeError(f"{name} must be uint8 or floating point, got {image.dtype}{hint}")
    if 0 in image.shape[2:]:
        raise ValueError(f"{name} must have at least one pixel, got shape {tuple(image.shape)}")


def check_pair(image0: Tensor, image1: Tensor) -> None:
    """Raise unless both are batches of images on one device, and equally long unless one has a single image."""
    check_image("image0", image0)
    check_image("image1", image1)
    if image0.shape[0] != image1.shape[0] and 1 not in (image0.shape[0], image1.shape[0]):
        got = f"{len(image0)} and {len(image1)}"
        raise ValueError(f"image0 and image1 must have the same batch size, unless one has a single image, got {got}")
    if image0.shape[1] != image1.shape[1] and 1 not in (image0.shape[1], image1.shape[1]):
        got = f"{image0.shape[1]} and {image1.shape[1]}"
        raise ValueError(f"image0 and image1 must have equally many channels, unless one is grey, got {got}")
    if image0.device != image1.device:
        raise ValueError(f"image0 and image1 must be on the same device, got {image0.device} and {image1.device}")


def check_features(features0: Tensor, features1: Tensor, smallest: int) -> None:
    """Raise unless both are (B, D, H, W) floating point, alike but for H and W, which are at least `smallest`."""
    for name, features in (("features0", features0), ("features1", features1)):
        if not isinstance(features, Tensor) or not features.is_floating_point():
            raise TypeError(f"{name} must be a floating-point tensor, got {kind_of(features)}")
        if features.ndim != 4 or min(features.shape[2:]) < smallest:
            got = tuple(features.shape)
            raise ValueError(f"{name} must have shape (B, D, H, W) with H and W at least {smallest}, got {got}")
    first, second = ((*features.shape[:2], features.dtype, features.device) for features in (features0, features1))
    if first != second:
        raise ValueError(f"features0 and features1 must agree in B, D, type and device, got {first} and {second}")


def check_mask(name: str, mask: Tensor | None, masked: Tensor) -> Tensor | None:
    """A bool mask (B, H, W) or (B, 1, H, W) of the image or flow `masked`, as (B, 1, H, W)."""
    if mask is None:
        return None
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        raise TypeError(f"{name} must be a bool tensor, got {kind_of(mask)}")
    batch, _, height, width = masked.shape
    if mask.shape not in ((batch, height, width), (batch, 1, height, width)):
        expected = f"{(batch, height, width)} or {(batch, 1, height, width)}"
        raise ValueError(f"{name} must have the size of what it masks, {expected}, got {tuple(mask.shape)}")
    if mask.device != masked.device:
        raise ValueError(f"{name} must be on the device of what it masks, {masked.device}, got {mask.device}")
    return mask.reshape(batch, 1, height, width)


def check_values(
    module: nn.Module,
    image0: Tensor,
    image1: Tensor,
    input_range: Any = None,
    limits: tuple[float, float] = (-SLACK, 1 + SLACK),
) -> bool:
    """Raise if a floating-point image is not finite, or leaves the `limits` of its `input_range`.

    Reading a value makes an accelerator wait. So there only a module's first call raises at once, and the others raise
    in a later call. A graph that is traced, or that the user captures, asserts. Returns whether this call has waited.
    """
    rule = Rule(limits, "[0, 1]" if input_range is None else f"input_range={input_range!r}")
    images = {name: i.detach() for name, i in (("image0", image0), ("image1", image1)) if i.is_floating_point()}
    if image0.shape[0] == 0:
        return False
    traced = torch.compiler.is_compiling() or is_fake(image0) or is_fake(image1)
    if not traced and listeners.modules is not None:
        listeners.modules[module] = None
    if traced or (image0.is_cuda and torch.cuda.is_current_stream_capturing() and not listeners.in_graph):
        for name, image in images.items():
            rule.require(name, image)
        return False
    if not image0.is_cpu:
        raise_for_earlier_calls()
    waits = image0.is_cpu or not (image0.is_meta or listeners.in_graph or module in _checked_on_device)
    for name, image in images.items() if waits else ():
        low, high = image.aminmax()
        if not rule.is_kept(low, high):  # A mere test, which `graphed` can repeat on the CPU.
            rule.check(name, float(low), float(high))
    if not image0.is_cpu:
        _checked_on_device.add(module)
        if images:  # Also in a first call, which compiles the kernel for those that a graph captures.
            take_reading(getattr(module, "backend", "auto"), images, rule)
    return waits


def as_float(image: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
    """A checked image as contiguous `dtype` in [0, 1]."""
    converted = image.to(dtype, memory_format=torch.contiguous_format)
    return converted.div_(255) if image.dtype == torch.uint8 else converted.contiguous()
