"""The options of DeepFlow's two parts. `DeepFlow` takes them all, and hands each to the part that uses it.

The docstrings of `DeepFlow` and `VariationalSolver` say what they do. The upper limits only refuse absurd values.
"""

from torch import nn

from dmtorch._internal.checks import MAX_PIXELS, choice, flag, learnable, number, optional_module, whole
from dmtorch._internal.configurable import Configurable, option
from dmtorch.ops.backends.registry import BACKENDS
from dmtorch.ops.solver.sharpen.definition import SPACINGS

_MAX_WEIGHT = 1e6


class SolverOptions(Configurable):
    """The options of `VariationalSolver`."""

    alpha: float | nn.Parameter = option(1.0, learnable, 0, _MAX_WEIGHT)
    beta: float | nn.Parameter = option(20.0, learnable, 0, _MAX_WEIGHT)
    gamma: float | nn.Parameter = option(0.7, learnable, 0, _MAX_WEIGHT)
    delta: float | nn.Parameter = option(0.1, learnable, 0, _MAX_WEIGHT)
    sigma: float = option(0.6, number, 0, 32)
    grey: bool = option(False, flag)
    kappa: float = option(5.0, number, 0, 50)
    boundary: float | None = option(None, number, 1e-6, MAX_PIXELS)
    alpha_growth: float = option(0.0, number, 0, 1000)
    beta_decay: float = option(0.5, number, 0, 1000)
    resolution: float = option(1.0, number, 0.05, 1)
    ratio: float = option(0.95, number, 0.1, 0.995)
    min_size: int = option(25, whole, 2, MAX_PIXELS)
    reweightings: int = option(5, whole, 1, 1000)
    sweeps: int = option(25, whole, 1, 10_000)
    omega: float = option(1.8, number, 0, 2, strict=True)
    levels: int | None = option(None, whole, 1, 10**6)
    median_radius: int = option(0, whole, 0, 8)
    sharpen: int = option(0, whole, 0, len(SPACINGS))
    adaptive: bool = option(False, flag)
    repair: bool = option(False, flag)
    final_warps: int = option(1, whole, 1, 100)
    grad_levels: int | None = option(None, whole, 1, 10**6)
    backend: str = option("auto", choice, BACKENDS)


class GuidanceOptions(Configurable):
    """The options of `Guidance`."""

    interpolation: nn.Module | None = option(None, optional_module)
    verify: bool = option(True, flag)
    cross_check: float | None = option(None, number, 1e-3, MAX_PIXELS)
    planar: bool = option(False, flag)
    rematch: float | None = option(None, number, 1e-3, MAX_PIXELS)
    backend: str = option("auto", choice, BACKENDS)

    def _check_together(self) -> None:
        if self.rematch is not None and not self.planar:
            raise ValueError("rematch needs planar=True, whose motion it searches around")
