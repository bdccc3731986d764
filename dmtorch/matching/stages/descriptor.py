"""The pixel descriptor (section 3.2)."""

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import check_image, choice, number, whole
from dmtorch._internal.options import describe_options
from dmtorch.ops.backends.registry import BACKENDS, resolve_backend
from dmtorch.ops.image.filters import gaussian
from dmtorch.ops.image.grey.definition import grey
from dmtorch.ops.image.halve.definition import halve
from dmtorch.ops.pyramid.describe.definition import describe


class OrientedGradients(nn.Module):
    """Eight smoothed and capped oriented gradients, and a constant.

    The paper scales each pixel to unit length. Here, as in the authors' program, whole patches are, later on.
    The defaults suit JPEG images; `image_sigma=0, bias=0.1` suits images without compression noise.

    Args:
        image_sigma: smoothing of the image, in pixels (ν1).
        gradient_sigma: smoothing of the gradients (ν2).
        output_sigma: smoothing after the sigmoid (ν3).
        slope: of the sigmoid that caps gradients, which are on a 0 to 255 scale (ς).
        bias: the ninth channel, which makes flat regions correlate (μ).
        shrink_first: how many of `downscale`'s halvings apply to the image, and not to its descriptors. Each makes
            the descriptor four times as quick and blind to the finest texture. The sigmas are in the halved pixels.
        backend: as in `DeepMatching`.
    """

    def __init__(
        self,
        *,
        image_sigma: float = 1.0,
        gradient_sigma: float = 1.0,
        output_sigma: float = 1.0,
        slope: float = 0.2,
        bias: float = 0.3,
        shrink_first: int = 0,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.image_sigma = number("image_sigma", image_sigma, 0, 32)
        self.gradient_sigma = number("gradient_sigma", gradient_sigma, 0, 32)
        self.output_sigma = number("output_sigma", output_sigma, 0, 32)
        self.slope = number("slope", slope, 0, strict=True)
        self.bias = number("bias", bias, 0)
        self.shrink_first = whole("shrink_first", shrink_first, 0, 8)
        self.backend = choice("backend", backend, BACKENDS)

    @property
    def settings(self) -> list[float]:
        """ν1, ν2, ν3, ς and μ."""
        return [self.image_sigma, self.gradient_sigma, self.output_sigma, self.slope, self.bias]

    def forward(self, images: Tensor, *, downscale: int = 0) -> Tensor:
        """(B, 9, H >> downscale, W >> downscale) descriptors of images (B, C, H, W), averaged over blocks.

        The grey image that it describes is the mean of the C channels.
        """
        check_image("images", images)
        taps = gaussian(self.image_sigma), gaussian(self.gradient_sigma), gaussian(self.output_sigma)
        backend = resolve_backend(self.backend, images.device)
        levels = grey(backend, images if images.dtype == torch.uint8 else images.float())
        early = min(self.shrink_first, whole("downscale", downscale, 0))
        for _ in range(early):
            levels = halve(backend, levels)
        return describe(backend, levels, *taps, self.slope, self.bias, downscale - early)

    def extra_repr(self) -> str:
        return describe_options(self)
