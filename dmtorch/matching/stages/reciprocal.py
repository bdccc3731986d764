"""The reciprocal check (equation 16)."""

from torch import Tensor

from dmtorch._internal.configurable import Configurable
from dmtorch.matching.stages.backtracking import Paths
from dmtorch.ops.pyramid.reciprocal_matches.definition import reciprocal


class ReciprocalCheck(Configurable):
    """Keeps a patch's best correspondence only if it is also the best that ends in its cell of the target."""

    def forward(self, paths: Paths) -> Tensor:
        """(B, N) bool, True for the patches that pass."""
        return reciprocal(paths.scores, paths.positions, paths.cell_patches)
