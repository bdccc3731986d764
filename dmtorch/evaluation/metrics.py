"""The paper's metrics (section 5.1). Each gives one value a pair, NaN where a pair has no pixel to count.

A true flow is unknown where it is NaN, infinite or beyond 1e9, with or without a mask.
"""

import torch
from torch import Tensor

from dmtorch._internal.checks import check_flow, check_mask, image_size, kind_of, whole
from dmtorch._internal.limits import known_pixels
from dmtorch._internal.transforms import takes_tv_tensors
from dmtorch.matching.matches import Matches, check_matches
from dmtorch.ops.backends.registry import spans


@takes_tv_tensors
def match_accuracy(
    matches: Matches, truth: Tensor, valid: Tensor | None = None, *, threshold: float = 10, patch_size: int = 8
) -> Tensor:
    """accuracy@T (B,): the share of valid pixels whose match is right to within `threshold` pixels.

    A match speaks for the square of twice `patch_size` around it, the best score wins an overlap, and a pixel
    that no match speaks for is wrong.

    Args:
        matches: of B pairs.
        truth, valid: true flow (B, 2, H, W), and (B, 1, H, W) bool where it is known.
        threshold: T.
        patch_size: side of an atomic patch in input pixels, `DeepMatching.patch_size`.
    """
    check_matches(matches)
    valid = _check_truth(truth, valid, len(matches))
    patch_size = whole("patch_size", patch_size, 1)
    height, width = truth.shape[2:]
    offsets = torch.arange(-patch_size, patch_size, device=truth.device)
    correct = []
    for rows, flow in zip(matches.detach().to_list(), truth, strict=True):
        rows = rows[rows[:, 4].argsort(stable=True)]
        winner = torch.zeros(height * width, dtype=torch.int32, device=truth.device)  # MPS cannot reduce 64 bits.
        corners = (rows[:, :2] + 1).floor().long()
        ranks = torch.arange(1, len(rows) + 1, dtype=torch.int32, device=truth.device)
        for span in spans(len(rows), len(offsets) ** 2):
            x, y = corners[span, 0, None, None] + offsets, corners[span, 1, None, None] + offsets[:, None]
            inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
            winner.scatter_reduce_(
                0, ((y * width + x) * inside).flatten(), (ranks[span, None, None] * inside).flatten(), "amax"
            )
        moves = torch.cat([rows.new_full((1, 2), torch.inf), rows[:, 2:4] - rows[:, :2]])
        correct.append(_length(moves[winner].T.view(1, 2, height, width) - flow) < threshold)
    return _mean(torch.cat(correct), valid)


def match_coverage(matches: Matches, size: tuple[int, int]) -> Tensor:
    """Coverage (B,): the share of points on a 10 px grid over an image0 of `size` (H, W) with a match within 10 px."""
    check_matches(matches)
    points = _grid(image_size("size", size), 10, matches.valid.device)
    return torch.stack([(_nearest(points, rows)[0] <= 10).float().mean() for rows in matches.detach().to_list()])


@takes_tv_tensors
def homography_coverage(
    matches: Matches, homography: Tensor, size0: tuple[int, int], size1: tuple[int, int], *, threshold: float = 10
) -> Tensor:
    """covered@T (B,) under true homographies (B, 3, 3) between images of `size0` and `size1` (H, W).

    Over a 4 px grid of the points that stay in view, this is the share whose nearest match is within 24 px and
    is itself right to `threshold` pixels.
    """
    check_matches(matches)
    size0, size1 = image_size("size0", size0), image_size("size1", size1)
    if not isinstance(homography, Tensor):
        raise TypeError(f"homography must be a torch.Tensor, got {kind_of(homography)}")
    if homography.shape != (len(matches), 3, 3):
        raise ValueError(f"homography must have shape ({len(matches)}, 3, 3), got {tuple(homography.shape)}")
    shares = []
    for rows, matrix in zip(
        matches.detach().to_list(), homography.to(matches.valid.device, torch.float32), strict=True
    ):
        points = _grid(size0, 4, rows.device)
        x, y = project(points, matrix).T
        distance, nearest = _nearest(points[(x >= 0) & (x <= size1[1] - 1) & (y >= 0) & (y <= size1[0] - 1)], rows)
        right = (project(rows[:, :2], matrix) - rows[:, 2:4]).norm(dim=1) < threshold
        shares.append(((distance <= 24) & torch.cat([right, right.new_zeros(1)])[nearest]).float().mean())
    return torch.stack(shares)


