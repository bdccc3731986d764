"""DeepFlow, from images to flow: the matcher, then the guidance, then the solver."""

import os
from inspect import signature
from typing import Any, Literal

import torch
from torch import Tensor, nn

from dmtorch._internal.assembly import Assembly
from dmtorch._internal.checks import check_values, say_once
from dmtorch._internal.presets import Preset
from dmtorch.flow.guidance.chain import Guidance
from dmtorch.flow.guidance.interpolation import EdgeAwareInterpolation
from dmtorch.flow.guidance.weights import check_matches_for
from dmtorch.flow.pair import check_flow_pair, join_flows
from dmtorch.flow.solver import VariationalSolver
from dmtorch.matching.matcher import DeepMatching
from dmtorch.matching.matches import Matches
from dmtorch.ops.backends.registry import BACKENDS


class DeepFlow(Assembly):
    """Variational optical flow, guided by matches (section 4.3 of Revaud et al., 2016).

    It chains three modules: `matcher`, `guidance` and `solver`. Each option lives in the one that uses it, and can
    also be read and set here, so `model.alpha` is `model.solver.alpha`.

    Args:
        matcher: any module from two images to `Matches`, or None for no matches. The default is `DeepMatching()`.
        interpolation: an `EdgeAwareInterpolation`, to start from the interpolated matches instead of zero.
        cross_check: drop the matcher's matches that its backward ones miss by more than this many pixels.
        planar: measure smoothness against homographies fitted to the matches, as suits roads and walls.
        rematch: with `planar` and a DeepMatching, match again within this many pixels of that motion.
        alpha, beta, gamma, delta, sigma, grey, kappa, boundary, alpha_growth, beta_decay: the solver's energy.
        resolution, ratio, min_size, reweightings, sweeps, omega, levels, grad_levels: its schedule.
        median_radius, sharpen: its filters of the flow.
        backend: "numba" (CPU), "triton" (CUDA), "torch" (the definitions) or "auto".
    """

    _PARTS = (
        ("solver", tuple(signature(VariationalSolver).parameters)),
        ("guidance", tuple(signature(Guidance).parameters)),
    )

    def __init__(
        self,
        *,
        matcher: nn.Module | Literal["default"] | None = "default",
        alpha: float | nn.Parameter = 1.0,
        beta: float | nn.Parameter = 20.0,
        gamma: float | nn.Parameter = 0.7,
        delta: float | nn.Parameter = 0.1,
        sigma: float = 0.6,
        grey: bool = False,
        kappa: float = 5.0,
        boundary: float | None = None,
        alpha_growth: float = 0.0,
        beta_decay: float = 0.5,
        resolution: float = 1.0,
        ratio: float = 0.95,
        min_size: int = 25,
        reweightings: int = 5,
        sweeps: int = 25,
        omega: float = 1.8,
        interpolation: nn.Module | None = None,
        levels: int | None = None,
        cross_check: float | None = None,
        planar: bool = False,
        rematch: float | None = None,
        median_radius: int = 0,
        sharpen: int = 0,
        grad_levels: int | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        if matcher not in (None, "default") and not isinstance(matcher, nn.Module):
            raise TypeError(f"matcher must be an nn.Module or None, got {matcher!r}")
        if levels is not None and interpolation is None:
            raise ValueError("levels needs an interpolation to start from; without one, raise min_size instead")
        self.matcher = DeepMatching(backend=backend) if isinstance(matcher, str) else matcher
        self.guidance = Guidance(
            interpolation=interpolation, cross_check=cross_check, planar=planar, rematch=rematch, backend=backend
        )
        self.solver = VariationalSolver(
            alpha=alpha,
            beta=beta,
            gamma=gamma,
            delta=delta,
            sigma=sigma,
            grey=grey,
            kappa=kappa,
            boundary=boundary,
            alpha_growth=alpha_growth,
            beta_decay=beta_decay,
            resolution=resolution,
            ratio=ratio,
            min_size=min_size,
            reweightings=reweightings,
            sweeps=sweeps,
            omega=omega,
            levels=levels,
            median_radius=median_radius,
            sharpen=sharpen,
            grad_levels=grad_levels,
            backend=backend,
        )

    @classmethod
    def from_preset(cls, preset: str | os.PathLike[str], **options: Any) -> "DeepFlow":
        """Build from a preset, given by name or path: its [flow] table, with the matcher of its [matching] table.

        `options` override the [flow] table. To change how it matches, pass `matcher=DeepMatching.from_preset(...)`.
        """
        for name in options:
            if name in signature(DeepMatching).parameters and name not in signature(cls).parameters:
                raise TypeError(
                    f"{name} is an option of the matcher; pass matcher=DeepMatching.from_preset({preset!r}, {name}=...)"
                )
        loaded = Preset.load(preset)
        table = loaded.table("flow") or {}
        if "matcher" not in options and table.get("matcher", "default") == "default":
            backend = options.get("backend", table.get("backend"))
            shared = {"backend": backend} if backend in BACKENDS else {}
            options["matcher"] = DeepMatching.from_preset(preset, **shared)
        if "interpolation" not in options and isinstance(table.get("interpolation"), dict):
            options["interpolation"] = loaded.build("flow.interpolation", EdgeAwareInterpolation)
        return loaded.build("flow", cls, **options)

    def forward(self, image0: Tensor, image1: Tensor, matches: Matches | None = None) -> Tensor:
        """The flow from `image0` to `image1`.

        Args:
            image0, image1: (B, C, H, W) of one size, with 1 or 3 channels, uint8 or floating point in [0, 1].
            matches: anyone's, in place of the matcher's. Those with an end outside the image are ignored.

        Returns:
            (B, 2, H, W) of (dx, dy) in pixels. It is float32, or float64 if an image is.

        Raises:
            MemoryError: before any work, if one pair cannot fit.
        """
        runs = self._check(image0, image1, matches)
        if matches is not None:
            return self._flow(runs, image0, image1, matches)
        matches, reverse = self._match(image0, image1, both=self.guidance.cross_check is not None)
        return self._flow(runs, image0, image1, matches, reverse, self.matcher)

    def bidirectional(self, image0: Tensor, image1: Tensor) -> tuple[Tensor, Tensor]:
        """The flows (B, 2, H, W) from `image0` to `image1` and back, for `occlusion_mask`."""
        runs = self._check(image0, image1, None)
        matches, reverse = self._match(image0, image1, both=True)
        forward = self._flow(runs, image0, image1, matches, reverse, self.matcher)
        return forward, self._flow(runs, image1, image0, reverse, matches, self.matcher)

    def _flow(
        self,
        runs: list[slice],
        image0: Tensor,
        image1: Tensor,
        matches: Matches | None,
        reverse: Matches | None = None,
        matcher: nn.Module | None = None,
    ) -> Tensor:
        flows, coarsest = [], self.solver._sizes(image0, True)[-1]
        for run in runs:
            images, opposite = (image0[run], image1[run]), None if reverse is None else reverse[run]
            guide = None if matches is None else self.guidance(*images, matches[run], opposite, matcher, coarsest)
            flows.append(self.solver(*images, guide))
        return join_flows(flows, image0, image1)

    def _match(self, image0: Tensor, image1: Tensor, *, both: bool) -> tuple[Matches | None, Matches | None]:
        """The matcher's matches, and those of the opposite direction if `both` are wanted."""
        ours = self.matcher if isinstance(self.matcher, DeepMatching) else None
        if self.matcher is None or not len(image0) or (ours is not None and min(image0.shape[2:]) < ours.patch_size):
            return None, None
        # Only positions reach the flow, and whole-pixel ones have no gradient.
        with torch.set_grad_enabled(torch.is_grad_enabled() and (ours is None or ours.refine)):
            forward = self.matcher(image0, image1)
            if ours is None:
                check_matches_for(forward, image0)
            return forward, self.matcher(image1, image0) if both else None

    def _check(self, image0: Tensor, image1: Tensor, matches: Matches | None) -> list[slice]:
        """Check the input before any work, and split its batch into runs that fit in memory."""
        check_flow_pair(image0, image1)
        if matches is not None:
            check_matches_for(matches, image0)
        self._report_idle_options(matches is not None)
        keypoints = [] if matches is None else [matches.keypoints0, matches.keypoints1]
        started = self.guidance.interpolation is not None and (matches is not None or self.matcher is not None)
        runs = self.solver._split(image0, image1, started, *keypoints, *self.parameters())
        check_values(self, image0, image1)
        return runs

    def _report_idle_options(self, matches_given: bool) -> None:
        idle: tuple[str, ...]
        if matches_given:
            idle, cause = ("cross_check", "rematch"), "to matches that are passed in"
        elif self.matcher is None:
            idle, cause = ("interpolation", "cross_check", "planar", "rematch"), "without matches"
        else:
            idle = () if isinstance(self.matcher, DeepMatching) else ("rematch",)
            cause = "unless the matcher is a DeepMatching"
        if names := [name for name in idle if getattr(self.guidance, name) not in (None, False)]:
            say_once(self, f"{' and '.join(names)} cannot apply {cause}, so the flow is computed without")
