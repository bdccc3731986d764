"""The steps from matches to a guide, each against values that are known without its formula."""

import itertools
from contextlib import nullcontext

import pytest
import torch
import torch.nn.functional as F
from emulator import emulated

from dmtorch import DeepFlow, Matches
from dmtorch.flow import EdgeAwareInterpolation
from dmtorch.flow.additions.cross_check import confirmed_by
from dmtorch.flow.additions.geodesic import Cells, Neighbourhood
from dmtorch.flow.additions.interpolation import fit_motions
from dmtorch.flow.additions.planes import planar_motion, scaled_by_fit
from dmtorch.flow.guidance import Guidance
from dmtorch.flow.match_weights import ends_of, smoothed_pair
from dmtorch.matching.frames import prepared
from dmtorch.ops.fitting.match_filters.definition import merge_matches
from dmtorch.ops.fitting.match_weights.definition import match_weights


@pytest.fixture(params=["torch", "numba", "triton"])
def backend(request):
    with emulated() if request.param == "triton" else nullcontext():
        yield request.param


def matches_of(start, move, scores=None):
    start, move = (torch.as_tensor(value, dtype=torch.float32).reshape(1, -1, 2) for value in (start, move))
    scores = torch.ones(start.shape[:2]) if scores is None else torch.tensor([scores])
    return Matches(start, start + move, scores, torch.ones_like(scores, dtype=torch.bool))


def lattice(width, height, step, first=(3.5, 3.5)):
    return torch.cartesian_prod(torch.arange(first[0], width, step), torch.arange(first[1], height, step))


