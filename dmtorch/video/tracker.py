"""Follows points and regions through a clip, and past what hides them for a while."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import kind_of
from dmtorch._internal.transforms import takes_tv_tensors
from dmtorch.flow import DeepFlow
from dmtorch.video.points import follow
from dmtorch.video.regions import carry
from dmtorch.video.stream import flow_model

MAX_CLASSES = 256


class Tracker(nn.Module):
    """Follows the flow from frame to frame, and compares distant frames where that drifts or loses a point.

    It needs no training, and gives no gradients.

    Args:
        model: the `DeepFlow` that computes the flows. The default is the `fast` preset.
    """

    def __init__(self, model: DeepFlow | None = None) -> None:
        super().__init__()
        self.model = flow_model(model)

    @torch.no_grad()
    @takes_tv_tensors
    def forward(self, frames: Tensor | Iterable[Tensor], queries: Tensor) -> tuple[Tensor, Tensor]:
        """Follow each query forward and backward from its frame.

        Args:
            frames: (B, T, C, H, W), or any iterable of T frames (B, C, H, W), as `model` takes them.
            queries: (B, N, 3) as (t, x, y): the number of a frame from 0, and a place in its pixels.

        Returns:
            The tracks (B, T, N, 2) float32 as (x, y), and (B, T, N) bool, True where a point is visible. A point that
            is not has the best guess of its place, which may lie outside the frame. Across a cut it stays where it was.
        """
        _check_queries(queries)
        if isinstance(frames, Tensor):
            if frames.ndim == 5 and queries.numel() and (last := int(queries[..., 0].max())) >= frames.shape[1]:
                raise ValueError(
                    f"a query is at frame {last}, but the frames are only {frames.shape[1]}, counted from 0"
                )
            queries = queries.to(frames.device)
        return follow(self.model, _each(frames, "queries", queries), queries.float())

    @takes_tv_tensors
    def propagate(self, frames: Tensor | Iterable[Tensor], labels: Tensor) -> Iterator[Tensor]:
        """Carry the first frame's map of classes through the clip. Its memory does not grow with the clip's length.

        Args:
            frames: as in `forward`. They are read only as far as the maps are asked for.
            labels: (B, 1, H, W) of integers or bools, with up to 256 different values.

        Yields:
            A map for each frame, with the type and the values of `labels`. The first equals `labels`.
        """
        if not isinstance(labels, Tensor) or labels.is_complex():
            raise TypeError(f"labels must be a tensor of classes, got {kind_of(labels)}")
        if labels.is_floating_point() and not torch.equal(labels, labels.round()):
            raise ValueError("labels must be whole numbers; compare a soft mask with a threshold first")
        classes, indices = labels.long().unique(return_inverse=True)
        if len(classes) > MAX_CLASSES:
            raise ValueError(f"labels must hold at most {MAX_CLASSES} different classes, got {len(classes)}")
        maps = carry(self.model, _each(frames, "labels", labels), indices.byte())
        return (classes[found.long()].to(labels.dtype) for found in maps)


def _each(frames: Tensor | Iterable[Tensor], name: str, companion: Tensor) -> Iterator[Tensor]:
    if isinstance(frames, Tensor) and frames.ndim != 5:
        raise ValueError(
            f"frames must have shape (B, T, C, H, W), or be an iterable of frames, got {tuple(frames.shape)}"
        )
    for frame in frames.unbind(1) if isinstance(frames, Tensor) else frames:
        if isinstance(frame, Tensor) and frame.device != companion.device:
            raise ValueError(f"{name} must be on the frames' device, {frame.device}, got {companion.device}")
        yield frame


def _check_queries(queries: Tensor) -> None:
    if not isinstance(queries, Tensor):
        raise TypeError(f"queries must be a torch.Tensor, got {kind_of(queries)}")
    if queries.ndim != 3 or queries.shape[2] != 3:
        raise ValueError(f"queries must have shape (B, N, 3), as (t, x, y), got {tuple(queries.shape)}")
    if not queries.isfinite().all():
        raise ValueError("queries must be finite, but they hold NaN or infinity")
    if ((queries[..., 0] < 0) | (queries[..., 0] % 1 != 0)).any():
        raise ValueError("a query's first value must be the number of a frame, from 0; the order is (t, x, y)")
