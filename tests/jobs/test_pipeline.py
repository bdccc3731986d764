import threading

import pytest
import torch
from stand_ins import install_streams

from dmtorch.jobs.lanes import Lanes
from dmtorch.jobs.pipeline import in_batches, suited_batch_size
from dmtorch.jobs.setup import Setup

CPU, CUDA = torch.device("cpu"), torch.device("cuda", 0)


def items(widths):
    """A width of 0 is an item with nothing to compute."""
    return [(i, [torch.full((1, 1, 2, width), float(i))] if width else []) for i, width in enumerate(widths)]


def summary(results):
    return [(i, result["sum"].item() if isinstance(result, dict) else result and str(result)) for i, result in results]


def test_neighbours_of_one_shape_are_joined():
    sizes = []

    def compute(images):
        sizes.append(len(images))
        return {"sum": images.sum((1, 2, 3))}

    results = in_batches(items([1, 1, 1, 1, 2, 2, 0, 0, 2]), compute, CPU, 3)
    assert summary(results) == [(0, 0), (1, 2), (2, 4), (3, 6), (4, 16), (5, 20), (6, None), (7, None), (8, 32)]
    assert sizes == [3, 1, 2, 1]


@pytest.mark.parametrize("device", [CPU, CUDA], ids=str)
def test_a_failing_pair_does_not_take_its_batch_along(device, monkeypatch):
    def compute(images):
        if (images == 1).any():
            raise torch.OutOfMemoryError("too large")
        return {"sum": images.sum((1, 2, 3))}

    install_streams(monkeypatch)
    assert summary(in_batches(items([1] * 4), compute, device, 3)) == [(0, 0), (1, "too large"), (2, 4), (3, 6)]


def test_copies_overlap_the_work_and_are_waited_for(monkeypatch):
    def compute(images):
        log.append("compute")
        return {"sum": images.sum((1, 2, 3))}

    log = install_streams(monkeypatch)
    results = in_batches(items([1] * 6), compute, CUDA, 2)
    first = next(results)
    assert log.count("compute") == 2
    assert summary([first, *results]) == [(i, 2 * i) for i in range(6)]
    assert [log.count(event) for event in ("upload", "download", "marked", "blocking copy")] == [3, 3, 6, 0]


@pytest.mark.parametrize(("available", "each"), [(1 << 30, 2), (0, 8)], ids=["side by side", "short of memory"])
def test_lanes_share_the_threads_and_keep_the_order(threads, monkeypatch, available, each):
    monkeypatch.setattr("dmtorch.jobs.lanes.available_memory", lambda device: available)
    threads(8)
    seen, together = set(), threading.Barrier(4 if available else 1, timeout=60)

    def compute(images):
        seen.add((torch.get_num_threads(), torch.is_grad_enabled()))
        together.wait()
        if images.sum() == 4:
            raise ValueError("bad")
        return {"sum": images.sum((1, 2, 3))}

    with Lanes(CPU) as lanes:
        results = summary(in_batches(items([1] * 8 + [0]), compute, CPU, None, lanes))
    assert results == [(i, "bad" if i == 2 else 2 * i) for i in range(8)] + [(8, None)]
    assert (seen, torch.get_num_threads()) == ({(each, False)}, 8)


def test_the_default_batch_suits_the_device():
    images = [torch.empty(1, 3, *size, device="meta") for size in ((436, 1024), (2160, 3840), (8, 8))]
    assert [suited_batch_size(CUDA, image) for image in images] == [8, 1, 32]
    assert suited_batch_size(CPU, images[2]) == 1


@pytest.mark.parametrize(("name", "rank", "chosen"), [("cuda:1", None, 1), ("cuda", "3", 1), (None, "0", 0)])
def test_both_threads_of_a_command_make_its_gpu_the_current_one(monkeypatch, name, rank, chosen):
    install_streams(monkeypatch)
    current = {}
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: current.update({threading.get_ident(): device}))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: CUDA)
    monkeypatch.setattr(torch.accelerator, "device_count", lambda: 2)
    if rank:
        monkeypatch.setenv("LOCAL_RANK", rank)
    list(in_batches(items([1]), lambda images: images, Setup(device_name=name).device, 1))
    assert list(current.values()) == [torch.device("cuda", chosen)] * 2
