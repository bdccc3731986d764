"""The power rectification (equation 11)."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import learnable
from dmtorch._internal.configurable import Configurable, rule

POWER = 1.4  # The paper's.
POWER_LIMITS = 0.1, 8


class PowerRectification(Configurable):
    """Raises similarities to a power, which makes up for max-pooling's taste for high values.

    Args:
        power: the exponent λ. Pass an nn.Parameter to learn it.
    """

    _CHECKS: ClassVar = {"power": rule(learnable, *POWER_LIMITS)}
    _LEARNABLE = ("power",)

    def __init__(self, *, power: float | nn.Parameter = POWER) -> None:
        super().__init__()
        self.power = power

    def exponent(self, device: torch.device) -> Tensor:
        """λ as a float32 scalar on `device`. A learned one is held inside the option's range."""
        if isinstance(self.power, Tensor):
            return self.power.to(device, torch.float32).reshape(()).clamp(*POWER_LIMITS)
        return torch.full((), self.power, dtype=torch.float32, device=device)

    def forward(self, maps: Tensor) -> Tensor:
        """`maps` of any shape to the power λ, and 0 where they are not positive."""
        return rectify(maps, self.exponent(maps.device))


def rectify(maps: Tensor, exponent: Tensor) -> Tensor:
    """`maps` to the power `exponent`, and 0, with a finite gradient, where they are not positive."""
    positive = maps > 0
    return torch.where(positive, maps, 1) ** exponent * positive
