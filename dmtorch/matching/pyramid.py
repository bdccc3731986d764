"""The correlation pyramid (algorithm 1), from the stage modules or from the fused operators."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from dmtorch.matching.layout import Level
from dmtorch.matching.stages.aggregation import SparseAggregation
from dmtorch.matching.stages.backtracking import Backtracking
from dmtorch.matching.stages.correlation import Correlation
from dmtorch.matching.stages.pooling import MaxPooling
from dmtorch.matching.stages.rectification import PowerRectification
from dmtorch.ops.backends.registry import resolve_backend, spans
from dmtorch.ops.matching.aggregate.definition import aggregate
from dmtorch.ops.matching.correlate.definition import correlate, crop_windows
from dmtorch.ops.matching.packing.definition import ONE, TABLE_STEPS, TILE, UNIT, quantize


class Pyramid(nn.Module):
    """Computes every level's packed maps. All back ends give the same bits."""

    def __init__(self, *, power: float | nn.Parameter, backend: str) -> None:
        super().__init__()
        self.backend = backend
        self.correlation = Correlation()
        self.pooling = MaxPooling()
        self.rectification = PowerRectification(power=power)
        self.aggregation = SparseAggregation()

    @torch.no_grad()
    def forward(
        self, patches: Tensor, origins: Tensor, targets: Tensor, usable: Tensor, levels: Sequence[Level]
    ) -> list[Tensor]:
        """The int16 maps of `levels`. The other arguments are those of `dmtorch.ops.matching.correlate.definition`."""
        backend = resolve_backend(self.backend, patches.device)
        if backend == "torch":
            maps = [self._correlate(patches, origins, targets, usable, levels[0])]
            for below, level in pairwise(levels):
                maps.append(self._aggregate(maps[-1], below, level))
            return maps

        steps = torch.arange(TABLE_STEPS + 1, dtype=torch.float32, device=patches.device)
        table = quantize(self.rectification(steps / TABLE_STEPS))
        maps = [correlate(backend, patches, targets, usable, origins, table, *levels[0].size)]
        for below, level in pairwise(levels):
            inputs = maps[-1], below.rows, level.links, level.rows, table
            maps.append(aggregate(backend, *inputs, *level.size, level.stride))
        return maps

    def _correlate(self, patches: Tensor, origins: Tensor, targets: Tensor, usable: Tensor, level: Level) -> Tensor:
        batch, _, rank = patches.shape
        tiles, targets = patches.view(batch, -1, TILE, rank, 1, 1).float() / UNIT, targets.float() / UNIT
        parts = []
        for span in spans(tiles.shape[1], batch * max(rank, TILE) * level.size[0] * level.size[1]):
            windows = crop_windows(targets, origins[:, span], *level.size)
            maps = self.correlation(tiles[:, span].flatten(0, 1), windows.flatten(0, 1)).unflatten(0, (batch, -1))
            # Only a masked position may be 0, which means absent.
            maps = maps.clamp(min=1 / ONE) * crop_windows(usable[:, None], origins[:, span], *level.size)
            parts.append(self._store(maps.flatten(1, 2), level))
        return torch.cat(parts, dim=1)

    def _aggregate(self, entries: Tensor, below: Level, level: Level) -> Tensor:
        parts = []
        for span in spans(level.links.shape[1], len(entries) * 4 * level.size[0] * level.size[1]):
            part = level._replace(links=level.links[:, span])
            parts.append(self._store(self.aggregation(entries, below, part), level))
        return torch.cat(parts, dim=1)

    def _store(self, maps: Tensor, level: Level) -> Tensor:
        """Pool, rectify and pack. The power is monotone, so pooling first leaves it a quarter of the work."""
        maps, moves = self.pooling(maps) if level.stride == 2 else (maps, None)
        # The kernels' fixed point: whole multiples of 1 / ONE, rounded up to the steps of their table.
        steps = ((maps * ONE).floor() * (TABLE_STEPS / ONE)).ceil().clamp(max=TABLE_STEPS)
        return Backtracking.pack(self.rectification(steps / TABLE_STEPS), moves)
