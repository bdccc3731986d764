"""A bottom level of which each thread holds only the last few runs of maps, in a ring."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array, scratch
from dmtorch.ops.pyramid.correlate.cpu import plain_tiles, tile_correlator
from dmtorch.ops.pyramid.correlate_aggregate.definition import RUN
from dmtorch.ops.pyramid.packing.definition import TILE, pooled_size

Visit = Callable[[ndarray, ndarray, int, int], None]


def ring_walker(
    patches: Tensor, targets: Tensor, usable: Tensor, table: Tensor, links: Tensor
) -> Callable[[], Callable[[Visit, int, int], None]]:
    """Makes a thread's function (visit, start, stop), which must be given the second level's patches in order.

    It calls `visit(maps, rows, start, stop)` for those whose children's maps (1, slots, h, w) are ready. Child c of
    pair b is in slot `b * slots + rows[b, c]`.
    """
    batch, size = len(links), [pooled_size(side) for side in targets.shape[2:]]
    members, origins = plain_tiles(patches)
    correlator = tile_correlator(patches, targets, usable, members, origins, table, *targets.shape[2:])

    # Bottom maps are counted over the batch. For each parent: the first that it or a later one needs, and how many
    # it and the earlier ones need.
    tiles, rows = batch * origins.shape[1], np.arange(batch * len(members)).reshape(batch, -1)
    children, present = rows[:, :1, None] + array(links)[..., 0], array(links)[..., 3] > 0
    first = np.minimum.accumulate(children.min(2, where=present, initial=rows.size).ravel()[::-1])[::-1]
    needed = np.maximum.accumulate(children.max(2, where=present, initial=-1).ravel() + 1)
    slots = (pooled_size(max((needed - first).max(), 0), RUN) + 1) * RUN
    ring_rows = (rows % slots - slots * np.arange(batch)[:, None]).astype(np.int32)  # All pairs share one ring.

    def walker() -> Callable[[Visit, int, int], None]:
        ring, correlate, done = scratch((1, slots, *size), np.int16), correlator(), 0

        def walk(visit: Visit, start: int, stop: int) -> None:
            nonlocal done
            done = max(done, first[start] // RUN * RUN)
            while start < stop:
                if needed[start] > done:
                    at = done % slots
                    correlate(ring[0, at : at + RUN].reshape(-1), done // TILE, min((done + RUN) // TILE, tiles))
                    done += RUN
                ready = min(int(needed.searchsorted(done, "right")), stop)
                visit(ring, ring_rows, start, ready)
                start = max(start, ready)

        return walk

    return walker
