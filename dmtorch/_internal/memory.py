"""How much memory is left, and how many pairs to process at once."""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import psutil
import torch
from torch import Tensor

from dmtorch._internal.checks import has_values

# On a CPU, pairs beyond this size gain nothing from being processed together, and lose the cache.
_CPU_BUDGET = 1 << 27
_DEVICE_BUDGET = 1 << 32
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def _container_headroom(root: Path = Path("/sys/fs/cgroup"), own: Path = Path("/proc/self/cgroup")) -> Iterator[int]:
    """Bytes left under each limit of the control groups, version 1 or 2, that hold this process."""
    groups = {Path()}
    with suppress(OSError):
        for line in own.read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {group, *group.parents}
    for group in groups:
        for mount, limit, usage, reclaimable in _CGROUP_FILES:
            folder = root / mount / group
            with suppress(OSError, ValueError):  # No such group, or a limit of "max".
                headroom = int((folder / limit).read_text()) - int((folder / usage).read_text())
                statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                yield headroom + int(statistics.get(reclaimable, 0))


def available_memory(device: torch.device) -> int:
    """Bytes that can still be allocated on `device`. Does not wait for it."""
    if device.type == "cuda":
        if torch.cuda.is_current_stream_capturing():
            return torch.cuda.get_device_properties(device).total_memory - torch.cuda.memory_allocated(device)
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [psutil.virtual_memory().available, *_container_headroom()]
    if sys.platform == "linux":
        process = psutil.Process()
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - process.memory_info().vms)
    return max(0, min(limits))


def split_batch(images: Tensor, per_pair: int, advice: Callable[[int], str]) -> list[slice]:
    """Runs of the batch `images` that fit in memory at `per_pair` bytes a pair.

    Raises:
        MemoryError: if one pair does not fit. `advice(available bytes)` ends the message.
    """
    if images.is_meta:
        return [slice(0, len(images))]
    budget = _CPU_BUDGET if images.is_cpu else _DEVICE_BUDGET
    if has_values(images) and per_pair * len(images) > _CPU_BUDGET // 2:
        available = available_memory(images.device)
        if per_pair > available:
            raise MemoryError(
                f"one pair needs about {per_pair / 1e9:.2f} GB, but {available / 1e9:.2f} GB is available "
                f"on {images.device}; {advice(available)}"
            )
        budget = min(budget, available // 2)
    step = max(1, budget // per_pair)
    return [slice(start, start + step) for start in range(0, len(images), step)]
