"""On larger images, the default search looks everywhere only for what wide windows leave unexplained."""

import pytest
import torch
import torch.nn.functional as F

from dmtorch import DeepMatching
from dmtorch.evaluation import match_accuracy, random_scenes
from dmtorch.matching import CorrelationPyramid

SIZE, START, MOVE, SIDE = (352, 640), (83, 61), (146, 300), 44


@pytest.fixture(scope="module")
def flight():
    """A small square flies across a scene that drifts."""
    images, blobs = (
        list(random_scenes(1, SIZE, motion=8)[:2]),
        torch.rand(1, 1, 6, 6, generator=torch.Generator().manual_seed(0)),
    )
    square = F.interpolate(blobs, SIDE, mode="bicubic").round().clamp(0, 1)
    for i, image in enumerate(images):
        y, x = START[0] + i * MOVE[0], START[1] + i * MOVE[1]
        image[..., y : y + SIDE, x : x + SIDE] = square
    return images


def on_the_square(matches):
    moves = (matches.keypoints1 - matches.keypoints0).flip(2)
    return int((matches.valid & ((moves - torch.tensor(MOVE)).abs().amax(2) <= 2)).sum())


def test_a_small_fast_object_is_found(flight):
    found = {s: on_the_square(DeepMatching(search=s)(*flight)) for s in ("auto", "exhaustive", "guided")}
    assert found["auto"] >= max(found["exhaustive"], 4) > found["guided"]


def test_each_cell_keeps_one_match(flight):
    matches = DeepMatching()(*flight)
    cells = ((matches.keypoints1[matches.valid] + 0.5) // 8).long()
    assert len(cells.unique(dim=0)) == len(cells) > 2000


def test_it_is_as_accurate_as_an_exhaustive_search():
    scene = random_scenes(2, SIZE, motion=40, seed=2)
    auto, exhaustive = (
        match_accuracy(DeepMatching(search=s)(*scene[:2]), *scene[2:]).mean() for s in ("auto", "exhaustive")
    )
    assert auto > exhaustive - 0.002 > 0.9


def test_masked_patches_use_up_no_search(flight, assert_same):
    mask = torch.ones(1, *SIZE, dtype=torch.bool)
    mask[:, :, 240:] = False
    matcher = DeepMatching()
    matches = matcher(*flight, mask)
    assert on_the_square(matches) >= 4
    assert_same(matcher(flight[0].where(mask, torch.nan), flight[1], mask), matches)


def test_a_pair_does_not_depend_on_its_batch(flight, assert_same):
    matcher = DeepMatching()
    both = matcher(torch.cat(flight), torch.cat(flight[::-1]))
    assert_same(both[1:], matcher(*flight[::-1]))


def test_the_scores_of_what_it_finds_have_gradients(flight):
    image0 = flight[0].clone().requires_grad_()
    matches = DeepMatching()(image0, flight[1])
    far = (matches.keypoints1 - matches.keypoints0)[..., 0] == MOVE[1]
    (gradient,) = torch.autograd.grad(matches.scores[far & matches.valid].sum(), image0)
    assert gradient[..., START[0] : START[0] + SIDE, START[1] : START[1] + SIDE].any()
    assert not gradient[..., START[1] + SIDE + 64 :].any()  # Its largest patches have a side of 64 pixels.


def test_a_pyramid_that_takes_no_layout_searches_everywhere():
    class Plain(CorrelationPyramid):
        def forward(self, features0, features1):
            return super().forward(features0, features1)

    auto, exhaustive = (DeepMatching(pyramid=Plain(), search=search) for search in ("auto", "exhaustive"))
    assert auto.estimate_memory((436, 1024)) == exhaustive.estimate_memory((436, 1024))
