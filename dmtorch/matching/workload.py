"""Chooses how to search, and estimates the memory that it takes, from sizes and options alone."""

import math
import sys
from dataclasses import dataclass, replace

import torch

from dmtorch._internal.runs import Cost
from dmtorch.matching.correspondences import has_stock_backtracking
from dmtorch.matching.fused import is_fusable, is_worth_streaming
from dmtorch.matching.layout import LARGEST_PATCH, MAX_LEVELS, count_levels
from dmtorch.matching.options import Stages
from dmtorch.ops.pyramid.backtrack.definition import EVERY_ENTRY
from dmtorch.ops.pyramid.correlate_aggregate.definition import RUN
from dmtorch.ops.pyramid.layout.geometry import map_size, tile_grid
from dmtorch.ops.pyramid.packing.definition import CELL, STORED_ONE, TILE, pooled_size

MAX_SIDE = 16384  # Working pixels. Beyond it, squared displacements and packed keys would overflow.
WINDOW_RADIUS = 8  # Of a guided search, in working pixels.
GUIDED_LEVELS = 4  # Its windows already hold what larger patches would add.
_WIDE_RADIUS = 24  # With all levels, windows of this size find what a search everywhere does.
_GUIDED_MARGIN = STORED_ONE // 8  # The other entries are nine in ten, and hardly ever lead to a match.
_FULL_RANK = 9 * CELL * CELL  # Of a patch of `OrientedGradients`.
_NEARBY_RANK = 20
_EXHAUSTIVE_LIMIT = 2**28  # Bottom-level entries up to which "auto" can find any motion.
_CHEAP = 2**25  # Bottom-level entries at which "guided" starts, and up to which "auto" is exhaustive,
_CHEAP_PER_PATCH = 2**9  # though "guided" may take this many for each of the finest patches.
_TEMPORARIES = 4 * 10**8  # Bytes of the largest run of a torch definition.
# Bytes for a position of an unfused pyramid's bottom maps, and for one of its upper maps.
_UNTRACKED_BYTES, _TRACKED_BYTES = (17, 6), (32, 72)


