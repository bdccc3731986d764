"""The Triton kernels, on a GPU if there is one, and in Triton's interpreter if not."""

import json
import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import dmtorch
from dmtorch.ops.samples import samples

triton = pytest.importorskip("triton", reason="Triton is not installed")
HAS_GPU = torch.cuda.is_available()
needs_gpu = pytest.mark.skipif(not HAS_GPU, reason="no CUDA device")
interpreted = pytest.mark.skipif(HAS_GPU, reason="the kernels run on the GPU instead")
# Two blocks and a bit a pair. The interpreter takes about a second a block for the larger kernels.
SAMPLES = [sample for sample in samples(5, 27) if sample.name not in ("linearize_backward", "splat_backward")]


@pytest.fixture(autouse=True)
def quicker_interpreter(monkeypatch):
    """It spends a third of its time on overflow tests, whose results it drops outside debug mode."""
    from triton.runtime.interpreter import interpreter_builder as builder

    monkeypatch.setattr(builder, "options", replace(builder.options, sanitize_overflow=builder.options.debug))


@pytest.fixture(params=[pytest.param("cpu", marks=interpreted), pytest.param("cuda", marks=needs_gpu)])
def device(request):
    return torch.device(request.param)


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.name)
def test_kernel_equals_definition(sample, device):
    assert sample.error("triton", device) <= sample.tolerance


@needs_gpu
@pytest.mark.parametrize("size", [(1, 1), (70, 17), (129, 257)], ids=str)
def test_kernels_at_other_sizes(size):
    assert [s.name for s in samples(*size) if s.error("triton", "cuda") > s.tolerance] == []


@interpreted
@pytest.mark.parametrize("sample", {s.name: s for s in SAMPLES}.values(), ids=lambda sample: sample.name)
def test_order_of_programs_changes_no_bit(sample, monkeypatch):
    """The interpreter runs programs one after another, which would hide a program that reads another's output."""
    from triton.runtime.interpreter import interpreter_builder as builder

    forwards, visited = sample.run("triton"), []

    def backwards(x, y, z, real=builder.set_grid_idx):
        visited.append(builder.grid_dim[0] - 1 - x)
        real(visited[-1], y, z)

    monkeypatch.setattr(builder, "set_grid_idx", backwards)
    assert all(map(torch.equal, sample.run("triton"), forwards))
    assert visited[0] > 0


@pytest.mark.parametrize("options", [{}, {"radius": 6}, {"prototypes": 5}], ids=str)
def test_matching_from_images(shifted, device, options):
    images = [image.to(device) for image in shifted(12, 20, 2, 1)]
    got, expected = (
        dmtorch.DeepMatching(downscale=0, backend=backend, **options)(*images) for backend in ("triton", "torch")
    )
    assert torch.equal(got.keypoints1, expected.keypoints1)
    assert torch.equal(got.valid, expected.valid)
    torch.testing.assert_close(got.scores, expected.scores, atol=1e-3, rtol=0)


def test_from_images_to_flow_and_back(shifted, device):
    results = []
    for backend in ("triton", "torch"):
        image0, image1 = (image.to(device).clone().requires_grad_() for image in shifted(9, 14, 1, 0))
        flow = dmtorch.DeepFlow(ratio=0.7, min_size=6, reweightings=1, sweeps=2, backend=backend)(image0, image1)
        results.append([flow, *torch.autograd.grad(flow.sum(), [image0, image1])])
    for got, expected in zip(*results, strict=True):
        torch.testing.assert_close(got, expected, rtol=0, atol=2e-3 * float(expected.detach().abs().max()))


@needs_gpu
def test_cuda_graph(scene):
    model, images = dmtorch.DeepFlow().cuda(), [scene.image0.cuda(), scene.image1.cuda()]
    expected = model(*images[::-1])
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        flow = model(*images)
    images[0].copy_(scene.image1)
    images[1].copy_(scene.image0)
    graph.replay()
    assert torch.equal(flow, expected)


@pytest.mark.parametrize("capability", [75, 80, 90, 100])
def test_kernels_compile_ahead_of_time(capability, root):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, Path(__file__).with_name("compile_kernels.py"), str(capability)]
    report = json.loads(subprocess.check_output(command, env=environment))

    written = {
        f"{path.parts[-3]}.{path.parent.name}.{path.stem}.{name}"
        for path in (root / "dmtorch" / "ops").glob("*/*/cuda*.py")
        for name in re.findall(r"@kernel\ndef (\w+)", path.read_text())
    }
    assert {kernel["name"] for kernel in report} == written
    # Three image sizes were launched. Only correlation and aggregation have a second configuration.
    assert len(report) == len(written) + 2
    assert all(kernel["shared"] <= (99 if capability >= 80 else 64) * 1024 for kernel in report)
    if capability >= 80:
        assert [kernel for kernel in report if kernel["spilled"]] == []
        assert all(kernel["tensor_cores"] for kernel in report if kernel["name"].startswith("matching.correlate"))
