"""One level's minimisation: re-weight the robust terms, and relax the linear system by red-black SOR."""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate, empty_gradients, padded_gradients
from dmtorch.ops.backends.registry import operator, pull_back
from dmtorch.ops.solver.subtract_base.definition import subtract_base

EPSILON2 = 1e-6  # ε² of the penalty Ψ(s²) = sqrt(s² + ε²).
RIDGE = 1e-9  # On the diagonal, so that a pixel without neighbours or data has an inverse.
SEGMENT = 32  # Sweeps that the backward pass remembers at a time; earlier ones are computed again.


def _neighbours(field: Tensor, mode: str = "constant") -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`field` (B, C, H, W) at the pixel to the left, to the right, above and below."""
    border = F.pad(field, (1, 1, 1, 1), mode=mode)
    return border[..., 1:-1, :-2], border[..., 1:-1, 2:], border[..., :-2, 1:-1], border[..., 2:, 1:-1]


def diffusivities(flow: Tensor, local: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Ψ' of the smoothness term times `local` (B, 1, H, W), on each pixel's edges in the order of `_neighbours`."""
    left, right, above, below = _neighbours(flow, "replicate")
    edges = []
    for dim, central in ((3, below - above), (2, right - left)):
        size = flow.shape[dim] - 1
        across = (central.narrow(dim, 0, size) + central.narrow(dim, 1, size)) / 4
        squared = (flow.diff(dim=dim) ** 2 + across**2).sum(1, keepdim=True)
        weight = (local.narrow(dim, 0, size) + local.narrow(dim, 1, size)) / 2 / (squared + EPSILON2).sqrt()
        edges += [F.pad(weight, (*(0, 0) * (3 - dim), *side)) for side in ((1, 0), (0, 1))]
    return edges[0], edges[1], edges[2], edges[3]


def assemble(
    terms: Tensor, local: Tensor, prior: Tensor, flow: Tensor, weights: Tensor, step: Tensor
) -> tuple[Tensor, ...]:
    """The system for the next step, with Ψ' taken at `step`: each pixel's inverse block, constant, and edges."""
    du, dv = step.split(1, dim=1)
    data: Any = 0
    for k, tensor in enumerate(terms.split(6, dim=1)):
        xx, xy, xz, yy, yz, zz = tensor.split(1, dim=1)
        residual = du * (xx * du + 2 * (xy * dv + xz)) + dv * (yy * dv + 2 * yz) + zz
        data = data + tensor * weights[k] / (residual.clamp(min=0) + EPSILON2).sqrt()
    xx, xy, xz, yy, yz, _ = data.split(1, dim=1)

    offset = flow - prior[:, 1:]
    pull = weights[2] * prior[:, :1] / (((offset + step) ** 2).sum(1, keepdim=True) + EPSILON2).sqrt()
    edges = diffusivities(flow + step, weights[3] * local)
    tension = sum(edge * (other - flow) for edge, other in zip(edges, _neighbours(flow), strict=True))

    diagonal = pull + sum(edges) + RIDGE
    # The data term's own determinant is never negative, whatever rounding says; its derivative stays exact.
    own = xx * yy - xy * xy
    determinant = own - own.detach().clamp(max=0) + diagonal * (xx + yy + diagonal)
    inverse = torch.cat([yy + diagonal, -xy, xx + diagonal], dim=1) / determinant
    return inverse, tension - pull * offset - torch.cat([xz, yz], dim=1), *edges


def sweep(step: Tensor, system: tuple[Tensor, ...], omega: float) -> Tensor:
    """Over-relax the red pixels, where x + y is even, and then the black ones."""
    inverse, constant, *edges = system
    y, x = (torch.arange(side, device=step.device) for side in step.shape[2:])
    red = (y[:, None] + x) % 2 == 0
    for colour in (red, ~red):
        total = constant + sum(edge * other for edge, other in zip(edges, _neighbours(step), strict=True))
        solved = inverse[:, :2] * total[:, :1] + inverse[:, 1:] * total[:, 1:]
        step = torch.where(colour, (1 - omega) * step + omega * solved, step)
    return step


