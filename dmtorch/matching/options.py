"""The checks of the options of `DeepMatching`, whose docstring says what each one does."""

from typing import Any, NamedTuple

from torch import nn

from dmtorch._internal.checks import MAX_PIXELS, choice, flag, number, submodule, whole
from dmtorch._internal.configurable import Check, rule
from dmtorch._internal.ranges import range_option
from dmtorch.matching.pyramid import CorrelationPyramid, check_pyramid
from dmtorch.matching.stages.descriptor import OrientedGradients
from dmtorch.ops.backends.registry import BACKENDS


def _check_rotation(name: str, value: Any) -> tuple[float, float]:
    if not isinstance(value, (tuple, list)) or len(value) != 2:
        raise TypeError(f"{name} must be a pair (from, to) in degrees, got {value!r}")
    start, end = (number(name, angle, -1e6, 1e6) for angle in value)
    if start > end:
        raise ValueError(f"{name} must run from the smaller angle to the larger, such as (-45, 45), got {value!r}")
    return start, end


# The upper limits only refuse absurd values.
CHECKS: dict[str, Check] = {
    "downscale": rule(whole, 0, 8),
    "rank": rule(whole, 1, 10**6, optional=True),
    "descriptor": rule(submodule, OrientedGradients),
    "pyramid": check_pyramid,
    "prototypes": rule(whole, 1, MAX_PIXELS, optional=True),
    "radius": rule(number, 1e-3, 1e15, optional=True),
    "max_scale": rule(number, 1, 16),
    "rotation": rule(_check_rotation, optional=True),
    "prune": flag,
    "search": rule(choice, ("auto", "exhaustive", "guided")),
    "candidates": rule(whole, 1, 4),
    "refine": flag,
    "prefer_small": flag,
    "input_range": range_option,
    "backend": rule(choice, BACKENDS),
}


class Stages(NamedTuple):
    """A matcher's modules, in the order of the paper."""

    descriptor: nn.Module
    pyramid: CorrelationPyramid
    backtracking: Any
    reciprocal_check: nn.Module


def is_invariant(matcher: Any) -> bool:
    """Whether a DeepMatching tries zooms or turns."""
    return bool(matcher.max_scale > 1 or matcher.rotation is not None)
