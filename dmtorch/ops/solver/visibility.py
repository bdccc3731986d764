"""How much say each pixel has in the median of the flow. No preset takes that median, so this has no kernels."""

from torch import Tensor

from dmtorch.ops.image.filters import CENTRAL, along
from dmtorch.ops.image.sampling import sample_along

MISMATCH = 5.0  # Grey levels of warping error that halve a pixel's say.
CONVERGENCE = 0.3  # Negative divergence of the flow that does the same.
FLOOR = 1e-3  # The say of a pixel that is hidden.


def visibility(pair: Tensor, flow: Tensor, relative: Tensor) -> Tensor:
    """(B, 1, H, W), near 1 for pixels that stay visible. One that is being covered warps badly, and the flow converges.

    Args:
        pair: (B, 2 C, H, W), both images on a 0 to 255 scale.
        flow, relative: (B, 2, H, W), the flow, and what is left of it without the base motion.
    """
    image0, image1 = pair.chunk(2, dim=1)
    divergence = along(relative[:, :1], CENTRAL, -1) + along(relative[:, 1:], CENTRAL, -2)
    mismatch = ((sample_along(image1, flow)[0] - image0) ** 2).mean(1, keepdim=True) / MISMATCH**2
    return 1 / ((1 + mismatch) * (1 + (divergence.clamp(max=0) / CONVERGENCE) ** 2)) + FLOOR