def segments(sweeps: int) -> list[tuple[int, int]]:
    """(first sweep, count) of each run that the backward pass replays, the last one first."""
    return [(first, min(SEGMENT, sweeps - first)) for first in reversed(range(0, sweeps, SEGMENT))]


def _empty(
    terms: Tensor,
    local: Tensor,
    prior: Tensor,
    flow: Tensor,
    weights: Tensor,
    reweightings: int,
    sweeps: int,
    omega: float,
    keep: bool,
    base: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    return flow.new_empty(flow.shape), flow.new_empty(flow.shape[0], reweightings if keep else 0, *flow.shape[1:])


@operator(_empty)
def relax(
    terms: Tensor,
    local: Tensor,
    prior: Tensor,
    flow: Tensor,
    weights: Tensor,
    reweightings: int,
    sweeps: int,
    omega: float,
    keep: bool,
    base: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Improve `flow` (B, 2, H, W).

    Args:
        terms, local: (B, 6 or 12, H, W) and (B, 1, H, W), from `linearize`.
        prior: (B, 3, H, W) from `splat`.
        flow: where the terms were linearised.
        weights: (4,) of gradient constancy, colour constancy, matching and smoothness.
        reweightings, sweeps, omega: the schedule, and SOR's factor.
        keep: also return what the backward pass needs.
        base: (B, 2, H, W). Smoothness is then measured against this motion, and the new flow is relative to it.

    Returns:
        The new flow, and the step at the start of each re-weighting, (B, reweightings or 0, 2, H, W).
    """
    if base is not None:
        prior, flow = subtract_base("torch", prior, flow, base)
    step, starts = torch.zeros_like(flow), flow.new_empty(len(flow), reweightings if keep else 0, *flow.shape[1:])
    for i in range(reweightings):
        if keep:
            starts[:, i] = step
        system = assemble(terms, local, prior, flow, weights, step)
        for _ in range(sweeps):
            step = sweep(step, system, omega)
    return flow + step, starts


@operator(empty_gradients(5))
def relax_backward(
    gradient: Tensor,
    terms: Tensor,
    local: Tensor,
    prior: Tensor,
    flow: Tensor,
    weights: Tensor,
    starts: Tensor,
    sweeps: int,
    omega: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Gradients of the five tensors that `relax` took: those of the sweeps as they ran, not of their limit."""
    inputs = terms, local, prior, flow, weights
    totals = [*map(torch.zeros_like, (terms, local, prior)), gradient.clone(), torch.zeros_like(weights)]
    sizes = 3, 2, 1, 1, 1, 1

    def replay(step: Tensor, system: Tensor, count: int) -> Tensor:
        for _ in range(count):
            step = sweep(step, system.split(sizes, dim=1), omega)
        return step

    def joined(*arguments: Tensor) -> Tensor:
        return torch.cat(assemble(*arguments), dim=1)

    for start in reversed(starts.unbind(1)):
        system = joined(*inputs, start)
        to_system = torch.zeros_like(system)
        for first, count in segments(sweeps):
            gradient, part = pull_back(partial(replay, count=count), [replay(start, system, first), system], gradient)
            to_system += part
        *parts, to_start = pull_back(joined, [*inputs, start], to_system)
        gradient = gradient + to_start
        for total, part in zip(totals, parts, strict=True):
            total += part
    return totals[0], totals[1], totals[2], totals[3], totals[4]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.backend, ctx.schedule, ctx.kept = inputs[0], inputs[7:9], inputs[9]
    ctx.save_for_backward(*inputs[1:6], output[1], inputs[10])
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, gradient: Tensor | None, _: Any) -> tuple[Tensor | None, ...]:
    if not ctx.kept:
        raise RuntimeError("relax needs keep=True to be differentiated")
    if gradient is None:
        return padded_gradients(ctx)
    terms, local, prior, flow, weights, starts, base = ctx.saved_tensors
    if base is not None:
        prior, flow = subtract_base(ctx.backend, prior.detach(), flow.detach(), base.detach())
    found = relax_backward(ctx.backend, gradient, terms, local, prior, flow, weights, starts, *ctx.schedule)
    if base is None or not ctx.needs_input_grad[10]:
        return padded_gradients(ctx, None, *found)
    return None, *found, None, None, None, None, -found[3] - found[2][:, 1:]


differentiate(relax, _save, _backward)
