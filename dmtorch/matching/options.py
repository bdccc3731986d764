"""The options of `DeepMatching`, whose docstring says what each one does."""

from typing import Any

from torch import nn

from dmtorch._internal.checks import MAX_PIXELS, choice, flag, learnable, number, submodule, whole
from dmtorch._internal.configurable import Configurable, option
from dmtorch._internal.ranges import InputRange, range_option
from dmtorch.matching.pyramid import CorrelationPyramid, check_pyramid
from dmtorch.matching.stages.descriptor import OrientedGradients
from dmtorch.matching.stages.rectification import POWER, POWER_LIMITS
from dmtorch.ops.backends.registry import BACKENDS


def _check_rotation(name: str, value: Any) -> tuple[float, float]:
    if not isinstance(value, (tuple, list)) or len(value) != 2:
        raise TypeError(f"{name} must be a pair (from, to) in degrees, got {value!r}")
    start, end = (number(name, angle, -1e6, 1e6) for angle in value)
    if start > end:
        raise ValueError(f"{name} must run from the smaller angle to the larger, such as (-45, 45), got {value!r}")
    return start, end


class MatchingOptions(Configurable):
    """What each step of matching reads from the matcher, besides its `backtracking` and `reciprocal_check`."""

    downscale: int = option(1, whole, 0, 8)
    rank: int | None = option(32, whole, 1, 10**6)
    power: float | nn.Parameter = option(POWER, learnable, *POWER_LIMITS)
    descriptor: nn.Module = option(None, submodule, OrientedGradients)
    pyramid: CorrelationPyramid = option(None, check_pyramid)
    prototypes: int | None = option(None, whole, 1, MAX_PIXELS)
    radius: float | None = option(None, number, 1e-3, 1e15)
    max_scale: float = option(1, number, 1, 16)
    rotation: tuple[float, float] | None = option(None, _check_rotation)
    prune: bool = option(True, flag)
    search: str = option("auto", choice, ("auto", "exhaustive", "guided"))
    candidates: int = option(2, whole, 1, 4)
    refine: bool = option(False, flag)
    prefer_small: bool = option(True, flag)
    input_range: InputRange = option(None, range_option)
    backend: str = option("auto", choice, BACKENDS)

    def _check_together(self) -> None:
        if self.prototypes is not None and (self.radius is not None or self.search == "guided"):
            other = "radius" if self.radius is not None else "search='guided'"
            raise ValueError(f"prototypes cannot be combined with {other}: a shared map has no window of its own")
        if self.radius is not None and is_invariant(self):
            raise ValueError("radius cannot be combined with max_scale or rotation, which move pixels any distance")


def is_invariant(matcher: MatchingOptions) -> bool:
    """Whether `matcher` tries zooms or turns."""
    return matcher.max_scale > 1 or matcher.rotation is not None
