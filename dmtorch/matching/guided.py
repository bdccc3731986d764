"""Coarse-to-fine search: the matches at half the resolution say where each tile should look."""

from dmtorch._internal.transforms import untracked
from dmtorch.matching.layout import MAX_LEVELS, Windows, count_levels
from dmtorch.matching.masks import MaskedImage
from dmtorch.matching.search import PatchMatches, Search
from dmtorch.ops.pyramid.layout.geometry import tile_grid
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.search_windows.definition import search_windows

WINDOW_RADIUS = 8  # Working pixels.
GUIDED_LEVELS = 4  # The windows already hold what larger patches would add.


def guided_search(
    search: Search,
    source: MaskedImage,
    target: MaskedImage,
    radius: float | None,
    halvings: int,
    candidates: int,
    depth: int | None = None,
) -> PatchMatches:
    """Search everywhere at 1 / 2^halvings of the features' resolution, then in windows at each finer one.

    Each tile has `candidates` windows. `depth` fixes the levels of the last search.
    """
    fitting = count_levels(source.size, CELL << MAX_LEVELS - 2)
    if halvings == 0:
        return search.run(source, target, fitting, radius)
    half_source, half_target = source.halved(search.backend), target.halved(search.backend)
    with untracked():
        coarse = guided_search(search, half_source, half_target, radius and radius / 2, halvings - 1, candidates)
    matches, grids = (coarse.positions, coarse.scores, coarse.valid), (half_source.grid, tile_grid(source.grid))
    windows = Windows(search_windows(search.backend, *matches, *grids, candidates, WINDOW_RADIUS), WINDOW_RADIUS)
    return search.run(source, target, depth or min(fitting, GUIDED_LEVELS), radius, windows)
