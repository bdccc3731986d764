"""Runs kernels on `torch.get_num_threads()` threads."""

import ctypes
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from dmtorch.ops.backends.cpu.atomics import count_up
from dmtorch.ops.backends.cpu.calls import Call, agenda, check, run_record
from dmtorch.ops.backends.cpu.compiler import kernel


def _find_team() -> Any:
    """What starts torch's OpenMP threads. After each operation they spin on the cores that a pool would need."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            # The search covers whichever OpenMP library torch is linked to. Some wheels rename theirs.
            start = ctypes.CDLL("libtorch_cpu.so", mode=os.RTLD_NOLOAD).GOMP_parallel
            start.argtypes, start.restype = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
            return start
    return None


_start_team = _find_team()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 32), "dmtorch")


def _after_fork() -> None:
    """A forked child, such as a DataLoader worker, has none of its parent's threads, and OpenMP would hang."""
    global _start_team
    _start_team = None
    _pool.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def parallel(work: Callable[[int, int], Any], count: int, grain: int = 1) -> list[Any]:
    """Call `work(start, stop)` on parts of `range(count)`, and then run the kernels that it called, a part a thread.

    So `work` must not read what its kernels write. A part has at least `grain` items.
    """
    threads = torch.get_num_threads()
    if min(threads, count // grain) <= 1 or agenda.calls is not None:
        return [work(0, count)]
    spans = _spans(count, min(threads, count // grain))
    calls: list[Call] = []
    results, bounds, agenda.calls = [], [0], calls
    try:
        for span in spans:
            results.append(work(*span))
            bounds.append(len(calls))
    finally:
        agenda.calls = None
    team = _take_parts.prepare(np.array([call.address for call in calls], np.int64), np.array([*bounds, 0], np.int64))
    if _start_team is None:
        _on_pool([team.run] * len(spans))
    else:
        _start_team(team.code, team.address, threads, 0)
    check(calls)
    return results


@kernel
def _take_parts(addresses: ndarray, bounds: ndarray) -> None:
    """Part i is the calls from `bounds[i]` to `bounds[i + 1]`. One more element counts the parts that are taken."""
    part = count_up(bounds, len(bounds) - 1)
    while part < len(bounds) - 2:
        for call in range(bounds[part], bounds[part + 1]):
            run_record(addresses[call])
        part = count_up(bounds, len(bounds) - 1)


def by_rows(work: Callable[[int, int, int], None], batch: int, height: int) -> None:
    """`parallel`, with `work(item, start, stop)` on bands of the rows of a batch."""

    def bands(start: int, stop: int) -> None:
        for b in range(start // height, -(-stop // height)):
            work(b, max(start - b * height, 0), min(stop - b * height, height))

    parallel(bands, batch * height, 24)


def in_python_threads(work: Callable[[int, int], None], count: int) -> None:
    """A slower `parallel`, for `work` that does read what its kernels write."""
    _on_pool([partial(work, *span) for span in _spans(count, min(torch.get_num_threads(), count) or 1)])


def _spans(count: int, parts: int) -> list[tuple[int, int]]:
    return [(count * i // parts, count * (i + 1) // parts) for i in range(parts)]


def _on_pool(jobs: list[Callable[[], None]]) -> None:
    others = []
    with suppress(RuntimeError):  # The pool takes no work once the main thread has ended.
        for job in jobs[1:]:
            others.append(_pool().submit(job))
    try:
        for job in (jobs[0], *jobs[1 + len(others) :]):
            job()
    finally:  # Even after Ctrl-C, the others still write to memory that the caller holds.
        wait(others)
    for other in others:
        other.result()
