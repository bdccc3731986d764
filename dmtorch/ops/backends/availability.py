"""Finds out whether the compilers work on this machine. If one does not, a single warning names the cause."""

import shutil
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

import torch

from dmtorch._internal.errors import one_line
from dmtorch._internal.files import try_writing
from dmtorch._internal.private import of_torch
from dmtorch._internal.threads import in_new_thread

_verdicts: dict[str, bool] = {}
ON_FIRST_MISS: list[Callable[[], None]] = []  # Called when a process first has to compile a CPU kernel.


@of_torch.constant_result
def can_compile(backend: str) -> bool:
    """Whether the compiler of "numba" or "triton" can be imported, and torch and it have every name that we use."""
    if backend == "numba" and backend not in _verdicts and torch.compiler.is_exporting():
        # An export replaces `min` and `max` for the whole process, and Numba would learn the wrong ones. It runs no
        # kernel, and each operator asks again when it does.
        return True
    return _passes("torch", _torch_trouble) and _passes(
        backend, _numba_trouble if backend == "numba" else _triton_trouble
    )


@of_torch.constant_result
def can_launch(device: torch.device) -> bool:
    """Whether Triton can launch on this GPU. It has to build its launcher first, so only a launch can tell."""
    if torch.cuda.get_device_properties(device).major < 7:
        return False
    return can_compile("triton") and _passes("launch", lambda: _launch_trouble(device))


def _passes(test: str, find_trouble: Callable[[], str | None]) -> bool:
    if test not in _verdicts:
        trouble = find_trouble()
        is_first, _verdicts[test] = test not in _verdicts, trouble is None  # Another thread may have been quicker.
        if trouble and is_first:
            warnings.warn(f"dmtorch runs plain torch, which is much slower, because {trouble}", RuntimeWarning, 2)
    return _verdicts[test]


def _torch_trouble() -> str | None:
    return f"torch {torch.__version__} lacks {', '.join(of_torch.MISSING)}" if of_torch.MISSING else None


def _numba_trouble() -> str | None:
    try:
        if import_module("numba").config.DISABLE_JIT:
            return "NUMBA_DISABLE_JIT is set"
        for module in ("lookup", "threads"):  # Between them, these import the whole toolkit.
            import_module(f"dmtorch.ops.backends.cpu.{module}")
    except Exception as error:  # A library that does not fit its dependencies raises all kinds.
        return f"Numba cannot be used ({one_line(error)})"
    return None


def _triton_trouble() -> str | None:
    try:
        import_module("dmtorch.ops.backends.cuda.probe")
    except Exception as error:
        return f"Triton cannot be used ({one_line(error)})"
    return None


def _launch_trouble(device: torch.device) -> str | None:
    try:
        # In a new thread, the launch is not part of whatever the caller is tracing.
        in_new_thread(lambda: import_module("dmtorch.ops.backends.cuda.probe").probe(device))
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        folder = import_module("triton").knobs.cache.dir
        advice = "It needs a C compiler and Python's header files"
        if not _is_writable(folder):
            advice = f"It cannot write to its cache folder, {folder}; set TRITON_CACHE_DIR to another"
        return f"Triton cannot launch kernels here ({one_line(error)}). {advice}"
    return None


def _is_writable(folder: str) -> bool:
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        try_writing(Path(folder, "launcher"))
    except OSError:
        return False
    return shutil.disk_usage(folder).free > 0
