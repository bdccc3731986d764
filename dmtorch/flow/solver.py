"""Coarse-to-fine minimisation of DeepFlow's energy (section 4.3)."""

import math

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import check_values, choice, learnable, number, whole
from dmtorch._internal.memory import split_batch
from dmtorch._internal.options import describe_options
from dmtorch.flow.guide import Guide
from dmtorch.flow.pair import check_flow_pair, flow_dtype, join_flows, stack_pair
from dmtorch.flow.schedule import Size, level_sizes, resize, resize_flow, zoom
from dmtorch.flow.warping import warp
from dmtorch.ops.backends.filters import gaussian
from dmtorch.ops.backends.registry import BACKENDS, no_autocast, resolve_backend
from dmtorch.ops.flow.linearize.definition import KAPPA, linearize
from dmtorch.ops.flow.median.definition import median
from dmtorch.ops.flow.relax.definition import relax
from dmtorch.ops.flow.splat.definition import splat
from dmtorch.ops.matching.convolve.definition import convolve

_MISMATCH = 5.0  # Grey levels of warping error that halve a pixel's say in the median.
_CONVERGENCE = 0.3  # Negative divergence of the flow that does the same.
_LEVEL = 1e-6  # Under the root of a squared slope, so that a constant flow has a derivative.


class VariationalSolver(nn.Module):
    """Minimises DeepFlow's energy from coarse to fine. Alone, it finds motions that are small beside what moves.

    `alpha`, `beta`, `gamma` and `delta` may be nn.Parameters, to learn them.

    Args:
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
        levels: from a start, run only this many of the finest levels.
        median_radius: samples on each side of a weighted median that follows every second level; 0 for none.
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
        kappa: float = 5.0,
        boundary: float | None = None,
        alpha_growth: float = 0.0,
        beta_decay: float = 0.5,
        ratio: float = 0.95,
        min_size: int = 25,
        reweightings: int = 5,
        sweeps: int = 25,
        omega: float = 1.8,
        levels: int | None = None,
        median_radius: int = 0,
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
        self.kappa = number("kappa", kappa, 0, 50)
        self.boundary = None if boundary is None else number("boundary", boundary, 0, strict=True)
        self.alpha_growth = number("alpha_growth", alpha_growth, 0)
        self.beta_decay = number("beta_decay", beta_decay, 0)
        self.ratio = number("ratio", ratio, 0.1, 0.995)
        self.min_size = whole("min_size", min_size, 2)
        self.reweightings = whole("reweightings", reweightings, 1)
        self.sweeps = whole("sweeps", sweeps, 1)
        self.omega = number("omega", omega, 0, 2, strict=True)
        self.levels = None if levels is None else whole("levels", levels, 1)
        self.median_radius = whole("median_radius", median_radius, 0, 8)
        self.grad_levels = None if grad_levels is None else whole("grad_levels", grad_levels, 1)

    def forward(self, image0: Tensor, image1: Tensor, guide: Guide | None = None) -> Tensor:
        """The flow from `image0` to `image1`.

        Args:
            image0, image1: (B, C, H, W) of one size, with 1 or 3 channels, uint8 or floating point in [0, 1].
            guide: what `DeepFlow` has made of its matches.

        Returns:
            (B, 2, H, W) of (dx, dy) in pixels. It is float32, or float64 if an image is.

        Raises:
            MemoryError: before any work, if one pair cannot fit.
        """
        check_flow_pair(image0, image1)
        guide = guide or Guide()
        runs = self._split(image0, image1, guide.start is not None, *(part for part in guide if part is not None))
        check_values(self, image0, image1)
        flows = []
        with no_autocast(image0.device):
            for run in runs:
                own = Guide(*(None if part is None else part[run] for part in guide))
                flows.append(self._solve(stack_pair(image0[run], image1[run]), own))
        return join_flows(flows, image0, image1)

    def _split(self, image0: Tensor, image1: Tensor, started: bool, *inputs: Tensor) -> list[slice]:
        """Runs of the batch that fit in memory. `inputs` are the other tensors that may need a gradient."""
        backend = resolve_backend(self.backend, image0.device)
        areas = [math.prod(size) for size in self._sizes(image0, started)]
        channels = 2 * max(image0.shape[1], image1.shape[1])
        # In planes: the pyramid, or the finest level's working set; and for gradients, what each level keeps.
        planes = max(channels * sum(areas), (100 if backend == "torch" else 60) * areas[0]) + 2 * channels * areas[0]
        if torch.is_grad_enabled() and any(t.requires_grad for t in (image0, image1, *inputs, *self.parameters())):
            planes += (26 + 2 * self.reweightings) * sum(areas[: self.grad_levels]) + 100 * areas[0]
        return split_batch(image0, flow_dtype(image0, image1).itemsize * planes, _advice)

    def _sizes(self, image: Tensor, started: bool) -> list[Size]:
        limit = self.levels if started else None
        return level_sizes((image.shape[2], image.shape[3]), self.ratio, self.min_size, limit)

    def _solve(self, pair: Tensor, guide: Guide) -> Tensor:
        """The flow (B, 2, H, W) of both images `pair` (B, 2 C, H, W), on a 0 to 255 scale."""
        backend, sizes = resolve_backend(self.backend, pair.device), self._sizes(pair, guide.start is not None)
        matches, start, base = guide
        matches = pair.new_zeros(len(pair), 0, 5) if matches is None else matches
        tracked = (self.grad_levels or len(sizes)) if torch.is_grad_enabled() else 0
        pyramid = [convolve(backend, pair, *2 * [gaussian(self.sigma, 3)])]
        for level, size in enumerate(sizes[1:], 1):
            pyramid.append(resize(pyramid[-1] if level < tracked else pyramid[-1].detach(), size))

        flow = pair.new_zeros(len(pair), 2, *sizes[-1]) if start is None else start
        weights = self._weights(pair, len(sizes))
        for level in reversed(range(len(sizes))):
            with torch.set_grad_enabled(level < tracked):
                images, flow = pyramid.pop(), resize_flow(flow, sizes[level])
                prior = splat(backend, matches, *zoom(sizes[0], sizes[level]), *sizes[level])
                offset = None if base is None else resize_flow(base, sizes[level])
                flow = self._improve(backend, images, prior, flow, offset, weights[level])
                # Matches that weigh the same at every level are let go in one more pass.
                if level == 0 and self.beta_decay == 0:
                    flow = self._improve(backend, images, torch.zeros_like(prior), flow, offset, weights[0])
                if self.median_radius and level % 2 == 0:
                    flow = _filter(backend, images, flow, offset, self.median_radius)
        return flow

    def _weights(self, like: Tensor, levels: int) -> Tensor:
        """(levels, 4) weights for `relax`. A learned weight that has crossed zero counts as zero."""
        delta, gamma, beta, alpha = (
            value.to(like).reshape(1).clamp(min=0) if isinstance(value, Tensor) else like.new_full((1,), value)
            for value in (self.delta, self.gamma, self.beta, self.alpha)
        )
        # With one level, the matches keep their whole weight.
        depth = torch.linspace(0 if levels > 1 else 1, 1, levels, dtype=like.dtype, device=like.device)
        alpha = alpha * (1 + self.alpha_growth * (levels - 1) * depth)
        return torch.stack(torch.broadcast_tensors(delta / 3, gamma / 3, beta * depth**self.beta_decay, alpha), dim=1)

    def _improve(
        self, backend: str, images: Tensor, prior: Tensor, flow: Tensor, offset: Tensor | None, weights: Tensor
    ) -> Tensor:
        """Warp once, and minimise the linearised energy."""
        terms = linearize(backend, images, flow)
        if offset is not None:
            flow, prior = flow - offset, torch.cat([prior[:, :1], prior[:, 1:] - offset], dim=1)
        if self.kappa != KAPPA or self.boundary is not None:
            local = terms[:, -1:] ** (self.kappa / KAPPA)
            if self.boundary is not None:
                slope = ((torch.cat(_derivatives(backend, flow), dim=1) ** 2).sum(1, keepdim=True) + _LEVEL).sqrt()
                local = local * (1 + slope / self.boundary).rsqrt()
            terms = torch.cat([terms[:, :-1], local], dim=1)
        keep = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (terms, prior, flow, weights))
        flow = relax(backend, terms, prior, flow, weights, self.reweightings, self.sweeps, self.omega, keep)[0]
        return flow if offset is None else flow + offset

    def extra_repr(self) -> str:
        return describe_options(self)


def _derivatives(backend: str, flow: Tensor) -> tuple[Tensor, Tensor]:
    """Central differences along x and y."""
    return convolve(backend, flow, [-0.5, 0.0, 0.5], [1.0]), convolve(backend, flow, [1.0], [-0.5, 0.0, 0.5])


def _filter(backend: str, images: Tensor, flow: Tensor, offset: Tensor | None, radius: int) -> Tensor:
    """Give each pixel the median flow of the pixels around it that look like it, and that stay visible.

    A pixel that is being covered warps badly, and lies where the flow converges.
    """
    (image0, image1), relative = images.chunk(2, dim=1), flow if offset is None else flow - offset
    along_x, along_y = _derivatives(backend, relative)
    squeeze = (along_x[:, :1] + along_y[:, 1:]).clamp(max=0) / _CONVERGENCE
    mismatch = ((warp(image1, flow) - image0) ** 2).mean(1, keepdim=True) / _MISMATCH**2
    trust = 1 / ((1 + mismatch) * (1 + squeeze**2)) + 1e-3
    filtered = median(backend, torch.cat([relative, trust, image0], dim=1), radius)
    return filtered if offset is None else filtered + offset


def _advice(available: int) -> str:
    return "use smaller images, a lower ratio, or, with gradients, grad_levels"
