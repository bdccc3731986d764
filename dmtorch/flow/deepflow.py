"""DeepFlow, from images to flow."""

import math
import os
from inspect import signature
from typing import Any, Literal

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import as_float, check_pair, check_values, choice, flag, learnable, number, whole
from dmtorch._internal.memory import split_batch
from dmtorch._internal.options import describe_options
from dmtorch._internal.presets import Preset
from dmtorch.flow.guidance import cross_checked, rematched, staying_in_view
from dmtorch.flow.interpolation import EdgeAwareInterpolation
from dmtorch.flow.matching_term import Appearance, check_matches_for, trust_of, weigh_matches
from dmtorch.flow.planes import planar_motion
from dmtorch.flow.schedule import Size, level_sizes
from dmtorch.flow.solver import Guides, solve
from dmtorch.matching.matcher import DeepMatching
from dmtorch.matching.matches import Matches
from dmtorch.ops.backends.registry import BACKENDS, no_autocast, resolve_backend


class DeepFlow(nn.Module):
    """Variational optical flow, guided by matches (section 4.3 of Revaud et al., 2016).

    `alpha`, `beta`, `gamma` and `delta` may be nn.Parameters, to learn them.

    Args:
        matcher: any module from two images to `Matches`, or None for no matches. The default is `DeepMatching()`.
        alpha, beta, gamma, delta: weights of smoothness, the matches, gradient constancy and colour constancy.
        sigma: smoothing of the images, in pixels.
        kappa: how much an edge in image0 weakens smoothness.
        boundary: a slope of the flow, in pixels a pixel, from which smoothness gives way, so that motion boundaries
            stay sharp.
        alpha_growth: level k, from 0 for the finest, weighs smoothness by alpha · (1 + alpha_growth · k).
        beta_decay: level k of K weighs the matches by beta · (k / K)^beta_decay. With 0, a last pass has none.
        ratio: size of a level over that of the next finer one.
        min_size: shorter side of the coarsest level.
        reweightings: of the robust terms, at each level.
        sweeps: of SOR, after each re-weighting.
        omega: SOR's factor.
        interpolation: an `EdgeAwareInterpolation`, to start from the interpolated matches instead of zero.
        levels: after that start, run only this many of the finest levels.
        cross_check: drop the matcher's matches that its backward ones miss by more than this many pixels.
        planar: measure smoothness against homographies fitted to the matches, as suits roads and walls.
        rematch: with `planar` and a DeepMatching, match again within this many pixels of that motion.
        median_radius: samples on each side of a weighted median that follows every second level; 0 for none.
        grad_levels: back-propagate through only this many of the finest levels.
        backend: "numba" (CPU), "triton" (CUDA), "torch" (the definitions) or "auto".
    """

    def __init__(
        self,
        *,
        matcher: nn.Module | Literal["default"] | None = "default",
        alpha: float | nn.Parameter = 1.0,
        beta: float | nn.Parameter = 20.0,
        gamma: float | nn.Parameter = 0.7,
        delta: float | nn.Parameter = 0.1,
        sigma: float = 0.6,
        kappa: float = 5.0,
        boundary: float | None = None,
        alpha_growth: float = 0.0,
        beta_decay: float = 0.5,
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
        grad_levels: int | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.backend = choice("backend", backend, BACKENDS)
        if matcher not in (None, "default") and not isinstance(matcher, nn.Module):
            raise TypeError(f"matcher must be an nn.Module or None, got {matcher!r}")
        if interpolation is not None and not isinstance(interpolation, nn.Module):
            raise TypeError(f"interpolation must be an nn.Module or None, got {interpolation!r}")
        if levels is not None and interpolation is None:
            raise ValueError("levels needs an interpolation to start from; without one, raise min_size instead")
        if rematch is not None and not planar:
            raise ValueError("rematch needs planar=True, whose motion it searches around")
        self.matcher = DeepMatching(backend=backend) if isinstance(matcher, str) else matcher
        self.alpha = learnable("alpha", alpha, 0)
        self.beta = learnable("beta", beta, 0)
        self.gamma = learnable("gamma", gamma, 0)
        self.delta = learnable("delta", delta, 0)
        self.sigma = number("sigma", sigma, 0, 32)
        self.kappa = number("kappa", kappa, 0, 50)
        self.boundary = None if boundary is None else number("boundary", boundary, 0, strict=True)
        self.alpha_growth = number("alpha_growth", alpha_growth, 0)
        self.beta_decay = number("beta_decay", beta_decay, 0)
        self.ratio = number("ratio", ratio, 0.1, 0.995)
        self.min_size = whole("min_size", min_size, 2)
        self.reweightings = whole("reweightings", reweightings, 1)
        self.sweeps = whole("sweeps", sweeps, 1)
        self.omega = number("omega", omega, 0, 2, strict=True)
        self.interpolation = interpolation
        self.levels = None if levels is None else whole("levels", levels, 1)
        self.cross_check = None if cross_check is None else number("cross_check", cross_check, 0, strict=True)
        self.planar = flag("planar", planar)
        self.rematch = None if rematch is None else number("rematch", rematch, 0, strict=True)
        self.median_radius = whole("median_radius", median_radius, 0, 8)
        self.grad_levels = None if grad_levels is None else whole("grad_levels", grad_levels, 1)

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
        runs = self._plan(image0, image1, matches)
        if matches is not None:
            return self._flow(image0, image1, matches, runs, own=False)
        return self._flow(image0, image1, self._match(image0, image1, both=False)[0], runs, own=True)

    def bidirectional(self, image0: Tensor, image1: Tensor) -> tuple[Tensor, Tensor]:
        """The flows from `image0` to `image1` and back, for `occlusion_mask`."""
        runs = self._plan(image0, image1, None)
        forward, backward = self._match(image0, image1, both=True)
        return self._flow(image0, image1, forward, runs, own=True), self._flow(image1, image0, backward, runs, own=True)

    def _plan(self, image0: Tensor, image1: Tensor, matches: Matches | None) -> list[slice]:
        """Check the input, and split its batch to fit in memory."""
        check_pair(image0, image1)
        if image0.shape[2:] != image1.shape[2:]:
            got = " and ".join(f"{image.shape[3]}x{image.shape[2]}" for image in (image0, image1))
            raise ValueError(f"flow needs image0 and image1 of the same size, got {got}")
        if matches is not None:
            check_matches_for(matches, image0)
        backend = resolve_backend(self.backend, image0.device)
        sizes = self._sizes(image0, matches is not None or self.matcher is not None)
        areas, channels = [math.prod(size) for size in sizes], 2 * max(image0.shape[1], image1.shape[1])
        # In planes: the pyramid, or the finest level's working set; and for gradients, what each level keeps.
        planes = max(channels * sum(areas), (100 if backend == "torch" else 60) * areas[0]) + 2 * channels * areas[0]
        keypoints = [] if matches is None else [matches.keypoints0, matches.keypoints1]
        inputs = image0, image1, *keypoints, *self.parameters()
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
            planes += (26 + 2 * self.reweightings) * sum(areas[: self.grad_levels]) + 100 * areas[0]
        runs = split_batch(image0, _dtype(image0, image1).itemsize * planes, _advice)
        check_values(self, image0, image1)
        return runs

    def _match(self, image0: Tensor, image1: Tensor, *, both: bool) -> tuple[Matches | None, Matches | None]:
        ours = self.matcher if isinstance(self.matcher, DeepMatching) else None
        if self.matcher is None or not len(image0) or (ours is not None and min(image0.shape[2:]) < ours.patch_size):
            return None, None
        # Only positions reach the flow, and whole-pixel ones have no gradient.
        with torch.set_grad_enabled(torch.is_grad_enabled() and (ours is None or ours.refine)):
            forward = self.matcher(image0, image1)
            if ours is None:
                check_matches_for(forward, image0)
            backward = self.matcher(image1, image0) if both or self.cross_check else None
        if self.cross_check is None or backward is None:
            return forward, backward
        size, cell = (image0.shape[2], image0.shape[3]), 8 if ours is None else ours.patch_size
        checked = cross_checked(forward, backward, size, cell, self.cross_check)
        return checked, cross_checked(backward, forward, size, cell, self.cross_check) if both else None

    def _flow(self, image0: Tensor, image1: Tensor, matches: Matches | None, runs: list[slice], *, own: bool) -> Tensor:
        backend, dtype = resolve_backend(self.backend, image0.device), _dtype(image0, image1)
        channels, sizes = max(image0.shape[1], image1.shape[1]), self._sizes(image0, matches is not None)
        flows = [image0.new_zeros(0, 2, *image0.shape[2:], dtype=dtype)]
        for run in runs:
            with no_autocast(image0.device):
                images = (as_float(image[run], dtype).expand(-1, channels, -1, -1) for image in (image0, image1))
                pair = torch.cat(list(images), dim=1).mul_(255)
                guides = Guides(pair.new_zeros(len(pair), 0, 5))
                if matches is not None:
                    guides = self._guide(pair, matches[run], backend, own)
                flows.append(solve(self, backend, pair, sizes, guides))
        return torch.cat(flows)

    def _guide(self, pair: Tensor, matches: Matches, backend: str, own: bool) -> Guides:
        (image0, image1), appearance = pair.chunk(2, dim=1), Appearance.of(pair, backend)
        rows = weigh_matches(appearance, matches)
        if not self.planar and self.interpolation is None:
            return Guides(rows)
        trust, base = trust_of(appearance, rows), None
        if self.planar:
            base = planar_motion(image0, matches, trust)
            if own and self.rematch and isinstance(self.matcher, DeepMatching):
                images = image0 / 255, image1 / 255
                matches = rematched(self.matcher, *images, matches, base, self.rematch, self.cross_check)
            matches = staying_in_view(matches, base)
            rows = weigh_matches(appearance, matches)
            trust = trust_of(appearance, rows)
            base = planar_motion(image0, matches, trust)
        start = None if self.interpolation is None else self.interpolation(image0 / 255, matches, trust)
        return Guides(rows, start, base)

    def _sizes(self, image: Tensor, matched: bool) -> list[Size]:
        limit = self.levels if matched else None
        return level_sizes((image.shape[2], image.shape[3]), self.ratio, self.min_size, limit)

    def extra_repr(self) -> str:
        return describe_options(self)


def _dtype(image0: Tensor, image1: Tensor) -> torch.dtype:
    return torch.float64 if torch.float64 in (image0.dtype, image1.dtype) else torch.float32


def _advice(available: int) -> str:
    return "use smaller images, a lower ratio, or, with gradients, grad_levels"
