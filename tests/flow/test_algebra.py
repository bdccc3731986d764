"""Properties of the tools that warp by, chain, invert, resize and sample a flow."""

import pytest
import torch
import torch.nn.functional as F

from dmtorch.flow import compose, invert, resize, splat, splatting, to_matches, warp

SIZE = 40, 56
GRID = torch.stack(torch.meshgrid(torch.arange(56.0), torch.arange(40.0), indexing="xy"))[None]
CENTRE = torch.tensor([27.5, 19.5]).view(1, 2, 1, 1)
seeds = pytest.mark.parametrize("seed", range(4))


def noise(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def smooth(seed, size=SIZE, reach=2.0):
    return reach * F.interpolate(noise(seed, 2, 2, 3, 4), size, mode="bicubic", align_corners=True)


def linear(matrix):
    """The flow that applies a 2x2 matrix about the centre."""
    return torch.einsum("ij,bjhw->bihw", matrix - torch.eye(2), GRID - CENTRE)


def constant(dx, dy):
    return torch.tensor([dx, dy]).float().view(1, 2, 1, 1).expand(1, 2, *SIZE)


def square(left, top=12, side=12):
    x, y = GRID.split(1, dim=1)
    return (x >= left) & (x < left + side) & (y >= top) & (y < top + side)


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.uint16, torch.int64, torch.float16])
def test_nearest_warping_copies_pixels(dtype):
    labels = ((noise(0, 2, 1, *SIZE) > 0) * (2**53 + 7 if dtype == torch.int64 else 7)).to(dtype)
    flow = smooth(1)
    found = warp(labels, flow, mode="nearest")
    assert found.dtype == dtype
    assert set(found.flatten().tolist()) == set(labels.flatten().tolist())
    assert torch.equal(found.bool(), warp(labels.bool(), flow.round()))


@seeds
def test_composing_linear_motions_multiplies_their_matrices(seed):
    first, second = 0.6 * torch.eye(2) + 0.05 * noise(seed, 2, 2, 2)
    torch.testing.assert_close(compose(linear(first), linear(second)), linear(second @ first), atol=1e-4, rtol=0)


@seeds
def test_a_flow_composed_with_its_inverse_is_zero_where_it_is_known(seed):
    flow = smooth(seed) + 0.05 * noise(seed, 2, 2, *SIZE)
    inverse, known = invert(flow)
    assert known.float().mean() > 0.75
    assert compose(inverse, flow).norm(dim=1, keepdim=True)[known].max() < 0.01
    assert compose(flow, inverse).norm(dim=1)[:, 8:-8, 8:-8].mean() < 0.1


@pytest.mark.parametrize(
    "matrix", [[[3.3, 0], [0, 2.7]], [[0.4, 0.1], [0, 0.5]], [[0.1, -1], [1, 0.1]], [[-1, 0], [0, 1]]]
)
def test_large_zooms_turns_and_mirrors_are_inverted(matrix):
    matrix = torch.tensor(matrix).float()
    inverse, known = invert(linear(matrix))
    expected = linear(matrix.inverse())
    beyond = ((GRID + expected - CENTRE).abs() - CENTRE).amax(1, keepdim=True)
    assert known[beyond <= 0].all()
    assert not known[beyond > 0.03].any()
    assert (inverse - expected).norm(dim=1, keepdim=True)[beyond <= 0].max() < 0.01


def test_an_object_hides_the_ground_ahead_and_uncovers_that_behind():
    inverse, known = invert(constant(7, 0) * square(10))
    assert torch.equal(known, ~square(10) | square(17))
    assert torch.equal(inverse * known, constant(-7, 0) * square(17))


def test_unknown_flow_stays_out_of_the_results():
    flow = constant(3, 0).where(~square(10), torch.nan)
    inverse, known = invert(flow)
    assert torch.equal(inverse, constant(-3, 0))
    assert torch.equal(known, ~square(13) & (GRID[:, :1] >= 3))
    assert torch.equal(splat(flow, flow)[0], constant(3, 0) * known)
    assert torch.equal(to_matches(flow, stride=1).valid, (~square(10) & (GRID[:, :1] < 53)).flatten(1))


@pytest.mark.parametrize("size", [(40, 56), (20, 28), (13, 90), (77, 5), (1, 1)])
def test_resizing_follows_the_images_and_scales_the_vectors(size):
    flow, scale = noise(0, 2, 2, *SIZE), torch.tensor([size[1] / 56, size[0] / 40]).view(2, 1, 1)
    expected = scale * F.interpolate(flow, size, mode="bilinear", antialias=True)
    torch.testing.assert_close(resize(flow, size), expected, atol=1e-4, rtol=0)


