"""Compiles a Triton launch for a GPU that is not there."""

import json
import re
import subprocess
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple
from unittest.mock import patch

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

from dmtorch.ops.backends import registry
from emulator.cache import cached

EMULATED = 80  # The compute capability whose PTX is run. Later ones multiply matrices in ways that it does not know.


class Binary(NamedTuple):
    ptx: str
    threads: int
    shared: int  # Bytes a program.
    registers: int  # A thread's.
    spilled: int  # Bytes a thread.


class Launch:
    """A call of a kernel, with its arguments specialised by the steps of a real launch."""

    def __init__(self, kernel, programs, arguments, options):
        self.kernel, self.programs, self.options = kernel, programs, options
        self.arguments, self.specialization, _ = _binder(kernel)(*arguments, **options)
        self.name = f"{kernel.fn.__module__.removeprefix('dmtorch.ops.')}.{kernel.fn.__name__}"
        settings = sorted((key, value) for key, value in options.items() if key not in self.arguments)
        self.variant = kernel.cache_key, str(self.specialization), str(settings)  # Equal ones share a binary.

    def compile(self, capability=EMULATED):
        def write(path):
            backend = _backend(capability)
            packed = self.kernel._pack_args(backend, self.options, self.arguments, self.specialization, self.options)
            compiled = triton.compile(ASTSource(self.kernel, *packed[1:]), backend.target, packed[0].__dict__)
            path.write_bytes(compiled.asm["cubin"])
            usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", path], text=True)
            used = {key: int(value) for key, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
            sizes = 32 * compiled.metadata.num_warps, compiled.metadata.shared, used["REG"]
            path.write_text(json.dumps([compiled.asm["ptx"], *sizes, used["STACK"] + used["LOCAL"]]))

        return Binary(*json.loads(cached((triton.__version__, capability, self.variant), ".json", write).read_text()))

    def compile_for_rocm(self):
        """The threads and the shared bytes of a program on gfx942."""

        def write(path):
            backend = make_backend(GPUTarget("hip", "gfx942", 64))
            packed = self.kernel._pack_args(backend, self.options, self.arguments, self.specialization, self.options)
            compiled = triton.compile(ASTSource(self.kernel, *packed[1:]), backend.target, packed[0].__dict__)
            path.write_text(json.dumps([64 * compiled.metadata.num_warps, compiled.metadata.shared]))

        return json.loads(cached((triton.__version__, "gfx942", self.variant), ".json", write).read_text())


@contextmanager
def intercepted(handle):
    """Hand every Triton launch to `handle(launch)` instead of a GPU, and let `backend="triton"` take CPU tensors."""

    def run(kernel, *arguments, grid, warmup, **options):
        (programs,) = grid
        handle(Launch(kernel, programs, arguments, options))

    with patch.object(JITFunction, "run", run), patch.object(registry, "_INTERPRETED", True):
        yield


@cache
def _backend(capability):
    return make_backend(GPUTarget("cuda", capability, 32))


@cache
def _binder(kernel):
    return create_function_from_signature(kernel.signature, kernel.params, _backend(EMULATED))
