from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import pytest
import torch

from dmtorch import DeepMatching
from dmtorch._internal import memory, runs
from dmtorch._internal.runs import Cost
from dmtorch.flow import VariationalSolver

GB = 10**9


@pytest.fixture
def gpu(monkeypatch):
    """80 GB, of which this process has reserved 10 and uses 4, and others use 20."""
    state = SimpleNamespace(fraction=1.0, capturing=False)
    for name, function in {
        "get_device_properties": lambda _: SimpleNamespace(total_memory=80 * GB),
        "mem_get_info": lambda _: (50 * GB, 80 * GB),
        "memory_reserved": lambda _: 10 * GB,
        "memory_allocated": lambda _: 4 * GB,
        "memory_stats": lambda _: {},
        "memory_snapshot": list,
        "device": nullcontext,
        "get_per_process_memory_fraction": lambda _: state.fraction,
        "is_current_stream_capturing": lambda: state.capturing,
    }.items():
        monkeypatch.setattr(torch.cuda, name, function)
    monkeypatch.setattr(runs, "has_values", lambda _: True)
    state.images = SimpleNamespace(shape=(64,), device=torch.device("cuda"), is_cuda=True, is_cpu=False)
    return state


def test_runs_follow_the_device_and_the_fraction_of_the_process(gpu):
    assert runs.split_batch(gpu.images, Cost(GB, 0, str)).slices[0] == slice(0, 28)
    gpu.fraction = 0.125
    assert runs.split_batch(gpu.images, Cost(GB, 0, str)).slices[0] == slice(0, 3)
    gpu.capturing = True
    with pytest.raises(MemoryError, match=r"needs about 7\.00 GB, but 6\.00 GB is available"):
        runs.split_batch(gpu.images, Cost(7 * GB, 0, str))


def test_a_containers_file_cache_is_free_but_its_shared_memory_is_not(tmp_path):
    files = {
        "memory.max": "1000",
        "memory.current": "990",
        "memory.stat": "anon 100\nfile 880\nshmem 80\nactive_file 700\ninactive_file 100\nslab_reclaimable 10\n",
        "memory/memory.limit_in_bytes": "500",
        "memory/memory.usage_in_bytes": "500",
        "memory/memory.stat": "active_file 1\ntotal_cache 400\ntotal_active_file 300\ntotal_inactive_file 20\n",
    }
    (tmp_path / "memory").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert list(memory._container_headroom(tmp_path, tmp_path / "cgroup")) == [820, 320]


def test_runs_are_computed_again_only_if_autograd_cannot_keep_them(gpu):
    assert runs.split_batch(gpu.images, Cost(GB, GB // 4, str)).recompute_within is None
    assert runs.split_batch(gpu.images, Cost(GB, GB // 2, str)).recompute_within == 56 * GB


@pytest.mark.parametrize(
    ("module", "output", "available"),
    [
        (
            DeepMatching(refine=True),
            lambda matches: matches.scores + matches.keypoints1[..., 0],
            DeepMatching().estimate_memory((48, 64)),
        ),
        (VariationalSolver(ratio=0.6, reweightings=2, sweeps=3), lambda flow: flow, 3 * 10**6),
    ],
    ids=["matcher", "solver"],
)
@pytest.mark.slow
def test_splitting_bounds_what_autograd_keeps(scene, monkeypatch, module, output, available):
    def gradients_and_bytes_kept():
        images, kept = [image[..., :48, :64].repeat(2, 1, 1, 1).requires_grad_() for image in scene[:2]], {}
        with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.setdefault(id(t), t), lambda t: t):
            total = output(module(*images)).sum()
        return torch.autograd.grad(total, images), sum(tensor.nbytes for tensor in kept.values())

    expected, plenty = gradients_and_bytes_kept()
    monkeypatch.setattr(runs, "_CPU_BUDGET", 1)
    monkeypatch.setattr(runs, "available_memory", lambda device: available)
    gradients, scarce = gradients_and_bytes_kept()
    assert scarce < plenty / 10
    for got, true in zip(gradients, expected, strict=True):
        torch.testing.assert_close(got, true, rtol=0, atol=1e-5 * float(true.abs().max()))


def test_a_pluggable_allocator_has_no_statistics(monkeypatch):
    def refuse(*_):
        raise RuntimeError("CUDAPluggableAllocator does not yet support getDeviceStats")

    monkeypatch.setattr(torch.cuda, "memory_allocated", refuse)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (3000, 8000))
    monkeypatch.setattr(memory, "capacity", lambda device: 8000)
    assert memory.available_memory(torch.device("cuda")) == 3000


def test_free_memory_on_a_gpu_leaves_out_other_processes_and_graphs(monkeypatch):
    state = SimpleNamespace(current=0, capturing=False)

    @contextmanager
    def on(device):
        before, state.current = state.current, device.index
        yield
        state.current = before

    def fraction(device):
        state.current = device.index  # As torch 2.9 does.
        return 1.0

    segments = [(1, (0, 0), 1000, 400), (1, (0, 1), 2000, 100), (0, (0, 2), 700, 0)]
    fields = "device", "segment_pool_id", "total_size", "allocated_size"
    stand_ins = {
        "device": on,
        "get_per_process_memory_fraction": fraction,
        "is_current_stream_capturing": lambda: state.capturing,
        "memory_allocated": lambda device: 500,
        "memory_reserved": lambda device: 3000,
        "memory_stats": lambda device: {},
        "memory_snapshot": lambda: [dict(zip(fields, segment, strict=True)) for segment in segments],
        "mem_get_info": lambda device: None if state.capturing else (1000, 8000),
    }
    for name, stand_in in stand_ins.items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    monkeypatch.setattr(memory, "capacity", lambda device: 8000)
    monkeypatch.setattr(memory, "_last_available", {})
    monkeypatch.setattr(memory, "_held_by_graphs", memory._held_by_graphs.__wrapped__)
    for state.capturing in (False, True):
        assert memory.available_memory(torch.device("cuda", 1)) == 1000 + 600
    assert state.current == 0
