"""The metrics of TAP-Vid (Doersch et al., 2022), for tracks of points."""

from typing import Literal

import torch
from torch import Tensor

from dmtorch._internal.checks import choice, image_size, kind_of
from dmtorch._internal.limits import known_pixels
from dmtorch._internal.transforms import takes_tv_tensors

_SIDE = 256  # Errors are measured as if the frames were squares of this side.
_THRESHOLDS = 1, 2, 4, 8, 16


@takes_tv_tensors
def track_accuracy(
    tracks: Tensor,
    visible: Tensor,
    true_tracks: Tensor,
    true_visible: Tensor,
    queries: Tensor,
    size: tuple[int, int],
    *,
    mode: Literal["strided", "first"] = "strided",
) -> dict[str, Tensor]:
    """TAP-Vid's metrics (B,), each in [0, 1], or NaN for a clip with nothing to count.

    Errors are scaled to frames of 256x256, and compared with thresholds of 1, 2, 4, 8 and 16 pixels.

    Args:
        tracks, visible: (B, T, N, 2) in pixels and (B, T, N) bool, as `video.Tracker` gives them.
        true_tracks, true_visible: the truth, in the same shapes. A visible point whose place is NaN does not count.
        queries: (B, N, 3) as (t, x, y).
        size: (H, W) of the frames.
        mode: "strided" counts every frame but the query's own, and "first" only those after it.

    Returns:
        `position_accuracy`: the share of the truly visible points that are within a threshold, as a mean over the
        thresholds. `occlusion_accuracy`: the share whose visibility is right. `average_jaccard`: the points that are
        rightly called visible and within a threshold, over those and all mistakes, again as a mean.
    """
    _check(tracks, visible, true_tracks, true_visible, queries)
    height, width = image_size("size", size)
    after = torch.arange(tracks.shape[1], device=tracks.device)[:, None] - queries[:, None, :, 0].round()
    counted = after > 0 if choice("mode", mode, ("strided", "first")) == "first" else after != 0
    counted = counted & (known_pixels(true_tracks.movedim(3, 1))[:, 0] | ~true_visible)
    dx, dy = (tracks.float() - true_tracks.float()).unbind(3)
    error = torch.hypot(dx * (_SIDE / width), dy * (_SIDE / height))

    def count(points: Tensor) -> Tensor:
        return (points & counted).sum((-2, -1))

    near = torch.stack([true_visible & (error < threshold) for threshold in _THRESHOLDS])
    return {
        "average_jaccard": (count(near & visible) / (count(true_visible) + count(visible & ~near))).mean(0),
        "position_accuracy": (count(near) / count(true_visible)).mean(0),
        "occlusion_accuracy": count(visible == true_visible) / count(counted),
    }


def _check(tracks: Tensor, visible: Tensor, true_tracks: Tensor, true_visible: Tensor, queries: Tensor) -> None:
    if not isinstance(tracks, Tensor) or tracks.ndim != 4 or tracks.shape[3] != 2:
        raise ValueError(f"tracks must be a tensor (B, T, N, 2), got {getattr(tracks, 'shape', kind_of(tracks))}")
    for name, value, shape in (
        ("visible", visible, tracks.shape[:3]),
        ("true_tracks", true_tracks, tracks.shape),
        ("true_visible", true_visible, tracks.shape[:3]),
        ("queries", queries, (tracks.shape[0], tracks.shape[2], 3)),
    ):
        if not isinstance(value, Tensor) or (value.dtype == torch.bool) != name.endswith("visible"):
            kind = "bool" if name.endswith("visible") else "numeric"
            raise TypeError(f"{name} must be a {kind} tensor, got {kind_of(value)}")
        if value.shape != shape:
            raise ValueError(f"{name} must have shape {tuple(shape)}, to go with tracks, got {tuple(value.shape)}")
