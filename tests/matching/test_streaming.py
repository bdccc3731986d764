"""A search that never stores its bottom level finds the same matches, in less memory."""

import pytest
import torch

from dmtorch import DeepMatching
from dmtorch.evaluation import random_scenes
from dmtorch.matching import fused
from dmtorch.ops.pyramid.backtrack import cpu_lists
from dmtorch.ops.pyramid.backtrack_recomputing import cpu as recomputing


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("masked", [False, True], ids=["whole", "masked"])
@pytest.mark.parametrize("rounds", [0, 2, 3], ids=["whole maps", "both", "single entries"])
def test_streaming_changes_no_bit(scene, monkeypatch, threads, assert_same, masked, count, rounds):
    limited = [(margin, 1 if i < rounds else -1) for i, (margin, _) in enumerate(recomputing._ROUNDS)]
    monkeypatch.setattr(recomputing, "_ROUNDS", limited)
    monkeypatch.setattr(recomputing, "_FEW", -1)
    monkeypatch.setattr(cpu_lists, "_RUN", 1 << 14)  # A thread then comes back to its ring many times.
    image0, image1 = scene.image0[..., :90, :], scene.image1[..., :61, :77]
    masks = [image[:, 0] > image.mean() / 2 for image in (image0, image1)] if masked else [None, None]
    if masked:
        masks[0][1, :50] = False
    matcher, calls = DeepMatching(downscale=0), []
    expected = matcher(image0, image1, *masks)
    monkeypatch.setattr(fused, "_STORED_ENTRIES", 0)
    monkeypatch.setattr(
        fused, "correlate_aggregate", lambda *inputs, real=fused.correlate_aggregate: calls.append(1) or real(*inputs)
    )
    threads(count)
    assert_same(matcher(image0, image1, *masks), expected)
    assert calls


@pytest.mark.parametrize("flat", [False, True], ids=["textured", "flat"])
def test_only_a_pair_full_of_ties_gets_its_whole_bottom_level_again(monkeypatch, assert_same, flat):
    images = [torch.full_like(image, 0.5) if flat else image for image in random_scenes(1, (120, 160))[:2]]
    matcher, calls, real = DeepMatching(downscale=0, backend="numba"), [], recomputing._whole_selector
    monkeypatch.setattr(fused, "_STORED_ENTRIES", 1 << 62)
    expected = matcher(*images)
    monkeypatch.setattr(fused, "_STORED_ENTRIES", 0)
    monkeypatch.setattr(recomputing, "_whole_selector", lambda *inputs: calls.append(1) or real(*inputs))
    assert_same(matcher(*images), expected)
    assert bool(calls) == flat


def test_prototypes_give_the_same_matches_if_entries_are_computed_again(scene, monkeypatch, assert_same):
    matcher, calls, real = DeepMatching(prototypes=99, downscale=0), [], fused.backtrack_recomputing
    expected = matcher(*scene[:2])
    monkeypatch.setattr(fused, "_STORED_ENTRIES", 0)
    monkeypatch.setattr(fused, "backtrack_recomputing", lambda *inputs: calls.append(1) or real(*inputs))
    assert_same(matcher(*scene[:2]), expected)
    assert calls


def test_the_estimate_counts_a_bottom_level_only_where_it_is_stored(threads):
    threads(2)
    learned = torch.nn.Parameter(torch.tensor(1.4))
    streamed, *stored = (
        DeepMatching(**{"backend": "numba", "search": "exhaustive"} | options).estimate_memory((436, 1024))
        for options in ({}, {"power": learned}, {"backend": "triton"})
    )
    assert streamed < 0.4e9 < 0.7e9 < min(stored)
