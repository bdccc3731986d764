"""The Triton kernels against their definitions: their PTX in the emulator, and on a GPU if there is one."""

import os
import subprocess
import sys
from functools import cache

import pytest
import torch
from emulate import same_bits
from emulator import emulated

import dmtorch
from dmtorch.ops.samples import samples

SIZES = [(13, 37), (1, 1), (34, 3)]
OPERATORS = sorted({sample.name for sample in samples(1, 1)})
PRESETS = ["default", "fast", "accurate", "realtime", "polish"]
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@cache
def samples_at(size):
    return list(samples(*size))


@pytest.mark.parametrize("operator", OPERATORS)
def test_kernel_equals_definition_in_both_thread_orders(operator):
    for size in SIZES:
        for sample in (sample for sample in samples_at(size) if sample.name == operator):
            with emulated():
                outputs = sample.run("triton")
            with emulated(reverse=True):
                assert same_bits(outputs, sample.run("triton")), f"a race at {size}"
            assert sample.distance(outputs) <= sample.tolerance, size


@needs_gpu
@pytest.mark.parametrize("size", [*SIZES, (129, 257)], ids=str)
def test_kernels_equal_definitions_on_a_gpu(size):
    assert [s.name for s in samples(*size) if s.error("triton", "cuda") > s.tolerance] == []


@pytest.mark.parametrize(
    "options", [{}, {"radius": 6}, {"prototypes": 5}, {"search": "guided", "refine": True}], ids=str
)
def test_matching_from_images(shifted, device, options):
    images = [image.to(device) for image in shifted(26, 36, 2, 1)]
    got, expected = (
        dmtorch.DeepMatching(downscale=0, backend=backend, **options)(*images) for backend in ("triton", "torch")
    )
    assert expected.valid.float().mean() > 0.2
    assert torch.equal(got.valid, expected.valid)
    torch.testing.assert_close(got.keypoints1, expected.keypoints1, atol=0.01, rtol=0)
    torch.testing.assert_close(got.scores, expected.scores, atol=1e-3, rtol=0)


@pytest.mark.parametrize("preset", PRESETS)
def test_preset_from_images_to_flow_and_back(shifted, device, preset):
    """The solver has kinks. On a pair that lies near one, such as that of seed 0, the definitions' own gradients differ
    by 1% between float32 and float64. This pair lies near none.
    """
    results = []
    for backend in ("triton", "torch"):
        images = [image.to(device).clone().requires_grad_() for image in shifted(28, 44, 3, 1, seed=1)]
        init = torch.full((1, 2, 7, 11), 0.375, device=device) if preset == "polish" else None
        flow = dmtorch.DeepFlow.from_preset(preset, backend=backend)(*images, init=init)
        results.append([flow.detach(), *torch.autograd.grad(flow.square().sum(), images)])
    (flow, *gradients), (true_flow, *true_gradients) = results
    torch.testing.assert_close(flow, true_flow, rtol=0, atol=2e-3)
    for got, expected in zip(gradients, true_gradients, strict=True):
        assert (got - expected).norm() < 0.005 * expected.norm()


def test_kernels_run_in_tritons_interpreter(request):
    """Users can ask for it. It takes seconds a program, so an operator gets one sample, of one pixel."""
    names = OPERATORS if request.config.getoption("--thorough") else ["project_patches"]
    script = f"""
from dmtorch.ops.samples import samples
firsts = {{sample.name: sample for sample in reversed(list(samples(1, 1)))}}
print([name for name in {names} if firsts[name].error("triton") > firsts[name].tolerance])
"""
    output = subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"TRITON_INTERPRET": "1"})
    assert output.strip() == b"[]"