@takes_tv_tensors
def flow_errors(flow: Tensor, truth: Tensor, valid: Tensor | None = None) -> dict[str, Tensor]:
    """Errors (B,) of `flow` (B, 2, H, W) over the `valid` pixels (B, 1, H, W) of `truth`.

    Pixels whose truth is NaN, infinite or beyond 1e9 are unknown, and never count.

    Returns:
        `epe`: the mean end-point error in pixels. `s0-10`, `s10-40`, `s40+`: the same where the true motion is
        in that range. `out3`: the share of errors above 3 px. `fl`: the share also above 5% of the motion.
    """
    check_flow("flow", flow)
    known = _check_truth(truth, valid, len(flow))
    if flow.shape != truth.shape:
        raise ValueError(f"flow must have the truth's shape, {tuple(truth.shape)}, got {tuple(flow.shape)}")
    truth = truth.where(known, 0)  # An unknown value would reach the gradient.
    error, speed = _length(flow - truth), _length(truth)
    return {
        "epe": _mean(error, known),
        "s0-10": _mean(error, known & (speed < 10)),
        "s10-40": _mean(error, known & (speed >= 10) & (speed < 40)),
        "s40+": _mean(error, known & (speed >= 40)),
        "out3": _mean(~(error <= 3), known),
        "fl": _mean(~((error <= 3) | (error <= 0.05 * speed)), known),
    }


def project(points: Tensor, homography: Tensor) -> Tensor:
    """`points` (M, 2) under a `homography` (3, 3)."""
    homography = (homography / homography[2].abs().max()).to(points)  # It may have any scale.
    landing = points @ homography[:, :2].T + homography[:, 2]
    return landing[:, :2] / landing[:, 2:]


def _check_truth(truth: Tensor, valid: Tensor | None, batch: int) -> Tensor:
    """Check both, and return where the truth is known, as (B, 1, H, W)."""
    check_flow("truth", truth)
    if len(truth) != batch:
        raise ValueError(f"truth must have shape ({batch}, 2, H, W), got {tuple(truth.shape)}")
    valid = check_mask("valid", valid, truth)
    return known_pixels(truth) if valid is None else known_pixels(truth) & valid


def _length(flow: Tensor) -> Tensor:
    return torch.hypot(flow[:, :1], flow[:, 1:])


def _mean(values: Tensor, mask: Tensor) -> Tensor:
    return torch.where(mask, values.float(), 0).sum((1, 2, 3)) / mask.sum((1, 2, 3))


def _grid(size: tuple[int, int], step: int, device: torch.device) -> Tensor:
    y, x = (torch.arange(0, side, step, device=device).float() for side in size)
    return torch.cartesian_prod(x, y)


def _nearest(points: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Distance to, and index of, the nearest first keypoint in `rows`; infinity and 0 if there is none."""
    if not len(rows) or not len(points):
        return points.new_full((len(points),), torch.inf), points.new_zeros(len(points), dtype=torch.long)
    parts = [
        torch.cdist(points[span], rows[:, :2], compute_mode="donot_use_mm_for_euclid_dist").min(1)
        for span in spans(len(points), len(rows), 1 << 20)
    ]
    return torch.cat([part.values for part in parts]), torch.cat([part.indices for part in parts])
