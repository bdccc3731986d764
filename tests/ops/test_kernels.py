"""The Numba kernels against the torch definitions."""

import os
import subprocess
import sys
from ctypes import CFUNCTYPE, c_void_p

import pytest
import torch

from dmtorch.ops.backends.cpu import threads as team
from dmtorch.ops.image.convolve.definition import convolve
from dmtorch.ops.image.filters import DERIVATIVE, gaussian
from dmtorch.ops.samples import samples
from dmtorch.ops.solver.relax import cpu_wavefront
from dmtorch.ops.solver.relax.definition import relax, relax_backward
from dmtorch.ops.solver.splat.definition import splat

SIZES = [(13, 37), (2, 3), (1, 16), (33, 1), (70, 17)]


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_kernels_equal_definitions(size):
    errors = [(sample.name, sample.error("numba"), sample.tolerance) for sample in samples(*size, seed=sum(size))]
    assert [error for error in errors if not error[1] <= error[2]] == []


def test_a_wrong_kernel_would_be_noticed(monkeypatch):
    from dmtorch.ops.image.convolve import cpu

    monkeypatch.setattr(cpu, "convolve", lambda images, across, down, real=cpu.convolve: real(images, down, across))
    sample = next(samples())
    assert sample.error("numba") > sample.tolerance


@pytest.mark.parametrize("pool", [False, True], ids=["default", "pool"])
def test_threads_change_no_bit(threads, monkeypatch, pool):
    if pool:
        monkeypatch.setattr(team, "_start_team", None)
    for sample in samples(101, 21):
        threads(1)
        alone = sample.run("numba")
        threads(3)
        assert all(map(torch.equal, sample.run("numba"), alone)), sample.name


def test_solver_survives_missing_threads(threads, monkeypatch):
    """OpenMP may start fewer threads than asked for, and the bands wait for each other."""
    sample = next(sample for sample in samples(70, 9) if sample.name == "relax")
    threads(3)
    expected = sample.run("numba")
    monkeypatch.setattr(team, "_start_team", lambda code, address, *_: CFUNCTYPE(None, c_void_p)(code)(address))
    assert all(map(torch.equal, sample.run("numba"), expected))


@pytest.mark.parametrize(("sweeps", "omega"), [(37, 1.9), (12, 1.0), (9, 0.8), (1, 1.6)])
def test_solver_gradients_for_any_schedule(sweeps, omega):
    """Long schedules are replayed in parts, and near ω = 1 a sweep cannot be undone."""
    gradient, *inputs = (
        t.double() for t in next(s for s in samples(9, 11) if s.name == "relax_backward").arguments[:6]
    )
    starts = relax("torch", *inputs, 2, sweeps, omega, True)[1]
    got, expected = (
        relax_backward(backend, gradient, *inputs, starts, sweeps, omega) for backend in ("numba", "torch")
    )
    torch.testing.assert_close(got, expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_solver_in_many_passes_and_bands(threads, monkeypatch, count):
    """A cache this small cuts a phase into many passes, and an image this tall reuses its rings of rows."""
    monkeypatch.setattr(cpu_wavefront, "_CACHE", 0)
    gradient, *inputs = (
        t[:1].double() if t.ndim > 1 else t.double()
        for t in next(s for s in samples(131, 5) if s.name == "relax_backward").arguments[:6]
    )
    threads(count)
    results = []
    for backend in ("numba", "torch"):
        flow, starts = relax(backend, *inputs, 2, 8, 1.5, True)
        results.append([flow, starts, *relax_backward(backend, gradient, *inputs, starts, 8, 1.5)])
    torch.testing.assert_close(*results, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("size", [(5, 7), (1, 1), (2, 9)], ids=str)
def test_hand_written_transposes(size):
    generator = torch.Generator().manual_seed(0)
    images, matches = (torch.rand(shape, generator=generator).double() for shape in ((1, 2, *size), (2, 9, 5)))
    matches[..., :2] *= torch.tensor(size[::-1])
    for function, tensor in (
        (lambda images: convolve("torch", images, list(DERIVATIVE), gaussian(1.5)), images),
        (lambda matches: splat("torch", matches, 0.9, 0.8, *size), matches),
    ):
        assert torch.autograd.gradcheck(function, tensor.requires_grad_())


@pytest.mark.slow
def test_no_kernel_leaves_its_arrays(tmp_path):
    """With Numba's bounds checks, and at the vector width of AVX-512, which this machine may lack.

    Uninitialised memory holds NaN, or -1 as an integer, so that a kernel which relies on it fails.
    """
    settings = {"NUMBA_BOUNDSCHECK": "1", "DMTORCH_LANES": "16", "NUMBA_OPT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    script = f"""
import numpy as np, pytest
from dmtorch.ops.backends.cpu import arrays
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.access import load
from dmtorch.ops.backends.cpu.simd import any_lane
from dmtorch.ops.samples import samples
with pytest.raises(IndexError):
    kernel(lambda array: any_lane(load(array, 1) > 0))(np.zeros(16, np.float32))
aligned, spoilt = arrays._aligned, lambda size, dtype: np.full(size, 255, dtype)
arrays._aligned = lambda allocate, *rest: aligned(spoilt if allocate is np.empty else allocate, *rest)
for size in {SIZES}:
    for sample in samples(*size, seed=sum(size)):
        assert sample.error("numba") <= sample.tolerance, (size, sample.name)
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)
