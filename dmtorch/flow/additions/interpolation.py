"""Dense flow from matches alone, after the idea of EpicFlow (Revaud et al., 2015)."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import MAX_PIXELS, as_float, check_image, choice, image_size, number, whole
from dmtorch._internal.configurable import Configurable, rule
from dmtorch._internal.options import has_own_forward
from dmtorch._internal.plans import planned
from dmtorch._internal.transforms import transformable
from dmtorch.flow.additions.geodesic import Cells, Neighbourhood
from dmtorch.flow.schedule import Size
from dmtorch.matching.matches import Matches, check_matches_for
from dmtorch.ops.backends.registry import BACKENDS, no_autocast, resolve_backend
from dmtorch.ops.fitting.affine.definition import agree_affine, solve_affine
from dmtorch.ops.image.resize.definition import zoom
from dmtorch.ops.image.sample_at.definition import sample_at

# A second, faint and wide neighbourhood decides where no match is near.
_WIDE, _WIDE_SHARE = Neighbourhood(reach=100.0, contrast=50.0), 1e-3
_TOLERANCE, _RELATIVE = 2.0, 0.05


class AffineMotions(NamedTuple):
    """An affine motion for each of the `cells`."""

    cells: Cells
    models: Tensor  # (B, 6, h, w): dx and dy at the cell's centre, their slopes along x, and their slopes along y.

    def agreeing(self, weights: Tensor, tolerance: float = _TOLERANCE, relative: float = _RELATIVE) -> Tensor:
        """`weights` (B, N) times each match's agreement with the motion of its cell, which is in (0, 1].

        The agreement is a quarter for a match that is off by `tolerance` pixels plus `relative` times the motion.
        """
        cells, options = self.cells, (self.cells.stride, tolerance, relative)
        return agree_affine(cells.backend, self.models, cells.moves, weights, *cells.bins, *options)

    def flow(self, size: Size) -> Tensor:
        """The flow (B, 2, *size), in pixels of that `size`, whose corner pixels are the image's."""
        cells, models = self.cells, self.models
        row, down, y, scales = _resampling(cells.image_size, size, cells.stride, models.dtype, models.device)
        points = torch.addcmul(row, down, y.expand(models.shape[0], -1, 1)).view(models.shape[0], size[0] * size[1], 2)
        return sample_at(cells.backend, models[:, :2] * scales, points).unflatten(2, size)


@planned
def _resampling(
    image_size: Size, size: Size, stride: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, ...]:
    """Where the pixels of `size` lie among the cells, and the factors (2, 1, 1) of dx and dy.

    The places are given as a row (2 w) of points (x, 0), a row (2 w) of steps (0, 1), and each row's y (h, 1).
    """
    factors = zoom(image_size, size)
    x, y = (
        (torch.arange(side, dtype=dtype, device=device) / factor + 0.5) / stride - 0.5
        for side, factor in zip(size[::-1], factors, strict=True)
    )
    row, down = torch.stack([x, 0 * x], dim=1).flatten(), torch.stack([0 * x, 0 * x + 1], dim=1).flatten()
    return row, down, y[:, None], torch.stack([x.new_full((1, 1), factor) for factor in factors])


class EdgeAwareInterpolation(Configurable):
    """Fits an affine motion around every cell to the matches near it, where "near" stops at the image's edges.

    Matches that disagree with their neighbours lose their weight. The fits also extrapolate, into occluded areas
    and those that leave the frame. It is differentiable.

    Args:
        stride: side of a cell, in pixels.
        reach: distance, in pixels, over which a match's weight falls by a factor e.
        contrast: strength of an edge, in grey levels of 255, that has the same effect.
        rounds: how often the matches are re-weighted by their agreement with the fit.
    """

    _CHECKS: ClassVar = {
        "stride": rule(whole, 1, 4096),
        "reach": rule(number, 1e-3, MAX_PIXELS),
        "contrast": rule(number, 1e-3, 1e9),
        "rounds": rule(whole, 0, 32),
    }

    def __init__(self, *, stride: int = 8, reach: float = 8.0, contrast: float = 10.0, rounds: int = 3) -> None:
        super().__init__()
        self.stride, self.reach, self.contrast, self.rounds = stride, reach, contrast, rounds

    @transformable
    def forward(
        self,
        image0: Tensor,
        matches: Matches,
        weights: Tensor | None = None,
        *,
        size: tuple[int, int] | None = None,
        backend: str = "auto",
    ) -> Tensor:
        """The flow (B, 2, H, W) of `image0` (B, C, H, W); zero for a pair without matches.

        `weights` (B, N), if given, says how much each match counts. With a `size`, the flow has that size and is
        measured in its pixels. `backend` is as in `DeepFlow`.
        """
        check_image("image0", image0)
        check_matches_for(matches, image0)
        if weights is not None and weights.shape != matches.valid.shape:
            raise ValueError(f"weights must have shape {tuple(matches.valid.shape)}, got {tuple(weights.shape)}")
        dtype, backend = torch.promote_types(image0.dtype, torch.float32), choice("backend", backend, BACKENDS)
        with no_autocast(image0.device):
            image = image0 if image0.dtype == torch.uint8 else image0.to(dtype)
            cells = Cells.over(resolve_backend(backend, image.device), image, matches, self.stride)
            motions = fit_motions(self, cells, (matches.valid if weights is None else weights).to(dtype))
            return motions.flow(cells.image_size if size is None else image_size("size", size))


def interpolated(
    backend: str, interpolation: nn.Module, image0: Tensor, matches: Matches, weights: Tensor, size: Size | None
) -> Tensor:
    """The flow of anyone's `interpolation`. Only ours is asked for a `size`, and given uint8 pixels."""
    if has_own_forward(interpolation, EdgeAwareInterpolation):
        return interpolation(image0, matches, weights, size=size, backend=backend)
    return interpolation(as_float(image0, weights.dtype), matches, weights)


def fit_motions(options: EdgeAwareInterpolation, cells: Cells, weights: Tensor) -> AffineMotions:
    """Fit the matches of `cells`, whose stride is that of `options`. Each round halves what a match may be off by."""
    near = Neighbourhood(options.reach, options.contrast)
    # A line of cells sums to about 2 reach / stride matches, and that factor is not part of the share.
    share = _WIDE_SHARE * options.reach / _WIDE.reach

    def fitted(weights: Tensor) -> AffineMotions:
        moments = cells.moments(cells.moves, weights, 2, near, _WIDE)
        return AffineMotions(cells, solve_affine(cells.backend, *moments, options.stride, share, True))

    motions = fitted(weights)
    for halvings in reversed(range(options.rounds)):
        motions = fitted(motions.agreeing(weights, 2**halvings * _TOLERANCE, 2**halvings * _RELATIVE))
    return motions
