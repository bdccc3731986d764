"""Numba kernels of `local_moments_backward`. The scans are linear and symmetric, so they also carry the gradients."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.threads import in_python_threads
from dmtorch.ops.fitting.local_moments.cpu import UNDERFLOW, cell_sums, links_over, scan
from dmtorch.ops.fitting.local_moments.definition import WEIGHTLESS


@kernel
def _to_sums(sums: ndarray, to_mass: ndarray, to_means: ndarray, to_covariances: ndarray, out: ndarray) -> None:
    count, variables, regressors = to_covariances.shape
    for cell in range(count):
        own, to_own = sums[cell], out[cell]
        scale = 1 / own[0] if own[0] > UNDERFLOW else 0.0
        for p in range(variables):
            to_own[1 + p] += to_means[cell, p] * scale
            for q in range(regressors):
                to_product = to_own[1 + variables + p * regressors + q] = to_covariances[cell, p, q] * scale
                to_own[1 + p] -= to_product * (own[1 + q] * scale)
                to_own[1 + q] -= to_product * (own[1 + p] * scale)
        # Scaling all sums alike changes only the mass.
        rest = np.float64(to_mass[cell])
        for k in range(1, len(own)):
            rest -= to_own[k] * own[k]
        to_own[0] = rest * scale


@kernel
def _to_matches(
    to_sums: ndarray,
    values: ndarray,
    weights: ndarray,
    cells: ndarray,
    regressors: int,
    to_values: ndarray,
    to_weights: ndarray,
) -> None:
    count, variables = values.shape
    for n in range(count):
        if cells[n] < len(to_sums) and weights[n] > WEIGHTLESS:
            to_own = to_sums[cells[n]]
            to_weights[n] = to_own[0]
            for p in range(variables):
                to_weights[n] += to_own[1 + p] * values[n, p]
                to_values[n, p] += to_own[1 + p] * weights[n]
                for q in range(regressors):
                    to_product = to_own[1 + variables + p * regressors + q]
                    to_weights[n] += to_product * values[n, p] * values[n, q]
                    to_values[n, p] += to_product * weights[n] * values[n, q]
                    to_values[n, q] += to_product * weights[n] * values[n, p]


_scan = kernel(scan)


def _halves(sums: ndarray, links: ndarray, axis: int) -> tuple[ndarray, ndarray]:
    ahead, behind = np.empty_like(sums), np.zeros_like(sums)
    _scan(sums, links, axis, np.empty((links.shape[2], sums.shape[1])), ahead, behind)
    return ahead, behind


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
    gradients = [array(tensor.flatten(2, 3)) for tensor in (to_mass, to_means, to_covariances)]
    to_values, to_weights, to_edges = (np.zeros((2, *tensor.shape)) for tensor in (values, weights, edges))
    own = cell_sums(values, weights, order, starts, to_covariances.shape[5])

    def work(start: int, stop: int) -> None:
        for b, wide in (divmod(task, 2) for task in range(start, stop)):
            matches = array(values)[b], array(weights)[b], array(cells)[b], to_covariances.shape[5]
            links = links_over(array(edges)[b], steps[wide], contrasts[wide])
            sums, passes = own[b], []
            for axis in (0, 1, 0):
                ahead, behind = _halves(sums, links, axis)
                sums = ahead + behind
                passes.append((axis, ahead, behind))
            to_sums = np.zeros_like(sums)
            _to_sums(sums, *(gradient[b, wide] for gradient in gradients), to_sums)
            for axis, ahead, behind in reversed(passes):
                to_ahead, to_behind = _halves(to_sums, links, axis)
                crossing = np.einsum("ck,ck->c", ahead, to_behind) + np.einsum("ck,ck->c", to_ahead, behind)
                to_edges[wide, b, axis] -= crossing.reshape(links.shape[1:]) / contrasts[wide]
                to_sums = to_ahead + to_behind
            _to_matches(to_sums, *matches, to_values[wide, b], to_weights[wide, b])

    def total(both: ndarray) -> Tensor:
        return torch.from_numpy(both[0] + both[1]).to(values.dtype)

    in_python_threads(work, 2 * len(values))
    return total(to_values), total(to_weights), total(to_edges)
