"""Every kernel compiles for real GPUs, and keeps to their limits."""

import ast
import re

import pytest
import torch
from emulator.compiler import EMULATED
from launches import count
from torch.utils._pytree import tree_map_only

from dmtorch.ops.samples import samples


def variants(*size):
    calls = [(s.operator, tree_map_only(torch.Tensor, lambda t: t.to("meta"), s.arguments)) for s in samples(*size)]
    records = count(lambda: [operator("triton", *arguments) for operator, arguments in calls]).records
    return {record.triton.variant: record.triton for record in records if record.triton}


@pytest.fixture(scope="module")
def launches():
    return list(variants(13, 37).values())


def test_every_kernel_has_a_sample(launches, root):
    operators = root / "dmtorch" / "ops"
    written = {
        ".".join([*path.relative_to(operators).with_suffix("").parts, name])
        for path in operators.rglob("*.py")
        if "import triton" in path.read_text()
        for name in re.findall(r"@kernel\b.*\ndef (\w+)", path.read_text())
    }
    assert {launch.name for launch in launches} == written


def test_no_kernel_unpacks_nested_tuples(root):
    """Triton 3.5, which comes with torch 2.9, cannot compile `a, (b, c) = ...`."""
    sources = [path.read_text() for path in (root / "dmtorch" / "ops").rglob("*.py")]
    nodes = [node for text in sources if "import triton" in text for node in ast.parse(text).body]
    kernels = [n for n in nodes if {"kernel", "triton.jit"} & set(map(ast.unparse, getattr(n, "decorator_list", ())))]
    tuples = [n for k in kernels for n in ast.walk(k) if isinstance(n, ast.Tuple) and isinstance(n.ctx, ast.Store)]
    assert tuples
    assert [ast.unparse(n) for n in tuples if any(isinstance(part, ast.Tuple) for part in n.elts)] == []


@pytest.mark.parametrize("size", [(16, 32), (1, 1)], ids=str)
def test_image_sizes_share_binaries(launches, size):
    """Triton would otherwise compile again for sizes of 1 and multiples of 16."""
    known = {launch.variant for launch in launches}
    assert [launch.name for variant, launch in variants(*size).items() if variant not in known] == []


@pytest.mark.parametrize("forbidden", [r"\.f64\b", r"\b(atom|red)\.\S*f(16|32)"], ids=["float64", "float atomics"])
def test_no_kernel_uses(launches, forbidden):
    assert [launch.name for launch in launches if re.search(forbidden, launch.compile().ptx)] == []


@pytest.mark.parametrize("capability", [75, EMULATED, 90, 100])
@pytest.mark.slow
def test_kernels_compile_ahead_of_time(launches, capability, request, monkeypatch):
    if capability < 80:
        monkeypatch.setattr("dmtorch.ops.pyramid.correlate.cuda.has_tensor_cores", lambda device: False)
        launches = list(variants(13, 37).values())
    if capability != EMULATED and not request.config.getoption("--thorough"):
        # Triton lowers little else differently from one architecture to the next.
        launches = [launch for launch in launches if "tl.dot(" in launch.kernel.src or "mma." in launch.compile().ptx]
    binaries = [(launch.name, launch.compile(capability)) for launch in launches]
    assert [name for name, binary in binaries if binary.shared > (99 if capability >= 80 else 64) * 1024] == []
    assert [name for name, binary in binaries if binary.spilled] == []
    if capability >= 80:
        tensor_cores = {name for name, binary in binaries if re.search(r"mma\.sync|mma_async|tcgen05\.mma", binary.ptx)}
        assert any(name.startswith("pyramid.correlate") for name in tensor_cores)


@pytest.mark.slow
def test_every_kernel_compiles_for_rocm(launches):
    """Triton refuses an option that only NVIDIA's back end knows. A program of gfx942 has 1,024 threads and 64 KB."""
    needs = {launch.name: launch.compile_for_rocm() for launch in launches}
    assert [name for name, (threads, shared) in needs.items() if threads > 1024 or shared > 64 * 1024] == []
