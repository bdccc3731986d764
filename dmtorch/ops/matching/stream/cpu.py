"""Numba kernel of `stream`."""

import torch
from torch import Tensor

from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.matching.aggregate.cpu import patch_aggregator
from dmtorch.ops.matching.packing.definition import pooled_size
from dmtorch.ops.matching.stream.cpu_ring import ring_walker


def stream(patches: Tensor, targets: Tensor, usable: Tensor, table: Tensor, links: Tensor, stride: int) -> Tensor:
    (batch, count), (height, width) = links.shape[:2], map(pooled_size, targets.shape[2:])
    rows = torch.arange(count, dtype=torch.int32).repeat(batch, 1)
    out, aggregator = patch_aggregator(links, rows, table, (height, width), stride, width)
    walker = ring_walker(patches, targets, usable, table, links)
    parallel(lambda start, stop: walker()(aggregator(), start, stop), batch * count, 64)
    return out
