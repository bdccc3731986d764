from types import SimpleNamespace

import pytest
import torch

from dmtorch._internal import memory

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
        "get_per_process_memory_fraction": lambda _: state.fraction,
        "is_current_stream_capturing": lambda: state.capturing,
    }.items():
        monkeypatch.setattr(torch.cuda, name, function)
    monkeypatch.setattr(memory, "has_values", lambda _: True)
    state.images = SimpleNamespace(shape=(64,), device=torch.device("cuda"), is_cuda=True, is_cpu=False)
    return state


def test_runs_follow_the_device_and_the_fraction_of_the_process(gpu):
    assert next(iter(memory.split_batch(gpu.images, GB, str))) == slice(0, 28)
    gpu.fraction = 0.125
    assert next(iter(memory.split_batch(gpu.images, GB, str))) == slice(0, 3)
    gpu.capturing = True
    with pytest.raises(MemoryError, match=r"needs about 7\.00 GB, but 6\.00 GB is available"):
        memory.split_batch(gpu.images, 7 * GB, str)


def test_runs_are_computed_again_only_if_autograd_cannot_keep_them(gpu):
    assert memory.split_batch(gpu.images, GB, str, kept=GB // 4).recompute_within is None
    assert memory.split_batch(gpu.images, GB, str, kept=GB // 2).recompute_within == 56 * GB
