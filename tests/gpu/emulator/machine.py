"""Builds translated kernels, and runs launches on CPU tensors."""

import ctypes
import mmap
import struct
import subprocess
from collections import Counter
from contextlib import contextmanager
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import torch

from emulator.cache import cached
from emulator.compiler import Binary, intercepted
from emulator.translation import Translation, translate

FAULTS = (
    None,
    "a load outside the arguments",
    "a store outside the arguments",
    "a misaligned access",
    "an access outside shared memory",
    "an integer division by zero",
    "a barrier that only some threads reach",
    "a trap",
)
_HERE = Path(__file__).parent
_GAP = 1 << 35
_MAP_NORESERVE = 0x4000  # Linux's, which Python names only from 3.13 on.
_GCC = ("gcc", "-w", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off", "-shared", "-fPIC", "-pipe")


class KernelFault(Exception):
    """A kernel did something that crashes a GPU, or corrupts its memory."""


class Run(NamedTuple):
    """What one launch did. Instructions and bytes are summed over its threads."""

    name: str
    programs: int
    binary: Binary
    translation: Translation
    executions: list  # Of each block of the translation.
    loaded: int
    stored: int

    @property
    def instructions(self):
        return sum(len(block) * count for block, count in zip(self.translation.blocks, self.executions, strict=True))

    def instructions_by_line(self):
        lines = Counter()
        for block, count in zip(self.translation.blocks, self.executions, strict=True):
            for source in block:
                lines[source] += count
        return lines


@contextmanager
def emulated(reverse=False, mutate=None):
    """Run Triton launches on CPU tensors, and yield the list that their `Run`s are added to.

    `torch.empty` is filled with NaN or the largest integer meanwhile, so an element that nobody writes shows.

    Args:
        reverse: run programs, warps and lanes from last to first. If that changes a bit, there is a race.
        mutate: a function that edits the PTX, to see whether a fault would be noticed.
    """
    runs = []
    before = torch.are_deterministic_algorithms_enabled(), torch.is_deterministic_algorithms_warn_only_enabled()
    torch._C._set_deterministic_algorithms(True)  # The public function imports the compiler, which takes seconds.
    try:
        with intercepted(lambda launch: runs.append(_run_whole(launch, reverse, mutate))):
            yield runs
    finally:
        torch._C._set_deterministic_algorithms(before[0], warn_only=before[1])


def run_on_zeros(launch, programs, far=False):
    """Run the range `programs` of a launch on meta tensors of any size, as if they held zeros.

    Only the pages that are touched take memory. Between tensors lies a gap that no 32-bit offset can cross.
    With `far`, the first 2^31 elements of a tensor that has over 2^32 are out of bounds too, so every offset that
    has wrapped around is a fault.
    """
    tensors = {name: value for name, _, value in _passed(launch) if isinstance(value, torch.Tensor)}
    starts = list(accumulate((_GAP + -(-_extent(t) // 4096) * 4096 for t in tensors.values()), initial=0))
    with mmap.mmap(-1, starts[-1], flags=mmap.MAP_PRIVATE | _MAP_NORESERVE) as zeros:
        base = ctypes.addressof(ctypes.c_char.from_buffer(zeros))
        addresses = {name: base + start for name, start in zip(tensors, starts, strict=False)}
        barred = {name: t.itemsize << 31 for name, t in tensors.items() if far and _extent(t) > t.itemsize << 32}
        return _run(launch, addresses, programs, barred=barred)


def _run_whole(launch, reverse, mutate):
    tensors = {name: value for name, _, value in _passed(launch) if isinstance(value, torch.Tensor)}
    if not all(tensor.device.type == "cpu" for tensor in tensors.values()):
        raise ValueError(f"{launch.name}: the emulator needs CPU tensors")
    addresses = {name: tensor.data_ptr() for name, tensor in tensors.items()}
    return _run(launch, addresses, range(launch.programs), reverse, mutate)


_loaded = {}


def _run(launch, addresses, programs, reverse=False, mutate=None, barred=None):
    if (launch.variant, mutate) not in _loaded:
        binary = launch.compile()
        translation = translate(mutate(binary.ptx) if mutate else binary.ptx)
        _runtime()  # Its symbols have to be there first.
        _loaded[launch.variant, mutate] = binary, translation, _library(translation.code, "-O0")
    binary, translation, library = _loaded[launch.variant, mutate]

    passed = list(_passed(launch))
    ranges = {name: (addresses[name], addresses[name] + _extent(t)) for name, _, t in passed if name in addresses}
    values = [addresses[name] if name in addresses else _bits(type_, value) for name, type_, value in passed]
    values += [0, 0]  # Triton adds two scratch pointers.
    sizes = launch.programs, binary.threads, translation.registers, binary.shared, len(ranges), reverse
    sizes += programs.start, programs.stop, programs.step
    executions, report = _array([0] * len(translation.blocks)), _array([0] * 7)
    allowed = [(start + (barred or {}).get(name, 0), end) for name, (start, end) in ranges.items()]
    limits = _array([limit for limits in allowed for limit in limits])
    _runtime().launch(library.kernel, _array(sizes), _array(values), limits, executions, report)

    fault, site, program, thread, address, loaded, stored = report
    if fault:
        message = f"{launch.name}: {FAULTS[fault]} at {translation.sources[site]}, program {program}, thread {thread}"
        if "arguments" in FAULTS[fault]:
            name, (start, end) = min(ranges.items(), key=lambda item: min(abs(address - edge) for edge in item[1]))
            message += f": byte {address - start} of `{name}`, which has {end - start}"
        raise KernelFault(message)
    return Run(launch.name, len(programs), binary, translation, list(executions), loaded, stored)


def _passed(launch):
    """The name, Triton type and value of each parameter that the binary has."""

    def flattened(name, type_, value):
        if isinstance(type_, tuple):
            for index, pair in enumerate(zip(type_, value, strict=True)):
                yield from flattened(f"{name}[{index}]", *pair)
        elif type_ != "constexpr":
            yield name, type_, value

    for (name, value), (type_, _) in zip(launch.arguments.items(), launch.specialization, strict=True):
        yield from flattened(name, type_, value)


def _extent(tensor):
    """Bytes from the first element to the end of the last."""
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return (last + 1) * tensor.element_size() if tensor.numel() else 0


def _bits(type_, value):
    if type_.startswith("fp"):
        return int.from_bytes(struct.pack({"fp32": "<f", "fp64": "<d"}[type_], value), "little")
    if type_ == "i32" and not -(2**31) <= value < 2**31:
        raise KernelFault(f"the argument {value} does not fit in 32 bits")
    return int(value) % 2**64


def _array(values):
    return (ctypes.c_uint64 * len(values))(*values)


@cache
def _runtime():
    return _library((_HERE / "runtime.c").read_text(), "-O2", ctypes.RTLD_GLOBAL)


def _library(code, optimization, mode=ctypes.DEFAULT_MODE):
    """A kernel is one huge function, which gcc would take longer to optimise than the tests take to run it."""
    has_fma = torch.backends.cpu.get_cpu_capability().startswith("AVX")
    command = [*_GCC, optimization, *(("-mfma", "-mf16c") if has_fma else ())]

    def build(path):
        subprocess.run([*command, f"-I{_HERE}", "-xc", "-", "-o", path, "-lm"], input=code, text=True, check=True)

    return ctypes.CDLL(cached((command, (_HERE / "runtime.h").read_text(), code), ".so", build), mode)
