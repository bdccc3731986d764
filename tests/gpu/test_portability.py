"""No operation runs that deterministic mode refuses on CUDA, or that MPS lacks."""

import re
from functools import cache
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
import torchgen
from launches import count
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import dmtorch
from dmtorch.evaluation import match_accuracy
from dmtorch.flow import EdgeAwareInterpolation

# From the documentation of `torch.use_deterministic_algorithms`. `interpolate` itself avoids the bilinear one.
REFUSED = re.compile(
    r"(grid_sampler_\dd|upsample_bicubic2d|_upsample_\w+_aa|_?adaptive_\w+|avg_pool3d|reflection_pad\dd)_backward"
    r"|(nan)?median\.dim|kthvalue|histc|bincount|put_?$"
)
KEYS = torch._C.DispatchKey


def every_step(backend, image0, image1):
    """Forward and backward, with every option that brings operations of its own."""
    images = image0.clone().requires_grad_(), image1.clone().requires_grad_()
    mask = torch.ones_like(image0[:, 0], dtype=torch.bool)
    steps = {"interpolation": EdgeAwareInterpolation(), "cross_check": 2, "planar": True, "rematch": 8}
    solver = {"reweightings": 1, "sweeps": 1, "ratio": 0.6, "median_radius": 1, "boundary": 0.3, "sharpen": 1}
    matcher = dmtorch.DeepMatching(search="guided", refine=True, backend=backend)
    forward, backward = dmtorch.DeepFlow(matcher=matcher, backend=backend, **steps, **solver).bidirectional(*images)
    outputs = [forward, dmtorch.flow.warp(images[1], forward), dmtorch.flow.occlusion_mask(forward, backward)]
    for options in ({"prototypes": 4}, {"max_scale": 1.5, "rotation": (40, 40), "prune": False, "refine": True}):
        matches = dmtorch.DeepMatching(backend=backend, **options)(*images, mask, mask)
        outputs += [matches.scores, matches.keypoints1, matches.to_sparse_flow(image0.shape[2:])[0]]
    sum(output.sum() for output in outputs).backward()


class Operations(TorchDispatchMode):
    """Collects the name of each of torch's operations, also inside operators, with the types that it touches."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func.namespace == "dmtorch":
            with self:
                return func.redispatch(torch._C.DispatchKeySet(KEYS.CPU), *args, **kwargs)
        if torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), KEYS.CompositeImplicitAutograd):
            with self:
                return func._op_dk(KEYS.CompositeImplicitAutograd, *args, **kwargs)
        result = func(*args, **kwargs)
        if func.namespace == "aten":
            outputs = (leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor))
            self.seen |= {(func.name().removeprefix("aten::"), output.dtype) for output in outputs}
        return result


@pytest.fixture(scope="module")
def of_definitions(shifted):
    images = shifted(44, 48, 2, 1)
    with patch.object(torch.Tensor, "is_cpu", False), Operations() as operations:
        every_step("torch", *images)
        match_accuracy(dmtorch.DeepMatching(backend="torch")(*images), images[0][:, :2])
    return operations.seen


@cache
def declarations():
    """Torch's own table of its operations, which names the devices that have a kernel for each."""
    table = Path(torchgen.__file__).parent / "packaged" / "ATen" / "native" / "native_functions.yaml"
    return {entry.partition("(")[0]: entry for entry in re.sub(r"#.*", "", table.read_text()).split("\n- func: ")}


def runs_on_mps(name):
    entry = declarations().get(name, "")  # Those that torch generates are written in terms of others.
    if delegate := re.search(r"structured_delegate: (\S+)", entry):
        return "MPS" in entry.replace("SparseMPS", "") or runs_on_mps(delegate[1])
    return "dispatch:" not in entry or bool(re.search(r"\bMPS\b|Composite", entry))


def test_deterministic_mode_refuses_nothing_on_the_triton_path():
    images = torch.empty(2, 1, 3, 100, 140, device="meta")
    records = count(lambda: every_step("triton", *images)).records
    assert {(r.kernel, r.line) for r in records if REFUSED.match(r.kernel) or r.float64} == set()


def test_deterministic_mode_refuses_nothing_in_the_definitions(of_definitions):
    assert {name for name, _ in of_definitions if REFUSED.match(name)} == set()


def test_mps_has_every_operation_of_the_definitions(of_definitions):
    assert not runs_on_mps("_cudnn_rnn")
    assert {name for name, _ in of_definitions if not runs_on_mps(name)} == set()
    # It has no float64, and no 64-bit atomics. Older versions sample only with a border of zeros,
    # and pool only by whole factors.
    assert {name for name, dtype in of_definitions if dtype == torch.float64} == set()
    assert {name for name, dtype in of_definitions if "scatter_reduce" in name and dtype == torch.int64} == set()
    assert {name for name, _ in of_definitions if "grid_sampler" in name or "adaptive" in name} == set()
