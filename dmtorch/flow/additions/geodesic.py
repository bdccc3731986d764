"""Statistics of the matches around each cell of a grid, by a distance that grows across the image's edges."""

from typing import NamedTuple

from torch import Tensor

from dmtorch.flow.match_weights import ends_of
from dmtorch.flow.schedule import Size
from dmtorch.matching.matches import Matches
from dmtorch.ops.fitting.bin_matches.definition import bin_matches
from dmtorch.ops.fitting.cell_edges.definition import cell_edges
from dmtorch.ops.fitting.local_moments.definition import Moments, local_moments


class Neighbourhood(NamedTuple):
    """A match loses a factor e for every `reach` pixels on its way, and every `contrast` grey levels that it meets."""

    reach: float
    contrast: float


class Cells(NamedTuple):
    """A grid of h by w cells over an image, with the matches that start in each."""

    backend: str
    stride: int
    image_size: Size
    edges: Tensor  # (B, 2, h, w): the contrast from each cell to the next across and down, in grey levels.
    moves: Tensor  # (B, N, 4) rows of x, y, dx and dy; zero unless a match is valid and has both ends on the image.
    bins: tuple[Tensor, ...]  # The cells, order and starts of `bin_matches`.

    @classmethod
    def over(cls, backend: str, image: Tensor, matches: Matches, stride: int) -> "Cells":
        """For `image` (B, C, H, W): uint8, or float32 or float64 in [0, 1]."""
        size, edges = (image.shape[2], image.shape[3]), cell_edges(backend, image, stride)
        moves, *bins = bin_matches(backend, *ends_of(matches, edges.dtype), *size, stride)
        return cls(backend, stride, size, edges, moves, tuple(bins))

    def moments(
        self, values: Tensor, weights: Tensor, regressors: int, near: Neighbourhood, wide: Neighbourhood
    ) -> Moments:
        """The moments (B, 2, h, w, ...) of the matches' `values` (B, N, V), in both neighbourhoods of each cell.

        The matches have `weights` (B, N). Covariances are those with the first `regressors` of the values.
        """
        costs = [self.stride / near.reach, self.stride / wide.reach], [near.contrast, wide.contrast]
        return Moments(*local_moments(self.backend, values, weights, self.edges, *self.bins, regressors, *costs))
