"""How far a flow can be trusted, judged from the images and the flow back."""

import hashlib
import json
from collections.abc import Sequence
from importlib.resources import files

import torch
from torch import Tensor

from dmtorch._internal.checks import SLACK, as_float, check_both_flows, check_mask, choice, is_at_hand, kind_of
from dmtorch._internal.plans import planned
from dmtorch._internal.ranges import InputRange, check_input_range, rescaled, widened
from dmtorch._internal.transforms import takes_tv_tensors
from dmtorch.ops.backends.registry import BACKENDS, resolve_backend
from dmtorch.ops.confidence.confidence_layer.definition import confidence_layer
from dmtorch.ops.confidence.pixel_evidence.definition import pixel_evidence
from dmtorch.ops.confidence.pool_evidence.definition import pool_evidence

SCALES = 5  # The pixel, and windows about 6, 18, 54 and 162 pixels wide.
THRESHOLD = 0.85  # The confidence from which a pixel counts as confirmed, unless the caller sets another.
_GRID = 16  # Points along each side, at which the change of view is measured.
_WIDE = 0.35  # The norm of the slopes of a turn by 14°, or of a zoom by 1.25.

# Written by scripts/fit_confidence.py.
_NETWORK = json.loads(files(__package__).joinpath("reliability.json").read_bytes())
NETWORK_DIGEST = hashlib.sha256(json.dumps(_NETWORK).encode()).hexdigest()


@takes_tv_tensors
def confidence(
    image0: Tensor,
    image1: Tensor,
    forward: Tensor,
    backward: Tensor,
    *,
    mask0: Tensor | None = None,
    mask1: Tensor | None = None,
    input_range: InputRange = None,
    backend: str = "auto",
) -> Tensor:
    """For each pixel of `image0`, the chance that `forward` is within 3 pixels of the true flow.

    A small network, fitted on generated scenes, weighs how well the two flows agree, how smooth they are, and how well
    the images' gradients correlate after warping. Flat regions confirm nothing, so a cut gets almost 0 everywhere.

    Args:
        image0, image1: (B, C, H, W) with any number of channels, uint8 or floating point in `input_range`. One of
            them may have a single channel instead. A batch of one is broadcast.
        forward, backward: (B, 2, H, W), anyone's flows from image0 to image1 and back.
        mask0, mask1: (B, H, W) or (B, 1, H, W) bool, True where a pixel may be used. The others may hold anything, in
            the image and in the flow that starts from it. A value that is not finite always counts as masked.
        input_range, backend: as in `DeepFlow`.

    Returns:
        (B, 1, H, W) float32 in [0, 1], without a gradient. It is 0 at the masked pixels of image0, and at most
        0.75 where the flow leaves image1, lands on a masked pixel, or is not brought back to within 3 pixels.
    """
    input_range = check_input_range(input_range)
    image0, image1 = widened(image0, input_range), widened(image1, input_range)
    _check_input(image0, image1, forward, backward)
    mask0, mask1 = check_mask("mask0", mask0, image0), check_mask("mask1", mask1, image1)
    backend = resolve_backend(choice("backend", backend, BACKENDS), forward.device)
    channels = max(image0.shape[1], image1.shape[1])
    image0, image1 = (image.detach().expand(forward.shape[0], -1, -1, -1) for image in (image0, image1))
    if input_range is not None:
        image0, image1 = _in_unit_range((image0, image1), (mask0, mask1), input_range)
    are_bytes = image0.dtype == image1.dtype == torch.uint8
    image0, image1 = (as_float(image).expand(-1, channels, -1, -1) for image in (image0, image1))
    forward, backward = forward.detach().float(), backward.detach().float()
    if mask0 is not None:
        image0, forward = (torch.where(mask0, planes, torch.nan) for planes in (image0, forward))
    if mask1 is not None:
        image1, backward = (torch.where(mask1, planes, torch.nan) for planes in (image1, backward))
    if not are_bytes:
        _check_range(input_range, image0=image0, image1=image1)

    evidence = gather_evidence(backend, image0, image1, forward, backward)
    weights, readout = _network(forward.device)
    verdict = evidence[-1][:, :0]
    for scale in reversed(range(SCALES)):
        verdict = confidence_layer(backend, evidence[scale], verdict, weights[scale], readout[:0] if scale else readout)
    return verdict


def gather_evidence(backend: str, image0: Tensor, image1: Tensor, forward: Tensor, backward: Tensor) -> list[Tensor]:
    """The planes of `pixel_evidence` at each of the SCALES, the finest first."""
    evidence = [pixel_evidence(backend, image0, image1, forward, backward, change_of_view(forward))]
    for _ in range(1, SCALES):
        evidence.append(pool_evidence(backend, evidence[-1]))
    return evidence


