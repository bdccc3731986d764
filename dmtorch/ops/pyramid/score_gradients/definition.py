"""Gradients of the matches' scores.

A score is the mean of the similarities along a path, and each of those depends on the whole subtree below it.
The backward pass walks up from each match to find its path, then down through the subtrees. Both walks read
only the packed maps. Here they are sparse lists, which suits the CPU too, but would make a GPU wait for their lengths.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate, empty_gradients
from dmtorch.ops.backends.registry import operator, spans
from dmtorch.ops.pyramid.aggregate.definition import child_cells, compensation
from dmtorch.ops.pyramid.backtrack.definition import parents_of
from dmtorch.ops.pyramid.packing.definition import STORED_ONE, TOTAL_WEIGHT, positions_of, values_of


class _Entries(NamedTuple):
    """Entries of one level's unpooled maps, and a gradient for each. All fields are (E,)."""

    pair: Tensor
    patch: Tensor
    y: Tensor
    x: Tensor
    value: Tensor
    gradient: Tensor


def _keepers(maps: Tensor, pair: Tensor, row: Tensor, y: Tensor, x: Tensor, stride: int) -> tuple[Tensor, ...]:
    """The four pooled cells around position (y, x), on a new last axis: y, x, and the value if it kept it."""
    corner = torch.arange(4, device=y.device)
    y, x = y[..., None], x[..., None]
    cell_y = ((y + corner // 2 * (stride - 1)) // stride).clamp(0, maps.shape[2] - 1)
    cell_x = ((x + corner % 2 * (stride - 1)) // stride).clamp(0, maps.shape[3] - 1)
    entries = maps[pair[..., None], row[..., None], cell_y, cell_x]
    kept_y, kept_x = positions_of(entries, cell_y, cell_x, stride)
    return cell_y, cell_x, values_of(entries) * ((kept_y == y) & (kept_x == x))


def _walk_up(
    start: _Entries, maps: list[Tensor], reached: list[Tensor], rows: list[Tensor], links: list[Tensor]
) -> list[_Entries]:
    """The entries on the best path to each of `start`, level by level."""
    path = []
    pair, patch, y, x, _, gradient = start
    for depth, level in enumerate(maps):
        top = depth == len(maps) - 1
        cell_y, cell_x, values = _keepers(level, pair, rows[depth][pair, patch], y, x, 1 if top else 2)
        path.append(_Entries(pair, patch, y, x, values.amax(1), gradient))
        if top:
            break
        # Axes: entry, cell that kept it, parent, cell of the parent that kept the parent's position.
        b = pair[:, None, None]
        parent = parents_of(links[depth + 1], rows[depth].shape[1])[pair, patch][:, None].long()
        shift = links[depth + 1][b, parent, torch.arange(4, device=b.device)]
        up_y, up_x = cell_y[..., None] - shift[..., 1], cell_x[..., None] - shift[..., 2]
        stride = 1 if depth + 2 == len(maps) else 2
        *cells, kept = _keepers(maps[depth + 1], b, rows[depth + 1][b, parent], up_y, up_x, stride)
        scores = reached[depth][b[..., None], parent[..., None], cells[0], cells[1]] * (kept > 0)
        best = (scores.amax(3) * (parent >= 0) * (values[..., None] > 0)).flatten(1).argmax(1, keepdim=True)
        patch, y, x = (t.expand_as(up_y).flatten(1).gather(1, best)[:, 0] for t in (parent, up_y, up_x))
    return path


def best_paths(
    winners: Tensor, places: Tensor, maps: list[Tensor], reached: list[Tensor], rows: list[Tensor], links: list[Tensor]
) -> list[tuple[Tensor, ...]]:
    """For each level, the pair, patch, y and x (B * N,) on the path to bottom patches `winners` (B, N).

    `places` (B, N, 2) are the (y, x) in their unpooled maps at which the paths end.
    """
    pair = torch.arange(winners.shape[0], device=winners.device)[:, None].expand_as(winners).flatten()
    y, x = places.flatten(0, 1).unbind(1)
    return [step[:4] for step in _walk_up(_Entries(pair, winners.flatten(), y, x, y, y), maps, reached, rows, links)]


def _merge(first: _Entries, second: _Entries, maps: Tensor, patches: int) -> _Entries:
    """Join two lists, summing the gradients of equal entries."""
    joined = _Entries(*(torch.cat(fields) for fields in zip(first, second, strict=True)))
    key = ((joined.pair * patches + joined.patch) * 2 * maps.shape[2] + joined.y) * 2 * maps.shape[3] + joined.x
    distinct, index = key.unique(return_inverse=True)
    source = torch.empty_like(distinct).scatter_(0, index, torch.arange(len(key), device=key.device))
    gradient = joined.gradient.new_zeros(len(distinct)).index_add_(0, index, joined.gradient)
    return _Entries(*(field[source] for field in joined))._replace(gradient=gradient)


def _children(entries: _Entries, maps: Tensor, rows: Tensor, links: Tensor) -> _Entries:
    """Pass the gradients of unrectified `entries` on to their children, whose `maps` and `rows` are given."""
    link, pair = links[entries.pair, entries.patch], entries.pair[:, None].expand(-1, 4)
    cell, exists = child_cells(link, entries.y[:, None], entries.x[:, None], maps.shape[2:])
    child = link[..., 0].long()
    packed = maps.flatten(2)[pair, rows[pair, child], cell] * exists
    weight = link[..., 3] * (values_of(packed) > 0)
    factor = entries.gradient * compensation(maps.device)[weight.sum(1)] / TOTAL_WEIGHT
    y, x = positions_of(packed, cell // maps.shape[3], cell % maps.shape[3], 2)
    present = (weight > 0).nonzero(as_tuple=True)
    return _Entries(*(field[present] for field in (pair, child, y, x, values_of(packed), factor[:, None] * weight)))


@operator(empty_gradients(3), kernels=["triton"])
def score_gradients(
    gradient: Tensor,
    patches: Tensor,
    targets: Tensor,
    power: Tensor,
    winners: Tensor,
    positions: Tensor,
    origins: Tensor,
    maps: list[Tensor],
    reached: list[Tensor],
    rows: list[Tensor],
    links: list[Tensor],
) -> tuple[Tensor, Tensor, Tensor]:
    """Gradients of `patches`, `targets` and `power`, given that of the scores; see `attach_gradients`."""
    pair, slot = gradient.nonzero(as_tuple=True)
    patch = winners[pair, slot]
    y, x = (positions[pair, slot] - 2 * origins[pair, patch]).unbind(1)
    path = _walk_up(_Entries(pair, patch, y, x, y, gradient[pair, slot] / len(maps)), maps, reached, rows, links)

    to_power, entries = torch.zeros_like(power), _Entries(*(field[:0] for field in path[-1]))
    for depth in reversed(range(len(maps))):
        entries = _merge(entries, path[depth], maps[depth], rows[depth].shape[1])
        value = entries.value.to(gradient.dtype) / STORED_ONE
        to_power += (entries.gradient * value * value.log()).sum() / power
        # The lowest stored value stands for every similarity that was clamped.
        slope = power * value ** (1 - 1 / power) * (entries.value > 1)
        entries = entries._replace(gradient=entries.gradient * slope)
        if depth:
            entries = _children(entries, maps[depth - 1], rows[depth - 1], links[depth])

    batch, rank, height, width = targets.shape
    top, left = (2 * origins[entries.pair, entries.patch]).unbind(1)
    in_patches = entries.pair * patches.shape[1] + entries.patch % patches.shape[1]
    in_targets = (entries.pair * height + top + entries.y) * width + left + entries.x
    patch_rows, target_rows = patches.flatten(0, 1), targets.permute(0, 2, 3, 1).reshape(-1, rank).contiguous()
    to_patches, to_targets = torch.zeros_like(patch_rows), torch.zeros_like(target_rows)
    for span in spans(len(in_patches), rank):
        to_patches.index_add_(0, in_patches[span], target_rows[in_targets[span]] * entries.gradient[span, None])
        to_targets.index_add_(0, in_targets[span], patch_rows[in_patches[span]] * entries.gradient[span, None])
    to_targets = to_targets.view(batch, height, width, rank).permute(0, 3, 1, 2)
    return to_patches.view_as(patches), to_targets.contiguous(), to_power


@operator(lambda scores, *others: scores.new_empty(scores.shape), kernels=[])
def attach_gradients(
    scores: Tensor,
    patches: Tensor,
    targets: Tensor,
    power: Tensor,
    winners: Tensor,
    positions: Tensor,
    origins: Tensor,
    maps: list[Tensor],
    reached: list[Tensor],
    rows: list[Tensor],
    links: list[Tensor],
) -> Tensor:
    """`scores` (B, N) again, as a function of `patches`, `targets` and `power`. Rounding is passed straight through.

    Args:
        patches, targets: (B, N, R) and (B, R, H, W), the float unit vectors that were correlated.
        power: the exponent, a scalar.
        winners, positions: (B, N) and (B, N, 2), the bottom patch and the target (y, x) of each score.
        origins: (B, P, 2) of the bottom level's windows.
        maps, rows, links: of every level, bottom first.
        reached: the scores of backtracking, from the second level up.
    """
    return scores.clone()


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.backend = inputs[0]
    ctx.lengths = [len(tensors) for tensors in inputs[8:]]
    ctx.save_for_backward(*inputs[1:8], *(tensor for tensors in inputs[8:] for tensor in tensors))


def _backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
    saved = iter(ctx.saved_tensors)
    scores, *tensors = (next(saved) for _ in range(7))
    lists = [[next(saved) for _ in range(length)] for length in ctx.lengths]
    gradients = score_gradients(ctx.backend, gradient * (scores > 0), *tensors, *lists)
    return None, None, *gradients, None, None, None, *([None] * length for length in ctx.lengths)


differentiate(attach_gradients, _save, _backward)
