"""Coarse-to-fine minimisation of DeepFlow's energy (section 4.3)."""

from dataclasses import replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import MAX_PIXELS, choice, flag, learnable, number, whole
from dmtorch._internal.configurable import Configurable, rule
from dmtorch._internal.options import has_own_forward
from dmtorch._internal.runs import Cost
from dmtorch._internal.transforms import is_tracked, transformable, untracked
from dmtorch.flow.additions.boundary import yielding
from dmtorch.flow.additions.initial import check_init, from_init
from dmtorch.flow.additions.median import median_filtered
from dmtorch.flow.additions.repair import repaired
from dmtorch.flow.guide import Guide
from dmtorch.flow.levels import LevelImages, image_pyramid
from dmtorch.flow.pair import check_same_size, flow_dtype, measured
from dmtorch.flow.schedule import Size, level_weights, resize_flow, solver_cost, solver_sizes
from dmtorch.matching.frames import DescribedFrame, prepare
from dmtorch.ops.backends.registry import BACKENDS, no_autocast, resolve_backend
from dmtorch.ops.image.resize.definition import zoom
from dmtorch.ops.solver.adapt_energy.definition import adapt_energy
from dmtorch.ops.solver.linearize.definition import linearize
from dmtorch.ops.solver.relax.definition import relax
from dmtorch.ops.solver.sharpen.definition import SPACINGS, sharpen
from dmtorch.ops.solver.splat.definition import splat

_MAX_WEIGHT = 1e6  # Like the other upper limits, it only refuses absurd values.
_FINE = 0.55  # From `init`, levels run down to this share of the finest one's side. Coarser ones would blur it.


