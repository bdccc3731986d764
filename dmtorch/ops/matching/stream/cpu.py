"""Numba kernel of `stream`."""

import numpy as np
import torch
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array, scratch
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.matching.aggregate.cpu import patch_aggregator
from dmtorch.ops.matching.correlate.cpu import plain_tiles, tile_correlator
from dmtorch.ops.matching.packing.definition import TILE, pooled_size
from dmtorch.ops.matching.stream.definition import RUN


def stream(patches: Tensor, targets: Tensor, usable: Tensor, table: Tensor, links: Tensor, stride: int) -> Tensor:
    """A thread keeps the bottom maps of the last few runs in a ring, and aggregates the parents that are ready."""
    (batch, count), size = links.shape[:2], [pooled_size(side) for side in targets.shape[2:]]
    members, origins = plain_tiles(patches)
    correlator = tile_correlator(patches, targets, usable, members, origins, table, *targets.shape[2:])
    out, aggregator = patch_aggregator(
        links, torch.arange(count, dtype=torch.int32).repeat(batch, 1), table, (size[0], size[1]), stride, size[1]
    )

    # Bottom maps are counted over the batch. For each parent: the first that it or a later one needs, and how many
    # it and the earlier ones need.
    tiles, rows = batch * origins.shape[1], np.arange(batch * len(members)).reshape(batch, -1)
    children, present = rows[:, :1, None] + array(links)[..., 0], array(links)[..., 3] > 0
    first = np.minimum.accumulate(children.min(2, where=present, initial=rows.size).ravel()[::-1])[::-1]
    needed = np.maximum.accumulate(children.max(2, where=present, initial=-1).ravel() + 1)
    slots = (pooled_size(max((needed - first).max(), 0), RUN) + 1) * RUN
    ring_rows = (rows % slots - slots * np.arange(batch)[:, None]).astype(np.int32)  # All pairs share one ring.

    def work(start: int, stop: int) -> None:
        ring, done = scratch((1, slots, *size), np.int16), first[start] // RUN * RUN
        correlate, aggregate = correlator(), aggregator()
        while start < stop:
            if needed[start] > done:
                at = done % slots
                correlate(ring[0, at : at + RUN].reshape(-1), done // TILE, min((done + RUN) // TILE, tiles))
                done += RUN
            ready = min(int(needed.searchsorted(done, "right")), stop)
            aggregate(ring, ring_rows, start, ready)
            start = max(start, ready)

    parallel(work, batch * count, 64)
    return out
