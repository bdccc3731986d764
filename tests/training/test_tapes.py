"""On the CPU, `graphed` replays a tape of kernels, which nobody can tell from a plain call."""

import pickle

import pytest
import torch
from torch import nn

from dmtorch import DeepFlow, DeepMatching
from dmtorch._internal.trees import tensors_in
from dmtorch.evaluation import random_scenes
from dmtorch.ops.backends.cpu import tape
from dmtorch.training import graphed


@pytest.fixture(scope="module")
def pairs():
    return [random_scenes(1, (160, 208), seed=seed)[:2] for seed in range(4)]


@pytest.fixture
def replays(monkeypatch):
    """Grows by one for each replay that runs to its end."""
    done, real = [], tape.Tape.replay
    monkeypatch.setattr(tape.Tape, "replay", lambda *inputs: [real(*inputs), done.append(1)][0])
    return done


def assert_same(first, second):
    assert all(torch.equal(*both) for both in zip(tensors_in(first), tensors_in(second), strict=True))


def check(model, calls):
    replayed = graphed(model)
    results = [replayed(*call) for call in calls]  # Later calls must not overwrite them.
    for result, call in zip(results, calls, strict=True):
        assert_same(result, model(*call))


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("preset", ["realtime", "fast", "accurate"])
def test_a_replay_gives_the_bits_of_a_plain_call(pairs, preset, count, threads, replays):
    threads(count)
    calls = [[(255 * image).byte() for image in pair] for pair in pairs] if count == 1 else pairs
    check(DeepFlow.from_preset(preset), calls)
    assert len(replays) == 2


def test_masks_batches_matches_and_methods(pairs, replays):
    batches = [[torch.cat(images) for images in zip(pair, pair[::-1], strict=True)] for pair in pairs]
    check(DeepMatching(), [(a, b, a[:, 0] > 0.2, b[:, 1] > 0.2) for a, b in batches])
    check(DeepFlow.from_preset("realtime").bidirectional, batches)
    assert len(replays) == 4


def test_a_pair_that_takes_another_branch_is_computed_plainly(pairs, replays):
    blurred = pairs[0][0], nn.functional.avg_pool2d(pairs[0][1], 7, 1, 3, count_include_pad=False)
    check(DeepFlow.from_preset("fast"), [*pairs[:2], blurred, pairs[2]])
    assert len(replays) == 1


def test_a_replay_checks_its_images(pairs):
    model = graphed(DeepFlow.from_preset("realtime"))
    for pair in pairs[:3]:
        model(*pair)
    with pytest.raises(ValueError, match="image1 must lie in"):
        model(pairs[0][0], 255 * pairs[0][1])


def test_options_hooks_and_weights_count(pairs, replays):
    model, seen = DeepFlow.from_preset("realtime"), []
    replayed = graphed(model)
    for pair in pairs[:3]:
        replayed(*pair)
    model.alpha = 3
    assert_same(replayed(*pairs[0]), model(*pairs[0]))
    with model.solver.register_forward_hook(lambda *_: seen.append(1)):
        for pair in pairs:
            replayed(*pair)
    model.alpha = nn.Parameter(torch.tensor(1.0), requires_grad=False)
    for pair in pairs:
        replayed(*pair)
    assert (len(seen), len(replays)) == (4, 1)
    assert_same(pickle.loads(pickle.dumps(replayed))(*pairs[0]), model(*pairs[0]))


def test_a_call_that_is_too_large_runs_plainly(pairs, replays, monkeypatch):
    monkeypatch.setattr(tape, "_CAPACITY", 1 << 20)
    check(DeepFlow.from_preset("realtime"), pairs)
    assert not replays
