"""The result of matching: a fixed number of slots a pair, and a mask of those that hold a match."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from dmtorch._internal.checks import image_size, is_at_hand, whole
from dmtorch._internal.private.of_torch import collate_functions

_FIELDS = ("keypoints0", "keypoints1", "scores", "valid", "scales", "angles")


@dataclass(frozen=True, eq=False)
class Matches:
    """Correspondences between two batches of images.

    Coordinates are (x, y) in input pixels, with (0, 0) at the centre of the top-left pixel.
    `matches[i]` is one pair's matches without the batch axis; a DataLoader collates those into a batch.
    `matches[condition]`, with a (B, N) bool such as `matches.scores > 0.9`, stays a batch: every slot keeps its place,
    and those that fail the condition are no longer `valid`.

    Attributes:
        keypoints0: (B, N, 2) positions in image0.
        keypoints1: (B, N, 2) positions in image1.
        scores: (B, N), higher is better. DeepMatching's lie in [0, 1].
        valid: (B, N) bool, True where the slot holds a match.
        scales: (B, N) size in image1 over size in image0. None unless matching was invariant.
        angles: (B, N) degrees that image1 is turned counter-clockwise. None unless matching was invariant.
    """

    keypoints0: Tensor
    keypoints1: Tensor
    scores: Tensor
    valid: Tensor
    scales: Tensor | None = None
    angles: Tensor | None = None

    def __len__(self) -> int:
        return self.valid.shape[0]

    def __getitem__(self, index: Any) -> "Matches":
        if isinstance(index, Tensor) and index.dtype == torch.bool and index.ndim == self.valid.ndim == 2:
            if index.shape != self.valid.shape:
                raise IndexError(f"a condition must have shape {tuple(self.valid.shape)}, got {tuple(index.shape)}")
            return replace(self, valid=self.valid & index.to(self.valid.device))
        return self._map(lambda field: field[index])

    def to(self, device: torch.device | str, *, non_blocking: bool = False) -> "Matches":
        """The same matches on another device."""
        if isinstance(device, torch.dtype):
            raise TypeError(f"matches keep their types, so `to` takes only a device, got {device}")
        return self._map(lambda field: field.to(device=device, non_blocking=non_blocking))

    def cpu(self) -> "Matches":
        """The same matches on the CPU."""
        return self.to("cpu")

    def detach(self) -> "Matches":
        """The same matches without their autograd history."""
        return self._map(Tensor.detach)

    def pin_memory(self) -> "Matches":
        """The same matches in page-locked memory, for `DataLoader(pin_memory=True)`."""
        return self._map(Tensor.pin_memory)

    @property
    def confidence(self) -> Tensor:
        """(B, N) scores in [0, 1], 0 in empty slots. A pair's scores are divided by their top if it exceeds 1."""
        scores = torch.where(self.valid, self.scores, 0).clamp(min=0)
        return scores / torch.nn.functional.pad(scores, (0, 1), value=1.0).amax(-1, keepdim=True)

    def to_list(self) -> list[Tensor]:
        """For each pair, its valid matches as (M, 5) rows of x0, y0, x1, y1, score. Waits for the device."""
        check_matches(self)
        rows = torch.cat([self.keypoints0, self.keypoints1, self.scores[..., None]], dim=-1)
        return [pair[valid] for pair, valid in zip(rows, self.valid, strict=True)]

    def to_kornia(self) -> dict[str, Tensor]:
        """The valid matches as the dictionary that kornia's matchers return. Waits for the device."""
        check_matches(self)
        return {
            "keypoints0": self.keypoints0[self.valid],
            "keypoints1": self.keypoints1[self.valid],
            "confidence": self.confidence[self.valid],
            "batch_indexes": self.valid.nonzero()[:, 0],
        }

    def to_sparse_flow(self, size: Sequence[int], *, stride: int = 1) -> tuple[Tensor, Tensor]:
        """Write each match's displacement into the cell that holds its first keypoint; the best one wins.

        Args:
            size: (H, W) of image0.
            stride: side of a cell in pixels. The output has h = ceil(H / stride) by w = ceil(W / stride) cells.

        Returns:
            flow (B, 2, h, w) in input pixels, 0 without a match, and its mask (B, 1, h, w) bool.
        """
        return rasterize(self, self.keypoints1 - self.keypoints0, size, stride)

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Matches":
        return Matches(**{name: function(field) for name, field in _present(self).items()})