@seeds
def test_splatting_is_undone_by_warping(seed):
    image, flow = smooth(seed + 10, reach=1), smooth(seed, reach=1)
    moved, covered = splat(image, flow)
    assert (warp(moved, flow) - image)[..., 6:-6, 6:-6].abs().mean() < 0.02
    assert not (moved * ~covered).any()


def test_splatting_by_whole_pixels_is_exact():
    image = (50 * noise(0, 1, 3, *SIZE)).abs().byte()
    moved, covered = splat(image, constant(5, -2))
    assert torch.equal(covered, (GRID[:, :1] >= 5) & (GRID[:, 1:] < 38))
    assert torch.equal(moved, image.roll((-2, 5), (2, 3)) * covered)


@pytest.mark.parametrize(("lead", "seen"), [(0, 0.5), (15, 1), (1e30, 1), (-1e4, 0), (-torch.inf, 0)])
def test_the_weight_decides_who_is_in_front(lead, seen):
    moved, covered = splat(square(10).float(), constant(20, 0) * square(10), torch.where(square(10), lead, 0.0))
    torch.testing.assert_close(moved, float(seen) * square(30))
    assert torch.equal(covered, ~square(10))


def test_both_ways_of_adding_agree():
    targets, values = (5 * noise(0, 2, 1, 99)).long() % 7, noise(1, 2, 3, 99)
    torch.testing.assert_close(
        splatting._added_by_indexing(targets, values, 7), splatting._added_at(targets, values, 7)
    )


@seeds
def test_matches_follow_the_flow(seed):
    matrix = torch.eye(2) + 0.2 * noise(seed, 2, 2)
    points = CENTRE.view(2) + 15 * noise(seed, 1, 200, 2)
    for matches in to_matches(linear(matrix), points=points), to_matches(linear(matrix)):
        start = matches.keypoints0 - CENTRE.view(2)
        beyond = (torch.cat([start, start @ matrix.T], dim=2).abs() - CENTRE.view(2).repeat(2)).amax(2)
        assert torch.equal(matches.valid, beyond <= 0.5)
        assert (matches.keypoints1 - CENTRE.view(2) - start @ matrix.T)[beyond <= 0].abs().max() < 1e-4


def test_matches_take_their_scores_from_the_confidence():
    points = torch.tensor([[[9, 15], [9.5, 15], [10, 15]]])
    assert to_matches(constant(1, 1), 0.8 * square(10), points).scores[0].tolist() == pytest.approx([0, 0.4, 0.8])
    assert to_matches(constant(1, 1), square(10), points).valid[0].tolist() == [False, False, True]
    flow = smooth(0)
    sparse, mask = to_matches(flow, stride=1).to_sparse_flow(SIZE)
    torch.testing.assert_close(sparse, flow * mask)


def known_inverse(flow):
    inverse, known = invert(flow)
    return inverse * known


TOOLS = {
    "warp": lambda flow, other: warp(other, flow, mode="nearest"),
    "compose": compose,
    "invert": lambda flow, other: known_inverse(flow),
    "resize": lambda flow, other: resize(flow, (3, 11)),
    "splat": lambda flow, other: splat(other, flow, other[:, :1])[0],
    "to_matches": lambda flow, other: to_matches(flow, points=2.3 + other[:, :, 0].mT).keypoints1,
}
tools = pytest.mark.parametrize("tool", TOOLS.values(), ids=TOOLS)


@tools
def test_gradients(tool):
    inputs = [smooth(seed, (6, 7), 0.2).double().requires_grad_() for seed in (0, 1)]
    assert torch.autograd.gradcheck(tool, inputs, fast_mode=True)


@tools
def test_a_pair_does_not_depend_on_its_batch_or_the_threads(tool, threads):
    flow, other = smooth(0, (150, 171), 9), smooth(1, (150, 171))
    threads(2)
    whole = tool(flow, other)
    threads(1)
    assert torch.equal(whole[1:], tool(flow[1:], other[1:]))
    assert tool(flow[:0], other[:0]).shape == (0, *whole.shape[1:])


@tools
@pytest.mark.parametrize("size", [SIZE, (1, 1), (2, 5)])
def test_no_value_is_read_on_the_host(tool, size):
    flow = torch.empty(2, 2, *size, device="meta")
    assert tool(flow, flow).is_meta


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: warp(f, f, mode="cubic"), "mode must be one of"),
        (lambda f: compose(f, f[:1]), "same batch size"),
        (lambda f: invert(f[0]), "add a batch axis"),
        (lambda f: resize(f, 0.5), r"size must be a pair \(H, W\)"),
        (lambda f: splat(f[..., :20], f), "the flow's size"),
        (lambda f: splat(f, f, f), r"weight must have shape \(2, 1, 40, 56\)"),
        (lambda f: to_matches(f, points=torch.zeros(5, 2)), r"points must have shape \(2, N, 2\)"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(smooth(0))
