"""The solver alone: masks, channels, resolution, and the size of its gradients."""

import pytest
import torch
from torch import nn

from dmtorch.flow import VariationalSolver, warp
from dmtorch.flow.guide import Guide
from dmtorch.flow.levels import image_pyramid
from dmtorch.flow.schedule import level_sizes
from dmtorch.matching import DescribedFrame
from dmtorch.ops.image import sampling

PLAIN = {"ratio": 0.9, "min_size": 12}
FILTERED = PLAIN | {"grey": True, "delta": 0, "sharpen": 2, "median_radius": 1, "boundary": 0.3}
both_kinds = pytest.mark.parametrize("options", [PLAIN, FILTERED], ids=["plain", "filtered"])


def error(flow, dx, dy):
    return (flow - torch.tensor([dx, dy])[:, None, None]).norm(dim=1)


def hole(top, left, size=(64, 90)):
    usable = torch.ones(1, 1, *size, dtype=torch.bool)
    usable[..., top : top + 20, left : left + 30] = False
    return usable


@both_kinds
@pytest.mark.parametrize("masked", [(0,), (1,), (0, 1)], ids=str)
def test_the_flow_is_filled_in_across_a_hole(shifted, options, masked):
    usable, solver = hole(20, 30), VariationalSolver(**options)
    images = [image.where(usable, 0) if i in masked else image for i, image in enumerate(shifted(64, 90, 3, -2))]
    assert error(solver(*images, **{f"mask{i}": usable for i in masked}), 3, -2)[:, 15:45, 25:65].max() < 0.1
    if masked == (0, 1):  # Unmasked, a hole in both images seems to stand still.
        assert error(solver(*images), 3, -2)[:, 15:45, 25:65].max() > 0.5


@both_kinds
def test_masked_pixels_reach_neither_the_flow_nor_a_gradient(shifted, options):
    masks, results = (hole(0, 0), hole(30, 50)), []
    for filling in (0.3, torch.nan, torch.inf):
        images = [
            im.where(mask, filling).requires_grad_() for im, mask in zip(shifted(64, 90, 2, 1), masks, strict=True)
        ]
        flow = VariationalSolver(**options)(*images, mask0=masks[0], mask1=masks[1][:, 0])
        results.append([flow, *torch.autograd.grad(flow.square().sum(), images)])
    assert all(torch.equal(got, first) for result in results for got, first in zip(result, results[0], strict=True))
    for gradient, mask in zip(results[0][1:], masks, strict=True):
        assert gradient.where(~mask, 0).abs().max() == 0 < gradient.abs().max()


def test_scattered_dead_pixels_leave_enough_data(shifted):
    usable = torch.rand(1, 1, 64, 90, generator=torch.Generator().manual_seed(0)) > 0.02
    images = (image.where(usable, torch.nan) for image in shifted(64, 90, 3, -2))
    assert error(VariationalSolver(**PLAIN)(*images, mask0=usable, mask1=usable), 3, -2).mean() < 0.1


def test_masks_that_hide_nothing_or_everything(shifted):
    images, solver, usable = shifted(40, 50, 2, 1), VariationalSolver(**PLAIN), torch.ones(1, 40, 50, dtype=torch.bool)
    assert (solver(*images, mask0=usable, mask1=usable) - solver(*images)).abs().mean() < 1e-3
    assert solver(*images, mask1=~usable).abs().max() == 0
    with pytest.raises(ValueError, match="mask0 must have the size of what it masks"):
        solver(*images, mask0=usable[:, :30])


def test_a_hole_makes_no_edge_and_no_data_term():
    usable = hole(20, 30)
    image = torch.full((1, 1, 64, 90), 0.5).where(usable, 0)
    frame = DescribedFrame(image, usable)
    for level in image_pyramid("numba", frame, frame, [(64, 90), (32, 45)], 0.6, 0, grey=False, colour=False):
        assert (level.pair - 127.5).abs().where(level.masked == 0, 0).max() < 1e-3
    (level,) = image_pyramid("numba", frame, frame, [(64, 90)], 0.6, 0, grey=False, colour=False)
    flow = torch.tensor([20.0, 0.0]).view(1, 2, 1, 1).expand(1, 2, 64, 90)
    # The hole is columns 30 to 59. Column 10 lands on it, and the warp reaches 1 pixel and the derivatives 4.
    assert (~level.seen("numba", flow))[0, 0, 30].nonzero()[:, 0].tolist() == list(range(5, 64))
    assert (~level.has_edges("numba"))[0, 0, 30].nonzero()[:, 0].tolist() == list(range(28, 62))


@both_kinds
@pytest.mark.parametrize("channels", [2, 5])
def test_any_number_of_equal_channels_counts_as_one(shifted, options, channels):
    images, solver = [image[:, :1] for image in shifted(40, 50, 2, 1)], VariationalSolver(**options)
    many = solver(*(image.repeat(1, channels, 1, 1) for image in images))
    assert (many - solver(*images)).abs().mean() < 1e-3
    assert error(many, 2, 1).mean() < 0.1


