"""How much memory is left."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, lru_cache
from pathlib import Path

import psutil
import torch

# A group's usage includes its file cache, which the kernel reclaims, active or not, before it kills anything.
# The entry "file" would also count shared memory, which it cannot reclaim.
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", ("active_file", "inactive_file", "slab_reclaimable")),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
)
_NO_LIMIT = 1 << 62  # Version 1 says so by a huge number.
_assumed_available: ContextVar[int | None] = ContextVar("assumed_available", default=None)
_last_available: dict[torch.device, int] = {}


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
    if (assumed := _assumed_available.get()) is not None:
        return assumed
    if device.type == "cuda":
        # A capture cannot ask the driver, and has to split its batch as the call before it did.
        if not torch.cuda.is_current_stream_capturing():
            _last_available[device] = _available_on_gpu(device)
        return _last_available[device] if device in _last_available else capacity(device)
    limits = [psutil.virtual_memory().available, *_container_headroom()]
    if sys.platform == "linux":
        process = psutil.Process()
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - process.memory_info().vms)
    return max(0, min(limits))


def _available_on_gpu(device: torch.device) -> int:
    allowed, idle = capacity(device), 0
    with suppress(RuntimeError):  # Other allocators than torch's own keep fewer statistics, or none.
        allocated = torch.cuda.memory_allocated(device)
        with torch.cuda.device(device):  # Torch 2.9 makes the device that it is asked about the current one.
            allowed = int(torch.cuda.get_per_process_memory_fraction(device) * allowed) - allocated
        statistics = torch.cuda.memory_stats(device)
        idle = torch.cuda.memory_reserved(device) - allocated
        held = _held_by_graphs(
            device.index, *(statistics.get(f"reserved_bytes.all.{k}") for k in ("allocated", "freed"))
        )
        allowed, idle = allowed - held, idle - held
    return max(0, min(allowed, torch.cuda.mem_get_info(device)[0] + idle))


@lru_cache(16)
def _held_by_graphs(index: int, *history: int) -> int:
    """Idle bytes in private pools, which only their own graphs can use. They change when the `history` does."""
    segments = (s for s in torch.cuda.memory_snapshot() if s["device"] == index and any(s["segment_pool_id"]))
    return sum(segment["total_size"] - segment["allocated_size"] for segment in segments)


def capacity(device: torch.device) -> int:
    """Bytes that a CUDA `device` has in all."""
    return int(torch.cuda.get_device_properties(device).total_memory)


@contextmanager
def assuming(available: int | None) -> Iterator[None]:
    """Within it, `available_memory` gives these bytes, so that a call that is repeated splits its batch alike."""
    token = _assumed_available.set(available)
    try:
        yield
    finally:
        _assumed_available.reset(token)
