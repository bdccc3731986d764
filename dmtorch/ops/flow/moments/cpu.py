"""Numba kernels of `local_moments`. In float64, plain sums of products are precise enough, and far cheaper to merge.

A cell's K sums are those of 1, of each variable and of each product, all times the weight.
"""

import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load, store
from dmtorch.ops.backends.cpu.runtime import array, inline, kernel, padded
from dmtorch.ops.backends.cpu.simd import full
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.flow.moments.definition import EMPTY, WEIGHTLESS, empty_moments

UNDERFLOW = 1e-250  # A total weight that counts as none.


@kernel
def collect(values: ndarray, weights: ndarray, cells: ndarray, regressors: int, sums: ndarray) -> None:
    """Add one pair's matches to the `sums` (cells, K)."""
    count, variables = values.shape
    for n in range(count):
        if cells[n] < len(sums) and weights[n] > WEIGHTLESS:
            own, weight = sums[cells[n]], np.float64(weights[n])
            own[0] += weight
            for p in range(variables):
                own[1 + p] += weight * values[n, p]
                for q in range(regressors):
                    own[1 + variables + p * regressors + q] += weight * values[n, p] * values[n, q]


@kernel
def scan(sums: ndarray, links: ndarray, axis: int, ahead: ndarray, behind: ndarray) -> None:
    """Carry `sums` (cells, K) across (`axis` 0) or down, times the `links` (2, h, w) on their way.

    `ahead` becomes each cell's own sums with those before it. Those after it are added to `behind`.
    """
    _, rows, columns = links.shape
    lines, length, line_step, step = (columns, rows, 1, columns) if axis else (rows, columns, columns, 1)
    factors = links[axis].flat
    for line in range(lines):
        first, last = line * line_step, line * line_step + (length - 1) * step
        for k in range(0, sums.shape[1], LANES):
            carried = full(sums, 0)
            for cell in range(first, last + 1, step):
                carried += load(sums, (cell, k))
                store(ahead, (cell, k), carried)
                carried *= factors[cell]
            carried = full(sums, 0)
            for cell in range(last - step, first - 1, -step):
                carried = (carried + load(sums, (cell + step, k))) * factors[cell]
                store(behind, (cell, k), load(behind, (cell, k)) + carried)


@kernel
def _centre(sums: ndarray, mass: ndarray, means: ndarray, covariances: ndarray) -> None:
    count, variables, regressors = covariances.shape
    for cell in range(count):
        own = sums[cell]
        mass[cell] = math.log(own[0]) if own[0] > UNDERFLOW else EMPTY
        scale = 1 / own[0] if own[0] > UNDERFLOW else 0.0
        for p in range(variables):
            mean = own[1 + p] * scale
            means[cell, p] = mean
            for q in range(regressors):
                covariances[cell, p, q] = (own[1 + variables + p * regressors + q] - mean * own[1 + q]) * scale


def cell_sums(values: ndarray, weights: ndarray, cells: ndarray, regressors: int, area: int) -> ndarray:
    """(area, K) for one pair, with K rounded up to whole vectors."""
    sums = np.zeros((area, padded(1 + values.shape[1] * (1 + regressors))))
    collect(values, weights, cells, regressors, sums)
    return sums


def links_over(edges: ndarray, step: float, contrast: float) -> ndarray:
    """What the step over each of the `edges` leaves of a weight."""
    return np.exp(edges * np.float64(-1 / contrast) - step)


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
    matches, results = [array(t) for t in (values, weights, cells)], [array(t.flatten(2, 3)) for t in outputs]

    def work(start: int, stop: int) -> None:
        for b, wide in (divmod(task, 2) for task in range(start, stop)):
            links = links_over(array(edges)[b], steps[wide], contrasts[wide])
            sums = cell_sums(matches[0][b], matches[1][b], matches[2][b], regressors, links[0].size)
            spare = np.empty_like(sums)
            for axis in (0, 1, 0):
                scan(sums, links, axis, spare, spare)
                sums, spare = spare, sums
            _centre(sums, *(result[b, wide] for result in results))

    parallel(work, 2 * len(values))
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
