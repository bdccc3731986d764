"""Finds the flows that `dmtorch batch` has stored for the items of a data set."""

from bisect import bisect_right
from typing import Any

from torch import Tensor
from torch.utils.data import ConcatDataset, Subset

from dmtorch._internal.files import FilePath
from dmtorch.io.results import BatchFolder
from dmtorch.training.frames import FramePairs


class BatchLabels:
    """The labels in a `folder` of `dmtorch batch`, for a `FramePairs`, or for subsets and concatenations of those."""

    def __init__(self, folder: FilePath, dataset: Any) -> None:
        _check_kind(dataset)
        self._folder, self._dataset = BatchFolder(folder), dataset

    def read(self, index: int) -> tuple[Tensor, Tensor]:
        """The flow (1, 2, H, W) of an item, and its confidence (1, 1, H, W)."""
        pairs, index = _located(self._dataset, index)
        digests = pairs.digests(index)
        try:
            return self._folder.read(digests)
        except FileNotFoundError as error:
            raise FileNotFoundError(f"cannot label {pairs.name(index)}: {error}") from None


def _check_kind(dataset: Any) -> None:
    if isinstance(dataset, Subset | ConcatDataset):
        for part in [dataset.dataset] if isinstance(dataset, Subset) else dataset.datasets:
            _check_kind(part)
    elif not isinstance(dataset, FramePairs):
        raise TypeError(
            f"labels needs a FramePairs, or a Subset or ConcatDataset of those, got {type(dataset).__name__}; "
            "for another data set, pass a labeler and a cache"
        )


def _located(dataset: Any, index: int) -> tuple[FramePairs, int]:
    """The `FramePairs` that an item comes from, and its index there."""
    if isinstance(dataset, Subset):
        return _located(dataset.dataset, dataset.indices[index])
    if isinstance(dataset, ConcatDataset):
        starts, index = [0, *dataset.cumulative_sizes], index % len(dataset)
        part = bisect_right(starts, index) - 1
        return _located(dataset.datasets[part], index - starts[part])
    return dataset, index
