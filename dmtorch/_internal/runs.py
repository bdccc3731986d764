"""Splits a batch into runs of pairs that fit in memory."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from dmtorch._internal.checks import has_values
from dmtorch._internal.memory import assuming, available_memory, capacity
from dmtorch._internal.trees import tensors_in, with_tensors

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


class Runs(NamedTuple):
    """Calls a function on the runs of a batch, and joins their results.

    Attributes:
        slices: cut the batch into runs. With none, or one, the function gets the whole batch.
        recompute_within: the bytes that were available, if autograd cannot keep what all runs compute. The backward
            pass then computes them again, one at a time.
    """

    slices: Sequence[slice] = ()
    recompute_within: int | None = None

    def __call__(self, function: Callable[..., _Result], *batches: Any) -> _Result:
        """Each of the `batches` is None, a tuple of batches, or whatever has a batch axis to slice."""
        if len(self.slices) <= 1:
            return function(*batches)

        def repeatably(run: slice, _: Tensor) -> _Result:
            # The second time has to save the same tensors, so a user's module may not split by other amounts.
            with assuming(self.recompute_within):
                return function(*_part(batches, run))

        if self.recompute_within is None:
            results = [function(*_part(batches, run)) for run in self.slices]
        else:
            marker = tensors_in(batches)[0].new_empty(0).detach()  # Tells whose autocast and random state to restore.
            results = [checkpoint(repeatably, run, marker, use_reentrant=False) for run in self.slices]
        columns = zip(*[tensors_in(result) for result in results], strict=True)
        return cast(_Result, with_tensors(results[0], [torch.cat(column) for column in columns]))


def _part(batch: Any, run: slice) -> Any:
    if isinstance(batch, tuple):
        parts = [_part(item, run) for item in batch]
        return type(batch)(*parts) if hasattr(batch, "_fields") else parts
    return None if batch is None else batch[run]


def split_batch(images: Tensor, cost: Cost) -> Runs:
    """Runs of the batch `images` (B, ...) that fit in half of the available memory.

    Raises:
        MemoryError: if one pair does not fit.
    """
    batch, (per_pair, kept, advice) = images.shape[0], cost
    if not has_values(images):
        return Runs(_split_traced(images, per_pair))
    if max(per_pair, kept) * batch <= _CPU_BUDGET // 2:
        return Runs(_slices(batch, batch))
    available = available_memory(images.device)
    if per_pair > available:
        raise MemoryError(
            f"one pair needs about {per_pair / 1e9:.2f} GB, but {available / 1e9:.2f} GB is available "
            f"on {images.device}; {advice(available)}"
        )
    limit = available if images.is_cuda else _CPU_BUDGET if images.is_cpu else _OTHER_BUDGET
    slices = _slices(batch, min(available // 2, limit) // per_pair)
    return Runs(slices, available if len(slices) > 1 and kept * batch > available // 2 else None)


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
