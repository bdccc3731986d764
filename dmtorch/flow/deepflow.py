"""DeepFlow, from images to flow: the matcher, then the guidance, then the solver."""

import os
from collections.abc import Sequence
from functools import partial
from inspect import signature
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from dmtorch._internal.checks import choice, flag, optional_module, say_once
from dmtorch._internal.configurable import Configurable, rule
from dmtorch._internal.options import has_own_forward
from dmtorch._internal.presets import Preset
from dmtorch._internal.ranges import InputRange, agreed_range, declared_range, range_option
from dmtorch._internal.runs import Cost, Runs
from dmtorch._internal.transforms import is_tracked, transformable, untracked
from dmtorch.flow.additions.cross_check import is_guided, turned
from dmtorch.flow.additions.fit import fit_cost, fitted
from dmtorch.flow.additions.initial import check_init, if_clearly_better
from dmtorch.flow.additions.interpolation import EdgeAwareInterpolation
from dmtorch.flow.additions.previous import check_previous, corrected
from dmtorch.flow.additions.wide_views import straightened_flow
from dmtorch.flow.directions import BothWays, Judged
from dmtorch.flow.guidance import Guidance
from dmtorch.flow.opencv import from_opencv, to_opencv
from dmtorch.flow.pair import check_same_size, measured
from dmtorch.flow.schedule import solver_cost, solver_sizes
from dmtorch.flow.solver import VariationalSolver, call_solver
from dmtorch.matching.calling import call_matcher, described_for, with_overflow
from dmtorch.matching.features import describe_frame, minds_dim
from dmtorch.matching.frames import DescribedFrame, Image, prepare
from dmtorch.matching.matcher import DeepMatching, matching_cost
from dmtorch.matching.matches import Matches, check_matches_for
from dmtorch.matching.strides import patch_side
from dmtorch.ops.backends.registry import BACKENDS, resolve_backend


def _check_matcher(name: str, value: Any) -> nn.Module | None:
    return DeepMatching() if isinstance(value, str) and value == "default" else optional_module(name, value)


