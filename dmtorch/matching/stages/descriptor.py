"""The pixel descriptor (section 3.2)."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import check_image, choice, flag, number, whole
from dmtorch._internal.configurable import Configurable, rule
from dmtorch._internal.transforms import takes_tv_tensors
from dmtorch.ops.backends.registry import BACKENDS, resolve_backend
from dmtorch.ops.image.filters import gaussian
from dmtorch.ops.image.grey.definition import grey
from dmtorch.ops.image.halve.definition import halve
from dmtorch.ops.image.image_statistics.definition import image_statistics
from dmtorch.ops.pyramid.describe.definition import describe


class OrientedGradients(Configurable):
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
        colour: if an image's structure lies in its colours and not in its brightness, as with two stains, describe the
            mix of channels that shows it. Any other image is described as it is without this option.
        backend: as in `DeepMatching`.
    """

    _CHECKS: ClassVar = {
        "image_sigma": rule(number, 0, 32),
        "gradient_sigma": rule(number, 0, 32),
        "output_sigma": rule(number, 0, 32),
        "slope": rule(number, 0, 1e6, strict=True),
        "bias": rule(number, 0, 1e6),
        "shrink_first": rule(whole, 0, 8),
        "colour": flag,
        "backend": rule(choice, BACKENDS),
    }

    def __init__(
        self,
        *,
        image_sigma: float = 1.0,
        gradient_sigma: float = 1.0,
        output_sigma: float = 1.0,
        slope: float = 0.2,
        bias: float = 0.3,
        shrink_first: int = 0,
        colour: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.image_sigma, self.gradient_sigma, self.output_sigma = image_sigma, gradient_sigma, output_sigma
        self.slope, self.bias, self.shrink_first, self.colour = slope, bias, shrink_first, colour
        self.backend = backend

    @property
    def settings(self) -> list[float]:
        """ν1, ν2, ν3, ς and μ."""
        return [self.image_sigma, self.gradient_sigma, self.output_sigma, self.slope, self.bias]

    @takes_tv_tensors
    def forward(self, images: Tensor, *, downscale: int = 0) -> Tensor:
        """(B, 9, H >> downscale, W >> downscale) descriptors of images (B, C, H, W), averaged over blocks.

        The grey image that it describes is the mean of the C channels.
        """
        check_image("images", images)
        taps = gaussian(self.image_sigma), gaussian(self.gradient_sigma), gaussian(self.output_sigma)
        backend = resolve_backend(self.backend, images.device)
        images = images if images.dtype == torch.uint8 else images.float()
        grey_mix = image_statistics(backend, images.detach())[1] if self.colour and images.shape[1] > 1 else None
        levels = grey(backend, images, grey_mix)
        early = min(self.shrink_first, whole("downscale", downscale, 0))
        for _ in range(early):
            levels = halve(backend, levels)
        return describe(backend, levels, *taps, self.slope, self.bias, downscale - early)


def stock_ending(descriptor: nn.Module) -> OrientedGradients | None:
    """`descriptor` if it is the paper's, or else its last layer if that is, as in `nn.Sequential(front_end, stock)`."""
    layers = [part for part in descriptor.modules() if not isinstance(part, nn.Identity)]
    return layers[-1] if layers and isinstance(layers[-1], OrientedGradients) else None
