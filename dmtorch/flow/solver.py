"""Coarse-to-fine minimisation of DeepFlow's energy (section 4.3)."""

import math

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import check_mask, check_values, choice, flag, learnable, number, whole
from dmtorch._internal.memory import Runs, split_batch
from dmtorch._internal.options import describe_options
from dmtorch._internal.transforms import is_tracked, transformable, untracked
from dmtorch.flow.guide import Guide
from dmtorch.flow.initial import at_full_size, better_of, check_init
from dmtorch.flow.levels import LevelImages, image_pyramid
from dmtorch.flow.pair import alike, blanked, check_flow_pair, flow_dtype, join_flows
from dmtorch.flow.schedule import Size, level_sizes, level_weights, resize_flow
from dmtorch.ops.backends.registry import BACKENDS, no_autocast, resolve_backend
from dmtorch.ops.image.resize.definition import zoom
from dmtorch.ops.solver.linearize.definition import linearize
from dmtorch.ops.solver.median.definition import median
from dmtorch.ops.solver.relax.definition import relax
from dmtorch.ops.solver.sharpen.definition import SPACINGS, sharpen
from dmtorch.ops.solver.splat.definition import splat
from dmtorch.ops.solver.subtract_base.definition import subtract_base
from dmtorch.ops.solver.visibility import FLOOR, visibility

_FINE = 0.55  # From `init`, levels run down to this share of the finest one's side. Coarser ones would blur it.