def test_every_channel_counts(shifted):
    images = [torch.cat([torch.zeros(1, 4, 40, 50), image[:, :1]], dim=1) for image in shifted(40, 50, 2, 1)]
    assert error(VariationalSolver(**PLAIN)(*images), 2, 1).mean() < 0.1


def test_grey_is_the_mean_of_the_channels(scene):
    means = (image.mean(1, keepdim=True) for image in scene[:2])
    assert (
        VariationalSolver(grey=True, **PLAIN)(*scene[:2]) - VariationalSolver(**PLAIN)(*means)
    ).abs().median() < 1e-3


def test_skipping_a_weightless_colour_term_changes_nothing(scene):
    skipped, kept = (
        VariationalSolver(delta=delta, **PLAIN)(*scene[:2]) for delta in (0, nn.Parameter(torch.zeros(())))
    )
    assert torch.equal(skipped, kept)


def test_a_lower_resolution_gives_the_flow_at_full_size(shifted):
    assert level_sizes((100, 161), 0.6, 20, resolution=0.5) == [(50, 80), (30, 48)]
    assert level_sizes((30, 60), 0.6, 20, resolution=0.5) == [(20, 40)]
    flow = VariationalSolver(resolution=0.5, **PLAIN)(*shifted(64, 90, 4, -3))
    assert flow.shape == (1, 2, 64, 90)
    assert error(flow, 4, -3).mean() < 0.1


def test_a_lower_resolution_does_not_alias():
    stripes = DescribedFrame((torch.arange(101) % 2).float().expand(1, 1, 41, 101))
    (level,) = image_pyramid("numba", stripes, stripes, [(21, 51)], 0, 0, grey=False, colour=False)
    assert (level.pair[..., 2:-2] - 127.5).abs().max() < 8  # Every sample falls on a black stripe.


def test_sharpening_moves_an_edge_of_the_flow_onto_the_images():
    x = torch.arange(48.0).expand(1, 1, 30, 48)
    image, truth = 0.2 + 0.6 * (x > 23.5), 4.0 * (x > 23.5)
    start = torch.cat([4 * ((x - 23.5) / 6 + 0.5).clamp(0, 1), 0 * x], dim=1)
    options = {"levels": 1, "gamma": 0, "delta": 0, "reweightings": 1, "sweeps": 1}
    blurred, sharp = (VariationalSolver(sharpen=n, **options)(image, image, Guide(start=start)) for n in (0, 3))
    assert (sharp[:, :1] - truth).abs().mean() < 0.5 * (blurred[:, :1] - truth).abs().mean()


def test_gradcheck_with_every_option(shifted):
    generator = torch.Generator().manual_seed(0)
    start, base = (0.3 * torch.rand(1, 2, 16, 22, generator=generator, dtype=torch.float64) for _ in range(2))
    usable = torch.ones(1, 16, 22, dtype=torch.bool)
    usable[:, :2, :3] = False
    options = FILTERED | {"resolution": 0.8, "ratio": 0.7, "min_size": 8, "reweightings": 1, "sweeps": 2}

    def flow(image0, image1, start, base):
        return VariationalSolver(backend="torch", **options)(image0, image1, Guide(None, start, base), mask0=usable)

    inputs = [tensor.double().clone().requires_grad_() for tensor in (*shifted(16, 22, 1, 0), start, base)]
    assert torch.autograd.gradcheck(flow, inputs, eps=1e-8, fast_mode=True)


def gradient_norm(image0, image1, **options):
    images = [image.clone().requires_grad_() for image in (image0, image1)]
    loss = (VariationalSolver(**options)(*images) - 0.5).square().mean()
    return torch.cat(torch.autograd.grad(loss, images)).norm()


@both_kinds
@pytest.mark.parametrize("kind", ["flat", "black", "saturated", "padded"])
def test_gradients_are_finite(shifted, options, kind):
    image0, image1 = shifted(40, 48, 1, 0)
    spoilt = {"flat": 0 * image0 + 0.5, "black": 0 * image0, "saturated": image0.round(), "padded": image0.triu(10)}[
        kind
    ]
    for pair in ((spoilt, image1), (image1, spoilt), (spoilt, spoilt)):
        assert gradient_norm(*pair, **options).isfinite()


def test_identical_frames_give_an_ordinary_gradient(motorcycle):
    """The exact one grows at every level."""
    image = motorcycle[0][..., 20:116, 100:228] / 255
    assert gradient_norm(image, image) < 10 * gradient_norm(image, image.roll(1, 3))


def test_warp_is_the_same_by_indexing(scene, monkeypatch):
    """That is how CUDA tensors are read, since the backward pass of a gather adds atomically there."""
    results = []
    for pick in (sampling._by_gathering, sampling._by_indexing):
        monkeypatch.setattr(sampling, "_by_gathering", pick)
        inputs = [tensor.clone().requires_grad_() for tensor in (scene.image1, scene.flow)]
        warped = warp(*inputs)
        results.append([warped, *torch.autograd.grad(warped.square().sum(), inputs)])
    torch.testing.assert_close(*results)
