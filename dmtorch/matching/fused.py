"""The stock pyramid as fused operators, in 16-bit fixed point. All back ends give the same bits."""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from dmtorch._internal.options import is_stock
from dmtorch._internal.plans import planned
from dmtorch._internal.transforms import is_tracked
from dmtorch.matching.correspondences import PatchMatches, best_matches, has_stock_backtracking, matches_from_keys
from dmtorch.matching.layout import Layout, Level
from dmtorch.matching.options import Stages
from dmtorch.matching.patches import Patches, unit_patches, unit_targets
from dmtorch.matching.pyramid import CorrelationPyramid
from dmtorch.matching.stages.aggregation import SparseAggregation
from dmtorch.matching.stages.correlation import Correlation
from dmtorch.matching.stages.pooling import MaxPooling
from dmtorch.matching.stages.rectification import PowerRectification, rectify
from dmtorch.ops.pyramid.aggregate.definition import aggregate
from dmtorch.ops.pyramid.backtrack_recomputing.definition import backtrack_recomputing
from dmtorch.ops.pyramid.correlate.definition import correlate
from dmtorch.ops.pyramid.correlate_aggregate.definition import correlate_aggregate
from dmtorch.ops.pyramid.packing.definition import PIECES, fit_table
from dmtorch.ops.pyramid.score_gradients.definition import attach_gradients

_STORED_ENTRIES = 2**23  # Of a bottom level. Up to here, storing it is quicker than computing some entries twice.


def match_fused(backend: str, stages: Stages, patches: Patches, layout: Layout, radius: float | None) -> PatchMatches:
    """Build the stock pyramid, and follow it down to each patch's match. `match_unfused` does so for any other."""
    source, target, atomic, dense = patches
    levels = layout.levels
    rectification: Any = stages.pyramid.rectification
    tracked = is_tracked(source.pixels, target.pixels, *rectification.parameters())
    plain = layout.tile_origins is None and layout.prototypes is None and has_stock_backtracking(stages)
    is_large = is_worth_streaming(backend, math.prod(source.grid) * math.prod(levels[1].extent))
    if plain and is_large and not tracked:
        keys = streamed_keys(backend, rectification, atomic, dense, layout)
        return matches_from_keys(backend, keys, len(levels), source.grid)[0]

    maps = fused_maps(backend, rectification, atomic, dense, layout)
    if layout.prototypes is not None and is_large and has_stock_backtracking(stages) and not tracked:
        vectors = atomic.gather(1, levels[0].rows[..., None].long().expand(-1, -1, atomic.shape[2]))
        keys = _recomputed_keys(backend, _table_of(rectification, dense.device), vectors, dense, maps[1:], layout)
        return matches_from_keys(backend, keys, len(levels), source.grid)[0]
    found, winners, reached = best_matches(backend, stages, maps, layout, source.grid, radius, tracked)
    if not tracked:
        return found

    unit, power = unit_patches(source.pixels, layout.basis), rectification.exponent(atomic.device)
    if layout.prototypes is not None:  # Gradients pass straight through the dictionary.
        unit = unit + (layout.prototypes - unit).detach()
    rows, links = [level.rows for level in levels], [level.links for level in levels]
    trace = winners, found.positions, levels[0].origins, maps, reached, rows, links
    scores = attach_gradients(backend, found.scores, unit, unit_targets(target.pixels, layout.basis), power, *trace)
    return found._replace(scores=scores)


def is_fusable(pyramid: nn.Module) -> bool:
    """Whether the operators compute what calling `pyramid` would."""
    return (
        is_stock(pyramid, CorrelationPyramid)
        and is_stock(pyramid.correlation, Correlation)
        and is_stock(pyramid.pooling, MaxPooling)
        and is_stock(pyramid.rectification, PowerRectification)
        and is_stock(pyramid.aggregation, SparseAggregation)
    )


@torch.no_grad()
def fused_maps(
    backend: str, rectification: PowerRectification, patches: Tensor, targets: Tensor, layout: Layout
) -> list[Tensor]:
    """The pooled and packed int16 maps of every level, from int16 unit vectors (B, N, R) and (B, R, H + 1, W + 1)."""
    table, tiles = _table_of(rectification, patches.device), (layout.tile_patches, layout.tile_origins)
    bottom = correlate(
        backend, patches, targets, layout.usable, *tiles, table, *layout.levels[0].size, layout.tile_rows
    )
    return _built_on(backend, bottom, layout.levels, table)


def is_worth_streaming(backend: str, entries: int) -> bool:
    """Whether a bottom level of so many entries, without windows or shared maps, is better not stored."""
    return backend == "numba" and entries > _STORED_ENTRIES


@torch.no_grad()
def streamed_keys(
    backend: str, rectification: PowerRectification, patches: Tensor, targets: Tensor, layout: Layout
) -> list[Tensor]:
    """The keys that backtracking through `fused_maps` would give, without storing the bottom level."""
    table, levels = _table_of(rectification, patches.device), layout.levels[1:]
    bottom = patches, targets, layout.usable, table
    maps = _built_on(backend, correlate_aggregate(backend, *bottom, levels[0].links, levels[0].stride), levels, table)
    return _recomputed_keys(backend, table, patches, targets, maps, layout)


def _recomputed_keys(
    backend: str, table: Tensor, patches: Tensor, targets: Tensor, maps: list[Tensor], layout: Layout
) -> list[Tensor]:
    """From the `maps` above the bottom. Few paths can still win, so this is quicker even where the bottom is stored."""
    rows, links = [level.rows for level in layout.levels[1:]], [level.links for level in layout.levels[1:]]
    return backtrack_recomputing(backend, patches, targets, layout.usable, table, maps, rows, links, layout.margin)


def _built_on(backend: str, lowest: Tensor, levels: list[Level], table: Tensor) -> list[Tensor]:
    maps = [lowest]
    for below, level in pairwise(levels):
        maps.append(aggregate(backend, maps[-1], below.rows, level.links, level.rows, table, *level.size, level.stride))
    return maps


def _table_of(rectification: PowerRectification, device: torch.device) -> Tensor:
    if isinstance(rectification.power, Tensor):
        return _tabulate(rectification.exponent(device))
    return fixed_table(rectification.power, device)


def _tabulate(exponent: Tensor) -> Tensor:
    steps = torch.arange(2 * PIECES + 1, dtype=torch.float32, device=exponent.device)
    return fit_table(rectify(steps / (2 * PIECES), exponent))


@planned
def fixed_table(power: float, device: torch.device) -> Tensor:
    """The operators' table of the rectification with this `power`."""
    return _tabulate(torch.full((), power, dtype=torch.float32, device=device))
