"""The top-down pass (section 3.3)."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from torch import Tensor

from dmtorch._internal.checks import choice
from dmtorch._internal.configurable import Configurable, rule
from dmtorch.matching.layout import Level
from dmtorch.ops.backends.registry import BACKENDS, resolve_backend
from dmtorch.ops.pyramid.backtrack.definition import ANY_DISPLACEMENT, EVERY_ENTRY, backtrack
from dmtorch.ops.pyramid.packing.definition import CENTRE, STORED_ONE, pack, quantize
from dmtorch.ops.pyramid.reciprocal_matches.definition import unpack_keys


def squared_reach(radius: float | None) -> int:
    """The largest squared displacement within `radius`, as the operators take it."""
    return ANY_DISPLACEMENT if radius is None else min(int(radius * radius), ANY_DISPLACEMENT)


class Paths(NamedTuple):
    """The best atomic correspondences, seen from either image. A score of 0 means that none arrived.

    Attributes:
        scores: (B, N) float32, the mean similarity along each atomic patch's best path.
        positions: (B, N, 2) int64, the (y, x) in the target's map at which that path ends.
        cell_scores: (B, h, w) float32, the best score that ends in each 4x4 cell of the target's map.
        cell_patches: (B, h, w) int64, the patch that has it.
        reached: for each level above the bottom, the int16 score of every entry.
    """

    scores: Tensor
    positions: Tensor
    cell_scores: Tensor
    cell_patches: Tensor
    reached: list[Tensor]


class Backtracking(Configurable):
    """Follows every entry of the top level down to atomic correspondences (equations 13 to 15).

    It works on 12-bit similarities and has no gradient of its own.

    Args:
        backend: as in `DeepMatching`.
    """

    _CHECKS: ClassVar = {"backend": rule(choice, BACKENDS)}

    def __init__(self, *, backend: str = "auto") -> None:
        super().__init__()
        self.backend = backend

    @staticmethod
    def pack(maps: Tensor, moves: Tensor | None = None) -> Tensor:
        """Rectified `maps` and their pooling `moves` as 16-bit entries. The top level has no moves."""
        return pack(quantize(maps.detach()), CENTRE if moves is None else moves)

    def forward(self, maps: Sequence[Tensor], levels: Sequence[Level], *, radius: float | None = None) -> Paths:
        """Backtrack through the packed `maps` of all `levels`, bottom first.

        Correspondences that move further than `radius` positions are dropped.
        """
        by_patch, by_cell, *reached = backtrack_keys(self, maps, levels, radius, EVERY_ENTRY, True)
        return Paths(*unpack_keys(by_patch, by_cell, 1 / (len(levels) * STORED_ONE)), reached)


def backtrack_keys(
    stage: Backtracking, maps: Sequence[Tensor], levels: Sequence[Level], radius: float | None, margin: int, keep: bool
) -> list[Tensor]:
    """The two keys of `backtrack` and, to `keep` them, the tensors of `Paths.reached`."""
    backend, bottom = resolve_backend(stage.backend, maps[0].device), levels[0]
    rows, links = [level.rows for level in levels], [level.links for level in levels[1:]]
    places = [bottom.origins, bottom.centres]
    return backtrack(backend, list(maps), rows, links, *places, *bottom.extent, squared_reach(radius), margin, keep)
