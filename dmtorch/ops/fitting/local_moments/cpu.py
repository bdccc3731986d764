"""Numba kernels of `local_moments`. In float64, plain sums of products are precise enough, and far cheaper to merge.

A cell's K sums are those of 1, of each variable and of each product, all times the weight.
"""

import itertools
import math
from functools import cache

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load, store
from dmtorch.ops.backends.cpu.arrays import array, padded, scratch
from dmtorch.ops.backends.cpu.calls import step
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.simd import full
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.fitting.local_moments.definition import EMPTY, WEIGHTLESS, empty_moments

UNDERFLOW = 1e-250  # A total weight that counts as none.


@kernel
def _collect(
    values: ndarray,
    weights: ndarray,
    order: ndarray,
    starts: ndarray,
    factors: ndarray,
    sums: ndarray,
    own: ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill the `sums` of the cells `start:stop`. `own` is room for a 1 and a match's variables."""
    for b in range(len(values)):
        for cell in range(start, stop):
            total = sums[b, cell]
            for k in range(0, len(total), LANES):
                store(total, k, full(total, 0))
            for place in range(starts[b, cell], starts[b, cell + 1]):
                n = order[b, place]
                weight = weights[b, n]
                if weight > WEIGHTLESS:
                    for p in range(values.shape[2]):
                        own[1 + p] = values[b, n, p]
                    for k in range(len(factors)):
                        total[k] += weight * own[factors[k, 0]] * own[factors[k, 1]]


@inline
def scan(sums: ndarray, links: ndarray, axis: int, carried: ndarray, ahead: ndarray, behind: ndarray) -> None:
    """Carry `sums` (cells, K) across (`axis` 0) or down, times the `links` (2, h, w) on their way.

    `ahead` becomes each cell's own sums with those before it. Those after it are added to `behind`. Both axes go
    through memory in order, with what is on its way in `carried` (w, K).
    """
    _, rows, columns = links.shape
    for row in range(rows):
        for column in range(columns):
            cell, line, first = row * columns + column, column * axis, (row if axis else column) == 0
            for k in range(0, sums.shape[1], LANES):
                total = load(sums, (cell, k)) if first else load(sums, (cell, k)) + load(carried, (line, k))
                store(ahead, (cell, k), total)
                store(carried, (line, k), total * links[axis, row, column])
    for row in range(rows - 1, -1, -1):
        for column in range(columns - 1, -1, -1):
            cell, line, last = row * columns + column, column * axis, row == rows - 1 if axis else column == columns - 1
            for k in range(0, sums.shape[1], LANES):
                arriving = full(sums, 0) if last else load(carried, (line, k)) * links[axis, row, column]
                store(behind, (cell, k), load(behind, (cell, k)) + arriving)
                store(carried, (line, k), load(sums, (cell, k)) + arriving)


@inline
def _centre(sums: ndarray, factors: ndarray, mass: ndarray, means: ndarray, covariances: ndarray) -> None:
    variables = means.shape[1]
    for cell in range(len(sums)):
        own = sums[cell]
        mass[cell] = math.log(own[0]) if own[0] > UNDERFLOW else EMPTY
        scale = 1 / own[0] if own[0] > UNDERFLOW else 0.0
        for p in range(variables):
            means[cell, p] = own[1 + p] * scale
        for entry in range(covariances.shape[1]):
            k = np.uintp(1 + variables + entry)
            covariances[cell, entry] = (own[k] - own[factors[k, 0]] * scale * own[factors[k, 1]]) * scale


@kernel
def _spread(own: ndarray, links: ndarray, factors: ndarray, outputs: tuple, room: tuple, start: int, stop: int) -> None:
    """Task 2 b + n is neighbourhood n of pair b."""
    (mass, means, covariances), (sums, carried) = outputs, room
    for task in range(start, stop):
        for turn in range(3):
            source, target = sums[1 - turn % 2] if turn else own[task // 2], sums[turn % 2]
            scan(source, links[task], turn % 2, carried, target, target)
        _centre(sums[0], factors, mass[task], means[task], covariances[task])


@cache
def _factors(variables: int, regressors: int) -> ndarray:
    """(K, 2): the two factors of each sum, where 0 stands for the constant 1 and p + 1 for variable p."""
    products = itertools.product(range(1, 1 + variables), range(1, 1 + regressors))
    return np.array([*((p, 0) for p in range(1 + variables)), *products], np.uintp)


def cell_sums(values: Tensor, weights: Tensor, order: Tensor, starts: Tensor, regressors: int) -> ndarray:
    """(B, cells, K), with K rounded up to whole vectors."""
    factors, area = _factors(values.shape[2], regressors), starts.shape[1] - 1
    sums = scratch((len(values), area, padded(len(factors))), np.float64)
    inputs = *map(array, (values, weights, order, starts)), factors, sums
    parallel(lambda *span: _collect(*inputs, np.ones(1 + values.shape[2]), *span), area, 32)
    return sums


def links_over(edges: ndarray, toll: float, contrast: float) -> ndarray:
    """What the step over each of the `edges` leaves of a weight."""
    return np.exp(edges * np.float64(-1 / contrast) - toll)


def _fill_links(links: ndarray, edges: ndarray, steps: list[float], contrasts: list[float]) -> None:
    for wide, costs in enumerate(zip(steps, contrasts, strict=True)):
        links[:, wide] = links_over(edges, *costs)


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
    outputs = empty_moments(values, edges, regressors)
    own, factors = cell_sums(values, weights, order, starts, regressors), _factors(values.shape[2], regressors)
    (batch, area, length), planes = own.shape, array(edges)
    links = scratch((batch, 2, *planes.shape[1:]), np.float64)
    step(_fill_links, links, planes, steps, contrasts)
    mass, means, covariances = (array(tensor).reshape(2 * batch, area, -1) for tensor in outputs)
    inputs = own, links.reshape(2 * batch, *planes.shape[1:]), factors, (mass.reshape(-1, area), means, covariances)

    def work(start: int, stop: int) -> None:
        room = scratch((2, area, length), own.dtype), scratch((planes.shape[3], length), own.dtype)
        _spread(*inputs, room, start, stop)

    parallel(work, 2 * batch)
    return outputs


@inline
def blend(means: ndarray, covariances: ndarray, cell: int, lead: float, mean: ndarray, covariance: ndarray) -> None:
    """Merge a cell's two neighbourhoods into `mean` and `covariance`. `lead` is the wide mass less the near one."""
    second = 1 / (1 + math.exp(-lead))
    first = 1 - second
    for p in range(len(mean)):
        gap = means[1, cell, p] - means[0, cell, p]
        mean[p] = means[0, cell, p] + second * gap
        for q in range(covariance.shape[1]):
            between = second * gap * (means[1, cell, q] - means[0, cell, q])
            covariance[p, q] = first * (covariances[0, cell, p, q] + between) + second * covariances[1, cell, p, q]
