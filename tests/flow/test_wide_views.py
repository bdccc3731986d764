"""Flow between views that are turned, zoomed or slanted."""

import pytest
import torch
import torch.nn.functional as F

from dmtorch import DeepFlow, DeepMatching, Matches
from dmtorch.evaluation import flow_errors
from dmtorch.evaluation.scenes import Layer, render
from dmtorch.flow import confidence
from dmtorch.flow.additions.homography import Homography, leading_homography
from dmtorch.training import pseudo_labels

SIZE = 128, 160


@pytest.fixture(scope="module")
def layer(texture):
    def make(side, seed, *motion):
        return Layer(F.pad(texture(side, side, seed)[0], (0, 0, 0, 0, 0, 1), value=1), *motion)

    return make


@pytest.fixture(scope="module")
def turned(layer):
    """A wall and a nearer object, seen by a camera that has moved, turned by 130° and zoomed out."""
    return render([layer(400, 0, (80, 64), (0, 0), 130, 0.75), layer(56, 1, (80, 64), (12, -7), 130, 0.75)], SIZE)


def invariant(**options):
    return DeepFlow.from_preset("invariant", matcher=DeepMatching.from_preset("invariant", max_scale=1.5), **options)


@pytest.fixture(scope="module")
def flows(turned):
    return invariant().bidirectional(*turned[:2])


def matches_under(matrix, wrong=0.0):
    generator = torch.Generator().manual_seed(0)
    start, stray = torch.rand(2, 1, 900, 2, generator=generator) * torch.tensor(SIZE[::-1])
    end = torch.stack(Homography(torch.tensor([matrix]), SIZE)(*start[:, None, None].unbind(4)), 4)[:, 0, 0]
    is_wrong = torch.rand(1, 900, 1, generator=generator) < wrong
    return Matches(start, stray.where(is_wrong, end), torch.ones(1, 900), torch.ones(1, 900, dtype=torch.bool))


def test_a_homography_is_found_among_wrong_matches():
    matrix = [[-0.5, 0.7, 0.1], [-0.6, -0.3, -0.05], [0.25, -0.15, 1]]
    view = leading_homography(matches_under(matrix, wrong=0.6), SIZE)
    torch.testing.assert_close(view.matrix, torch.tensor([matrix]), atol=0.01, rtol=0)
    torch.testing.assert_close(view.inverse().matrix @ view.matrix, torch.eye(3)[None])


def test_a_mild_or_absurd_map_and_too_few_matches_change_nothing():
    turn, mild, mirror = (
        [[a, b, 0.2], [c, d, 0], [0, 0, 1]] for a, b, c, d in ((0, 1, -1, 0), (1.05, 0, 0, 1), (-1, 0, 0, 1))
    )
    few = [matches_under(turn)[torch.arange(900)[None] < count] for count in (0, 5)]
    for matches in matches_under(mild), matches_under(mirror), *few:
        assert torch.equal(leading_homography(matches, SIZE).matrix, torch.eye(3)[None])


def test_a_scene_that_is_not_flat_has_its_flow_in_both_directions(turned, flows, layer):
    back = render([layer(400, 0, (80, 64), (0, 0), -130, 4 / 3), layer(42, 1, (92, 57), (-12, 7), -130, 4 / 3)], SIZE)
    for flow, scene in zip(flows, (turned, back), strict=True):
        errors = (flow - scene.flow).norm(dim=1, keepdim=True)
        on_the_object = errors[..., 48:70, 80:100]
        assert errors[scene.visible].quantile(0.75) < 0.25 and on_the_object.mean() < 0.25
    assert flow_errors(invariant(straighten=False)(*turned[:2]), *turned[2:])["epe"] > 1


def test_confidence_and_labels_confirm_a_wide_flow_but_none_of_unrelated_pictures(turned, flows, texture):
    flow, valid = pseudo_labels(invariant(), *turned[:2])
    right = (flow - turned.flow).norm(dim=1, keepdim=True) < 3
    for confirmed in valid, confidence(*turned[:2], *flows) > 0.85:
        assert confirmed[turned.visible].float().mean() > 0.7
        assert right[confirmed].float().mean() > 0.98
    assert not pseudo_labels(invariant(), turned.image0, texture(*SIZE, seed=5))[1].any()


def test_an_object_that_turns_otherwise_keeps_its_motion(layer):
    scene = render([layer(500, 0, (120, 80), (0, 0), 90), layer(90, 1, (120, 80), (0, 0), 180)], (160, 240))
    flow = DeepFlow.from_preset("invariant", matcher=DeepMatching(rotation=(0, 360), refine=True))(*scene[:2])
    errors = (flow - scene.flow).norm(dim=1, keepdim=True)
    assert errors[..., 40:120, 80:160].quantile(0.8) < 0.5 and errors[scene.visible].quantile(0.9) < 0.5


def test_given_matches_masks_init_and_a_batch(turned, shifted):
    model, upright = DeepFlow.from_preset("fast", matcher=invariant().matcher), shifted(*SIZE, 5, -3)
    images = [torch.cat(pair) for pair in zip(turned[:2], upright, strict=True)]
    mask = torch.ones(2, 1, *SIZE, dtype=torch.bool)
    mask[..., 20:40, 30:50] = False
    images[1] = images[1].where(mask, torch.nan).requires_grad_()
    matches = model.matcher(*images, mask1=mask)
    init = torch.cat([turned.flow, torch.full_like(turned.flow, torch.nan)])
    flow = model(*images, matches, init=init, mask1=mask)
    assert flow_errors(flow[:1], turned.flow)["epe"] < 0.3
    assert (flow[1] - torch.tensor([5, -3]).view(2, 1, 1)).norm(dim=0).mean() < 0.1
    assert torch.equal(flow[:1], model(*(i[:1] for i in images), matches[:1], init=init[:1], mask1=mask[:1]))
    (gradient,) = torch.autograd.grad(flow.sum(), images[1])
    assert gradient.isfinite().all() and gradient.any()
