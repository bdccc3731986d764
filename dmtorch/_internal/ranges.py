"""The option `input_range`: brings images of any scale to the one that the stages take."""

import math
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import SLACK, WIDE_INTEGERS, as_float, check_values, number, say_once
from dmtorch._internal.plans import planned

InputRange: TypeAlias = tuple[float, float] | Literal["imagenet", "auto"] | None

_IMAGENET_MEAN, _IMAGENET_DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_LARGEST = 1e37  # Of a bound, so that float32 holds the range and its inverse.
_OUTLIERS = 200  # One pixel in this many, at each end of the range, may be hot or dead.
_DIM = 0.07  # Share of the range. It takes in 12 bits that are stored unscaled in 16.
_GLANCE = 48  # Rows and columns of samples that tell whether an image is dim.


def range_option(name: str, value: Any) -> InputRange:
    """`check_input_range`, as a `Check`."""
    return check_input_range(value)


def check_input_range(value: Any) -> InputRange:
    """`value` as a valid `input_range`."""
    if value is None or (isinstance(value, str) and value in ("imagenet", "auto")):
        return value  # type: ignore[return-value]
    if not isinstance(value, (tuple, list)) or len(value) != 2:
        kind = ValueError if isinstance(value, str) else TypeError
        raise kind(f"input_range must be a pair (low, high), 'imagenet', 'auto' or None, got {value!r}")
    low, high = (number("input_range", bound, -_LARGEST, _LARGEST) for bound in value)
    if high - low < 1 / _LARGEST:
        raise ValueError(f"input_range must run from the value of black to the higher one of white, got {value!r}")
    return low, high


def declared_range(module: nn.Module | None) -> InputRange:
    """The `input_range` of `module`, or of a module that it wraps."""
    for part in () if module is None else module.modules():
        if (found := getattr(part, "input_range", None)) is not None:
            return check_input_range(found)
    return None


def agreed_range(first: InputRange, second: InputRange, owners: str) -> InputRange:
    """The range of two modules that see the same images. One that has none follows the other."""
    if first is not None and second is not None and first != second:
        raise ValueError(f"input_range must be the same for {owners}, got {first!r} and {second!r}")
    return second if first is None else first


def widened(image: Tensor, input_range: InputRange) -> Tensor:
    """An unchecked `image`, with 16 and 32-bit integers as floating point if `input_range` gives them a scale."""
    scaled = input_range not in (None, "imagenet")
    return image.float() if scaled and isinstance(image, Tensor) and image.dtype in WIDE_INTEGERS else image


def to_unit_range(
    module: nn.Module, input_range: InputRange, images: Sequence[Tensor], masks: Sequence[Tensor | None]
) -> tuple[list[Tensor], bool]:
    """Check the values of a `module`'s two `images`. Gives them as uint8 or in [0, 1], and whether the host waited.

    What lay under a mask (B, 1, H, W) is gone. With no range and no masks, these are the same tensors.
    """
    images = [_prepared(image, mask, input_range) for image, mask in zip(images, masks, strict=True)]
    waited = check_values(module, images[0], images[1], input_range, _limits(input_range))
    return _rescaled(images, masks, input_range), waited


def report_if_dim(module: nn.Module, images: list[Tensor], masks: Sequence[Tensor | None]) -> None:
    """Warn once if a pair of `images`, uint8 or in [0, 1], uses very little of that range. The host waits for it."""
    if _any_dim(images, masks):
        say_once(
            module,
            f"a pair of images spans less than {_DIM:.0%} of its range, which is too dim to match well; "
            "set input_range to the images' own (low, high), or to 'auto'",
        )


def rescaled(images: Sequence[Tensor], masks: Sequence[Tensor | None], input_range: InputRange) -> list[Tensor]:
    """`to_unit_range` of any number of images that belong together, without the checks of their values."""
    images = [_prepared(image, mask, input_range) for image, mask in zip(images, masks, strict=True)]
    return _rescaled(images, masks, input_range)