@dataclass(frozen=True)
class Workload:
    """One pair's search. Sizes are (H, W), and they and the radius are in input pixels.

    The fields from `downscale` on start as the matcher's options. `advice` and invariant matching try other values.
    """

    stages: Stages
    backend: str
    size0: tuple[int, int]
    size1: tuple[int, int]
    tracked: bool  # Whether autograd keeps what the pyramid computes.
    downscale: int
    components: int | None  # The option `rank`.
    prototypes: int | None
    radius: float | None
    search: str
    candidates: int
    refine: bool
    prefer_small: bool
    takes_windows: bool = False  # Whether neither the pyramid nor invariant matching needs whole maps.

    def within(self, radius: float | None) -> "Workload":
        """For motions that are known to within `radius`, if one is given. One window and short vectors then suffice.

        A prototype's map is shared, and so has no window of its own.
        """
        if radius is None:
            return self
        return replace(self, radius=radius, candidates=1, components=min(self.rank, _NEARBY_RANK), prototypes=None)

    @property
    def rank(self) -> int:
        """The length of a patch's vector."""
        return min(self.components or _FULL_RANK, _FULL_RANK)

    def levels(self, halvings: int) -> int:
        """Of the pyramid after so many `halvings`."""
        if halvings < self.halvings and not self.is_wide(halvings):
            return min(count_levels(self._working(halvings)[0], CELL << MAX_LEVELS - 2), GUIDED_LEVELS)
        largest = CELL << MAX_LEVELS - 2 if halvings else LARGEST_PATCH >> self.downscale
        return count_levels(self._working(halvings)[0], largest)

    def window(self, halvings: int) -> int:
        """The radius of the windows that a coarser search places, after so many `halvings`."""
        return _WIDE_RADIUS if self.is_wide(halvings) else WINDOW_RADIUS

    def reach(self, halvings: int) -> float | None:
        """The radius in working pixels, after so many `halvings`."""
        return self.radius and self.radius / (1 << self.downscale + halvings)

    @property
    def halvings(self) -> int:
        """How often a guided search halves the resolution before it starts; 0 for an exhaustive one."""
        everywhere = self._everywhere
        return everywhere + self.is_wide(everywhere)

    @property
    def is_small(self) -> bool:
        """Whether an exhaustive search is affordable."""
        return self._entries(0) <= _EXHAUSTIVE_LIMIT

    def is_probed(self, halvings: int) -> bool:
        """Whether a grid of probes checks the windows. It does so once, at half of the resolution at most."""
        is_free = self.candidates > 1 and self.radius is None and not self.is_wide(halvings)
        return is_free and halvings == (self.downscale == 0)

    def is_wide(self, halvings: int) -> bool:
        """Whether wide windows stand in for a search everywhere, which only unexplained patches then get."""
        plain = self.search == "auto" and self.radius is None and self.prototypes is None and self.takes_windows
        if not plain or halvings != self._everywhere or self._entries(halvings) <= _CHEAP:
            return False
        source, target = self._working(halvings)
        return min(*source, *target) >= 16 * CELL and math.prod(target) > 4 * math.prod(
            map_size(target, 0, _WIDE_RADIUS)
        )

    @property
    def _everywhere(self) -> int:
        """The halvings after which any motion can be found."""
        if self.search == "exhaustive" or self.prototypes is not None:
            return 0
        if self.search == "auto" and self.is_small:
            return 0
        cheap = max(_CHEAP, _CHEAP_PER_PATCH * math.prod(self._working(0)[0]) // CELL**2)
        if self.search == "auto":
            cheap = max(cheap, _EXHAUSTIVE_LIMIT)
        count = 0
        while min(min(size) for size in self._working(count + 1)) >= 2 * CELL:
            count += 1
            if self._entries(count) <= cheap:
                break
        return count

    @property
    def margin(self) -> int:
        """The `Layout.margin`. An exhaustive search follows every entry of its top level, as the paper does."""
        return _GUIDED_MARGIN if self.halvings else EVERY_ENTRY

    def memory(self) -> int:
        """Peak bytes, without the kernels themselves."""
        halvings = self.halvings
        pyramid = self._pyramid(halvings, MAX_LEVELS if halvings else self.levels(0), self._radius(halvings), 1)
        for finer in range(halvings):
            pyramid = max(pyramid, self._pyramid(finer, self.levels(finer), self.window(finer), self.candidates))
        pixels = math.prod(self.size0) + math.prod(self.size1)
        # The images and their descriptors, then two copies of the target's vectors.
        features = 16 * pixels + (120 * pixels + 4 * self.rank * math.prod(self.size1) >> 2 * self.downscale)
        in_torch = self.backend == "torch" or not is_fusable(self.stages.pyramid)
        return pyramid + features + (min(_TEMPORARIES, 30 * pyramid) if in_torch else 0)

    def cost(self, turned: bool) -> Cost:
        """The memory of one pair. If image1 may be `turned`, it lies on its largest canvas at 45°."""
        side = math.ceil(sum(self.size1) / math.sqrt(2))
        work = replace(self, size1=(side, side)) if turned and self.radius is None else self
        work = work if work is self or work.memory() > self.memory() else self
        peak = work.memory()
        return Cost(peak, peak if self.tracked else 0, work.advice)  # The backward pass reads the maps of every level.

    def advice(self, available: int) -> str:
        """The options with which the pair would fit in `available` bytes."""
        coarser = [{"downscale": self.downscale + step} for step in range(1, 5)]
        groups: list[list[dict]] = [coarser]
        if self.prototypes is None:
            groups += [[{"search": "guided"}], [{"radius": radius} for radius in (256, 128, 64, 32)]]
        fitting = [next((c for c in group if replace(self, **c).memory() <= available), None) for group in groups]
        offers = [
            f"{name}={value!r} ({replace(self, **change).memory() / 1e9:.2f} GB)"
            for change in fitting
            if change
            for name, value in change.items()
        ]
        return f"it would fit with {' or '.join(offers)}" if offers else "use smaller images"

    def _working(self, halvings: int) -> list[tuple[int, int]]:
        shift = self.downscale + halvings
        return [(height >> shift, width >> shift) for height, width in (self.size0, self.size1)]

    def _radius(self, halvings: int) -> int | None:
        reach = self.reach(halvings)
        return None if reach is None else math.ceil(reach)

    def _entries(self, halvings: int) -> int:
        (height, width), target = self._working(halvings)
        rows, columns = map_size(target, 0, self._radius(halvings))
        return (height // CELL) * (width // CELL) * pooled_size(rows) * pooled_size(columns)

    def _pyramid(self, halvings: int, depth: int, radius: int | None, layers: int) -> int:
        (height, width), target = self._working(halvings)
        grid = height // CELL, width // CELL
        count = self._fused_bytes if is_fusable(self.stages.pyramid) else self._unfused_bytes
        return layers * count(grid, target, depth, radius)

    def _unfused_bytes(self, grid: tuple[int, int], target: tuple[int, int], depth: int, radius: int | None) -> int:
        """With stages that need as much as the stock ones."""
        positions = [math.prod(map_size(target, level, radius)) for level in range(depth)]
        bottom, upper = _TRACKED_BYTES if self.tracked else _UNTRACKED_BYTES
        windows = 0 if radius is None else 8 * self.rank // TILE
        return TILE * math.prod(tile_grid(grid)) * ((bottom + windows) * positions[0] + upper * sum(positions[1:]))

    def _fused_bytes(self, grid: tuple[int, int], target: tuple[int, int], depth: int, radius: int | None) -> int:
        total = 0
        for level in range(depth):
            rows, columns = map_size(target, level, radius)
            entries = rows * columns if level == depth - 1 else pooled_size(rows) * pooled_size(columns)
            if level:  # Maps and scores of two bytes an entry, and the layout.
                total += (grid[0] + 1) * (grid[1] + 1) * (4 * entries + 160)
            elif self._streams(grid, entries, radius):  # Each thread's ring holds a row of patches and two runs.
                total += 2 * entries * min(grid[0] * grid[1], torch.get_num_threads() * (grid[1] + 2 * RUN))
            else:
                total += 2 * entries * min(TILE * math.prod(tile_grid(grid)), self.prototypes or sys.maxsize)
        # The torch definitions join their runs, and accumulate scores in 32 bits.
        return total * (2 if self.backend == "torch" else 1)

    def _streams(self, grid: tuple[int, int], entries: int, radius: int | None) -> bool:
        plain = radius is None and self.prototypes is None and not self.tracked and has_stock_backtracking(self.stages)
        return plain and is_worth_streaming(self.backend, grid[0] * grid[1] * entries)
