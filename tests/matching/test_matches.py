import io
from dataclasses import replace

import pytest
import torch
from torch.utils import _pytree
from torch.utils.data import default_collate

from dmtorch import Matches
from dmtorch.training import match_channels

START = torch.tensor([[[1.0, 0], [1.2, 0.3], [3, 2], [9, 9]], [[0, 0], [0, 0], [0, 0], [2, 1]]])
MATCHES = Matches(
    START,
    START + torch.arange(1.0, 5)[:, None],
    torch.tensor([[0.2, 0.4, 0.6, 0.8], [9, 9, 2, 4]]),
    torch.tensor([[True, True, False, True], [False, False, True, True]]),
)


def test_lists():
    assert MATCHES.to_list()[1].tolist() == [[0, 0, 3, 3, 2], [2, 1, 6, 5, 4]]


def test_a_condition_keeps_the_pairs_apart():
    kept = MATCHES[MATCHES.scores > 0.3]
    assert [pair[:, 4].tolist() for pair in kept.to_list()] == [pytest.approx([0.4, 0.8]), [2, 4]]
    assert torch.equal(kept.keypoints1, MATCHES.keypoints1)
    assert len(MATCHES[torch.tensor([False, True])]) == 1
    assert MATCHES[1][MATCHES[1].valid].scores.tolist() == [2, 4]
    with pytest.raises(IndexError, match=r"a condition must have shape \(2, 4\), got \(1, 4\)"):
        MATCHES[MATCHES.valid[:1]]


def test_kornia_dictionary():
    found = MATCHES.to_kornia()
    assert found["batch_indexes"].tolist() == [0, 0, 0, 1, 1]
    assert found["confidence"].tolist() == pytest.approx([0.2, 0.4, 0.8, 0.5, 1])
    assert torch.equal(
        found["keypoints1"] - found["keypoints0"], torch.tensor([1.0, 2, 4, 3, 4])[:, None].expand(-1, 2)
    )


def test_sparse_flow_keeps_the_best_match_inside_the_image():
    flow, mask = MATCHES.to_sparse_flow((3, 4))
    assert mask[:, 0].nonzero().tolist() == [[0, 0, 1], [1, 0, 0], [1, 1, 2]]
    assert flow[:, :1][mask].tolist() == pytest.approx([2, 3, 4])
    assert not flow[:, :1][~mask].any()
    channels = match_channels(MATCHES, (3, 4), stride=3)
    assert channels.shape == (2, 4, 1, 2)
    assert channels[1, :, 0].T.tolist() == [[4, 4, 1, 1], [0, 0, 0, 0]]


def test_pytree_collation_and_saving(assert_same):
    assert len(_pytree.tree_leaves(MATCHES)) == 4
    assert_same(_pytree.tree_map(torch.clone, MATCHES), MATCHES)
    assert_same(default_collate([MATCHES[0], MATCHES[1]]), MATCHES)
    assert_same(default_collate([{"m": MATCHES[:1]}, {"m": MATCHES[1:]}])["m"], MATCHES)
    buffer = io.BytesIO()
    torch.save(MATCHES, buffer)
    assert_same(torch.load(io.BytesIO(buffer.getvalue())), MATCHES)


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"matches.keypoints1 must have shape \(2, 4, 2\), got \(2, 3, 2\)"):
        replace(MATCHES, keypoints1=START[:, :3]).to_list()
