"""Nothing from images to flow reads a value on the host."""

import pytest
import torch
from torch._subclasses import FakeTensorMode

import dmtorch
from dmtorch.ops.backends import registry

MATCHERS = [
    {},
    {"search": "guided", "refine": True},
    {"radius": 20},
    {"prototypes": 16},
    {"max_scale": 1.5, "prune": False},
]


@pytest.mark.parametrize("backend", ["triton", "torch"])
@pytest.mark.parametrize("options", MATCHERS, ids=str)
def test_matching_on_meta_tensors(options, backend):
    images = torch.empty(2, 3, 100, 140, device="meta")
    mask = torch.empty(2, 100, 140, dtype=torch.bool, device="meta")
    matches = dmtorch.DeepMatching(backend=backend, **options)(images, images, mask, mask)
    assert matches.keypoints1.shape == (2, 12 * 17, 2)
    assert matches.to_sparse_flow((100, 140))[0].is_meta


@pytest.mark.parametrize("preset", ["default", "fast", "accurate"])
def test_flow_on_fake_tensors(preset, monkeypatch):
    monkeypatch.setattr(registry, "_INTERPRETED", True)  # Fake CUDA tensors cannot be differentiated without a GPU.
    with FakeTensorMode():
        images = torch.empty(2, 3, 64, 80, requires_grad=True)
        flow = dmtorch.DeepFlow.from_preset(preset, backend="triton")(images, images)
        assert flow.shape == (2, 2, 64, 80)
        assert torch.autograd.grad(flow.sum(), images)[0].shape == images.shape


def test_a_back_end_that_cannot_run_says_why(monkeypatch):
    cpu, cuda = torch.device("cpu"), torch.device("cuda")
    with pytest.raises(RuntimeError, match="runs on the CPU, but the images are on cuda"):
        registry.resolve_backend("numba", cuda)
    monkeypatch.setattr(registry, "_INTERPRETED", False)
    monkeypatch.setattr(registry, "_HAS_TRITON", True)
    with pytest.raises(RuntimeError, match="needs a CUDA device, but the images are on cpu"):
        registry.resolve_backend("triton", cpu)
    monkeypatch.setattr(registry, "_HAS_TRITON", False)
    with pytest.raises(RuntimeError, match="not installed"):
        registry.resolve_backend("triton", cuda)
    assert [registry.resolve_backend("auto", torch.device(name)) for name in ("cpu", "cuda", "mps")] == [
        "numba",
        "torch",
        "torch",
    ]
