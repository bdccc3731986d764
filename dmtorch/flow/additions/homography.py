"""The one homography that most of a pair's matches follow, found in a fixed number of steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from dmtorch.flow.schedule import Size
from dmtorch.matching.matches import Matches
from dmtorch.ops.fitting.affine.definition import solve2

_SAMPLES, _SEEDS = 512, 16  # The matches that are fitted, and those of them from which a fit grows.
# Each round's reach around the seed, and the miss that quarters a match's weight. Both are in half image sides.
_ROUNDS = (0.12, 0.1), (0.12, 0.03), (0.25, 0.03), (0.5, 0.03), (9.0, 0.04), (9.0, 0.04), (9.0, 0.03)
_RIDGE, _TILT_RIDGE = 1e-6, 1e-4
_TILT = 0.6  # The depth changes by at most this share between the centre and a corner, so no horizon is in view.
_ZOOM = 8.0  # No view is squeezed or stretched by more.
_MILD = 0.15  # The solver copes with a map that moves no corner by more, beside the centre and in half image sides.
_FEWEST = 12  # Matches that must follow a map.


class Homography(NamedTuple):
    """A `matrix` (B, 3, 3) on images of `size`. It acts on coordinates from their centre, in half longer sides."""

    matrix: Tensor
    size: Size

    def __call__(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Where the pixels `x` and `y` (B, n, h, w) go. The identity leaves them exactly as they are."""
        u, v = _centred(x, y, self.size)
        moved, unit = _mapped(self.matrix[:, None, None, None].to(x.dtype), u, v), max(self.size) / 2
        return x + (moved[0] - u) * unit, y + (moved[1] - v) * unit

    def inverse(self) -> "Homography":
        rows = self.matrix
        cofactors = torch.linalg.cross(rows.roll(-1, 1), rows.roll(-2, 1))
        return Homography(cofactors.mT / (rows[:, :1] * cofactors[:, :1]).sum(2, keepdim=True), self.size)

    @property
    def acts(self) -> Tensor:
        """(B, 1, 1, 1) bool, False for the identity."""
        return (self.matrix != _identity(self.matrix)).flatten(1).any(1)[:, None, None, None]


