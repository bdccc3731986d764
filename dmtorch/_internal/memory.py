"""How much memory is left, and how many pairs to process at once."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import NamedTuple, TypeVar

import psutil
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from dmtorch._internal.checks import has_values

# On a CPU, pairs beyond this size gain nothing from being processed together, and lose the cache.
_CPU_BUDGET = 1 << 27
_OTHER_BUDGET = 1 << 32  # For accelerators other than CUDA, whose own memory is not asked for.
# A group's usage includes its file cache, which the kernel reclaims, active or not, before it kills anything.
# The entry "file" would also count shared memory, which it cannot reclaim.
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", ("active_file", "inactive_file", "slab_reclaimable")),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
)
_NO_LIMIT = 1 << 62  # Version 1 says so by a huge number.
_Result = TypeVar("_Result")
_assumed_available: ContextVar[int | None] = ContextVar("assumed_available", default=None)


@cache
def _limited_groups(root: Path, own: Path) -> Sequence[tuple[Path, Path, tuple[str, ...]]]:
    """The files of the limit and usage, and the reclaimable entries, of each control group that limits this process.

    They are found once, since most groups have no limit and the search takes milliseconds.
    """
    groups, limited = {Path()}, []
    with suppress(OSError):
        for line in own.read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {group, *group.parents}
    for group in groups:
        for mount, limit, usage, reclaimable in _CGROUP_FILES:
            folder = root / mount / group
            with suppress(OSError, ValueError):  # No such group, or a limit of "max".
                if int((folder / limit).read_text()) < _NO_LIMIT:
                    limited.append((folder / limit, folder / usage, reclaimable))
    return limited


def _container_headroom(root: Path = Path("/sys/fs/cgroup"), own: Path = Path("/proc/self/cgroup")) -> Iterator[int]:
    """Bytes left under each limit of the control groups, version 1 or 2, that hold this process."""
    for limit, usage, reclaimable in _limited_groups(root, own):
        with suppress(OSError, ValueError):  # The group or its limit has gone since.
            headroom = int(limit.read_text()) - int(usage.read_text())
            statistics = dict(line.split() for line in usage.with_name("memory.stat").read_text().splitlines())
            yield headroom + sum(int(statistics.get(entry, 0)) for entry in reclaimable)


def available_memory(device: torch.device) -> int:
    """Bytes that can still be allocated on `device`. Does not wait for it."""
    if device.type == "cuda":
        allowed, idle = _capacity(device), 0
        with suppress(RuntimeError):  # A pluggable allocator keeps no statistics and no limit.
            allocated = torch.cuda.memory_allocated(device)
            idle = torch.cuda.memory_reserved(device) - allocated
            allowed = int(torch.cuda.get_per_process_memory_fraction(device) * allowed) - allocated
        if not torch.cuda.is_current_stream_capturing():
            allowed = min(allowed, torch.cuda.mem_get_info(device)[0] + idle)
        return max(0, allowed)
    limits = [psutil.virtual_memory().available, *_container_headroom()]
    if sys.platform == "linux":
        process = psutil.Process()
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - process.memory_info().vms)
    return max(0, min(limits))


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
            token = _assumed_available.set(self.recompute_within)
            try:
                return function(run)
            finally:
                _assumed_available.reset(token)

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
    available = _assumed_available.get() or available_memory(images.device)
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
        return _slices(images.shape[0], _capacity(images.device) // 4 // per_pair)
    return [slice(None)]


def _slices(batch: int, length: int) -> list[slice]:
    length = max(1, length)
    return [slice(start, start + length) for start in range(0, batch, length)]


def _capacity(device: torch.device) -> int:
    return int(torch.cuda.get_device_properties(device).total_memory)
