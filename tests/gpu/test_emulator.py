"""The emulator computes what PTX means, and notices the faults that it is there to find."""

import re
from contextlib import suppress
from itertools import product

import numpy as np
import pytest
import torch
import triton
import triton.language as tl
from emulate import same_bits
from emulator import KernelFault, emulated

from dmtorch.ops.samples import samples


@triton.jit
def _copy(source, out, loads, stores, divisor):
    i = tl.arange(0, 128)
    tl.store(out + i, tl.load(source + i, mask=i < loads, other=0) // divisor, mask=i < stores)


@triton.jit
def _from_neighbour(values):
    tl.store(values + tl.program_id(0) + 1, tl.load(values + tl.program_id(0)) + 1)


@triton.jit
def _transpose(source, out):
    cells = tl.arange(0, 64)[:, None] * 64 + tl.arange(0, 64)[None, :]
    tl.store(out + cells, tl.trans(tl.load(source + cells)))


@triton.jit
def _assorted(x, n, floats, integers, totals):
    i = tl.arange(0, 256)
    a, k = tl.load(x + i), tl.load(n + i)
    half = a.to(tl.float16)
    tl.store(floats + i, tl.exp(a) + tl.log(tl.abs(a)) + tl.sqrt_rn(a * a) + tl.floor(a))
    tl.store(floats + 256 + i, tl.maximum(half * half, half).to(tl.float32) + a.to(tl.bfloat16))
    tl.store(floats + 512 + i, tl.cumsum(a, 0) + tl.max(a, 0))
    tl.store(integers + i, k // 7 + k % 5 + (k >> 3) + (a * 9).to(tl.int32) + k.to(tl.int8))
    tl.store(integers + 256 + i, tl.sum(k, 0) + tl.min(k, 0) + tl.argmax(a, 0) + tl.gather(k, 255 - i, 0))
    tl.atomic_min(totals + i % 2, k)
    tl.atomic_xor(totals + 2 + i % 2, k)


@triton.jit
def _product(left, right, out, depth):
    i, k = tl.arange(0, 32), tl.arange(0, 32)
    total = tl.zeros((32, 32), out.dtype.element_ty)
    for first in range(0, depth, 32):
        a = tl.load(left + i[:, None] * depth + first + k[None, :])
        total += tl.dot(a, tl.load(right + (first + k[:, None]) * 32 + i[None, :]))
    tl.store(out + i[:, None] * 32 + i[None, :], total)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((101, 100, 3), r"a load outside the arguments at gpu/test_emulator.py:\d+.* byte 400 of `source`"),
        ((100, 101, 3), "a store outside the arguments .* thread 100: byte 400 of `out`, which has 400"),
        ((100, 100, 0), "division by zero"),
    ],
)
def test_a_bad_access_is_named(arguments, message):
    source, out = torch.arange(100, dtype=torch.int32), torch.zeros(100, dtype=torch.int32)
    with emulated() as runs:
        _copy[(1,)](source, out, 100, 100, 3)
        assert torch.equal(out, source // 3)
        assert (runs[0].loaded, runs[0].stored) == (400, 400)
        with pytest.raises(KernelFault, match=message):
            _copy[(1,)](source, out, *arguments)


def test_instructions_are_counted():
    with emulated() as runs:
        _from_neighbour[(5,)](torch.zeros(6))
    written = re.findall(r"^\s+(?:@\S+\s+)?[a-z][\w.]*\b.*;", runs[0].binary.ptx, re.MULTILINE)
    assert runs[0].instructions == 5 * 128 * len(written) == runs[0].instructions_by_line().total()


def test_a_program_that_reads_anothers_output_is_noticed():
    results = torch.zeros(2, 6)
    for reverse in (False, True):
        with emulated(reverse):
            _from_neighbour[(5,)](results[int(reverse)])
    assert results.tolist() == [[0, 1, 2, 3, 4, 5], [0, 1, 1, 1, 1, 1]]


def test_a_removed_barrier_is_noticed():
    def without_barriers(ptx):
        return re.sub(r"\bbar(rier)?\.sync[^;]*;", "", ptx)

    values, outputs = torch.arange(64.0 * 64).view(64, 64), torch.zeros(4, 64, 64)
    for out, (mutate, reverse) in zip(outputs, product((None, without_barriers), (False, True)), strict=True):
        with emulated(reverse, mutate):
            _transpose[(1,)](values, out)
    assert [torch.equal(out, values.T) for out in outputs] == [True, True, False, False]
    assert not same_bits([outputs[2]], [outputs[3]])

    sample = next(sample for sample in samples() if sample.name == "correlate")
    with emulated(mutate=without_barriers), suppress(KernelFault):  # Garbage may also be used as an index.
        assert sample.error("triton") > sample.tolerance


def test_a_mask_that_is_off_by_one_is_noticed():
    def inclusive(ptx):
        return re.sub(r"setp\.lt\.([su]\d\d)", r"setp.le.\1", ptx)

    sample = next(sample for sample in samples() if sample.name == "correlate")
    with emulated(mutate=inclusive), pytest.raises(KernelFault, match="outside the arguments"):
        sample.run("triton")


def test_assorted_instructions():
    generator = torch.Generator().manual_seed(0)
    a, k = torch.randn(256, generator=generator), torch.randint(-999, 999, (256,), generator=generator).int()
    floats, integers, totals = torch.zeros(3, 256), torch.zeros(2, 256).int(), torch.zeros(4).int()
    with emulated():
        _assorted[(1,)](a, k, floats, integers, totals)
    torch.testing.assert_close(floats[0], a.exp() + a.abs().log() + a.abs() + a.floor())
    assert torch.equal(floats[1], torch.maximum(a.half() * a.half(), a.half()).float() + a.bfloat16())
    torch.testing.assert_close(floats[2], a.cumsum(0) + a.max())
    assert torch.equal(integers[0], k.div(7, rounding_mode="trunc") + k.fmod(5) + (k >> 3) + (a * 9).int() + k.char())
    assert torch.equal(integers[1], k.sum() + k.min() + a.argmax() + k.flip(0))
    columns = k.view(-1, 2).numpy()
    assert totals.tolist() == [*columns.min(0), *np.bitwise_xor.reduce(columns)]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.int8], ids=str)
def test_matrix_products(dtype):
    left, right = torch.randint(-9, 9, (2, 32 * 96), generator=torch.Generator().manual_seed(0))
    out = torch.zeros(32, 32, dtype=torch.float32 if dtype.is_floating_point else torch.int32)
    with emulated() as runs:
        _product[(1,)](left.to(dtype), right.to(dtype), out, 96)
    assert "mma.sync" in runs[0].binary.ptx
    assert "cp.async" in runs[0].binary.ptx
    assert torch.equal(out.long(), left.view(32, 96) @ right.view(96, 32))