def check_matches(matches: Matches) -> None:
    """Raise unless the fields have the shapes, types and common device of a batch of matches."""
    if not isinstance(matches, Matches):
        raise TypeError(f"matches must be a dmtorch.Matches, got {type(matches).__name__}")
    for name, field in _present(matches).items():
        if not isinstance(field, Tensor):
            raise TypeError(f"matches.{name} must be a tensor, got {type(field).__name__}")
    valid = matches.valid
    if valid.ndim != 2 or valid.dtype != torch.bool:
        hint = "; keep the batch axis with matches[i : i + 1], or add it with [None]" if valid.ndim == 1 else ""
        raise ValueError(f"matches.valid must be (B, N) bool, got {tuple(valid.shape)} {valid.dtype}{hint}")
    for name, field in _present(matches).items():
        shape = (*valid.shape, 2) if name.startswith("keypoints") else tuple(valid.shape)
        if field.shape != shape:
            raise ValueError(f"matches.{name} must have shape {shape}, got {tuple(field.shape)}")
        if field.device != valid.device:
            raise ValueError(f"matches.{name} is on {field.device}, but matches.valid is on {valid.device}")


def check_matches_for(matches: Matches, image: Tensor) -> None:
    """Raise unless `matches` can belong to the batch `image`."""
    check_matches(matches)
    if matches.valid.shape[0] != image.shape[0]:
        raise ValueError(f"matches must have the images' batch size, {len(image)}, got {len(matches)}")
    if matches.valid.device != image.device:
        raise ValueError(f"matches must be on the images' device, {image.device}, got {matches.valid.device}")
    if is_at_hand(image):
        finite = matches.keypoints0.isfinite().all(2) & matches.keypoints1.isfinite().all(2)
        if not (finite | ~matches.valid).all():
            raise ValueError("valid matches must be finite, but these hold NaN or infinity")


def without_masked(matches: Matches, mask0: Tensor | None, mask1: Tensor | None) -> Matches:
    """`matches` without those whose nearest pixel in either image is False in its mask (B, 1, H, W)."""
    for points, mask in ((matches.keypoints0, mask0), (matches.keypoints1, mask1)):
        if mask is not None:
            height, width = mask.shape[2:]
            x, y = (points.detach().nan_to_num(0, 0, 0) + 0.5).long().unbind(2)
            usable = mask.flatten(1).gather(1, y.clamp(0, height - 1) * width + x.clamp(0, width - 1))
            matches = replace(matches, valid=matches.valid & usable)
    return matches


def rasterize(matches: Matches, values: Tensor, size: Sequence[int], stride: int) -> tuple[Tensor, Tensor]:
    """Put per-match `values` (B, N, C) on a grid: (B, C, h, w) and its mask, as in `to_sparse_flow`."""
    check_matches(matches)
    size, stride = image_size("size", size), whole("stride", stride, 1)
    batch, count, channels = values.shape
    rows, columns = -(-size[0] // stride), -(-size[1] // stride)
    x, y = (matches.keypoints0.detach() + 0.5).unbind(-1)
    kept = matches.valid & (x >= 0) & (x < size[1]) & (y >= 0) & (y < size[0])
    # Matches that are dropped go to one spare cell, which keeps every shape static.
    cell = torch.where(kept, (y // stride).long() * columns + (x // stride).long(), rows * columns)
    scores = matches.scores.detach()
    best = scores.new_zeros(batch, rows * columns + 1).scatter_reduce(1, cell, scores, "amax", include_self=False)
    slot = torch.where(scores == best.gather(1, cell), torch.arange(count, device=cell.device), count).int()
    winner = torch.full_like(best, count, dtype=torch.int32).scatter_reduce(1, cell, slot, "amin")[:, :-1].long()
    padded = torch.nn.functional.pad(values.transpose(1, 2), (0, 1))
    grid = padded.gather(2, winner[:, None].expand(-1, channels, -1))
    return grid.view(batch, channels, rows, columns), (winner < count).view(batch, 1, rows, columns)


def concatenate(parts: Sequence[Matches]) -> Matches:
    """Join batches of matches that have the same number of slots."""
    slots = sorted({part.valid.shape[-1] for part in parts})
    if len(slots) > 1:
        raise ValueError(f"matches in one batch need equally many slots (images of one size), got {slots}")
    return Matches(**{name: torch.cat([getattr(part, name) for part in parts]) for name in _present(parts[0])})


def _present(matches: Matches) -> dict[str, Tensor]:
    return {name: getattr(matches, name) for name in _FIELDS if getattr(matches, name) is not None}


def _collate(batch: Sequence[Matches], *, collate_fn_map: Any = None) -> Matches:
    return concatenate([item[None] if item.valid.ndim == 1 else item for item in batch])


torch.export.register_dataclass(Matches, serialized_type_name="dmtorch.Matches")
torch.serialization.add_safe_globals([Matches])
collate_functions[Matches] = _collate
