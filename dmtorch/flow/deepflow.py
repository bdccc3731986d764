"""DeepFlow, from images to flow: the matcher, then the guidance, then the solver."""

import os
from inspect import signature
from typing import Any, Literal

from torch import Tensor, nn

from dmtorch._internal.assembly import Assembly
from dmtorch._internal.checks import check_mask, say_once
from dmtorch._internal.memory import Runs
from dmtorch._internal.presets import Preset
from dmtorch._internal.ranges import InputRange, agreed_range, check_input_range, declared_range, to_unit_range, widened
from dmtorch._internal.transforms import transformable, untracked
from dmtorch.flow.guidance.chain import Guidance
from dmtorch.flow.guidance.interpolation import EdgeAwareInterpolation
from dmtorch.flow.guidance.weights import check_matches_for
from dmtorch.flow.initial import check_init
from dmtorch.flow.pair import check_flow_pair, join_flows
from dmtorch.flow.solver import VariationalSolver
from dmtorch.matching.calling import call_matcher
from dmtorch.matching.masks import MaskedImage, fill_masked
from dmtorch.matching.matcher import DeepMatching
from dmtorch.matching.matches import Matches
from dmtorch.ops.backends.registry import BACKENDS, resolve_backend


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
        input_range: the scale of the images, as in `DeepMatching`. If the matcher has one, it holds for the flow too,
            and a different one here is an error.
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
        input_range: InputRange = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        if matcher not in (None, "default") and not isinstance(matcher, nn.Module):
            raise TypeError(f"matcher must be an nn.Module or None, got {matcher!r}")
        if levels is not None and interpolation is None and matcher is not None:
            raise ValueError("levels needs an interpolation to start from; without one, raise min_size instead")
        self.matcher = DeepMatching(input_range=input_range, backend=backend) if isinstance(matcher, str) else matcher
        self.input_range = _shared_range(input_range, self.matcher)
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
        builds_matcher = "matcher" not in options and table.get("matcher", "default") == "default"
        if builds_matcher:
            backend = options.get("backend", table.get("backend"))
            shared = {"backend": backend} if backend in BACKENDS else {}
            shared |= {"input_range": options["input_range"]} if "input_range" in options else {}
            options["matcher"] = DeepMatching.from_preset(preset, **shared)
        if "interpolation" not in options and isinstance(table.get("interpolation"), dict):
            options["interpolation"] = loaded.build("flow.interpolation", EdgeAwareInterpolation)
        model = loaded.build("flow", cls, **options)
        if builds_matcher:
            options["matcher"].input_range = model.input_range
        return model

    @transformable
    def forward(
        self,
        image0: Tensor,
        image1: Tensor,
        matches: Matches | None = None,
        *,
        init: Tensor | None = None,
        mask0: Tensor | None = None,
        mask1: Tensor | None = None,
    ) -> Tensor:
        """The flow from `image0` to `image1`.

        Args:
            image0, image1: (B, C, H, W) of one size, uint8 or floating point in `input_range`. They have equally many
                channels, or one of them is grey.
            matches: anyone's, in place of the matcher's. Those with an end outside the image or on a masked pixel
                are ignored.
            init: a flow (B, 2, h, w) to start from, of any resolution and in pixels of that resolution, as RAFT's
                `flow_init` is. Only the finest levels improve it. If there are matches too, each region takes the
                better of the two flows.
            mask0, mask1: (B, H, W) or (B, 1, H, W) bool, True where a pixel may be used. The other pixels may hold
                anything, and the flow is filled in across them.

        Returns:
            (B, 2, H, W) of (dx, dy) in pixels. It is float32, or float64 if an image is.

        Raises:
            MemoryError: before any work, if one pair cannot fit.
        """
        runs, first, second = self._prepare(image0, image1, mask0, mask1, matches, init)
        if matches is not None:
            return self._flow(runs, first, second, matches, init=init)
        matches, reverse = self._match(first, second, (image0, image1), both=self.guidance.cross_check is not None)
        return self._flow(runs, first, second, matches, reverse, self.matcher, init)

    @transformable
    def bidirectional(
        self, image0: Tensor, image1: Tensor, *, mask0: Tensor | None = None, mask1: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The flows (B, 2, H, W) from `image0` to `image1` and back. The arguments are those of `forward`."""
        runs, first, second = self._prepare(image0, image1, mask0, mask1)
        matches, reverse = self._match(first, second, (image0, image1), both=True)
        forward = self._flow(runs, first, second, matches, reverse, self.matcher)
        return forward, self._flow(runs, second, first, reverse, matches, self.matcher)

    def _flow(
        self,
        runs: Runs,
        first: MaskedImage,
        second: MaskedImage,
        matches: Matches | None,
        reverse: Matches | None = None,
        matcher: nn.Module | None = None,
        init: Tensor | None = None,
    ) -> Tensor:
        coarsest = self.solver._sizes(first.pixels, True)[-1]

        def flow_of(run: slice) -> Tensor:
            source, target, guide = first.pairs(run), second.pairs(run), None
            image0, image1, mask0, mask1 = source.pixels, target.pixels, source.mask, target.mask
            if matches is not None:
                opposite = None if reverse is None else reverse[run]
                masks, grey = (mask0, mask1), self.solver.grey
                guide = self.guidance(image0, image1, matches[run], opposite, matcher, coarsest, masks, grey)
            return self.solver(
                image0, image1, guide, init=None if init is None else init[run], mask0=mask0, mask1=mask1
            )

        return join_flows(runs.map(flow_of), first.pixels, second.pixels)

    def _match(
        self, first: MaskedImage, second: MaskedImage, given: tuple[Tensor, Tensor], *, both: bool
    ) -> tuple[Matches | None, Matches | None]:
        """The matcher's matches, and those of the opposite direction if `both` are wanted."""
        matcher, ours = self.matcher, self.matcher if isinstance(self.matcher, DeepMatching) else None
        if matcher is None or first.pixels.shape[0] == 0 or (ours is not None and min(first.size) < ours.patch_size):
            return None, None
        # Only positions reach the flow, and whole-pixel ones have no gradient.
        with untracked(ours is not None and not ours.refine):
            found = call_matcher(matcher, first, second, given, both=both)
        if ours is None:
            check_matches_for(found[0], first.pixels)
        return found[0], found[1] if both else None

    def _prepare(
        self,
        image0: Tensor,
        image1: Tensor,
        mask0: Tensor | None,
        mask1: Tensor | None,
        matches: Matches | None = None,
        init: Tensor | None = None,
    ) -> tuple[Runs, MaskedImage, MaskedImage]:
        """Check the input. Gives runs of the batch that fit in memory, and both images as uint8 or in [0, 1]."""
        input_range = _shared_range(self.input_range, self.matcher)
        image0, image1 = widened(image0, input_range), widened(image1, input_range)
        check_flow_pair(image0, image1)
        mask0, mask1 = check_mask("mask0", mask0, image0), check_mask("mask1", mask1, image1)
        if matches is not None:
            check_matches_for(matches, image0)
        check_init(init, image0)
        matched = matches is not None or self.matcher is not None
        started = (self.guidance.interpolation if matched else init) is not None
        self._report_idle_options(matches is not None, started)
        inputs = [] if matches is None else [matches.keypoints0, matches.keypoints1]
        inputs += [] if init is None else [init]
        runs = self.solver._split(image0, image1, started, *inputs, *self.parameters())
        image0, image1 = to_unit_range(self, input_range, (image0, image1), (mask0, mask1))
        return runs, MaskedImage(self._filled(image0, mask0), mask0), MaskedImage(self._filled(image1, mask1), mask1)

    def _filled(self, image: Tensor, mask: Tensor | None) -> Tensor:
        """`image` without an edge along its mask, at which the guidance would stop."""
        if mask is None or image.shape[0] == 0:
            return image
        return fill_masked(image, mask, resolve_backend(self.solver.backend, image.device))

    def _report_idle_options(self, matches_given: bool, started: bool) -> None:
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
        elif self.solver.levels is not None and not started:
            say_once(self, "levels cannot apply without interpolated matches or init, so every level runs")

    def extra_repr(self) -> str:
        return f"input_range={self.input_range!r}"


def _shared_range(input_range: InputRange, matcher: nn.Module | None) -> InputRange:
    return agreed_range(check_input_range(input_range), declared_range(matcher), "a DeepFlow and its matcher")
