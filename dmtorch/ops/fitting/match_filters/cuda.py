"""Triton kernels of `cross_check`, `stay_in_view` and `merge_matches`."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.slots import programs, slots
from dmtorch.ops.fitting.bin_matches.cuda import cell_of, inside
from dmtorch.ops.fitting.bin_matches.definition import grid_size
from dmtorch.ops.image.sample_at.cuda import between, bilinear


@triton.jit
def _point(points: tl.tensor, slot: tl.tensor, mask: tl.tensor) -> tl.tuple:
    return tl.load(points + 2 * slot, mask=mask, other=0), tl.load(points + 2 * slot + 1, mask=mask, other=0)


@kernel
def _elect(
    reverse0: tl.tensor, scores: tl.tensor, keys: tl.tensor, count: int, area: int, height: int, width: int, stride: int
) -> None:
    """A key is the score's bits, which order as positive floats do, and then the number of slots from the end."""
    b, n, live = slots(count)
    x, y = _point(reverse0, b * count + n, live)
    score = tl.load(scores + b * count + n)
    key = score.to(tl.int32, bitcast=True).to(tl.int64) << 32 | (count - n)
    counts = live & (score > 0) & inside(x, y, height, width)
    tl.atomic_max(keys + b * area + cell_of(x, y, height, width, stride), key, mask=counts, sem="relaxed")


@kernel
def _cross_check(
    keypoints0: tl.tensor,
    keypoints1: tl.tensor,
    valid: tl.tensor,
    scores: tl.tensor,
    reverse0: tl.tensor,
    reverse1: tl.tensor,
    keys: tl.tensor,
    out: tl.tensor,
    tolerance: float,
    margin: float,
    count: int,
    reverse_count: int,
    area: int,
    height: int,
    width: int,
    stride: int,
) -> None:
    b, n, live = slots(count)
    slot = b * count + n
    start, end = _point(keypoints0, slot, live), _point(keypoints1, slot, live)
    key = tl.load(keys + b * area + cell_of(end[0], end[1], height, width, stride))
    leader = (b + 1) * reverse_count - key.to(tl.int32)
    there, back = _point(reverse0, leader, key > 0), _point(reverse1, leader, key > 0)
    miss_x, miss_y = end[0] - start[0] + (back[0] - there[0]), end[1] - start[1] + (back[1] - there[1])
    lead = tl.load(scores + slot) - (key >> 32).to(tl.int32).to(tl.float32, bitcast=True)
    confirmed = (key == 0) | (lead > margin) | (miss_x * miss_x + miss_y * miss_y < tolerance * tolerance)
    tl.store(out + slot, tl.load(valid + slot) & confirmed, mask=live)


def cross_check(
    keypoints0: Tensor,
    keypoints1: Tensor,
    valid: Tensor,
    scores: Tensor,
    reverse0: Tensor,
    reverse1: Tensor,
    reverse_scores: Tensor,
    height: int,
    width: int,
    stride: int,
    tolerance: float,
    margin: float,
) -> Tensor:
    (batch, count), area = valid.shape, math.prod(grid_size(height, width, stride))
    keys, out = valid.new_zeros(batch, area, dtype=torch.int64), torch.empty_like(valid)
    sizes = reverse0.shape[1], area, height, width, stride
    launch(_elect, programs(batch, sizes[0]), reverse0, reverse_scores, keys, *sizes)
    tensors = keypoints0, keypoints1, valid, scores, reverse0, reverse1, keys, out
    launch(_cross_check, programs(batch, count), *tensors, tolerance, margin, count, *sizes)
    return out


@triton.jit
def _moved(flow: tl.tensor, b: tl.tensor, point: tl.tuple, height: tl.tensor, width: tl.tensor) -> tl.tuple:
    rows, columns = between(point[1], height), between(point[0], width)
    x = point[0] + bilinear(flow + 2 * b * height * width, rows, columns, width)
    return x, point[1] + bilinear(flow + (2 * b + 1) * height * width, rows, columns, width)


@kernel
def _stay_in_view(
    flow: tl.tensor,
    rows: tl.tensor,
    trust: tl.tensor,
    valid: tl.tensor,
    out_rows: tl.tensor,
    out_trust: tl.tensor,
    out_valid: tl.tensor,
    count: int,
    height: int,
    width: int,
) -> None:
    b, n, live = slots(count)
    slot = b * count + n
    x, y = _moved(flow, b, (tl.load(rows + 5 * slot), tl.load(rows + 5 * slot + 1)), height, width)
    kept = tl.load(valid + slot) & inside(x, y, height, width)
    for k in tl.static_range(5):
        tl.store(out_rows + 5 * slot + k, tl.load(rows + 5 * slot + k, mask=kept, other=0), mask=live)
    tl.store(out_trust + slot, tl.load(trust + slot, mask=kept, other=0), mask=live)
    tl.store(out_valid + slot, kept, mask=live)


def stay_in_view(flow: Tensor, *fields: Tensor) -> tuple[Tensor, ...]:
    (batch, count), outputs = fields[1].shape, tuple(map(torch.empty_like, fields))
    launch(_stay_in_view, programs(batch, count), flow, *fields, *outputs, count, *flow.shape[2:])
    return outputs


@kernel
def _merge(
    flow: tl.tensor,
    keypoints1: tl.tensor,
    scores: tl.tensor,
    valid: tl.tensor,
    new_keypoints1: tl.tensor,
    new_scores: tl.tensor,
    new_valid: tl.tensor,
    out_keypoints1: tl.tensor,
    out_scores: tl.tensor,
    out_valid: tl.tensor,
    count: int,
    height: int,
    width: int,
) -> None:
    b, n, live = slots(count)
    slot = b * count + n
    score, new_score, filled = tl.load(scores + slot), tl.load(new_scores + slot), tl.load(valid + slot)
    better = tl.load(new_valid + slot) & (new_score > score)
    old, new = _point(keypoints1, slot, live), _moved(flow, b, _point(new_keypoints1, slot, live), height, width)
    for k in tl.static_range(2):
        tl.store(out_keypoints1 + 2 * slot + k, tl.where(better, new[k], old[k]), mask=live)
    tl.store(out_scores + slot, tl.where(better, new_score, score), mask=live)
    tl.store(out_valid + slot, filled | better, mask=live)


def merge_matches(flow: Tensor, *fields: Tensor) -> tuple[Tensor, ...]:
    (batch, count), outputs = fields[1].shape, tuple(map(torch.empty_like, fields[:3]))
    launch(_merge, programs(batch, count), flow, *fields, *outputs, count, *flow.shape[2:])
    return outputs
