"""The cache of plans."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from emulator.compiler import intercepted
from torch._subclasses import FakeTensorMode

from dmtorch import DeepFlow, DeepMatching
from dmtorch._internal import plans
from dmtorch._internal.plans import planned

CPU = torch.device("cpu")


@pytest.fixture
def made():
    plans.CACHE.clear()
    return []


@pytest.fixture
def ramp(made):
    @planned
    def ramp(count, device=CPU):
        made.append(count)
        return torch.arange(count, dtype=torch.float32, device=device)

    return ramp


def test_a_plan_is_made_once_for_each_size_and_device(ramp, made):
    assert ramp(3, CPU) is ramp(3, CPU)
    assert ramp(3, torch.device("meta")).is_meta
    assert len(ramp(4, CPU)) == 4
    assert made == [3, 3, 4]


@pytest.mark.parametrize(("limit", "value"), [("max_plans", 2), ("max_bytes", 4 * 25)])
def test_the_plan_used_longest_ago_is_dropped(ramp, made, monkeypatch, limit, value):
    monkeypatch.setattr(plans.CACHE, limit, value)
    for count in (10, 11, 10, 12, 10, 11):
        ramp(count)
    assert made == [10, 11, 12, 11]


def test_an_error_reaches_the_caller_and_is_not_kept(ramp, made):
    for _ in range(2):
        with pytest.raises(RuntimeError, match="bound"):
            ramp(-1)
    assert made == [-1, -1]


def test_threads_that_race_get_one_plan(made):
    together = threading.Barrier(4, timeout=60)

    @planned
    def slow():
        together.wait()
        return torch.zeros(1)

    with ThreadPoolExecutor(4) as pool:
        results = [future.result() for future in [pool.submit(slow) for _ in range(4)]]
    assert all(result is slow() for result in results)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_a_child_forked_while_the_cache_is_locked_makes_its_own_plans(ramp, made):
    def child():
        assert ramp(3).tolist() == [0, 1, 2]
        assert made == [3, 3]

    ramp(3)
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    with plans.CACHE._lock:
        process.start()
    process.join(60)
    assert process.exitcode == 0


def test_the_callers_modes_do_not_reach_a_plan(made):
    @planned
    def product():
        return torch.eye(2) @ torch.eye(2)

    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16), torch.device("meta"):
        plan = product()
    assert (plan.dtype, plan.device, plan.is_inference()) == (torch.float32, CPU, False)


def test_a_matcher_trains_after_a_first_call_in_inference_mode(made, shifted):
    matcher, (image0, image1) = DeepMatching(), shifted(24, 32, 2, 0)
    with torch.inference_mode():
        matcher(image0, image1)
    image0 = image0.clone().requires_grad_()
    assert torch.autograd.grad(matcher(image0, image1).scores.sum(), image0)[0].abs().max() > 0


def test_tracing_leaves_nothing_in_the_cache(made):
    @planned
    def ramp(count):
        return torch.arange(count)

    torch._dynamo.reset()
    assert torch.compile(lambda x: x + ramp(3), fullgraph=True, backend="eager")(torch.ones(3)).tolist() == [1, 2, 3]
    with FakeTensorMode():
        ramp(3)
    assert not plans.CACHE._plans


@pytest.mark.parametrize("options", [{}, {"search": "guided"}, {"radius": 8}], ids=str)
def test_a_second_call_plans_nothing_whatever_its_batch(made, shifted, monkeypatch, options):
    images = shifted(40, 48, 2, 0)
    DeepMatching(**options)(*images)
    assert plans.CACHE._plans
    monkeypatch.setattr(plans, "_made_apart", lambda make, arguments: pytest.fail(f"{make.__name__} ran again"))
    DeepMatching(**options)(*(image.expand(3, -1, -1, -1) for image in images))


@pytest.mark.parametrize("preset", ["realtime", "fast", "accurate", "default", "polish", "paper-quarter"])
def test_a_second_call_at_4k_plans_nothing(made, monkeypatch, preset):
    model, image = DeepFlow.from_preset(preset, backend="triton"), torch.empty(1, 3, 2160, 3840, device="meta")
    with intercepted(lambda launch: None):
        model(image, image)
        assert sum(entry.size for entry in plans.CACHE._plans.values()) < plans.CACHE.max_bytes / 8
        monkeypatch.setattr(plans, "_made_apart", lambda make, arguments: pytest.fail(f"{make.__name__} ran again"))
        model(image, image)
