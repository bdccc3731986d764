"""DeepFlow, from images to flow: the matcher, then the guidance, then the solver."""

import os
from collections.abc import Sequence
from inspect import signature
from typing import Any, ClassVar, Literal

from torch import Tensor, nn

from dmtorch._internal.checks import optional_module, say_once
from dmtorch._internal.configurable import Configurable, option
from dmtorch._internal.options import is_stock
from dmtorch._internal.presets import Preset
from dmtorch._internal.ranges import InputRange, agreed_range, declared_range, range_option
from dmtorch._internal.runs import Cost, split_batch
from dmtorch._internal.transforms import is_tracked, transformable, untracked
from dmtorch.flow.guidance.chain import Guidance
from dmtorch.flow.guidance.interpolation import EdgeAwareInterpolation
from dmtorch.flow.guidance.weights import check_matches_for
from dmtorch.flow.initial import check_init
from dmtorch.flow.opencv import OpenCVInterface
from dmtorch.flow.options import GuidanceOptions, SolverOptions
from dmtorch.flow.pair import Statistics, checked_flow_pair, join_flows
from dmtorch.flow.solver import VariationalSolver, solve, solver_cost, solver_sizes
from dmtorch.matching.calling import call_matcher
from dmtorch.matching.features import Pair, describe_frame, described, has_stock_descriptor, with_shared_features
from dmtorch.matching.frames import CheckedImage, DescribedFrame, scaled_pair
from dmtorch.matching.matcher import DeepMatching, is_rough_quicker, match, matching_cost
from dmtorch.matching.matches import Matches
from dmtorch.matching.options import is_invariant
from dmtorch.ops.backends.registry import BACKENDS, resolve_backend


def _check_matcher(name: str, value: Any) -> nn.Module | None:
    return DeepMatching() if isinstance(value, str) and value == "default" else optional_module(name, value)


