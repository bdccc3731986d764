"""How much say each pixel has in the median of the flow."""

from torch import Tensor

from dmtorch.ops.backends.filters import CENTRAL, along
from dmtorch.ops.backends.gradients import differentiate_by, empty_gradients
from dmtorch.ops.backends.registry import operator, pull_back
from dmtorch.ops.backends.sampling import sample_along

MISMATCH = 5.0  # Grey levels of warping error that halve a pixel's say.
CONVERGENCE = 0.3  # Negative divergence of the flow that does the same.
FLOOR = 1e-3  # The say of a pixel that is hidden.


def _visibility(pair: Tensor, flow: Tensor, relative: Tensor) -> Tensor:
    image0, image1 = pair.chunk(2, dim=1)
    divergence = along(relative[:, :1], CENTRAL, -1) + along(relative[:, 1:], CENTRAL, -2)
    mismatch = ((sample_along(image1, flow)[0] - image0) ** 2).mean(1, keepdim=True) / MISMATCH**2
    return 1 / ((1 + mismatch) * (1 + (divergence.clamp(max=0) / CONVERGENCE) ** 2)) + FLOOR


@operator(lambda pair, flow, relative: flow.new_empty(flow.shape[0], 1, *flow.shape[2:]))
def visibility(pair: Tensor, flow: Tensor, relative: Tensor) -> Tensor:
    """(B, 1, H, W), near 1 for pixels that stay visible. One that is being covered warps badly, and the flow converges.

    Args:
        pair: (B, 2 C, H, W), both images on a 0 to 255 scale.
        flow, relative: (B, 2, H, W), the flow, and what is left of it without the base motion.
    """
    return _visibility(pair, flow, relative)


@operator(empty_gradients(3), kernels=[])
def visibility_backward(
    gradient: Tensor, pair: Tensor, flow: Tensor, relative: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Gradients of the three inputs."""
    to_pair, to_flow, to_relative = pull_back(_visibility, [pair, flow, relative], gradient)
    return to_pair, to_flow, to_relative


differentiate_by(visibility, visibility_backward)
