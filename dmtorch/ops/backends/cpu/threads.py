"""Runs kernels on `torch.get_num_threads()` threads."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache, partial
from itertools import pairwise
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
    parts = min(threads, count // grain)
    if parts <= 1 or agenda.calls is not None:
        return [work(0, count)]
    calls: list[Call] = []
    results, bounds, agenda.calls = [], [0], calls
    try:
        for i in range(parts):
            results.append(work(count * i // parts, count * (i + 1) // parts))
            bounds.append(len(calls))
    finally:
        agenda.calls = None
    run_together(_board.posted([0, parts, *bounds, *[call.address for call in calls]]), threads)
    check(calls)
    if agenda.tape is not None:
        agenda.tape.add_calls([calls[start:stop] for start, stop in pairwise(bounds)])
    return results


def run_together(call: Call, threads: int) -> None:
    """Run one `call` on up to so many `threads` at once."""
    if _start_team is None or threads == 1:
        _on_pool([call.run] * threads)
    else:
        _start_team(call.code, call.address, threads, 0)


class _Board(threading.local):
    """This thread's call of `_take_parts`, which is prepared only once."""

    call: Call | None = None

    def posted(self, words: list[int]) -> Call:
        if self.call is None or len(self.call.arguments[0]) < len(words):
            self.call = _take_parts.prepare(np.empty(2 * len(words), np.int64))
        self.call.arguments[0][: len(words)] = words
        return self.call


_board = _Board()


@kernel
def _take_parts(words: ndarray) -> None:
    """The `words` are the parts that are taken, all parts, the bounds of their calls, and those calls' addresses."""
    part, parts = count_up(words, 0), words[1]
    while part < parts:
        for call in range(words[2 + part], words[3 + part]):
            run_record(words[3 + parts + call])
        part = count_up(words, 0)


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