def leading_homography(matches: Matches, size: Size, mild: float = _MILD) -> Homography:
    """The map that most `matches` follow loosely, without a gradient. It is the identity if it is `mild`, or absurd."""
    start, end, usable = _evenly_chosen(matches.detach())
    (x, y), (u, v) = (_centred(ends[:, None, :, 0], ends[:, None, :, 1], size) for ends in (start, end))  # (B, 1, N)
    terms = torch.stack([x, y, torch.ones_like(x), u, u * x, u * y, v, v * x, v * y], dim=2)
    products = terms[:, :, :, None] * terms[:, :, None]
    x_apart, y_apart, u_apart, v_apart = (t - t.mT[:, :: _SAMPLES // _SEEDS] for t in (x, y, u, v))  # (B, seeds, N)
    distance, misses = x_apart.square() + y_apart.square(), (u_apart.square() + v_apart.square()) / 16
    for reach, tolerance in _ROUNDS:
        weights = usable / ((1 + distance / reach**2) * (1 + misses / tolerance**2)).square()
        matrices = _least_squares((weights[:, :, None, None] * products).sum(4), size)
        moved = _mapped(matrices[:, :, None], x, y)
        misses = (moved[0] - u).square() + (moved[1] - v).square()

    support = (usable / (1 + misses / _ROUNDS[-1][1] ** 2).square()).sum(2).where(_is_plausible(matrices), 0)
    most, best = support.max(1)
    matrix = matrices.gather(1, best[:, None, None, None].expand(-1, 1, 3, 3))[:, 0]
    needed = (most >= _FEWEST) & (_distortion(matrix, size) > mild)
    return Homography(matrix.where(needed[:, None, None], _identity(matrix)), size)


def _evenly_chosen(matches: Matches) -> tuple[Tensor, Tensor, Tensor]:
    """Both ends (B, N, 2) of N of the valid matches, and weights (B, 1, N) by which none of them counts twice."""
    ranks = matches.valid.cumsum(1)
    wanted = torch.arange(_SAMPLES, device=ranks.device) * ranks[:, -1:] // _SAMPLES
    slots = torch.searchsorted(ranks, wanted + 1).clamp(max=ranks.shape[1] - 1)[..., None].expand(-1, -1, 2)
    start, end = (
        ends.gather(1, slots).float().nan_to_num(0, 0, 0) for ends in (matches.keypoints0, matches.keypoints1)
    )
    return start, end, (ranks[:, -1:, None].float() / _SAMPLES).clamp(max=1).expand(-1, 1, _SAMPLES)


def _least_squares(moments: Tensor, size: Size) -> Tensor:
    """The matrices (..., 3, 3) that best give u (g x + h y + 1) = a x + b y + c, and the same for v.

    `moments` (..., 9, 9) are the weighted products of x, y, 1, u, u x, u y, v, v x and v y.
    """
    eye = torch.eye(9, dtype=moments.dtype, device=moments.device)
    moments = moments / moments[..., 2:3, 2:3].clamp(min=1e-20) + _RIDGE * eye
    for pivot in range(3):  # Leaves each term's regression on x, y and 1 in the top rows, and what that misses below.
        row = moments[..., pivot : pivot + 1, :] / moments[..., pivot : pivot + 1, pivot : pivot + 1].clamp(min=_RIDGE)
        moments = moments - (moments[..., pivot] - eye[pivot])[..., None] * row
    left = moments[..., 3:6, 3:6] + moments[..., 6:, 6:]
    spread = left[..., 1, 1] + _TILT_RIDGE, left[..., 1, 2], left[..., 2, 2] + _TILT_RIDGE
    g, h = solve2(spread, -left[..., 0, 1], -left[..., 0, 2])
    excess = ((g.abs() * size[1] + h.abs() * size[0]) / (_TILT * max(size))).clamp(min=1)
    g, h = (g / excess)[..., None], (h / excess)[..., None]
    rows = [moments[..., :3, k] + g * moments[..., :3, k + 1] + h * moments[..., :3, k + 2] for k in (3, 6)]
    return torch.stack([*rows, torch.cat([g, h, torch.ones_like(g)], dim=-1)], dim=-2)


def _is_plausible(matrices: Tensor) -> Tensor:
    """Whether the map at the centre keeps left and right, and stretches each axis within limits."""
    a, b, c, d = (matrices[..., :2, :2] - matrices[..., :2, 2:] * matrices[..., 2:, :2]).flatten(-2).unbind(-1)
    turning, mirroring = torch.hypot(a + d, b - c) / 2, torch.hypot(a - d, b + c) / 2
    return (turning - mirroring > 1 / _ZOOM) & (turning + mirroring < _ZOOM)


def _distortion(matrix: Tensor, size: Size) -> Tensor:
    """The furthest that a corner moves beside the centre."""
    corner = torch.arange(4, device=matrix.device)
    x, y = (
        (2 * bit - 1).to(matrix.dtype) * side / max(size)
        for bit, side in ((corner % 2, size[1]), (corner // 2, size[0]))
    )
    u, v = _mapped(matrix[:, None], x, y)
    return torch.hypot(u - x - matrix[:, 0, 2:], v - y - matrix[:, 1, 2:]).amax(1)


def _centred(x: Tensor, y: Tensor, size: Size) -> tuple[Tensor, Tensor]:
    return (2 * x + 1 - size[1]) / max(size), (2 * y + 1 - size[0]) / max(size)


def _mapped(matrices: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """A point at or beyond the horizon goes far out of view."""
    u, v, depth = (row[..., 0] * x + row[..., 1] * y + row[..., 2] for row in matrices.unbind(-2))
    depth = depth.clamp(min=0.05)
    return u / depth, v / depth


def _identity(like: Tensor) -> Tensor:
    return torch.eye(3, dtype=like.dtype, device=like.device)
