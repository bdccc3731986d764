"""The reciprocal check (equation 16)."""

import torch
from torch import Tensor, nn

from dmtorch.matching.stages.backtracking import Paths
from dmtorch.ops.matching.packing.definition import CELL


class ReciprocalCheck(nn.Module):
    """Keeps a patch's best correspondence only if it is also the best that ends in its cell of the target."""

    def forward(self, paths: Paths) -> Tensor:
        """(B, N) bool, True for the patches that pass."""
        y, x = (paths.positions // CELL).unbind(-1)
        winner = paths.cell_patches.flatten(1).gather(1, y * paths.cell_patches.shape[2] + x)
        return (paths.scores > 0) & (winner == torch.arange(winner.shape[1], device=winner.device))