def change_of_view(flow: Tensor) -> Tensor:
    """(B, 2, 3): the affine motion that most of a `flow` shares, if that is a strong turn, zoom or slant, and else 0.

    A steep or long flow is usually a wrong one, but not if the whole picture moves so.
    """
    down, across = (-(-side // _GRID) for side in flow.shape[2:])
    points = flow[..., ::down, ::across]
    if min(points.shape[2:]) < 2:
        return flow.new_zeros(flow.shape[0], 2, 3)
    corner = points[..., :-1, :-1]
    steps = (points[..., :-1, 1:] - corner) / across, (points[..., 1:, :-1] - corner) / down
    slopes = _median(torch.stack(steps, dim=2))
    y, x = (torch.arange(0, flow.shape[2 + i], step, device=flow.device) for i, step in enumerate((down, across)))
    shift = _median(points - slopes[..., :1, None] * x - slopes[..., 1:, None] * y[:, None])
    return torch.cat([slopes, shift[..., None]], dim=2).where(slopes.square().sum((1, 2), keepdim=True) > _WIDE**2, 0)


def _median(planes: Tensor) -> Tensor:
    """Of each plane's finite values. Torch's own is refused on CUDA in deterministic mode."""
    values = planes.flatten(-2).nan_to_num(torch.inf, torch.inf, torch.inf).sort().values
    return values.gather(-1, (values < torch.inf).sum(-1, keepdim=True) // 2)[..., 0].nan_to_num(0, 0)


@planned
def _network(device: torch.device) -> tuple[list[Tensor], Tensor]:
    """The hidden units' weights (N, FEATURES) at each scale, and the output's weights (N,)."""
    weights = [torch.tensor(scale, dtype=torch.float32, device=device) for scale in _NETWORK["weights"]]
    return weights, torch.tensor(_NETWORK["readout"], dtype=torch.float32, device=device)


def _in_unit_range(images: Sequence[Tensor], masks: Sequence[Tensor | None], input_range: InputRange) -> list[Tensor]:
    """The `images` in [0, 1], and NaN where they are masked or not finite."""
    usable = [image.isfinite().all(1, keepdim=True) for image in images]
    usable = [finite if mask is None else finite & mask for finite, mask in zip(usable, masks, strict=True)]
    scaled = rescaled(images, usable, input_range)
    return [as_float(image).where(mask, torch.nan) for image, mask in zip(scaled, usable, strict=True)]


def _check_input(image0: Tensor, image1: Tensor, forward: Tensor, backward: Tensor) -> None:
    check_both_flows(forward, backward)
    batch, _, height, width = forward.shape
    if 0 in (height, width):
        raise ValueError(f"the flows must have at least one pixel, got shape {tuple(forward.shape)}")
    for name, image in (("image0", image0), ("image1", image1)):
        if not isinstance(image, Tensor) or not (image.dtype == torch.uint8 or image.is_floating_point()):
            raise TypeError(f"{name} must be a uint8 or floating-point tensor, got {kind_of(image)}")
        if (
            image.ndim != 4
            or image.shape[0] not in (1, batch)
            or image.shape[2:] != (height, width)
            or not image.shape[1]
        ):
            expected = f"({batch}, C, {height}, {width})"
            raise ValueError(f"{name} must have shape {expected}, like the flows, got {tuple(image.shape)}")
    if image0.shape[1] != image1.shape[1] and 1 not in (image0.shape[1], image1.shape[1]):
        got = f"{image0.shape[1]} and {image1.shape[1]}"
        raise ValueError(f"image0 and image1 must have the same number of channels, or one of them 1, got {got}")
    for name, tensor in (("image0", image0), ("image1", image1), ("backward", backward)):
        if tensor.device != forward.device:
            raise ValueError(f"{name} must be on the device of forward, {forward.device}, got {tensor.device}")


def _check_range(input_range: InputRange, **images: Tensor) -> None:
    """The network reads contrast on a 0 to 1 scale. Only on the CPU can that be checked without waiting."""
    for name, image in images.items():
        if is_at_hand(image) and image.numel():
            low, high = map(float, image.nan_to_num(0.5, 0.5, 0.5).aminmax())
            if low < -SLACK or high > 1 + SLACK:
                if input_range is not None:
                    raise ValueError(f"{name} must lie in input_range={input_range!r}, but it has values far outside")
                raise ValueError(
                    f"{name} is floating point and must lie in [0, 1], got values from {low:g} to {high:g}; "
                    "pass its input_range, or divide a 0 to 255 image by 255"
                )
