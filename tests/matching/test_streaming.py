"""A search that never stores its bottom level finds the same matches, in less memory."""

import pytest
import torch

from dmtorch import DeepMatching
from dmtorch.matching import fused


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("masked", [False, True], ids=["whole", "masked"])
def test_streaming_changes_no_bit(scene, monkeypatch, threads, assert_same, masked, count):
    image0, image1 = scene.image0[..., :90, :], scene.image1[..., :61, :77]
    masks = [image[:, 0] > image.mean() / 2 for image in (image0, image1)] if masked else [None, None]
    if masked:
        masks[0][1, :50] = False
    matcher, calls = DeepMatching(downscale=0), []
    expected = matcher(image0, image1, *masks)
    monkeypatch.setattr(fused, "_STORED_ENTRIES", 0)
    monkeypatch.setattr(fused, "stream", lambda *inputs, real=fused.stream: calls.append(1) or real(*inputs))
    threads(count)
    assert_same(matcher(image0, image1, *masks), expected)
    assert calls


def test_the_estimate_counts_a_bottom_level_only_where_it_is_stored(threads):
    threads(2)
    learned = torch.nn.Parameter(torch.tensor(1.4))
    streamed, *stored = (
        DeepMatching(**{"backend": "numba"} | options).estimate_memory((436, 1024))
        for options in ({}, {"power": learned}, {"backend": "triton"})
    )
    assert streamed < 0.4e9 < 0.7e9 < min(stored)
