"""Dense flow from matches alone, after the idea of EpicFlow (Revaud et al., 2015)."""

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import as_float, check_image, number, whole
from dmtorch._internal.options import describe_options
from dmtorch.flow.guidance.geodesic import Cells, agreement
from dmtorch.flow.guidance.weights import check_matches_for, usable_matches
from dmtorch.matching.matches import Matches
from dmtorch.ops.backends.registry import no_autocast

# A second, faint and wide neighbourhood decides where no match is near.
_WIDE_REACH, _WIDE_CONTRAST, _WIDE_SHARE = 100.0, 100.0, 1e-3
_RIDGE = 10.0  # Square pixels: matches spread less than this give a shift, and no slope.
_TOLERANCE, _RELATIVE = 2.0, 0.05


class EdgeAwareInterpolation(nn.Module):
    """Fits an affine motion around every cell to the matches near it, where "near" stops at the image's edges.

    Matches that disagree with their neighbours lose their weight. The fits also extrapolate, into occluded areas
    and those that leave the frame. It is plain torch: differentiable, and the same on every back end.

    Args:
        stride: side of a cell, in pixels.
        reach: distance, in pixels, over which a match's weight falls by a factor e.
        contrast: strength of an edge, in grey levels of 255, that has the same effect.
        rounds: how often the matches are re-weighted by their agreement with the fit.
    """

    def __init__(self, *, stride: int = 8, reach: float = 8.0, contrast: float = 10.0, rounds: int = 3) -> None:
        super().__init__()
        self.stride = whole("stride", stride, 1)
        self.reach = number("reach", reach, 0, strict=True)
        self.contrast = number("contrast", contrast, 0, strict=True)
        self.rounds = whole("rounds", rounds, 0)

    def forward(self, image0: Tensor, matches: Matches, weights: Tensor | None = None) -> Tensor:
        """The flow (B, 2, H, W) of `image0` (B, C, H, W); zero for a pair without matches.

        `weights` (B, N), if given, says how much each match counts.
        """
        check_image("image0", image0)
        check_matches_for(matches, image0)
        if weights is not None and weights.shape != matches.valid.shape:
            raise ValueError(f"weights must have shape {tuple(matches.valid.shape)}, got {tuple(weights.shape)}")
        size, dtype = (image0.shape[2], image0.shape[3]), torch.promote_types(image0.dtype, torch.float32)
        with no_autocast(image0.device):
            cells = Cells.over(255 * as_float(image0, dtype), self.stride)
            start, end, usable = usable_matches(matches, size, cells.across.dtype)
            trust = usable.to(start.dtype) if weights is None else torch.where(usable, weights.to(start.dtype), 0)
            # Coordinates from the image's centre keep the second moments small.
            place = torch.stack([torch.ones_like(trust), start[..., 0] - size[1] / 2, start[..., 1] - size[0] / 2], 2)
            models = self._models(cells, cells.locate(start), place, end - start, trust)
            y, x = (
                (torch.arange(n, device=image0.device) + 0.5) * self.stride - 0.5 - side / 2
                for n, side in zip(cells.size, size, strict=True)
            )
            flow = models[:, :, 0] + models[:, :, 1] * x + models[:, :, 2] * y[:, None]
            return cells.expand(flow.to(dtype), size).contiguous()

    def _models(self, cells: Cells, index: Tensor, place: Tensor, moves: Tensor, given: Tensor) -> Tensor:
        """Each cell's fit, as `_fit` gives it, to matches in the cells `index` (B, N) at `place` (B, N, 3): 1, x, y."""
        x, y = place[..., 1:2], place[..., 2:]
        moments = torch.cat([place, x * x, x * y, y * y, (moves[..., None] * place[:, :, None]).flatten(2)], dim=2)
        trust = given
        for remaining in reversed(range(self.rounds + 1)):
            sums = cells.collect(moments * trust[..., None], index)
            near, wide = cells.spread(sums, self.reach, self.contrast), cells.spread(sums, _WIDE_REACH, _WIDE_CONTRAST)
            models = _fit(near + _WIDE_SHARE * wide)
            if remaining:
                own = models.flatten(1, 2).flatten(2).gather(2, index[:, None].expand(-1, 6, -1)).mT
                predicted, slack = (own.unflatten(2, (2, 3)) * place[:, :, None]).sum(3), 2 ** (remaining - 1)
                trust = given * agreement(predicted, moves, slack * _TOLERANCE, slack * _RELATIVE)
        return models

    def extra_repr(self) -> str:
        return describe_options(self)


def _fit(sums: Tensor) -> Tensor:
    """Weighted least squares: (B, 2, 3, h, w) of constant and slopes, from the moments (B, 12, h, w)."""
    means = sums / (sums[:, :1] + torch.finfo(sums.dtype).tiny ** 0.4)
    _, x, y, xx, xy, yy = means[:, :6].split(1, dim=1)
    move, move_x, move_y = means[:, 6:].unflatten(1, (2, 3)).unbind(2)
    xx, xy, yy = xx - x * x + _RIDGE, xy - x * y, yy - y * y + _RIDGE
    move_x, move_y, determinant = move_x - move * x, move_y - move * y, xx * yy - xy * xy
    slope_x, slope_y = (yy * move_x - xy * move_y) / determinant, (xx * move_y - xy * move_x) / determinant
    return torch.stack([move - slope_x * x - slope_y * y, slope_x, slope_y], dim=2)
