"""Turns a flow round, without looking at the images."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import check_flow
from dmtorch._internal.transforms import takes_tv_tensors
from dmtorch.flow.splatting import splat
from dmtorch.flow.warping import warp, working_type
from dmtorch.ops.image.sampling import landing, take

_STEPS = 4  # Of Newton's method. An affine flow needs one.
_TOLERANCE = 0.01  # Pixels by which a known pixel's round trip may miss.
_PRIORITY = 100.0  # The splatting weight of one pixel of speed.
_TEAR = 0.5  # Pixels by which the flow's slope changes at a motion boundary.


@takes_tv_tensors
def invert(flow: Tensor) -> tuple[Tensor, Tensor]:
    """The flow from image1 back to image0, given `flow` (B, 2, H, W) from image0 to image1.

    Where two surfaces land on one place, the faster one is taken to be in front. The known pixels have gradients.

    Returns:
        The inverse (B, 2, H, W), and `known` (B, 1, H, W) bool. Where that is True, `compose(inverse, flow)` is under
        0.01 pixels. It is False for what comes into view, and there the inverse is filled in from nearby.
    """
    check_flow("flow", flow)
    given, (height, width) = flow.to(working_type(flow)), flow.shape[2:]
    missing = ~given.isfinite().all(1, keepdim=True)
    forward = given.where(~missing, 0)

    with torch.no_grad():
        guess, covered = splat(-forward, given, _PRIORITY * _length(forward))
        guess = _filled(guess, covered)
        inverse = _solved(guess, forward)
        # Interpolation stretches a flow across the gap behind a moving object, but no pixel comes from there.
        torn, unknown = (warp(torch.cat([_tears(forward), missing], dim=1).to(given.dtype), inverse) > 0).split(1, 1)
        possible = (covered | ~torn) & ~unknown
    miss, step = _newton(inverse, forward)
    solved = possible & (miss < _TOLERANCE)
    # At a solution, one more step changes nothing and has the solution's gradient.
    inverse = (inverse + (step - step.detach())).where(solved, guess)
    x, y, _ = landing(inverse, height, width)
    beyond = torch.cat([-x, x - (width - 1), -y, y - (height - 1)], dim=1).amax(1, keepdim=True)
    return inverse.to(flow.dtype), solved & (beyond < _TOLERANCE)


def _solved(inverse: Tensor, forward: Tensor) -> Tensor:
    """For each pixel, the best of Newton's iterates from a first `inverse`."""
    best, (least, step) = inverse, _newton(inverse, forward)
    for _ in range(_STEPS):
        inverse = inverse + step
        miss, step = _newton(inverse, forward)
        best, least = inverse.where(miss < least, best), miss.minimum(least)
    return best


def _newton(inverse: Tensor, forward: Tensor) -> tuple[Tensor, Tensor]:
    """The pixels (B, 1, H, W) by which going back and then `forward` misses, and the step that corrects `inverse`."""
    height, width = forward.shape[2:]
    x, y, _ = landing(inverse, height, width)
    x, y = x.clamp(-1, width), y.clamp(-1, height)
    left, top = x.floor().long(), y.floor().long()
    a, b, c, d = (take(forward, top + down, left + right) for down in (0, 1) for right in (0, 1))
    upper, lower = a.lerp(b, x - left), c.lerp(d, x - left)
    error = inverse + upper.lerp(lower, y - top)

    (ux, vx), (uy, vy) = (slope.detach().unbind(1) for slope in ((b - a).lerp(d - c, y - top), lower - upper))
    determinant = (1 + ux) * (1 + vy) - uy * vx
    eu, ev = (error / determinant.where(determinant.abs() > 1e-4, 1)[:, None]).unbind(1)
    return _length(error.detach()), torch.stack([uy * ev - (1 + vy) * eu, vx * eu - (1 + ux) * ev], dim=1)


def _filled(values: Tensor, covered: Tensor) -> Tensor:
    """`values` (B, C, H, W), which are 0 where not `covered`, with each gap filled by the mean of a block around it."""
    height, width = values.shape[2:]
    if max(height, width) <= 1:
        return values
    sums = F.avg_pool2d(F.pad(torch.cat([values, covered], dim=1), (0, width % 2, 0, height % 2)), 2)
    coarse = _filled(sums[:, :-1] / sums[:, -1:].clamp(min=0.25), sums[:, -1:] > 0)
    return values.where(covered, F.interpolate(coarse, scale_factor=2)[..., :height, :width])


def _tears(flow: Tensor) -> Tensor:
    """(B, 1, H, W) bool, True on both sides of a motion boundary."""
    tears = torch.zeros_like(flow[:, :1], dtype=torch.bool)
    tears[..., 1:-1] |= _length(flow.diff(n=2, dim=3)) > _TEAR
    tears[..., 1:-1, :] |= _length(flow.diff(n=2, dim=2)) > _TEAR
    return tears


def _length(vectors: Tensor) -> Tensor:
    return (vectors[:, :1].square() + vectors[:, 1:].square()).sqrt()
