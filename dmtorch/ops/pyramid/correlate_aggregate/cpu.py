"""Numba kernel of `correlate_aggregate`."""

import torch
from torch import Tensor

from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.pyramid.aggregate.cpu import patch_aggregator
from dmtorch.ops.pyramid.correlate_aggregate.cpu_ring import ring_walker
from dmtorch.ops.pyramid.packing.definition import pooled_size


def correlate_aggregate(
    patches: Tensor, targets: Tensor, usable: Tensor, table: Tensor, links: Tensor, stride: int
) -> Tensor:
    (batch, count), (height, width) = links.shape[:2], map(pooled_size, targets.shape[2:])
    rows = torch.arange(count, dtype=torch.int32).repeat(batch, 1)
    out, aggregator = patch_aggregator(links, rows, table, (height, width), stride, width)
    walker = ring_walker(patches, targets, usable, table, links)
    parallel(lambda start, stop: walker()(aggregator(), start, stop), batch * count, 64)
    return out
