"""Runs kernels, which release the GIL, on `torch.get_num_threads()` threads."""

import ctypes
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from typing import Any

import torch
from llvmlite import ir
from numba.core import cgutils, types

from dmtorch.ops.backends.cpu.vector import intrinsic

_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_start_team: Any = None
if sys.platform == "linux":
    # After each operation, torch's OpenMP threads spin for a while on the cores that a pool would need.
    with suppress(OSError, AttributeError):
        _start_team = ctypes.CDLL("libgomp.so.1", mode=os.RTLD_NOLOAD).GOMP_parallel
        _start_team.argtypes, _start_team.restype = (_Body, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None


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
    """Call `work(start, stop)` on one part of `range(count)` a thread, each of at least `grain` items."""
    available = torch.get_num_threads()
    threads = max(1, min(available, count // grain))
    parts = iter(range(threads))
    results: list[Any] = [None] * threads
    errors: list[BaseException] = []

    def body(_: Any = None) -> None:
        try:
            for i in parts:
                results[i] = work(count * i // threads, count * (i + 1) // threads)
        except BaseException as error:  # Also Ctrl-C, which cannot pass through OpenMP.
            errors.append(error)

    if threads > 1 and _start_team is not None:
        _start_team(_Body(body), None, available, 0)
    else:
        others = [_pool().submit(body) for _ in range(1, threads)]
        body()
        wait(others)
    if errors:
        raise errors[0]
    return results


def by_rows(work: Callable[[int, int, int], None], batch: int, height: int) -> None:
    """Call `work(item, start, stop)` on bands of the rows of a batch, in parallel."""

    def bands(start: int, stop: int) -> None:
        for b in range(start // height, -(-stop // height)):
            work(b, max(start - b * height, 0), min(stop - b * height, height))

    parallel(bands, batch * height, 24)


def _counter(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


@intrinsic
def count_up(_: Any, counters: Any, index: Any) -> Any:
    """Atomically add 1 to `counters[index]`, of int64, and give the value that it had."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", _counter(context, builder, signature, values), ir.IntType(64)(1), "acq_rel")

    return types.int64(counters, types.intp), generate


@intrinsic
def publish(_: Any, counters: Any, index: Any, value: Any) -> Any:
    """Set `counters[index]`, after all of this thread's earlier writes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store_atomic(values[2], _counter(context, builder, signature, values), "release", 8)

    return types.none(counters, types.intp, types.int64), generate


@intrinsic
def observe(_: Any, counters: Any, index: Any) -> Any:
    """Read `counters[index]`, and see every write that came before its `publish`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_counter(context, builder, signature, values), "acquire", 8, typ=ir.IntType(64))

    return types.int64(counters, types.intp), generate


@intrinsic
def give_way(_: Any) -> Any:
    """Let another thread have the core."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
        builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), name), [])

    return types.none(), generate
