"""The data sets that `dmtorch label` makes."""

import operator
from collections.abc import Callable
from functools import cached_property
from io import BytesIO
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset

from dmtorch._internal.files import FilePath
from dmtorch.io.corpus import Corpus
from dmtorch.training.augmentation import Transform, augment, check_transform


class LabelledPairs(Dataset[dict[str, Tensor]]):
    """The pairs in a folder of `dmtorch label`, as it is when you open it. It needs neither the videos nor a model.

    An item is a dictionary of `image0` and `image1` (3, H, W) uint8, `pseudo_flow` (2, H, W) in pixels, and
    `pseudo_valid` (1, H, W) bool. It is read directly from its shard, also in forked and spawned DataLoader workers.

    Args:
        folder: the data set.
        transform: as in `GuidedDataset`. The labels follow it.
        where: takes each of `rows`, and tells whether to use that pair.
    """

    def __init__(
        self,
        folder: FilePath,
        *,
        transform: Transform | None = None,
        where: Callable[[dict[str, Any]], object] | None = None,
    ) -> None:
        if where is not None and not callable(where):
            raise TypeError(f"where must be a function of a row, got {type(where).__name__}")
        self.transform, self._corpus = check_transform(transform), Corpus(folder)
        # The rows stay text until they are needed. Forked workers share that, whereas they would copy dictionaries.
        self._index = self._corpus.index()
        if where is not None:
            self._index = b"".join(line for line in BytesIO(self._index) if where(self._corpus.parse(line)))
        self._starts = np.append(0, np.fromiter(map(len, BytesIO(self._index)), np.int64).cumsum())

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """A dictionary for each pair.

        It has the pair's `source`, the number of its first `frame`, its `height` and `width`, the median `motion` of
        its confirmed pixels, and the share of pixels that were `kept`.
        """
        return list(map(self._corpus.parse, BytesIO(self._index)))

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        if not -len(self) <= (index := operator.index(index)) < len(self):
            raise IndexError(f"there are {len(self)} pairs, got index {index}")
        start, end = self._starts[index % len(self) :][:2]
        item = self._corpus.read(self._corpus.parse(self._index[start:end]))
        return item if self.transform is None else augment(self.transform, item)[0]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "rows"}
