"""Coarse-to-fine minimisation of DeepFlow's energy (section 4.3)."""

import math

import torch
from torch import Tensor

from dmtorch._internal.checks import check_values
from dmtorch._internal.runs import Cost, split_batch
from dmtorch._internal.transforms import is_tracked, transformable, untracked
from dmtorch.flow.guide import Guide
from dmtorch.flow.initial import at_full_size, better_of, check_init
from dmtorch.flow.levels import LevelImages, image_pyramid
from dmtorch.flow.options import SolverOptions
from dmtorch.flow.pair import Statistics, alike, blanked, checked_flow_pair, flow_dtype, join_flows
from dmtorch.flow.repair import repaired
from dmtorch.flow.schedule import Size, level_sizes, level_weights, resize_flow
from dmtorch.matching.masks import MaskedImage
from dmtorch.ops.backends.registry import no_autocast, resolve_backend
from dmtorch.ops.image.resize.definition import zoom
from dmtorch.ops.solver.linearize.definition import linearize
from dmtorch.ops.solver.median.definition import median
from dmtorch.ops.solver.relax.definition import relax
from dmtorch.ops.solver.sharpen.definition import SPACINGS, sharpen
from dmtorch.ops.solver.solver_traits.definition import solver_traits
from dmtorch.ops.solver.splat.definition import splat
from dmtorch.ops.solver.subtract_base.definition import subtract_base
from dmtorch.ops.solver.visibility import FLOOR, visibility

_FINE = 0.55  # From `init`, levels run down to this share of the finest one's side. Coarser ones would blur it.


