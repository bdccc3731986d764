"""What passes from the guidance to the solver."""

from typing import NamedTuple

from torch import Tensor


class Guide(NamedTuple):
    """What the matches tell the solver. Any part may be missing.

    Attributes:
        prior: (B, N, 5) rows of x, y, dx, dy and weight, towards which the flow is pulled. x and y lie in the image.
        start: the first flow (B, 2, h, w), in pixels of that size, whose corner pixels are the image's.
        base: (B, 2, H, W), the motion against which smoothness is measured.
    """

    prior: Tensor | None = None
    start: Tensor | None = None
    base: Tensor | None = None
