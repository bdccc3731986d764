"""Weighted means and covariances of the matches around every cell, by a distance that grows across edges.

A least-squares fit needs nothing else. Plain sums of products would cancel in float32, and their weights would
underflow far from any match. So a set of matches is kept as the logarithm of its weight, its means and its
covariances, and sets are merged by Chan's formula, in which nothing cancels.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate
from dmtorch.ops.backends.registry import operator, pull_back

EMPTY = -1e30  # The mass of no matches. It is finite, so that differences of masses are too.
WEIGHTLESS = 1e-30  # A match with no more weight than this is ignored.


class Moments(NamedTuple):
    """Of sets of matches with V variables each."""

    mass: Tensor  # (...), the logarithm of the total weight.
    means: Tensor  # (..., V).
    covariances: Tensor  # (..., V, R), of every variable with the first R.


def merged(a: Moments, b: Moments) -> Moments:
    """The moments of both sets together."""
    lead, gap = (b.mass - a.mass)[..., None], b.means - a.means
    first, second = torch.sigmoid(-lead)[..., None], torch.sigmoid(lead)[..., None]
    between = gap[..., None] * gap[..., None, : a.covariances.shape[-1]]
    covariances = first * a.covariances + second * b.covariances + first * second * between
    return Moments(torch.logaddexp(a.mass, b.mass), a.means.lerp(b.means, second[..., 0]), covariances)


def blended(moments: Moments, near_mass: Tensor, wide_mass: Tensor) -> Moments:
    """Both neighbourhoods of `local_moments` as one, after they were given these masses (B, h, w)."""
    (near_means, wide_means), (near, wide) = moments.means.unbind(1), moments.covariances.unbind(1)
    return merged(Moments(near_mass, near_means, near), Moments(wide_mass, wide_means, wide))


def _by_cell(values: Tensor, weights: Tensor, cells: Tensor, size: tuple[int, int], regressors: int) -> Moments:
    """The moments (B, h, w, ...) of the matches inside each cell."""
    (batch, count), index, area = cells.shape, cells.long()[..., None], size[0] * size[1]

    def collect(terms: Tensor) -> Tensor:
        return terms.new_zeros(batch, area + count, terms.shape[2]).scatter_add(1, index.expand_as(terms), terms)

    weights = torch.where((weights > WEIGHTLESS) & (cells < area), weights, 0)[..., None]
    totals = collect(weights)
    divisors = torch.where(totals > 0, totals, 1)
    shares = weights / divisors.gather(1, index)
    means = collect(shares * values)
    gaps = values - means.gather(1, index.expand_as(values))
    covariances = collect(shares * (gaps[..., None] * gaps[..., None, :regressors]).flatten(2))
    fields = torch.where(totals > 0, divisors.log(), EMPTY)[..., 0], means, covariances.unflatten(2, (-1, regressors))
    return Moments(*(field[:, :area].unflatten(1, size) for field in fields))


def _carried(moments: Moments, costs: Tensor, shift: int, dim: int) -> Moments:
    """`moments`, rolled by `shift` cells along `dim`, with the `costs` of arriving taken from their mass."""
    mass, means, covariances = (field.roll(shift, dim) for field in moments)
    return Moments(mass - costs, means, covariances)


def _running(moments: Moments, costs: Tensor, direction: int, dim: int) -> Moments:
    """Each cell merged with all before it in this `direction`. Every step doubles the distance covered."""
    for doubling in range((costs.shape[dim] - 1).bit_length()):
        moments = merged(moments, _carried(moments, costs, direction << doubling, dim))
        costs = costs + costs.roll(direction << doubling, dim)
    return moments


def _scan(moments: Moments, costs: Tensor, dim: int) -> Moments:
    """Each cell merged with all others along `dim`. `costs` are of the step from a cell to the next."""
    last = costs.shape[dim] - 1
    costs = torch.cat([costs.narrow(dim, 0, last), torch.full_like(costs.narrow(dim, last, 1), -EMPTY)], dim)
    behind = _carried(_running(moments, costs, -1, dim), costs, -1, dim)
    return merged(_running(moments, costs.roll(1, dim), 1, dim), behind)


def _moments(
    values: Tensor,
    weights: Tensor,
    edges: Tensor,
    cells: Tensor,
    regressors: int,
    steps: list[float],
    contrasts: list[float],
) -> Moments:
    own = _by_cell(values, weights, cells, (edges.shape[2], edges.shape[3]), regressors)
    moments = Moments(*(torch.stack([field, field], dim=1) for field in own))
    costs = torch.stack([step + edges / contrast for step, contrast in zip(steps, contrasts, strict=True)], dim=2)
    across, down = costs.unbind(1)
    return _scan(_scan(_scan(moments, across, 3), down, 2), across, 3)


def empty_moments(values: Tensor, edges: Tensor, regressors: int) -> tuple[Tensor, Tensor, Tensor]:
    """The outputs of `local_moments`, not yet filled."""
    means = values.new_empty(*edges.shape, values.shape[2])
    return values.new_empty(edges.shape), means, values.new_empty(*means.shape, regressors)


@operator(lambda values, weights, edges, cells, order, starts, regressors, *_: empty_moments(values, edges, regressors))
def local_moments(
    values: Tensor,
    weights: Tensor,
    edges: Tensor,
    cells: Tensor,
    order: Tensor,
    starts: Tensor,
    regressors: int,
    steps: list[float],
    contrasts: list[float],
) -> tuple[Tensor, Tensor, Tensor]:
    """The `Moments` (B, 2, h, w, ...) of two neighbourhoods of every cell, a near one and a wide one.

    A match reaches a cell along all paths that run across, down and across again, and loses weight at each step.

    Args:
        values: (B, N, V), finite variables of each match.
        weights: (B, N).
        edges: (B, 2, h, w) from `cell_edges`.
        cells, order, starts: from `bin_matches`.
        regressors: R, how many of the first variables the covariances are taken with.
        steps, contrasts: for each neighbourhood. A step over an edge leaves exp(-step - edge / contrast) of a weight.
    """
    mass, means, covariances = _moments(values, weights, edges, cells, regressors, steps, contrasts)
    return mass, means, covariances


@operator(lambda *arguments: tuple(tensor.new_empty(tensor.shape) for tensor in arguments[3:6]))
def local_moments_backward(
    to_mass: Tensor,
    to_means: Tensor,
    to_covariances: Tensor,
    values: Tensor,
    weights: Tensor,
    edges: Tensor,
    cells: Tensor,
    order: Tensor,
    starts: Tensor,
    steps: list[float],
    contrasts: list[float],
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of `values`, `weights` and `edges`."""

    def joined(mass: Tensor, means: Tensor, covariances: Tensor) -> Tensor:
        return torch.cat([mass[..., None], means, covariances.flatten(4)], dim=4)

    def run(values: Tensor, weights: Tensor, edges: Tensor) -> Tensor:
        mass, means, covariances = _moments(values, weights, edges, cells, to_covariances.shape[5], steps, contrasts)
        return joined(torch.where(mass > EMPTY, mass, EMPTY), means, covariances)

    to_values, to_weights, to_edges = pull_back(
        run, [values, weights, edges], joined(to_mass, to_means, to_covariances)
    )
    return to_values, to_weights, to_edges


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.backend, ctx.options = inputs[0], inputs[8:]
    ctx.save_for_backward(*inputs[1:7])


def _backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
    return None, *local_moments_backward(ctx.backend, *gradients, *ctx.saved_tensors, *ctx.options), *[None] * 6


differentiate(local_moments, _save, _backward)