class VariationalSolver(SolverOptions):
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

    @transformable
    def forward(
        self,
        image0: Tensor,
        image1: Tensor,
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
        first, second = checked_flow_pair((image0, image1), (mask0, mask1), None)
        check_init(init, image0)
        started = (init if guide is None else guide.start) is not None
        tracked = is_tracked(*(part for part in (image0, image1, init, *(guide or ())) if part is not None))
        runs = split_batch(image0, solver_cost(self, first, second, started, tracked))
        check_values(self, blanked(image0, first.mask), blanked(image1, second.mask))

        def flow_of(run: slice) -> Tensor:
            own = guide and Guide(*(None if part is None else part[run] for part in guide))
            return solve(self, first.pairs(run), second.pairs(run), own, None if init is None else init[run])

        return join_flows(runs.map(flow_of), image0, image1)


def solve(
    solver: SolverOptions,
    first: MaskedImage,
    second: MaskedImage,
    guide: Guide | None,
    init: Tensor | None,
    statistics: Statistics | None = None,
) -> Tensor:
    """The flow of checked images: from the `guide`, or from `init`, or with both the better one in each region."""
    with no_autocast(first.pixels.device):
        images = alike(blanked(first.pixels, first.mask), blanked(second.pixels, second.mask))
        masks, start = [first.mask, second.mask], None if guide is None else guide.start
        backend = resolve_backend(solver.backend, first.pixels.device)
        statistics = (statistics or Statistics.of(backend, *images)) if solver.adaptive else None
        if init is None or guide is not None:
            sizes = solver_sizes(solver, first.size, start is not None)
            flow = _coarse_to_fine(solver, *images, masks, guide or Guide(), sizes, statistics)
            if init is None:
                return flow

        sizes = solver_sizes(solver, first.size, True)
        if guide is not None or solver.levels is None:
            sizes = [level for level in sizes if level[0] >= _FINE * sizes[0][0]]
        start = at_full_size(init, first.size, flow_dtype(*images))
        polished = _coarse_to_fine(solver, *images, masks, Guide(start=start), sizes, statistics)
        if guide is None:
            return polished
        with untracked():
            tint = statistics and statistics.tint
            (finest,) = image_pyramid(
                backend, *images, masks, [first.size], solver.sigma, 0, grey=True, colour=False, tint=tint
            )
        return better_of(backend, finest, flow, polished)


def solver_sizes(solver: SolverOptions, size: Size, started: bool) -> list[Size]:
    """(H, W) of the levels for images of `size`, finest first. A flow that is `started` may need fewer."""
    return level_sizes(size, solver.ratio, solver.min_size, solver.levels if started else None, solver.resolution)


def solver_cost(solver: SolverOptions, first: MaskedImage, second: MaskedImage, started: bool, tracked: bool) -> Cost:
    """The memory that `solve` takes for one pair. It is `tracked` if one of its inputs needs a gradient."""
    backend = resolve_backend(solver.backend, first.pixels.device)
    areas = [math.prod(size) for size in solver_sizes(solver, first.size, started)]
    channels = 2 * max(first.pixels.shape[1], second.pixels.shape[1])
    # In planes: the pyramid, or the finest level's working set; and for gradients, what each level keeps.
    planes = max(channels * sum(areas), (100 if backend == "torch" else 60) * areas[0]) + 2 * channels * areas[0]
    planes += 2 * math.prod(first.size)
    kept, itemsize = 0, flow_dtype(first.pixels, second.pixels).itemsize
    if tracked or is_tracked(*solver.parameters()):
        kept = (26 + 2 * solver.reweightings) * (sum(areas[: solver.grad_levels]) + (solver.final_warps - 1) * areas[0])
        planes += kept + 100 * areas[0]
    return Cost(itemsize * planes, itemsize * kept, _advice)


def _coarse_to_fine(
    solver: SolverOptions,
    image0: Tensor,
    image1: Tensor,
    masks: list[Tensor | None],
    guide: Guide,
    sizes: list[Size],
    statistics: Statistics | None,
) -> Tensor:
    """The flow (B, 2, H, W) of images that are `alike`, through levels of `sizes`."""
    backend = resolve_backend(solver.backend, image0.device)
    tracked = (solver.grad_levels or len(sizes)) if torch.is_grad_enabled() else 0
    colour, tint = solver.sharpen > 0 or solver.median_radius > 0, statistics and statistics.tint
    pyramid = image_pyramid(
        backend, image0, image1, masks, sizes, solver.sigma, tracked, grey=solver.grey, colour=colour, tint=tint
    )
    like, batch, whole_size = pyramid[-1].pair, image0.shape[0], (image0.shape[2], image0.shape[3])
    matches = like.new_empty(batch, 0, 5) if guide.prior is None else guide.prior
    flow = like.new_zeros(batch, 2, *sizes[-1]) if guide.start is None else guide.start
    weights = _weights(solver, like, len(sizes))
    for level, size in reversed(list(enumerate(sizes))):
        with untracked(level >= tracked):
            images, flow = pyramid.pop(), resize_flow(backend, flow, size)
            prior = splat(backend, matches, *zoom(whole_size, size), *size)
            base = None if guide.base is None else resize_flow(backend, guide.base, size)
            for left in reversed(range(1 if level else solver.final_warps)):
                if solver.repair and level == left == 0:
                    flow = repaired(backend, images, flow)
                flow = _warp_and_solve(solver, backend, images, statistics, prior, flow, base, weights[level], level)
            flow = flow if level < tracked else flow.detach()
    return resize_flow(backend, flow, whole_size)


def _warp_and_solve(
    solver: SolverOptions,
    backend: str,
    images: LevelImages,
    statistics: Statistics | None,
    prior: Tensor,
    flow: Tensor,
    base: Tensor | None,
    weights: Tensor,
    level: int,
) -> Tensor:
    traits = None
    if statistics is not None:
        with untracked():
            traits = solver_traits(backend, images.pair, flow, base, statistics.levels)
    relative = _improve(solver, backend, images, traits, prior, flow, base, weights)
    # Matches that weigh the same at every level are let go in one more pass.
    if level == 0 and solver.beta_decay == 0:
        flow, prior = _plus(relative, base), torch.zeros_like(prior)
        relative = _improve(solver, backend, images, traits, prior, flow, base, weights)
    if solver.median_radius and level % 2 == 0:
        relative = _median(solver, backend, images, relative, base)
    for spacing in SPACINGS[: solver.sharpen]:
        relative = sharpen(backend, relative, images.colour, spacing, traits)
    return _plus(relative, base)


def _weights(solver: SolverOptions, like: Tensor, levels: int) -> tuple[Tensor, ...]:
    """Each level's four weights for `relax`. A learned weight that has crossed zero counts as zero."""
    options = solver.gamma, solver.delta, solver.beta, solver.alpha
    fixed = tuple(1.0 if isinstance(value, Tensor) else value for value in options)
    weights = level_weights(fixed, solver.beta_decay, solver.alpha_growth, levels, like.dtype, like.device)
    if any(isinstance(value, Tensor) for value in options):
        learned = [value.to(like).reshape(1) if isinstance(value, Tensor) else like.new_ones(1) for value in options]
        weights = weights * torch.cat(learned).clamp(min=0)
    return weights.unbind()


def _improve(
    solver: SolverOptions,
    backend: str,
    images: LevelImages,
    traits: Tensor | None,
    prior: Tensor,
    flow: Tensor,
    base: Tensor | None,
    weights: Tensor,
) -> Tensor:
    """Warp once, and minimise the linearised energy. Gives the flow less the `base`."""
    colour = isinstance(solver.delta, Tensor) or solver.delta > 0
    terms, local = linearize(backend, images.pair, flow, solver.kappa, colour, traits)
    if images.masked is not None:
        terms, local = terms * images.seen(backend, flow), local.where(images.has_edges(backend), 1)
    if base is not None or solver.boundary is not None:
        offset = torch.zeros_like(flow) if base is None else base
        local, prior, flow = subtract_base(backend, local, prior, flow, offset, 1 / (solver.boundary or math.inf))
    inputs = terms, local, prior, flow, weights
    return relax(backend, *inputs, solver.reweightings, solver.sweeps, solver.omega, is_tracked(*inputs))[0]


def _median(solver: SolverOptions, backend: str, images: LevelImages, relative: Tensor, base: Tensor | None) -> Tensor:
    """Give each pixel the median relative flow of the pixels around it that look like it, and stay visible."""
    assert images.colour is not None
    flow = _plus(relative, base)
    trust = visibility(images.pair, flow, relative)
    if images.masked is not None:
        trust = trust.where(images.seen(backend, flow), FLOOR)
    return median(backend, torch.cat([relative, trust, images.colour], dim=1), solver.median_radius)


def _plus(relative: Tensor, base: Tensor | None) -> Tensor:
    return relative if base is None else relative + base


def _advice(available: int) -> str:
    return "use smaller images, a lower ratio, or, with gradients, grad_levels"