class DeepFlow(Configurable):
    """Variational optical flow, guided by matches (section 4.3 of Revaud et al., 2016).

    It chains three modules: `matcher`, `guidance` and `solver`. Each option lives in the one that uses it, and can
    also be read and set here, so `model.alpha` is `model.solver.alpha`.

    Args:
        matcher: any module from two images to `Matches`, or None for no matches. The default is `DeepMatching()`.
        fit_frames: first remove what one frame cannot predict of the other: specks and streaks such as rain, a blur in
            one frame, and a change of light. A clean pair is left as it is.
        interpolation: an `EdgeAwareInterpolation`, to start from the interpolated matches instead of zero.
        verify: drop the matches of patches without contrast above the noise, and small islands of matches that the
            images do not prefer to the motion around them. The paper does not.
        cross_check: drop the matcher's matches that its backward ones miss by more than this many pixels.
        planar: measure smoothness against homographies fitted to the matches, as suits roads and walls.
        rematch: with `planar` and a DeepMatching, match again within this many pixels of that motion.
        straighten: if the matches are an invariant matcher's, undo the turn, zoom and slant that they show, solve
            there, and compose. The paper does not.
        alpha, beta, gamma, delta, sigma, grey, kappa, boundary, alpha_growth, beta_decay: the solver's energy.
        resolution, ratio, min_size, reweightings, sweeps, omega, levels, grad_levels: its schedule.
        median_radius, sharpen: its filters of the flow.
        adaptive, repair, final_warps: what it does for hard pairs.
        input_range: the scale of the images, as in `DeepMatching`. If the matcher has one, it holds for the flow too,
            and a different one here is an error.
        backend: "numba" (CPU), "triton" (CUDA), "torch" (the definitions) or "auto".
    """

    _CHECKS: ClassVar = {
        "matcher": _check_matcher,
        "fit_frames": flag,
        "straighten": flag,
        "input_range": range_option,
        "backend": rule(choice, BACKENDS),
    }
    _HOMES: ClassVar = {
        name: part
        for part, kind in (("guidance", Guidance), ("solver", VariationalSolver))
        for name in kind._CHECKS
        if name != "backend"
    }

    def __init__(
        self,
        *,
        matcher: nn.Module | Literal["default"] | None = "default",
        fit_frames: bool = False,
        interpolation: nn.Module | None = None,
        verify: bool = True,
        cross_check: float | None = None,
        planar: bool = False,
        rematch: float | None = None,
        straighten: bool = True,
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
        levels: int | None = None,
        median_radius: int = 0,
        sharpen: int = 0,
        adaptive: bool = False,
        repair: bool = False,
        final_warps: int = 1,
        grad_levels: int | None = None,
        input_range: InputRange = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        is_default = isinstance(matcher, str) and matcher == "default"
        self.matcher: Any = DeepMatching(input_range=input_range, backend=backend) if is_default else matcher
        self.straighten = straighten
        self.guidance = Guidance(
            interpolation=interpolation,
            verify=verify,
            cross_check=cross_check,
            planar=planar,
            rematch=rematch,
            backend=backend,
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
            adaptive=adaptive,
            repair=repair,
            final_warps=final_warps,
            grad_levels=grad_levels,
            backend=backend,
        )
        self.fit_frames, self.input_range, self.backend = fit_frames, input_range, backend
        self._keep("input_range", self._range())

    @transformable  # For `torch.func`.
    def forward(
        self,
        image0: Tensor | DescribedFrame,
        image1: Tensor | DescribedFrame,
        matches: Matches | None = None,
        *,
        init: Tensor | None = None,
        previous: Tensor | DescribedFrame | None = None,
        mask0: Tensor | None = None,
        mask1: Tensor | None = None,
    ) -> Tensor:
        """The flow from `image0` to `image1`.

        Args:
            image0, image1: (B, C, H, W) of one size, uint8 or floating point in `input_range`, or what `describe`
                returned. They have equally many channels, or one of them is grey. A batch of one is broadcast.
            matches: anyone's, in place of the matcher's. Those with an end outside the image or on a masked pixel
                are ignored.
            init: a flow (B, 2, h, w) to start from, of any resolution and in pixels of that resolution, as RAFT's
                `flow_init` is. Only the finest levels improve it, and it stays unless the images contradict it. There,
                the matches' flow takes over. NaN, and a value that cannot be a motion such as 1e10, mean unknown.
            previous: the frame before `image0`, or what `describe` returned for it. It predicts the flow of pixels that
                are about to be hidden or to leave the view, for which both pairs get a flow in both directions. After a
                cut it changes nothing.
            mask0, mask1: (B, H, W) or (B, 1, H, W) bool, True where a pixel may be used. The other pixels may hold
                anything, and the flow is filled in across them.

        Returns:
            (B, 2, H, W) of (dx, dy) in pixels. It is float32, or float64 if an image is.

        Raises:
            MemoryError: before any work, if one pair cannot fit.
        """
        if previous is not None:
            flows = both_ways(self, (image0, image1), (mask0, mask1), matches, init)
            return corrected(flows.judged(), flow_back_to(self, previous, flows.first))
        first, second, in_runs = self._prepare((image0, image1), (mask0, mask1), matches, init)  # Checks, scales, fits.
        return in_runs(self._flow, first, second, matches, init)  # Splits a batch that would not fit in memory.

    def _flow(
        self, first: DescribedFrame, second: DescribedFrame, matches: Matches | None, init: Tensor | None
    ) -> Tensor:
        first, second, matches, matcher = self._matched(first, second, matches)
        return self._guided_flow(first, second, matches, matcher, init=init)

    def _matched(
        self, first: DescribedFrame, second: DescribedFrame, given: Matches | None
    ) -> tuple[DescribedFrame, DescribedFrame, Matches | None, nn.Module | None]:
        """The first step, `self.matcher`. Gives the frames with their features, the matches, and what made them."""
        matcher = self._matcher_for(first) if given is None else None
        if matcher is None:
            return first, second, given, None
        first, second = described_for(matcher, first, second)
        return first, second, call_matcher(matcher, first, second), matcher

    def _guided_flow(
        self,
        first: DescribedFrame,
        second: DescribedFrame,
        matches: Matches | None,
        matcher: nn.Module | None,
        reverse: Matches | None = None,
        init: Tensor | None = None,
    ) -> Tensor:
        """The other two steps, `self.guidance` and `self.solver`."""
        backend = resolve_backend(self.backend, first.image.device)
        if self.straighten and matches is not None and matches.angles is not None and matches.valid.numel():
            is_checked = self.cross_check is not None  # This comes back here, with an upright second frame.
            return straightened_flow(backend, self._guided_flow, first, second, matches, matcher, init, is_checked)
        if self.adaptive:
            first = measured(backend, first, second)  # Both steps need the noise and the contrast.
        guide = None
        if matches is not None and not first.is_empty:
            coarsest = solver_sizes(self.solver, first.size, True)[-1]
            guide = self.guidance(
                first, second, matches, matcher=matcher, reverse=reverse, start_size=coarsest, grey=self.grey
            )
        flow = call_solver(self.solver, first, second, guide, init)
        return with_overflow(flow, matcher, matches)

    @transformable
    def bidirectional(
        self,
        image0: Tensor | DescribedFrame,
        image1: Tensor | DescribedFrame,
        *,
        previous: Tensor | DescribedFrame | None = None,
        mask0: Tensor | None = None,
        mask1: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The flows (B, 2, H, W) from `image0` to `image1` and back.

        The arguments are those of `forward`, and `previous` helps only the first flow. With a guided search and
        `repair`, but no `cross_check` or `rematch`, as in `fast`, the flow back starts from the same matches. It is
        then about as good as the flow of the swapped images, but not equal to it.
        """
        flows = both_ways(self, (image0, image1), (mask0, mask1))
        if previous is not None:
            return corrected(flows.judged(), flow_back_to(self, previous, flows.first)), flows.backward
        return flows.forward, flows.backward

    def _both_flows(
        self, first: DescribedFrame, second: DescribedFrame, matches: Matches | None, init: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        first, second, matches, matcher = self._matched(first, second, matches)
        # `repair` searches wherever the turned matches explain the images badly, and so can contradict them.
        if matcher is None or (self.repair and not self.cross_check and not self.rematch and is_guided(matcher)):
            back = None if matches is None else turned(matches)
        else:
            back = call_matcher(matcher, second, first)
        forward = self._guided_flow(first, second, matches, matcher, reverse=back, init=init)
        return forward, self._guided_flow(second, first, back, matcher, reverse=matches)

    def describe(self, image: Tensor, mask: Tensor | None = None) -> DescribedFrame:
        """Compute the descriptors of `image` once, for all the pairs that hold it. The arguments are as in `forward`.

        The flow is that of the image itself. Describe it again after the weights of a learned descriptor change.
        """
        matcher = self.matcher if has_own_forward(self.matcher, DeepMatching) else None
        return describe_frame(matcher, image, mask, self._range())

    @torch.no_grad()
    def calc(
        self,
        I0: NDArray[Any],
        I1: NDArray[Any],
        flow: NDArray[Any] | None = None,
        *,
        device: torch.device | str | None = None,
    ) -> NDArray[np.float32]:
        """The flow from `I0` to `I1`, with the arguments and the result of OpenCV's `DenseOpticalFlow.calc`.

        Args:
            I0, I1: arrays, (H, W) grey or (H, W, C) grey, BGR or BGRA. They are uint8, uint16, or floating point from
                0 to 255 or from 0 to 1. If the module has an `input_range`, they are in that.
            flow: None, or an array (H, W, 2). If it is float32, it receives the result, as in OpenCV. A flow in it is
                improved, and kept only where it then explains the images clearly better than the module's own.
            device: where to compute. The default is the device of the module's weights, or else torch's default.

        Returns:
            (H, W, 2) float32 of (dx, dy) in pixels.
        """
        if device is None:
            device = next((weight.device for weight in self.parameters()), torch.get_default_device())
        images, held = from_opencv(I0, I1, flow, self._range() is not None)
        images = [image.to(device) for image in images]
        if held is None:
            return to_opencv(self(*images), flow)
        first, second, _ = self._prepare(images, (None, None), init=(held := held.to(device)))
        flows = self(first, second), call_solver(self.solver, first, second, None, held)
        backend = resolve_backend(self.backend, held.device)
        return to_opencv(if_clearly_better(backend, first, second, self.sigma, *flows), flow)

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
        parts: dict[str, nn.Module] = {}
        if "matcher" not in options and table.get("matcher", "default") == "default":
            backend = options.get("backend", table.get("backend"))
            shared = {"backend": backend} if backend in BACKENDS else {}
            shared |= {"input_range": options["input_range"]} if "input_range" in options else {}
            parts["matcher"] = DeepMatching.from_preset(preset, **shared)
        if "interpolation" not in options and isinstance(table.get("interpolation"), dict):
            parts["interpolation"] = loaded.build("flow.interpolation", EdgeAwareInterpolation)
        model = loaded.build("flow", cls, options, **parts)
        if "matcher" in parts:
            model.input_range = model.input_range  # Hands it on to the matcher.
        return model

    def _prepare(
        self,
        images: Sequence[Image],
        masks: Sequence[Tensor | None],
        matches: Matches | None = None,
        init: Tensor | None = None,
        *,
        both: bool = False,
    ) -> tuple[DescribedFrame, DescribedFrame, Runs]:
        cost = partial(self._checked_cost, given=matches, init=init, both=both)
        fit, warn = fitted if self.fit_frames else None, matches is None and minds_dim(self.matcher)
        first, second, runs = prepare(self, images, masks, self._range(), cost, fit=fit, warn_if_dim=warn)
        matcher = self._matcher_for(first) if matches is None else None
        return *described_for(matcher, first, second, ahead=True), runs

    def _check_together(self) -> None:
        if self.levels is not None and self.interpolation is None and self.matcher is not None:
            raise ValueError("levels needs an interpolation to start from; without one, raise min_size instead")
        self._range()

    def _range(self) -> InputRange:
        return agreed_range(self.input_range, declared_range(self.matcher), "a DeepFlow and its matcher")

    def _matcher_for(self, frame: DescribedFrame) -> nn.Module | None:
        """The matcher, unless there is nothing that it could match."""
        too_small = isinstance(self.matcher, DeepMatching) and min(frame.size) < patch_side(self.matcher, frame)
        return None if too_small or frame.is_empty else self.matcher

    def _checked_cost(
        self, first: DescribedFrame, second: DescribedFrame, *, given: Matches | None, init: Tensor | None, both: bool
    ) -> Cost:
        """The memory of one pair. Raises or warns if the other arguments do not suit the images or the options."""
        check_same_size(first, second)
        inputs = [first.image, second.image, *self.parameters(), *([] if init is None else [init])]
        if given is not None:
            check_matches_for(given, first.image)
            inputs += [given.keypoints0, given.keypoints1]
        check_init(init, first.image)
        started = (init if given is None and self.matcher is None else self.interpolation) is not None
        self._report_idle_options(given is not None, started)
        cost = solver_cost(self.solver, first, second, started, is_tracked(*inputs))
        if given is None and isinstance(matcher := self._matcher_for(first), DeepMatching):
            with untracked(not matcher.refine):
                for within in (None, self.rematch) if self.rematch else (None,):
                    step = matching_cost(matcher, first, second, within)
                    cost = step._replace(kept=step.kept * (2 if both or self.cross_check else 1)).then(cost)
        return fit_cost(first, second).then(cost) if self.fit_frames else cost

    def _report_idle_options(self, matches_given: bool, started: bool) -> None:
        idle: tuple[str, ...]
        if matches_given:
            idle, cause = ("cross_check", "rematch"), "to matches that are passed in"
        elif self.matcher is None:
            idle, cause = ("interpolation", "cross_check", "planar", "rematch"), "without matches"
        else:
            idle = () if isinstance(self.matcher, DeepMatching) else ("rematch",)
            cause = "unless the matcher is a DeepMatching"
        if names := [name for name in idle if getattr(self, name) not in (None, False)]:
            say_once(self, f"{' and '.join(names)} cannot apply {cause}, so the flow is computed without")
        elif self.levels is not None and not started:
            say_once(self, "levels cannot apply without interpolated matches or init, so every level runs")

    def __getstate__(self) -> dict[str, Any]:
        """The guidance is saved as its state, because its class is not public."""
        state, guidance = super().__getstate__(), self.guidance
        return (
            state | {"_modules": self._modules | {"guidance": guidance.__getstate__()}}
            if type(guidance) is Guidance
            else state
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        parts = {"guidance": Guidance(), "solver": VariationalSolver()} | state["_modules"]
        if isinstance(stored := parts["guidance"], dict):
            parts["guidance"] = Guidance()
            parts["guidance"].__setstate__(stored)
        super().__setstate__(state | {"_modules": dict.fromkeys(state["_modules"]) | parts})


def both_ways(
    model: DeepFlow,
    images: Sequence[Image],
    masks: Sequence[Tensor | None] = (None, None),
    matches: Matches | None = None,
    init: Tensor | None = None,
) -> BothWays:
    """The flows of `model.bidirectional`, with what it takes to judge them. The arguments are those of `forward`."""
    first, second, in_runs = model._prepare(images, masks, matches, init, both=True)
    return BothWays(first, second, *in_runs(model._both_flows, first, second, matches, init), model.backend)


@torch.no_grad()
def flow_back_to(model: DeepFlow, previous: Image, first: DescribedFrame) -> Judged:
    """The flow from the prepared frame `first` to the one before, for which it is prepared again."""
    check_previous(previous, first.image)
    return both_ways(model, (previous, DescribedFrame(first.image, first.mask))).reversed().judged()
