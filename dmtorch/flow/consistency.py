"""The forward-backward check."""

from torch import Tensor

from dmtorch._internal.checks import check_both_flows, number
from dmtorch._internal.transforms import takes_tv_tensors
from dmtorch.ops.image.sampling import sample_along


@takes_tv_tensors
def occlusion_mask(forward: Tensor, backward: Tensor, *, relative: float = 0.01, absolute: float = 0.5) -> Tensor:
    """(B, 1, H, W) bool, True for the pixels of image0 that image1 does not show.

    Those are the pixels that leave the image, and those that the `backward` flow does not bring home:
    |f + b|² > relative · (|f|² + |b|²) + absolute, in square pixels. Both flows are (B, 2, H, W).
    """
    check_both_flows(forward, backward)
    relative, absolute = number("relative", relative, 0), number("absolute", absolute, 0)
    forward = forward.detach().float()
    back, inside = sample_along(backward.detach().float(), forward)
    tolerance = relative * (forward**2 + back**2).sum(1, keepdim=True) + absolute
    return ~(inside & (((forward + back) ** 2).sum(1, keepdim=True) <= tolerance))
