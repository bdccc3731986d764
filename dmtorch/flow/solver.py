"""Coarse-to-fine minimisation of DeepFlow's energy (section 4.3)."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from dmtorch.flow.consistency import warp
from dmtorch.flow.schedule import Size, resize, resize_flow, zoom
from dmtorch.ops.backends.filters import gaussian
from dmtorch.ops.flow.linearize.definition import KAPPA, linearize
from dmtorch.ops.flow.median.definition import median
from dmtorch.ops.flow.relax.definition import relax
from dmtorch.ops.flow.splat.definition import splat
from dmtorch.ops.matching.convolve.definition import convolve

if TYPE_CHECKING:
    from dmtorch.flow.deepflow import DeepFlow

_MISMATCH = 5.0  # Grey levels of warping error that halve a pixel's say in the median.
_CONVERGENCE = 0.3  # Negative divergence of the flow that does the same.
_LEVEL = 1e-6  # Under the root of a squared slope, so that a constant flow has a derivative.


class Guides(NamedTuple):
    """What the matches tell the solver.

    Attributes:
        matches: (B, N, 5) from `weigh_matches`.
        start: the first flow, at any size; zero if None.
        base: (B, 2, H, W), the motion against which smoothness is measured; zero if None.
    """

    matches: Tensor
    start: Tensor | None = None
    base: Tensor | None = None


def solve(options: "DeepFlow", backend: str, pair: Tensor, sizes: list[Size], guides: Guides) -> Tensor:
    """The flow (B, 2, H, W).

    Args:
        options: the energy's weights and the schedule.
        backend: the one that runs.
        pair: (B, 2 C, H, W), both images on a 0 to 255 scale.
        sizes: of the levels, finest first.
        guides: from the matches.
    """
    matches, start, base = guides
    tracked = (options.grad_levels or len(sizes)) if torch.is_grad_enabled() else 0
    pyramid = [convolve(backend, pair, *2 * [gaussian(options.sigma, 3)])]
    for level, size in enumerate(sizes[1:], 1):
        pyramid.append(resize(pyramid[-1] if level < tracked else pyramid[-1].detach(), size))

    flow = pair.new_zeros(len(pair), 2, *sizes[-1]) if start is None else start
    weights = _weights(options, pair, len(sizes))
    for level in reversed(range(len(sizes))):
        with torch.set_grad_enabled(level < tracked):
            images, flow = pyramid.pop(), resize_flow(flow, sizes[level])
            prior = splat(backend, matches, *zoom(sizes[0], sizes[level]), *sizes[level])
            offset = None if base is None else resize_flow(base, sizes[level])
            flow = _improve(options, backend, images, prior, flow, offset, weights[level])
            # Matches that weigh the same at every level are let go in one more pass.
            if level == 0 and options.beta_decay == 0:
                flow = _improve(options, backend, images, torch.zeros_like(prior), flow, offset, weights[0])
            if options.median_radius and level % 2 == 0:
                flow = _filter(backend, images, flow, offset, options.median_radius)
    return flow


def _weights(options: "DeepFlow", like: Tensor, levels: int) -> Tensor:
    """(levels, 4) weights for `relax`. A learned weight that has crossed zero counts as zero."""
    delta, gamma, beta, alpha = (
        value.to(like).reshape(1).clamp(min=0) if isinstance(value, Tensor) else like.new_full((1,), value)
        for value in (options.delta, options.gamma, options.beta, options.alpha)
    )
    # With one level, the matches keep their whole weight.
    depth = torch.linspace(0 if levels > 1 else 1, 1, levels, dtype=like.dtype, device=like.device)
    alpha = alpha * (1 + options.alpha_growth * (levels - 1) * depth)
    return torch.stack(torch.broadcast_tensors(delta / 3, gamma / 3, beta * depth**options.beta_decay, alpha), dim=1)


def _improve(
    options: "DeepFlow",
    backend: str,
    images: Tensor,
    prior: Tensor,
    flow: Tensor,
    offset: Tensor | None,
    weights: Tensor,
) -> Tensor:
    """Warp once, and minimise the linearised energy."""
    terms = linearize(backend, images, flow)
    if offset is not None:
        flow, prior = flow - offset, torch.cat([prior[:, :1], prior[:, 1:] - offset], dim=1)
    if options.kappa != KAPPA or options.boundary is not None:
        local = terms[:, -1:] ** (options.kappa / KAPPA)
        if options.boundary is not None:
            slope = ((torch.cat(_derivatives(backend, flow), dim=1) ** 2).sum(1, keepdim=True) + _LEVEL).sqrt()
            local = local * (1 + slope / options.boundary).rsqrt()
        terms = torch.cat([terms[:, :-1], local], dim=1)
    keep = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (terms, prior, flow, weights))
    flow = relax(backend, terms, prior, flow, weights, options.reweightings, options.sweeps, options.omega, keep)[0]
    return flow if offset is None else flow + offset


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