class DeepFlow(SolverOptions, GuidanceOptions, OpenCVInterface):
    """Variational optical flow, guided by matches (section 4.3 of Revaud et al., 2016).

    It chains three modules: `matcher`, `guidance` and `solver`. Each option lives in the one that uses it, and can
    also be read and set here, so `model.alpha` is `model.solver.alpha`.

    Args:
        matcher: any module from two images to `Matches`, or None for no matches. The default is `DeepMatching()`.
        interpolation: an `EdgeAwareInterpolation`, to start from the interpolated matches instead of zero.
        verify: drop the matches of patches without contrast above the noise, and small islands of matches that the
            images do not prefer to the motion around them. The paper does not.
        cross_check: drop the matcher's matches that its backward ones miss by more than this many pixels.
        planar: measure smoothness against homographies fitted to the matches, as suits roads and walls.
        rematch: with `planar` and a DeepMatching, match again within this many pixels of that motion.
        alpha, beta, gamma, delta, sigma, grey, kappa, boundary, alpha_growth, beta_decay: the solver's energy.
        resolution, ratio, min_size, reweightings, sweeps, omega, levels, grad_levels: its schedule.
        median_radius, sharpen: its filters of the flow.
        adaptive, repair, final_warps: what it does for hard pairs.
        input_range: the scale of the images, as in `DeepMatching`. If the matcher has one, it holds for the flow too,
            and a different one here is an error.
        backend: "numba" (CPU), "triton" (CUDA), "torch" (the definitions) or "auto".
    """

    matcher: nn.Module | Literal["default"] | None = option("default", _check_matcher)
    input_range: InputRange = option(None, range_option)

    _PARTS: ClassVar[dict[str, type[Configurable]]] = {"guidance": Guidance, "solver": VariationalSolver}

    @transformable
    def forward(
        self,
        image0: Tensor | DescribedFrame,
        image1: Tensor | DescribedFrame,
        matches: Matches | None = None,
        *,
        init: Tensor | None = None,
        mask0: Tensor | None = None,
        mask1: Tensor | None = None,
    ) -> Tensor:
        """The flow from `image0` to `image1`.

        Args:
            image0, image1: (B, C, H, W) of one size, uint8 or floating point in `input_range`, or what `describe`
                returned. They have equally many channels, or one of them is grey.
            matches: anyone's, in place of the matcher's. Those with an end outside the image or on a masked pixel
                are ignored.
            init: a flow (B, 2, h, w) to start from, of any resolution and in pixels of that resolution, as RAFT's
                `flow_init` is. Only the finest levels improve it. If there are matches too, each region takes the
                better of the two flows. NaN, and a value that cannot be a motion such as 1e10, mean unknown.
            mask0, mask1: (B, H, W) or (B, 1, H, W) bool, True where a pixel may be used. The other pixels may hold
                anything, and the flow is filled in across them.

        Returns:
            (B, 2, H, W) of (dx, dy) in pixels. It is float32, or float64 if an image is.

        Raises:
            MemoryError: before any work, if one pair cannot fit.
        """
        return self._check_and_run((image0, image1), (mask0, mask1), matches, init, both=False)[0]

    @transformable
    def bidirectional(
        self,
        image0: Tensor | DescribedFrame,
        image1: Tensor | DescribedFrame,
        *,
        mask0: Tensor | None = None,
        mask1: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The flows (B, 2, H, W) from `image0` to `image1` and back. The arguments are those of `forward`."""
        forward, backward = self._check_and_run((image0, image1), (mask0, mask1), None, None, both=True)
        return forward, backward

    def _check_and_run(
        self,
        images: Sequence[Tensor | DescribedFrame],
        masks: Sequence[Tensor | None],
        given: Matches | None,
        init: Tensor | None,
        *,
        both: bool,
    ) -> list[Tensor]:
        """The door: check and scale the input, and split its batch. With `both`, the flow back comes too."""
        input_range = self._range()
        pair = checked_flow_pair(images, masks, input_range)
        matcher = self._matcher_for(pair[0]) if given is None else None
        two_ways = both or bool(self.cross_check)
        cost = self._checked_cost(pair, matcher, given, init, two_ways)
        runs = split_batch(pair[0].pixels, cost)
        ours = _stock(matcher)
        warn = ours is not None and has_stock_descriptor(ours)
        pair = scaled_pair(self, pair, input_range, resolve_backend(self.backend, runs.device), warn_if_dim=warn)
        known = [] if given is None else [given]
        with untracked(_has_whole_pixels(matcher)):
            if ours is not None:
                pair = with_shared_features(ours, pair, images, input_range)
            elif matcher is not None:
                known = _foreign_matches(matcher, pair, two_ways)

        def flows_of(run: slice) -> list[Tensor]:
            inputs = pair[0].pairs(run), pair[1].pairs(run), [matches[run] for matches in known]
            start = None if init is None else init[run]
            return self._match_and_solve(*inputs, start, matcher is not None, both)

        parts = runs.map(flows_of)
        return [join_flows([part[i] for part in parts], pair[0].pixels, pair[1].pixels) for i in range(1 + both)]

    def _match_and_solve(
        self,
        first: CheckedImage,
        second: CheckedImage,
        found: list[Matches],
        init: Tensor | None,
        matching: bool,
        both: bool,
    ) -> list[Tensor]:
        """The whole method: describe, match, guide and solve. `found` holds any matches but a stock matcher's."""
        matcher: Any = self.matcher if matching else None
        checks: Sequence[Matches | None] = found[::-1] if len(found) > 1 else [None, None]
        if (ours := _stock(matcher)) is not None:
            with untracked(_has_whole_pixels(ours)):
                first, second = (first, second) if is_invariant(ours) else described(ours, first, second)
                ways = ((first, second), (second, first))[: 1 + both]
                found = [match(ours, *way) for way in ways]
                if self.cross_check:
                    known = both and not is_rough_quicker(ours, first)
                    checks = found[::-1] if known else [match(ours, *way[::-1], rough=True) for way in ways]
        flows = [self._guide_and_solve(first, second, found[0] if found else None, checks[0], matcher, init)]
        if both:
            flows.append(self._guide_and_solve(second, first, found[1] if found else None, checks[1], matcher, None))
        return flows

    def _guide_and_solve(
        self,
        first: CheckedImage,
        second: CheckedImage,
        matches: Matches | None,
        reverse: Matches | None,
        matcher: nn.Module | None,
        init: Tensor | None,
    ) -> Tensor:
        """One direction's flow. The `reverse` matches serve the cross-check."""
        solver, guide, statistics = self.solver, None, None
        if solver.adaptive:
            statistics = Statistics.of(resolve_backend(self.backend, first.pixels.device), first.pixels, second.pixels)
        if matches is not None:
            coarsest = solver_sizes(solver, first.size, True)[-1]
            guide = self.guidance(first, second, matches, reverse, matcher, coarsest, solver.grey, statistics)
        if is_stock(solver, VariationalSolver):
            return solve(solver, first, second, guide, init, statistics)
        return solver(first.pixels, second.pixels, guide, init=init, mask0=first.mask, mask1=second.mask)

    def describe(self, image: Tensor, mask: Tensor | None = None) -> DescribedFrame:
        """Compute the descriptors of `image` once, for all the pairs that hold it. The arguments are as in `forward`.

        The flow is that of the image itself. Describe it again after the weights of a learned descriptor change.
        """
        return describe_frame(_stock(self.matcher), image, mask, self._range())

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

    def _assemble(self, options: dict[str, Any]) -> None:
        if isinstance(options["matcher"], str) and options["matcher"] == "default":
            options["matcher"] = DeepMatching(input_range=options["input_range"], backend=options["backend"])
        super()._assemble(options)
        self._keep("input_range", self._range())

    def _check_together(self) -> None:
        super()._check_together()
        if self.levels is not None and self.interpolation is None and self.matcher is not None:
            raise ValueError("levels needs an interpolation to start from; without one, raise min_size instead")
        self._range()

    def _range(self) -> InputRange:
        matcher: Any = self.matcher
        return agreed_range(self.input_range, declared_range(matcher), "a DeepFlow and its matcher")

    def _matcher_for(self, image: CheckedImage) -> nn.Module | None:
        """The matcher, unless there is nothing that it could match."""
        matcher: Any = self.matcher
        too_small = isinstance(matcher, DeepMatching) and min(image.size) < matcher.patch_size
        return None if too_small or image.pixels.shape[0] == 0 else matcher

    def _checked_cost(
        self, pair: Pair, matcher: nn.Module | None, given: Matches | None, init: Tensor | None, two_ways: bool
    ) -> Cost:
        """The memory of one pair. Raises or warns if the other arguments do not suit the images or the options."""
        inputs = [pair[0].pixels, pair[1].pixels, *self.parameters(), *([] if init is None else [init])]
        if given is not None:
            check_matches_for(given, pair[0].pixels)
            inputs += [given.keypoints0, given.keypoints1]
        check_init(init, pair[0].pixels)
        started = (init if given is None and self.matcher is None else self.interpolation) is not None
        self._report_idle_options(given is not None, started)
        cost = solver_cost(self.solver, *pair, started, is_tracked(*inputs))
        if isinstance(matcher, DeepMatching):
            radii = [None] * (_stock(matcher) is not None) + [self.rematch] * (self.rematch is not None)
            with untracked(not matcher.refine):
                for within in radii:
                    step = matching_cost(matcher, *pair, within)
                    cost = step._replace(kept=step.kept * (1 + two_ways)).then(cost)
        return cost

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


def _has_whole_pixels(matcher: Any) -> bool:
    """Only positions reach the flow, and whole-pixel ones have no gradient."""
    return isinstance(matcher, DeepMatching) and not matcher.refine


def _stock(matcher: Any) -> DeepMatching | None:
    """`matcher`, if its steps may be run one by one. Any other is called as it is, on the whole batch."""
    return matcher if is_stock(matcher, DeepMatching) else None


def _foreign_matches(matcher: nn.Module, pair: Pair, both: bool) -> list[Matches]:
    given: Any = [image.given for image in pair]
    found = call_matcher(matcher, *pair, given, both=both)
    for matches in found:
        check_matches_for(matches, pair[0].pixels)
    return found
