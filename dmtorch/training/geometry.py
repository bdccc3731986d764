"""The kernels by which torchvision's geometric transforms apply to a `Field`.

torchvision's own functions move the planes, so that they land exactly where an image does. Each kernel adds where the
result is invalid, and what happens to a vector.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor
from torchvision.transforms import InterpolationMode
from torchvision.transforms.v2 import functional as TF

from dmtorch.training.fields import Field, Flow

_Turn = Callable[[Tensor], Tensor]  # What a transform does to vectors (..., 2, H, W).
_BLEND = 0.5  # Pixels by which interpolation may change the nearest vector. More means a motion boundary.


@TF.register_kernel(TF.horizontal_flip, Field)
def _horizontal_flip(field: Field) -> Field:
    return _moved(field, _planes(field).flip(-1), _scaling(-1, 1))


@TF.register_kernel(TF.vertical_flip, Field)
def _vertical_flip(field: Field) -> Field:
    return _moved(field, _planes(field).flip(-2), _scaling(1, -1))


@TF.register_kernel(TF.crop, Field)
def _crop(field: Field, top: int, left: int, height: int, width: int) -> Field:
    return _reframed(field, partial(TF.crop, top=top, left=left, height=height, width=width))


@TF.register_kernel(TF.center_crop, Field)
def _center_crop(field: Field, output_size: list[int]) -> Field:
    return _reframed(field, partial(TF.center_crop, output_size=output_size))


@TF.register_kernel(TF.five_crop, Field)
def _five_crop(field: Field, size: list[int]) -> tuple[Field, ...]:
    return tuple(_moved(field, planes) for planes in TF.five_crop(_planes(field), size))


@TF.register_kernel(TF.ten_crop, Field)
def _ten_crop(field: Field, size: list[int], vertical_flip: bool = False) -> tuple[Field, ...]:
    flipped = _vertical_flip(field) if vertical_flip else _horizontal_flip(field)
    return (*_five_crop(field, size), *_five_crop(flipped, size))


@TF.register_kernel(TF.pad, Field)
def _pad(field: Field, padding: list[int], **ignored: Any) -> Field:
    return _moved(field, TF.pad(_planes(field), padding, fill=math.nan))


@TF.register_kernel(TF.resize, Field)
def _resize(field: Field, size: list[int] | None, max_size: int | None = None, **ignored: Any) -> Field:
    resize = partial(TF.resize, _widened(field), size, max_size=max_size, antialias=False)
    planes = _unblended(field, resize(InterpolationMode.BILINEAR), partial(resize, InterpolationMode.NEAREST_EXACT))
    return _moved(field, planes, _scaling(planes.shape[-1] / field.shape[-1], planes.shape[-2] / field.shape[-2]))


@TF.register_kernel(TF.resized_crop, Field)
def _resized_crop(field: Field, top: int, left: int, height: int, width: int, size: list[int], **ignored: Any) -> Field:
    return _resize(_crop(field, top, left, height, width), size)


@TF.register_kernel(TF.rotate, Field)
def _rotate(
    field: Field, angle: float, expand: bool = False, center: list[float] | None = None, **ignored: Any
) -> Field:
    planes = _resampled(field, partial(TF.rotate, angle=angle, expand=expand, center=center))
    return _moved(field, planes, _linear(_clockwise(-angle)))


@TF.register_kernel(TF.affine, Field)
def _affine(
    field: Field,
    angle: float,
    translate: list[float],
    scale: float,
    shear: float | Sequence[float],
    center: list[float] | None = None,
    **ignored: Any,
) -> Field:
    move = partial(TF.affine, angle=angle, translate=translate, scale=scale, shear=shear, center=center)
    planes = _resampled(field, move)
    x, y = np.tan(np.radians((shear[0], shear[-1]) if isinstance(shear, Sequence) else (shear, 0)))
    return _moved(field, planes, _linear(scale * _clockwise(angle) @ [[1, 0], [-y, 1]] @ [[1, -x], [0, 1]]))


@TF.register_kernel(TF.perspective, Field)
def _perspective(
    field: Field,
    startpoints: list[list[int]] | None,
    endpoints: list[list[int]] | None,
    coefficients: list[float] | None = None,
    **ignored: Any,
) -> Field:
    move = partial(TF.perspective, startpoints=startpoints, endpoints=endpoints, coefficients=coefficients)
    planes = _resampled(field, move)
    if coefficients is None:
        backward = fit_homography(np.array(endpoints, float), np.array(startpoints, float))
    else:
        backward = np.append(coefficients, 1).reshape(3, 3)
    return _moved(field, planes, partial(_in_perspective, backward))


@TF.register_kernel(TF.elastic, Field)
def _elastic(field: Field, *arguments: Any, **options: Any) -> Field:
    raise TypeError("the elastic transform cannot apply to a flow, because it does not tell where a vector's end goes")


def fit_homography(sources: NDArray[np.float64], targets: NDArray[np.float64]) -> NDArray[np.float64]:
    """The (3, 3) matrix that takes four or more points (N, 2) to their `targets`, by linear least squares.

    It gives the first point a positive depth, so that a negative one tells a point beyond the horizon.
    """
    points, zeros = np.column_stack([sources, np.ones(len(sources))]), np.zeros((len(sources), 3))
    system = np.block([[points, zeros, -targets[:, :1] * sources], [zeros, points, -targets[:, 1:] * sources]])
    matrix = np.append(np.linalg.lstsq(system, targets.T.ravel(), rcond=None)[0], 1).reshape(3, 3)
    return matrix if matrix[2] @ points[0] > 0 else -matrix


def _planes(field: Field) -> Tensor:
    return field.as_subclass(Tensor)


def _moved(field: Field, planes: Tensor, turn: _Turn | None = None) -> Field:
    """`field` once a transform has moved its `planes`. Only a flow holds vectors to `turn`."""
    if turn is not None and isinstance(field, Flow):
        planes = turn(planes)
    return planes.to(field.dtype).as_subclass(type(field))


def _reframed(field: Field, move: Callable[[Tensor], Tensor]) -> Field:
    """The field after a crop, which pads with zeros if it reaches beyond the picture."""
    planes = _planes(field)
    inside = move(planes.new_ones(1, dtype=torch.bool).expand(1, *planes.shape[-2:]))
    return _moved(field, move(planes).where(inside, math.nan))


def _resampled(field: Field, move: Callable[..., Tensor]) -> Tensor:
    """The field's planes after a transform that samples on a grid. A pixel that holds any of the fill is invalid."""
    planes = _widened(field)
    marked = torch.cat([planes, torch.ones_like(planes[..., :1, :, :])], dim=-3)
    smooth, share = move(marked, interpolation=InterpolationMode.BILINEAR).split(2, dim=-3)
    inside = share > 0.999
    nearest = partial(move, planes, interpolation=InterpolationMode.NEAREST)
    return _unblended(field, smooth / share.where(inside, 1), nearest).where(inside, math.nan)