def robust_range(images: Sequence[Tensor], masks: Sequence[Tensor | None]) -> tuple[Tensor, Tensor]:
    """The lowest and highest value (B, 1, 1, 1) that floating-point `images` (B, C, H, W) have in common use.

    Masked pixels do not count, nor do the darkest and the brightest half percent, unless all the others are equal.
    Both are 0 where everything is masked. They have no gradient, and nothing waits for the device.
    """
    ends = []
    for sign, extreme in ((-1, torch.amin), (1, torch.amax)):
        planes = [sign * extreme(image.detach(), 1, keepdim=True) for image in images]
        planes = [p if mask is None else p.where(mask, -math.inf) for p, mask in zip(planes, masks, strict=True)]
        values = torch.cat([plane.flatten(1) for plane in planes], dim=1)
        count = (values > -math.inf).sum(1, keepdim=True)
        top = values.topk(values.shape[1] // _OUTLIERS + 1).values
        ends.append((sign * torch.cat([top.gather(1, count // _OUTLIERS), top[:, :1]], dim=1)).where(count > 0, 0))
    low, high = (torch.where(ends[0][:, 0] < ends[1][:, 0], end[:, 0], end[:, 1]) for end in ends)
    return low[:, None, None, None], high[:, None, None, None]


def _prepared(image: Tensor, mask: Tensor | None, input_range: InputRange) -> Tensor:
    """`image` in a type that holds its range, with a value inside that range where it is masked."""
    dtype, blank = torch.float64 if image.dtype == torch.float64 else torch.float32, 0.0
    if input_range == "auto":
        image = as_float(image, dtype)
    elif input_range == "imagenet" and image.is_floating_point():
        if image.shape[1] != 3:
            raise ValueError(f"input_range='imagenet' needs RGB images, got shape {tuple(image.shape)}")
        image = image.to(dtype)
    # A uint8 image was not normalised, so only a part of 0 to 255 can be meant for it.
    elif isinstance(input_range, tuple) and (image.is_floating_point() or _is_part_of_a_byte(*input_range)):
        image, blank = image.to(dtype), input_range[0]
    return image if mask is None else image.where(mask, blank or 0)


def _is_part_of_a_byte(low: float, high: float) -> bool:
    return low >= 0 and 1 < high <= 255 and high - low < 255


def _rescaled(images: list[Tensor], masks: Sequence[Tensor | None], input_range: InputRange) -> list[Tensor]:
    if input_range is None:
        return images
    if input_range == "auto":
        low, high = robust_range(images, masks)
        span = (high - low).where(high > low, 1)
        return [((image - low) / span).clamp(0, 1) for image in images]
    return [_undone(image, input_range) if image.is_floating_point() else image for image in images]


def _undone(image: Tensor, input_range: tuple[float, float] | Literal["imagenet"]) -> Tensor:
    if isinstance(input_range, tuple):
        return (image - input_range[0]) / (input_range[1] - input_range[0])
    mean, deviation = _imagenet(image.dtype, image.device)
    return torch.addcmul(mean, image, deviation)


@planned
def _imagenet(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    return torch.tensor([_IMAGENET_MEAN, _IMAGENET_DEVIATION], dtype=dtype, device=device)[..., None, None].unbind()


def _limits(input_range: InputRange) -> tuple[float, float]:
    """The values that end up within SLACK of [0, 1]."""
    if input_range == "auto":
        return -math.inf, math.inf
    if input_range == "imagenet":
        channels = list(zip(_IMAGENET_MEAN, _IMAGENET_DEVIATION, strict=True))
        return max([(-SLACK - m) / d for m, d in channels]), min([(1 + SLACK - m) / d for m, d in channels])
    low, high = input_range or (0, 1)
    return low - SLACK * (high - low), high + SLACK * (high - low)


def _any_dim(images: list[Tensor], masks: Sequence[Tensor | None]) -> bool:
    """Whether a pair has some contrast, but very little. No range helps a pair that has none."""

    def glance(planes: Tensor) -> Tensor:
        return planes[..., :: planes.shape[2] // _GLANCE + 1, :: planes.shape[3] // _GLANCE + 1]

    first = as_float(glance(images[0].detach()))
    # Most images show at once that they are not: more samples differ from their mirror image than outliers explain.
    differing = ((first - first.flip(3)).abs() > _DIM).sum((1, 2, 3)) * _OUTLIERS
    if masks[0] is None and images[0].shape == images[1].shape and differing.min() > 8 * first[0].numel():
        return False
    samples = [first, as_float(glance(images[1].detach()))]
    low, high = robust_range(samples, [None if mask is None else glance(mask) for mask in masks])
    return bool(((high > low) & (high - low < _DIM)).any())
