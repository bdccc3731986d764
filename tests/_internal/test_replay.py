"""A replayed call gives the bits of a plain one, and is only made where nobody could tell."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from emulator import emulated

from dmtorch import DeepFlow, DeepMatching
from dmtorch._internal.replay import calls
from dmtorch._internal.replay.tape import Tape
from dmtorch._internal.trees import layout_of, tensors_in
from dmtorch.evaluation import random_scenes
from dmtorch.ops.samples import samples

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def replays(monkeypatch):
    """Counts the replays, and spoils the arena before each, so that a step which is missing shows."""
    count, replay = [], Tape.replay

    def spoilt(tape, inputs):
        count.append(1)
        for memory, _ in tape.arena._chunks:
            memory.fill_(255)
        return replay(tape, inputs)

    monkeypatch.setattr(Tape, "replay", spoilt)
    return count


def same(first, second):
    return all(map(torch.equal, tensors_in(first), tensors_in(second))) and layout_of(first) == layout_of(second)


def plain(call, *arguments, **named):
    calls.TAPES.clear()
    return call(*arguments, **named)


def pairs(size=(72, 104), batch=1):
    return [random_scenes(batch, size, motion=14, seed=seed, realistic=True)[:2] for seed in range(3)]


@pytest.mark.parametrize("count", [1, 3])
def test_each_operator_replays_on_other_inputs(threads, count):
    threads(count)
    wrong = []
    for first, second in zip(samples(101, 21), samples(101, 21, seed=1), strict=True):
        if not first.name.endswith(("_backward", "score_gradients")) and layout_of(first) == layout_of(second):
            tape = Tape(CPU, 1 << 20)
            tape.record(first.operator, "numba", *first.arguments)
            if not same(tape.replay(tensors_in(second.arguments)), second.operator("numba", *second.arguments)):
                wrong.append(first.name)
    assert wrong == []


MODELS = {
    name: lambda name=name: DeepFlow.from_preset(name) for name in ("realtime", "fast", "accurate", "default", "paper")
}
MODELS |= {
    "median": lambda: (
        DeepFlow.from_preset("fast", median_radius=2, boundary=0.3, grey=False, beta_decay=0).bidirectional
    ),
    "matching": DeepMatching,
    "prototypes": lambda: DeepMatching(prototypes=20),
    "radius": lambda: DeepMatching(radius=12, refine=True, downscale=0),
}


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_a_replay_gives_the_same_bits(replays, name, masked):
    model, inputs = MODELS[name](), pairs(batch=1 + masked)
    masks = [{"mask0": a[:, 0] > 0.3, "mask1": b[:, 1] > 0.2} if masked else {} for a, b in inputs]
    found = [model(*inputs[i], **masks[i]) for i in (0, 1, 2, 0)]
    assert len(replays) == 2
    assert all(
        same(result, plain(model, *inputs[i], **masks[i])) for result, i in zip(found, (0, 1, 2, 0), strict=True)
    )


def test_a_large_pair_is_replayed_with_its_streamed_pyramid(replays):
    model, inputs = DeepMatching(), pairs((208, 440))
    with torch.inference_mode():
        found = [model(*images) for images in inputs]
    assert replays
    assert same(found[2], plain(model, *inputs[2]))


def test_tritons_launches_are_replayed(replays):
    model, inputs = DeepFlow.from_preset("fast", backend="triton"), pairs((28, 44))
    with emulated():
        found = [model(*images) for images in inputs]
        assert same(found[2], plain(model, *inputs[2]))
    assert replays


def test_a_change_to_the_model_is_seen(replays):
    model, images, seen = DeepFlow.from_preset("fast"), pairs()[0], []
    before = [model(*images) for _ in range(3)][2]
    model.matcher.descriptor.bias = 0.5
    assert not torch.equal(model(*images), before)
    model.matcher.descriptor.bias = 0.1
    model.guidance.register_forward_hook(lambda *_: seen.append(1))
    assert all(torch.equal(model(*images), before) for _ in range(3))
    assert (len(seen), len(replays)) == (3, 1)


def test_gradients_and_calls_that_read_values_are_not_replayed(replays):
    model, (image0, image1) = DeepFlow.from_preset("fast"), pairs()[0]
    assert all(model(image0.requires_grad_(), image1).requires_grad for _ in range(3))
    tape = Tape(CPU, 64)
    tape.record(lambda values: values * float(values.sum()), torch.ones(3))
    assert (tape.faithful, replays) == (False, [])


def test_threads_do_not_share_a_tape():
    model, inputs = DeepFlow.from_preset("realtime"), pairs()
    expected = [plain(model, *images) for images in inputs]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda i: model(*inputs[i % 3]), range(30)))
    assert all(torch.equal(flow, expected[i % 3]) for i, flow in enumerate(found))


def test_tapes_keep_within_their_memory(monkeypatch):
    monkeypatch.setattr(calls, "LARGEST", 24 << 20)
    model = DeepFlow.from_preset("fast")
    for width in range(100, 132, 4):
        for images in pairs((72, width)):
            model(*images)
    sizes = [tape.arena.nbytes for tape in calls.TAPES._tapes.values() if tape]
    assert 0 < len(sizes) < 8
    assert sum(sizes[:-1]) <= calls.LARGEST