def _unblended(field: Field, smooth: Tensor, sample_nearest: Callable[[], Tensor]) -> Tensor:
    """The bilinear samples `smooth`. A flow takes the nearest pixel beside an invalid one or a motion boundary."""
    if not isinstance(field, Flow):
        return smooth
    nearest = sample_nearest()
    return smooth.where((smooth - nearest).abs().amax(-3, keepdim=True) <= _BLEND, nearest)


def _widened(field: Field) -> Tensor:
    """torchvision computes positions in the type of the planes, and half precision cannot hold them."""
    return _planes(field).to(torch.promote_types(field.dtype, torch.float32))


def _scaling(x: float, y: float) -> _Turn:
    return lambda vectors: torch.stack([x * vectors[..., 0, :, :], y * vectors[..., 1, :, :]], dim=-3)


def _linear(matrix: ArrayLike) -> _Turn:
    rows = np.asarray(matrix).tolist()
    return lambda vectors: torch.stack([a * vectors[..., 0, :, :] + b * vectors[..., 1, :, :] for a, b in rows], dim=-3)


def _clockwise(degrees: float) -> NDArray[np.float64]:
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


def _in_perspective(backward: NDArray[np.float64], vectors: Tensor) -> Tensor:
    """Each vector, from its pixel to where its end goes. `backward` takes the new picture to the old one.

    torchvision's homography counts from the corner of the first pixel. An end beyond the horizon is invalid.
    """
    height, width = vectors.shape[-2:]
    x, y = (torch.arange(side, dtype=vectors.dtype, device=vectors.device) + 0.5 for side in (width, height))
    y = y[:, None]
    # In homogeneous coordinates the end is (x, y, 1) + depth · forward · (dx, dy, 0).
    depth = float(backward[2, 0]) * x + float(backward[2, 1]) * y + float(backward[2, 2])
    dx, dy, dw = (depth * _linear(np.linalg.inv(backward)[:, :2])(vectors)).unbind(-3)
    return torch.stack([dx - x * dw, dy - y * dw], dim=-3) / (1 + dw).where(dw > -1, math.nan).unsqueeze(-3)