class VariationalSolver(Configurable):
    """Minimises DeepFlow's energy from coarse to fine. Alone, it finds motions that are small beside what moves.

    `alpha`, `beta`, `gamma` and `delta` may be nn.Parameters, to learn them.

    Args:
        alpha, beta, gamma, delta: weights of smoothness, the matches, gradient constancy and colour constancy.
        sigma: smoothing of the images, in pixels.
        grey: compare only the mean of the images' channels, which is a third of the work for colour.
        kappa: how much an edge in image0 weakens smoothness.
        boundary: a slope of the flow, in pixels a pixel, from which smoothness gives way, so that motion boundaries
            stay sharp.
        alpha_growth: level k, from 0 for the finest, weighs smoothness by alpha · (1 + alpha_growth · k).
        beta_decay: level k of K weighs the matches by beta · (k / K)^beta_decay. With 0, a last pass has none.
        resolution: size of the finest level over that of the images. Below 1, the flow is enlarged at the end.
        ratio: size of a level over that of the next finer one.
        min_size: shorter side of the coarsest level.
        reweightings: of the robust terms, at each level.
        sweeps: of SOR, after each re-weighting.
        omega: SOR's factor.
        levels: from interpolated matches, or from `init` alone, run only this many of the finest levels.
        median_radius: samples on each side of a weighted median that follows every second level; 0 for none.
        sharpen: passes, up to 3, of a filter that follows every level and moves the flow's edges onto image0's.
        adaptive: fit the energy to each pair. Noise weakens the data term, blown pixels have none, `kappa` and
            `sharpen` act as far as the image's edges are the motion's, and `grey` keeps structure that lies only in
            colour.
        repair: before the last warp, try motions that the matches missed wherever the flow explains the images badly.
        final_warps: how often the finest level warps and solves.
        grad_levels: back-propagate through only this many of the finest levels.
        backend: "numba" (CPU), "triton" (CUDA), "torch" (the definitions) or "auto".
    """

    _CHECKS: ClassVar = {
        "alpha": rule(learnable, 0, _MAX_WEIGHT),
        "beta": rule(learnable, 0, _MAX_WEIGHT),
        "gamma": rule(learnable, 0, _MAX_WEIGHT),
        "delta": rule(learnable, 0, _MAX_WEIGHT),
        "sigma": rule(number, 0, 32),
        "grey": flag,
        "kappa": rule(number, 0, 50),
        "boundary": rule(number, 1e-6, MAX_PIXELS, optional=True),
        "alpha_growth": rule(number, 0, 1000),
        "beta_decay": rule(number, 0, 1000),
        "resolution": rule(number, 0.05, 1),
        "ratio": rule(number, 0.1, 0.995),
        "min_size": rule(whole, 2, MAX_PIXELS),
        "reweightings": rule(whole, 1, 1000),
        "sweeps": rule(whole, 1, 10_000),
        "omega": rule(number, 0, 2, strict=True),
        "levels": rule(whole, 1, 10**6, optional=True),
        "median_radius": rule(whole, 0, 8),
        "sharpen": rule(whole, 0, len(SPACINGS)),
        "adaptive": flag,
        "repair": flag,
        "final_warps": rule(whole, 1, 100),
        "grad_levels": rule(whole, 1, 10**6, optional=True),
        "backend": rule(choice, BACKENDS),
    }
    _LEARNABLE = "alpha", "beta", "gamma", "delta"

    def __init__(
        self,
        *,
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
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.alpha, self.beta, self.gamma, self.delta = alpha, beta, gamma, delta
        self.sigma, self.grey, self.kappa, self.boundary = sigma, grey, kappa, boundary
        self.alpha_growth, self.beta_decay = alpha_growth, beta_decay
        self.resolution, self.ratio, self.min_size, self.levels = resolution, ratio, min_size, levels
        self.reweightings, self.sweeps, self.omega, self.final_warps = reweightings, sweeps, omega, final_warps
        self.median_radius, self.sharpen, self.adaptive, self.repair = median_radius, sharpen, adaptive, repair
        self.grad_levels, self.backend = grad_levels, backend

    @transformable
    def forward(
        self,
        image0: Tensor | DescribedFrame,
        image1: Tensor | DescribedFrame,
        guide: Guide | None = None,
        *,
        init: Tensor | None = None,
        mask0: Tensor | None = None,
        mask1: Tensor | None = None,
    ) -> Tensor:
        """The flow from `image0` to `image1`.

        Args:
            image0, image1: (B, C, H, W) of one size, uint8 or floating point in [0, 1].
            guide: what `DeepFlow` has made of its matches.
            init: a flow (B, 2, h, w) to start from, as in `DeepFlow.forward`.
            mask0, mask1: (B, H, W) or (B, 1, H, W) bool, True where an image is usable. Its other pixels may hold
                anything, and the flow is filled in across them.

        Returns:
            (B, 2, H, W) of (dx, dy) in pixels. It is float32, or float64 if an image is.

        Raises:
            MemoryError: before any work, if one pair cannot fit.
        """
        cost = partial(self._checked_cost, guide=guide, init=init)
        first, second, in_runs = prepare(self, (image0, image1), (mask0, mask1), None, cost)
        with no_autocast(first.image.device):
            return in_runs(self._solve, first, second, guide, init)

    def _solve(self, first: DescribedFrame, second: DescribedFrame, guide: Guide | None, init: Tensor | None) -> Tensor:
        """The flow from the `guide`, or from `init`, or with both the better one in each region."""
        backend = resolve_backend(self.backend, first.image.device)
        if first.is_empty:
            return first.image.new_zeros(0, 2, *first.size, dtype=flow_dtype(first.pixels, second.pixels))
        first = measured(backend, first, second) if self.adaptive else replace(first, statistics=None)
        sizes = solver_sizes(self, first.size, guide is not None and guide.start is not None)
        if init is None:
            return self._coarse_to_fine(backend, first, second, guide or Guide(), sizes)

        flow = None if guide is None else self._coarse_to_fine(backend, first, second, guide, sizes)
        sizes = solver_sizes(self, first.size, True)
        if guide is not None or self.levels is None:
            sizes = [level for level in sizes if level[0] >= _FINE * sizes[0][0]]
        improve = partial(self._coarse_to_fine, backend, first, second, sizes=sizes)
        return from_init(backend, first, second, self.sigma, init, improve, flow)

    def _coarse_to_fine(
        self, backend: str, first: DescribedFrame, second: DescribedFrame, guide: Guide, sizes: list[Size]
    ) -> Tensor:
        """The flow (B, 2, H, W), through levels of `sizes`."""
        tracked = (self.grad_levels or len(sizes)) if torch.is_grad_enabled() else 0
        colour = self.sharpen > 0 or self.median_radius > 0
        pyramid = image_pyramid(
            backend, first, second, sizes, self.sigma, tracked, grey=self.grey, colour=colour, base=guide.base
        )
        like, batch = pyramid[-1].pair, first.image.shape[0]
        matches = like.new_empty(batch, 0, 5) if guide.prior is None else guide.prior
        flow = like.new_zeros(batch, 2, *sizes[-1]) if guide.start is None else guide.start
        weights = self._weights(like, len(sizes))
        for level, size in reversed(list(enumerate(sizes))):
            with untracked(level >= tracked):
                images, flow = pyramid.pop(), resize_flow(backend, flow, size)
                prior = splat(backend, matches, *zoom(first.size, size), *size)  # The matching term.
                for left in reversed(range(1 if level else self.final_warps)):
                    if self.repair and level == left == 0:
                        flow = repaired(backend, images, flow)
                    flow = self._warp_and_solve(backend, images, prior, flow, weights[level], level)
                flow = flow if level < tracked else flow.detach()
        return resize_flow(backend, flow, first.size)

    def _warp_and_solve(
        self, backend: str, images: LevelImages, prior: Tensor, flow: Tensor, weights: Tensor, level: int
    ) -> Tensor:
        adaptation, base = None, images.base
        if images.statistics is not None:
            with untracked():
                adaptation = adapt_energy(backend, images.pair, flow, base, images.statistics.levels)
        relative = self._minimise(backend, images, adaptation, prior, flow, weights)
        # Matches that weigh the same at every level are let go in one more pass.
        if level == 0 and self.beta_decay == 0:
            flow, prior = _plus(relative, base), torch.zeros_like(prior)
            relative = self._minimise(backend, images, adaptation, prior, flow, weights)
        if self.median_radius and level % 2 == 0:
            relative = median_filtered(backend, images, _plus(relative, base), relative, self.median_radius)
        if not self.sharpen:
            return _plus(relative, base)
        *earlier, last = SPACINGS[: self.sharpen]
        for spacing in earlier:
            relative = sharpen(backend, relative, images.colour, spacing, adaptation)
        return sharpen(backend, relative, images.colour, last, adaptation, base)

    def _minimise(
        self, backend: str, images: LevelImages, adaptation: Tensor | None, prior: Tensor, flow: Tensor, weights: Tensor
    ) -> Tensor:
        """Warp once, and minimise the linearised energy. Gives the flow less the base."""
        colour = isinstance(self.delta, Tensor) or self.delta > 0
        terms, local = linearize(backend, images.pair, flow, self.kappa, colour, adaptation)
        if images.masked is not None:
            terms, local = terms * images.seen(backend, flow), local.where(images.has_edges(backend), 1)
        if self.boundary is not None:
            local = yielding(local, flow if images.base is None else flow - images.base, self.boundary)
        inputs = terms, local, prior, flow, weights
        keep = is_tracked(*inputs, *([] if images.base is None else [images.base]))
        return relax(backend, *inputs, self.reweightings, self.sweeps, self.omega, keep, images.base)[0]

    def _weights(self, like: Tensor, levels: int) -> tuple[Tensor, ...]:
        """Each level's four weights for `relax`. A learned weight that has crossed zero counts as zero."""
        options = self.gamma, self.delta, self.beta, self.alpha
        fixed = tuple(1.0 if isinstance(value, Tensor) else value for value in options)
        weights = level_weights(fixed, self.beta_decay, self.alpha_growth, levels, like.dtype, like.device)
        if any(isinstance(value, Tensor) for value in options):
            learned = [v.to(like).reshape(1) if isinstance(v, Tensor) else like.new_ones(1) for v in options]
            weights = weights * torch.cat(learned).clamp(min=0)
        return weights.unbind()

    def _checked_cost(
        self, first: DescribedFrame, second: DescribedFrame, *, guide: Guide | None, init: Tensor | None
    ) -> Cost:
        check_same_size(first, second)
        check_init(init, first.image)
        inputs = [part for part in (first.image, second.image, init, *(guide or ())) if part is not None]
        return solver_cost(
            self, first, second, (init if guide is None else guide.start) is not None, is_tracked(*inputs)
        )


def call_solver(
    solver: nn.Module, first: DescribedFrame, second: DescribedFrame, guide: Guide | None, init: Tensor | None
) -> Tensor:
    """The flow of anyone's `solver`. Ours takes the frames, and a user's gets plain tensors."""
    if has_own_forward(solver, VariationalSolver):
        return solver(first, second, guide, init=init)
    return solver(first.pixels, second.pixels, guide, init=init, mask0=first.mask, mask1=second.mask)


def _plus(relative: Tensor, base: Tensor | None) -> Tensor:
    return relative if base is None else relative + base