class VariationalSolver(nn.Module):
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
        grad_levels: back-propagate through only this many of the finest levels.
        backend: "numba" (CPU), "triton" (CUDA), "torch" (the definitions) or "auto".
    """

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
        grad_levels: int | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.backend = choice("backend", backend, BACKENDS)
        self.alpha = learnable("alpha", alpha, 0)
        self.beta = learnable("beta", beta, 0)
        self.gamma = learnable("gamma", gamma, 0)
        self.delta = learnable("delta", delta, 0)
        self.sigma = number("sigma", sigma, 0, 32)
        self.grey = flag("grey", grey)
        self.kappa = number("kappa", kappa, 0, 50)
        self.boundary = None if boundary is None else number("boundary", boundary, 0, strict=True)
        self.alpha_growth = number("alpha_growth", alpha_growth, 0)
        self.beta_decay = number("beta_decay", beta_decay, 0)
        self.resolution = number("resolution", resolution, 0.05, 1)
        self.ratio = number("ratio", ratio, 0.1, 0.995)
        self.min_size = whole("min_size", min_size, 2)
        self.reweightings = whole("reweightings", reweightings, 1)
        self.sweeps = whole("sweeps", sweeps, 1)
        self.omega = number("omega", omega, 0, 2, strict=True)
        self.levels = None if levels is None else whole("levels", levels, 1)
        self.median_radius = whole("median_radius", median_radius, 0, 8)
        self.sharpen = whole("sharpen", sharpen, 0, len(SPACINGS))
        self.grad_levels = None if grad_levels is None else whole("grad_levels", grad_levels, 1)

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
        check_flow_pair(image0, image1)
        check_init(init, image0)
        masks = check_mask("mask0", mask0, image0), check_mask("mask1", mask1, image1)
        started = (init if guide is None else guide.start) is not None
        runs = self._split(image0, image1, started, *(part for part in (init, *(guide or ())) if part is not None))
        image0, image1 = blanked(image0, masks[0]), blanked(image1, masks[1])
        check_values(self, image0, image1)

        def solve(run: slice) -> Tensor:
            own = guide and Guide(*(None if part is None else part[run] for part in guide))
            usable = [None if mask is None else mask[run] for mask in masks]
            with no_autocast(image0.device):
                return self._best(*alike(image0[run], image1[run]), usable, own, None if init is None else init[run])

        return join_flows(runs.map(solve), image0, image1)

    def _split(self, image0: Tensor, image1: Tensor, started: bool, *inputs: Tensor) -> Runs:
        """Runs of the batch that fit in memory. `inputs` are the other tensors that may need a gradient."""
        backend = resolve_backend(self.backend, image0.device)
        areas = [math.prod(size) for size in self._sizes(image0, started)]
        channels = 2 * max(image0.shape[1], image1.shape[1])
        # In planes: the pyramid, or the finest level's working set; and for gradients, what each level keeps.
        planes = max(channels * sum(areas), (100 if backend == "torch" else 60) * areas[0]) + 2 * channels * areas[0]
        planes += 2 * image0.shape[2] * image0.shape[3]
        kept, itemsize = 0, flow_dtype(image0, image1).itemsize
        if is_tracked(image0, image1, *inputs, *self.parameters()):
            kept = (26 + 2 * self.reweightings) * sum(areas[: self.grad_levels])
            planes += kept + 100 * areas[0]
        return split_batch(image0, itemsize * planes, _advice, itemsize * kept)

    def _sizes(self, image: Tensor, started: bool) -> list[Size]:
        limit = self.levels if started else None
        return level_sizes((image.shape[2], image.shape[3]), self.ratio, self.min_size, limit, self.resolution)

    def _best(
        self, image0: Tensor, image1: Tensor, masks: list[Tensor | None], guide: Guide | None, init: Tensor | None
    ) -> Tensor:
        """The flow from the `guide`, or that from `init`, or with both the better of the two in each region."""
        if init is None:
            guide = guide or Guide()
            return self._solve(image0, image1, masks, guide, self._sizes(image0, guide.start is not None))
        size, sizes = (image0.shape[2], image0.shape[3]), self._sizes(image0, True)
        if guide is not None or self.levels is None:
            sizes = [level for level in sizes if level[0] >= _FINE * sizes[0][0]]
        start = at_full_size(init, size, flow_dtype(image0, image1))
        polished = self._solve(image0, image1, masks, Guide(start=start), sizes)
        if guide is None:
            return polished
        backend = resolve_backend(self.backend, image0.device)
        with untracked():
            (images,) = image_pyramid(backend, image0, image1, masks, [size], self.sigma, 0, grey=True, colour=False)
        return better_of(backend, images, self._best(image0, image1, masks, guide, None), polished)

    def _solve(
        self, image0: Tensor, image1: Tensor, masks: list[Tensor | None], guide: Guide, sizes: list[Size]
    ) -> Tensor:
        """The flow (B, 2, H, W) of images that are `alike`, through levels of `sizes`."""
        backend = resolve_backend(self.backend, image0.device)
        tracked = (self.grad_levels or len(sizes)) if torch.is_grad_enabled() else 0
        kinds = {"grey": self.grey, "colour": self.sharpen > 0 or self.median_radius > 0}
        pyramid = image_pyramid(backend, image0, image1, masks, sizes, self.sigma, tracked, **kinds)
        like, batch, whole_size = pyramid[-1].pair, image0.shape[0], (image0.shape[2], image0.shape[3])
        matches = like.new_empty(batch, 0, 5) if guide.prior is None else guide.prior
        flow = like.new_zeros(batch, 2, *sizes[-1]) if guide.start is None else guide.start
        weights = self._weights(like, len(sizes))
        for level, size in reversed(list(enumerate(sizes))):
            with untracked(level >= tracked):
                images, flow = pyramid.pop(), resize_flow(backend, flow, size)
                prior = splat(backend, matches, *zoom(whole_size, size), *size)
                base = None if guide.base is None else resize_flow(backend, guide.base, size)
                relative = self._improve(backend, images, prior, flow, base, weights[level])
                # Matches that weigh the same at every level are let go in one more pass.
                if level == 0 and self.beta_decay == 0:
                    flow, prior = _plus(relative, base), torch.zeros_like(prior)
                    relative = self._improve(backend, images, prior, flow, base, weights[0])
                if self.median_radius and level % 2 == 0:
                    relative = self._median(backend, images, relative, base)
                for spacing in SPACINGS[: self.sharpen]:
                    relative = sharpen(backend, relative, images.colour, spacing)
                flow = _plus(relative, base) if level < tracked else _plus(relative, base).detach()
        return resize_flow(backend, flow, whole_size)

    def _weights(self, like: Tensor, levels: int) -> tuple[Tensor, ...]:
        """Each level's four weights for `relax`. A learned weight that has crossed zero counts as zero."""
        options = self.gamma, self.delta, self.beta, self.alpha
        fixed = tuple(1.0 if isinstance(value, Tensor) else value for value in options)
        weights = level_weights(fixed, self.beta_decay, self.alpha_growth, levels, like.dtype, like.device)
        if any(isinstance(value, Tensor) for value in options):
            learned = [
                value.to(like).reshape(1) if isinstance(value, Tensor) else like.new_ones(1) for value in options
            ]
            weights = weights * torch.cat(learned).clamp(min=0)
        return weights.unbind()

    def _improve(
        self, backend: str, images: LevelImages, prior: Tensor, flow: Tensor, base: Tensor | None, weights: Tensor
    ) -> Tensor:
        """Warp once, and minimise the linearised energy. Gives the flow less the `base`."""
        colour = isinstance(self.delta, Tensor) or self.delta > 0
        terms, local = linearize(backend, images.pair, flow, self.kappa, colour)
        if images.masked is not None:
            terms, local = terms * images.seen(backend, flow), local.where(images.has_edges(backend), 1)
        if base is not None or self.boundary is not None:
            offset = torch.zeros_like(flow) if base is None else base
            local, prior, flow = subtract_base(backend, local, prior, flow, offset, 1 / (self.boundary or math.inf))
        inputs = terms, local, prior, flow, weights
        return relax(backend, *inputs, self.reweightings, self.sweeps, self.omega, is_tracked(*inputs))[0]

    def _median(self, backend: str, images: LevelImages, relative: Tensor, base: Tensor | None) -> Tensor:
        """Give each pixel the median relative flow of the pixels around it that look like it, and stay visible."""
        assert images.colour is not None
        flow = _plus(relative, base)
        trust = visibility(images.pair, flow, relative)
        if images.masked is not None:
            trust = trust.where(images.seen(backend, flow), FLOOR)
        return median(backend, torch.cat([relative, trust, images.colour], dim=1), self.median_radius)

    def extra_repr(self) -> str:
        return describe_options(self)


def _plus(relative: Tensor, base: Tensor | None) -> Tensor:
    return relative if base is None else relative + base


def _advice(available: int) -> str:
    return "use smaller images, a lower ratio, or, with gradients, grad_levels"