def test_moments_are_sums_over_paths(backend):
    generator = torch.Generator().manual_seed(0)
    image, start = 0.2 * torch.rand(1, 1, 6, 8, generator=generator), torch.rand(9, 2, generator=generator) * 5
    values, weights = torch.randn(1, 9, 3, generator=generator), torch.rand(1, 9, generator=generator)
    cells = Cells.over(backend, image, matches_of(start, [0, 0]), 2)
    neighbourhoods = Neighbourhood(2.0, 5.0), Neighbourhood(9.0, 40.0)
    moments = cells.moments(values, weights, 2, *neighbourhoods)
    across, down = cells.edges[0]
    assert across.max() > 2

    for (which, (reach, contrast)), y, x in itertools.product(enumerate(neighbourhoods), range(3), range(4)):
        reached = torch.zeros(9)
        for (n, (x0, y0)), turn in itertools.product(enumerate(((start + 0.5) // 2).long().tolist()), range(4)):
            legs = (across[y0], x0, turn), (down[:, turn], y0, y), (across[y], turn, x)
            edges = torch.cat([line[min(a, b) : max(a, b)] for line, a, b in legs])
            reached[n] += weights[0, n] * torch.exp(-(2 / reach + edges / contrast).sum())
        shares = reached / reached.sum()
        mean = shares @ values[0]
        covariance = (values[0] - mean).T @ ((values[0] - mean) * shares[:, None])
        expected = reached.sum().log(), mean, covariance[:, :2]
        torch.testing.assert_close([field[0, which, y, x] for field in moments], expected, rtol=0, atol=1e-5)


def test_a_few_matches_in_the_corner_of_a_4k_image_move_all_of_it(backend):
    """In float32, sums of products would cancel there, and weights would underflow on the way over the noise."""
    image = 255 * torch.randint(2, (1, 1, 18, 32), generator=torch.Generator().manual_seed(0), dtype=torch.uint8)
    image = image.repeat_interleave(120, 2).repeat_interleave(120, 3)
    matches = matches_of(lattice(3830, 2150, 8, (3700.3, 2100.7)), [-200.25, -90.5])
    cells = Cells.over(backend, image, matches, 120)
    models = fit_motions(EdgeAwareInterpolation(stride=120, rounds=1), cells, matches.scores).models
    assert (models[0, :2] - torch.tensor([-200.25, -90.5])[:, None, None]).abs().max() < 0.01


def test_pairs_without_matches_get_no_motion_and_finite_gradients(backend):
    image = torch.full((1, 2, 20, 40), 0.5, requires_grad=True)
    for matches in (matches_of([-9, 3], [1, 1]), matches_of([3, 3], [1, 1])[:, :0]):
        weights = torch.full(matches.valid.shape, torch.nan, requires_grad=True)
        cells = Cells.over(backend, image, matches, 8)
        flows = (
            fit_motions(EdgeAwareInterpolation(rounds=1), cells, weights).flow((20, 40)),
            planar_motion(cells, weights),
        )
        assert not any(flow.any() for flow in flows)
        assert not any(gradient.any() for gradient in torch.autograd.grad(sum(flows).sum(), [image, weights]))


def test_agreement_singles_out_a_wrong_match():
    start = lattice(256, 192, 32)
    move = 0.05 * start - 1
    move[20] += torch.tensor([12.0, -16])
    matches = matches_of(start, move)
    cells = Cells.over("numba", torch.zeros(1, 1, 192, 256), matches, 32)
    motions = fit_motions(EdgeAwareInterpolation(stride=32, reach=32), cells, matches.scores)
    agreement = motions.agreeing(matches.scores)[0]
    assert agreement[20] < 0.01 < 0.95 < agreement[torch.arange(48) != 20].min()
    assert motions.models[0, 2:, 3, 4].tolist() == pytest.approx([0.05, 0, 0, 0.05], abs=0.001)


def test_the_start_is_the_interpolated_flow_at_the_size_that_is_asked_for(shifted):
    images, start = shifted(49, 65, 2, 1), lattice(56, 40, 8)
    matches, guidance = matches_of(start, 1 + 0.04 * start), Guidance(interpolation=EdgeAwareInterpolation())
    full, small = (guidance(*map(prepared, images), matches, start_size=size).start for size in (None, (13, 33)))
    torch.testing.assert_close(small, full[..., ::4, ::2] * torch.tensor([0.5, 0.25])[:, None, None])


def test_an_interpolation_that_was_changed_runs_as_given(shifted):
    images, matches = shifted(32, 40, 2, 1), matches_of(lattice(32, 24, 8), [2, 1])
    guidance = Guidance(interpolation=EdgeAwareInterpolation())
    stock = guidance(*map(prepared, images), matches).start
    guidance.interpolation.register_forward_hook(lambda module, inputs, flow: flow + 1)
    torch.testing.assert_close(guidance(*map(prepared, images), matches).start, stock + 1)


@pytest.mark.parametrize("channels", [2, 5])
def test_equal_channels_weigh_as_one(shifted, backend, channels):
    images, matches = [image[:, :1] for image in shifted(24, 30, 4, 0)], matches_of(lattice(24, 24, 8), [4, 0.5])
    one, many = (
        match_weights(
            backend,
            smoothed_pair("torch", *(image.expand(-1, count, -1, -1) for image in images), False),
            *ends_of(matches, torch.float32),
        )
        for count in (1, channels)
    )
    assert one[1].min() > 0
    torch.testing.assert_close(many, one, rtol=1e-3, atol=1e-5)


def test_cross_check_asks_the_best_reverse_match_of_the_targets_cell(backend):
    forward = matches_of([[1, 1], [2, 9], [3, 3], [3, 4]], [[8, 0], [8, 0], [16, 0], [16, 8]])
    reverse = matches_of(
        [[9, 1], [10, 2], [9, 9], [10, 10], [19, 3], [19, 12]],
        [[-8, 1], [5, 5], [-8, 0], [-8, 3], [0, 0], [0, 0]],
        # A tie goes to the first, a better score wins, and a match without a score has no say.
        [0.5, 0.5, 0.2, 0.9, 0.0, 0.1],
    )
    assert confirmed_by(backend, forward, reverse, (16, 24), 8, 1.5).valid.tolist() == [[True, False, True, False]]
    # The last match scores 1, far above the 0.1 that contradicts it. The second is only 0.1 ahead.
    assert confirmed_by(backend, forward, reverse, (16, 24), 8, 1.5, 0.2).valid.tolist() == [[True, False, True, True]]


def test_a_worse_match_does_not_fill_the_slot_of_one_that_failed_a_check(backend):
    old = torch.ones(1, 1, 2), torch.tensor([[0.9]]), torch.tensor([[False]])
    new = torch.full((1, 1, 2), 4.0), torch.tensor([[0.2]]), torch.tensor([[True]])
    assert not merge_matches(backend, torch.zeros(1, 2, 8, 8), *old, *new)[2].any()


def test_merging_keeps_the_better_match_and_undoes_the_warp(backend):
    flow = torch.tensor([3.0, -1])[None, :, None, None].expand(1, 2, 8, 8)
    old = torch.ones(1, 4, 2), torch.tensor([[0.5, 0.5, 0.1, 0.1]]), torch.tensor([[True, True, False, False]])
    new = torch.full((1, 4, 2), 4.0), torch.tensor([[0.6, 0.4, 0.2, 0.8]]), torch.tensor([[True, True, True, False]])
    targets, scores, valid = merge_matches(backend, flow, *old, *new)
    assert targets.tolist() == [[[7, 3], [1, 1], [7, 3], [1, 1]]]
    assert scores[0].tolist() == pytest.approx([0.6, 0.5, 0.2, 0.1])
    assert valid.tolist() == [[True, True, True, False]]


def test_a_lookalike_of_a_point_that_left_the_view_loses_its_weight(shifted):
    images, start = shifted(48, 96, 20, 0), lattice(96, 48, 8)
    leaves = start[:, 0] > 76
    matches = matches_of(start, torch.where(leaves[:, None], torch.tensor([-1.0, 0]), torch.tensor([20.0, 0])))
    guide = Guidance(planar=True, interpolation=EdgeAwareInterpolation())(*map(prepared, images), matches)
    assert guide.prior[0, start[:, 0] < 70, 4].min() > 0 == guide.prior[0, leaves, 4].max()
    assert (guide.start[:, 0] - 20).abs().max() < 0.01


def test_the_base_is_kept_as_far_as_it_explains_the_start(backend):
    base = (0.1 * torch.arange(96.0)).expand(4, 2, 64, 96)
    # Less the base, these starts keep 0, 7/8, 2 times and all of their variation.
    start = base * torch.tensor([1, 8, 1 / 3, 0]).view(4, 1, 1, 1)
    for size in ((64, 96), (22, 20)):
        scales = torch.tensor([(size[1] - 1) / 95, (size[0] - 1) / 63])[:, None, None]
        resized = F.interpolate(start, size, mode="bilinear", align_corners=True) * scales
        assert (scaled_by_fit(backend, base, resized) / base)[:, 0, 0, -1].tolist() == [1, 0.5, 0, 0]


def test_gradients_of_the_guide_are_exact(shifted):
    generator = torch.Generator().manual_seed(0)
    image0, image1 = (image.double().clone().requires_grad_() for image in shifted(40, 70, 1, 0))
    start = (3 + torch.rand(1, 30, 2, generator=generator).double() * torch.tensor([60, 30])).requires_grad_()
    end = (1.05 * start - 1 + 0.3 * torch.rand(1, 30, 2, generator=generator)).detach().requires_grad_()
    guidance = DeepFlow(planar=True, interpolation=EdgeAwareInterpolation(rounds=2)).guidance

    def guide(image0, image1, start, end):
        matches = Matches(start, end, torch.ones(1, 30), torch.ones(1, 30, dtype=torch.bool))
        return tuple(guidance(prepared(image0), prepared(image1), matches, start_size=(9, 14)))

    assert guide(image0, image1, start, end)[2].abs().max() > 1
    assert torch.autograd.gradcheck(guide, (image0, image1, start, end), eps=1e-7, fast_mode=True)
