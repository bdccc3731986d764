"""Splits a batch into runs of pairs that fit in memory."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from dmtorch._internal.checks import has_values
from dmtorch._internal.memory import assuming, available_memory, capacity

# On a CPU, pairs beyond this size gain nothing from being processed together, and lose the cache.
_CPU_BUDGET = 1 << 27
_OTHER_BUDGET = 1 << 32  # For accelerators other than CUDA, whose own memory is not asked for.
_Result = TypeVar("_Result")


class Cost(NamedTuple):
    """The memory of one pair.

    Attributes:
        peak: the most bytes that it takes at a time.
        kept: the bytes that autograd keeps until the backward pass.
        advice: given the available bytes, ends the message that says they are too few.
    """

    peak: int
    kept: int
    advice: Callable[[int], str]

    def then(self, other: "Cost") -> "Cost":
        """The cost of this step and then `other`."""
        larger = self if self.peak >= other.peak else other
        return Cost(max(self.peak, self.kept + other.peak), self.kept + other.kept, larger.advice)


class Runs:
    """Slices that cut a batch into runs.

    `recompute_within` is set if autograd cannot keep what all of them compute. It is the bytes that were available.
    """

    def __init__(self, images: Tensor, slices: list[slice], recompute_within: int | None = None) -> None:
        self.device, self.slices, self.recompute_within = images.device, slices, recompute_within
        self._batch = images.shape[0]

    @property
    def longest(self) -> int:
        """The pairs in a run."""
        return len(range(self._batch)[self.slices[0]]) if self.slices else 0

    def __len__(self) -> int:
        return len(self.slices)

    def __iter__(self) -> Iterator[slice]:
        return iter(self.slices)

    def map(self, function: Callable[[slice], _Result]) -> list[_Result]:
        """`function` of each run. If memory is short, the backward pass computes the runs again, one at a time."""
        if self.recompute_within is None:
            return [function(run) for run in self.slices]

        def repeatably(run: slice, _: Tensor) -> _Result:
            # The second time has to save the same tensors, so a nested split may not look at memory again.
            with assuming(self.recompute_within):
                return function(run)

        marker = torch.empty(0, device=self.device)  # Tells whose autocast and random state to restore.
        return [checkpoint(repeatably, run, marker, use_reentrant=False) for run in self.slices]


def split_batch(images: Tensor, cost: Cost) -> Runs:
    """Runs of the batch `images` (B, ...) that fit in half of the available memory. An empty batch has none.

    Raises:
        MemoryError: if one pair does not fit.
    """
    batch, (per_pair, kept, advice) = images.shape[0], cost
    if not has_values(images):
        return Runs(images, _split_traced(images, per_pair))
    if max(per_pair, kept) * batch <= _CPU_BUDGET // 2:
        return Runs(images, _slices(batch, batch))
    available = available_memory(images.device)
    if per_pair > available:
        raise MemoryError(
            f"one pair needs about {per_pair / 1e9:.2f} GB, but {available / 1e9:.2f} GB is available "
            f"on {images.device}; {advice(available)}"
        )
    limit = available if images.is_cuda else _CPU_BUDGET if images.is_cpu else _OTHER_BUDGET
    slices = _slices(batch, min(available // 2, limit) // per_pair)
    return Runs(images, slices, available if len(slices) > 1 and kept * batch > available // 2 else None)


def _split_traced(images: Tensor, per_pair: int) -> list[slice]:
    """A traced graph will run when other amounts are free, so only the size of the device counts."""
    from torch.fx.experimental.symbolic_shapes import has_static_value  # Slow to import, but a tracer already has.

    if not has_static_value(images.shape[0]):
        return [slice(None)]  # A graph for every batch size cannot count its runs.
    if images.is_cpu:
        return _slices(images.shape[0], _CPU_BUDGET // per_pair)
    if images.is_cuda and torch.cuda.is_available():
        return _slices(images.shape[0], capacity(images.device) // 4 // per_pair)
    return [slice(None)]


def _slices(batch: int, length: int) -> list[slice]:
    length = max(1, length)
    return [slice(start, start + length) for start in range(0, batch, length)]
