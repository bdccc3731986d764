import random

import pytest
import torch

import dmtorch
from dmtorch import DeepMatching
from dmtorch.evaluation import match_accuracy, match_coverage
from dmtorch.matching import OrientedGradients, PowerRectification
from dmtorch.matching.fused import fused_maps
from dmtorch.matching.layout import Windows, plan_layout
from dmtorch.matching.masks import MaskedImage
from dmtorch.matching.stages.backtracking import Backtracking
from dmtorch.ops.pyramid.layout.geometry import tile_grid

VARIANTS = [{}, {"rank": None}, {"radius": 24}, {"search": "guided"}, {"prototypes": 40}, {"refine": True}]
AWKWARD = [((37, 51), (45, 33)), ((4, 70), (9, 80)), ((70, 5), (64, 4)), ((4, 4), (4, 4)), ((7, 7), (31, 30))]


@pytest.mark.parametrize("seed", range(6))
def test_a_shift_is_recovered(shifted, seed):
    rng = random.Random(seed)
    downscale = seed % 2
    dx, dy = (rng.randint(-12, 12) << downscale for _ in range(2))
    image0, image1 = shifted(rng.randint(80, 120), rng.randint(80, 120), dx, dy, seed)
    matches = DeepMatching(downscale=downscale)(image0, image1)
    landing = matches.keypoints0 + torch.tensor([dx, dy])
    inside = ((landing > 8) & (landing < torch.tensor(image0.shape[:1:-1]) - 8)).all(2)
    assert ((matches.keypoints1 == landing).all(2) & matches.valid)[inside].float().mean() > 0.95


def test_slots_are_patch_centres_in_raster_order(texture):
    matches = DeepMatching()(texture(20, 27), texture(40, 9))
    assert matches.keypoints0[0].tolist() == [[x, y] for y in (3.5, 11.5) for x in (3.5, 11.5, 19.5)]
    assert (matches.keypoints1.dtype, matches.scores.dtype, matches.valid.dtype) == (
        torch.float32,
        torch.float32,
        torch.bool,
    )


@pytest.mark.parametrize("sizes", AWKWARD, ids=str)
@pytest.mark.parametrize("windowed", [False, True])
def test_back_ends_give_the_same_bits_from_unit_vectors_on(sizes, windowed):
    generator = torch.Generator().manual_seed(0)
    source, target = (
        MaskedImage(torch.empty(2, 1, *size), torch.rand(2, 1, *size, generator=generator) > share)
        for size, share in zip(sizes, (0.007, 0.08), strict=True)
    )
    shifts = torch.randint(-9, 9, (2, 1, *tile_grid(source.grid), 2), generator=generator).int()
    layout = plan_layout(source, target, 2 + sum(source.grid) // 8, Windows(shifts, 3) if windowed else None)
    words = (2048 * torch.nn.functional.normalize(torch.rand(9, 8, generator=generator) - 0.2)).round().short()
    patches = words[torch.randint(9, layout.levels[0].rows.shape, generator=generator)]
    targets = words[torch.randint(9, layout.usable.shape, generator=generator)].permute(0, 3, 1, 2)

    fused, plain = (fused_maps(b, PowerRectification(), patches, targets, layout) for b in ("numba", "torch"))
    assert all(map(torch.equal, fused, plain))
    got, expected = (Backtracking(backend=b)(fused, layout.levels) for b in ("numba", "torch"))
    assert all(map(torch.equal, got[:4], expected[:4]))


@pytest.mark.parametrize("sizes", AWKWARD, ids=str)
def test_every_patch_is_matched_at_awkward_sizes(texture, sizes):
    images = texture(*sizes[0]), texture(*sizes[1], seed=1)
    got, expected = (DeepMatching(downscale=0, backend=backend)(*images) for backend in ("numba", "torch"))
    assert got.valid.any()
    torch.testing.assert_close(got.scores, expected.scores, atol=1e-3, rtol=0)
    assert (got.keypoints1 == expected.keypoints1).float().mean() > 0.97


def test_a_thin_image_is_matched_along_its_length(shifted):
    matches = DeepMatching()(*shifted(8, 400, 30, 0))
    assert ((matches.keypoints1 - matches.keypoints0)[0, 1:-6] == torch.tensor([30, 0])).all()


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_back_ends_agree(scene, options):
    got, expected = (DeepMatching(backend=backend, **options)(*scene[:2]) for backend in ("numba", "torch"))
    # The descriptors differ in their last bit, which can tip a near tie.
    assert (
        ((got.keypoints1 - expected.keypoints1).abs() < 1e-2).all(2) & (got.valid == expected.valid)
    ).float().mean() > 0.98


@pytest.mark.parametrize("options", [*VARIANTS, {"rotation": (-45, 45), "max_scale": 1.4}], ids=str)
def test_batch_and_threads_change_nothing(scene, options, threads, assert_same):
    matcher = DeepMatching(**options)
    threads(3)
    together = matcher(*scene[:2])
    threads(1)
    for i in range(len(together)):
        assert_same(matcher(scene.image0[i : i + 1], scene.image1[i : i + 1]), together[i : i + 1])


def test_motorcycle(motorcycle):
    image0, image1, flow, valid = motorcycle
    matches = DeepMatching()(image0, image1)
    assert match_accuracy(matches, flow, valid) > 0.87
    assert match_coverage(matches, (500, 741)) > 0.95


def test_forms_of_one_picture_give_one_result(scene, assert_same):
    grey = [(255 * images[:, :1]).byte() for images in scene[:2]]
    expected = DeepMatching()(*grey)
    assert_same(DeepMatching()(grey[0] / 255, grey[1].expand(-1, 3, -1, -1)), expected)


@pytest.mark.parametrize("value", [0.0, 0.5, 1.0])
def test_constant_images(value):
    image = torch.full((1, 3, 40, 56), value)
    for matcher in (DeepMatching(refine=True), DeepMatching(descriptor=OrientedGradients(bias=0), prototypes=3)):
        matches = matcher(image, image)
        assert matches.keypoints1.isfinite().all()
        assert ((matches.scores >= 0) & (matches.scores <= 1)).all()


GOOD = torch.zeros(1, 3, 16, 16)


@pytest.mark.parametrize("module", [DeepMatching, dmtorch.DeepFlow])
@pytest.mark.parametrize(
    ("image", "error", "message"),
    [
        (GOOD.numpy(), TypeError, "must be a torch.Tensor, got ndarray"),
        (GOOD[0], ValueError, r"\(B, C, H, W\).*got \(3, 16, 16\).*batch axis"),
        (GOOD.permute(0, 2, 3, 1), ValueError, r"\(B, C, H, W\), got \(1, 16, 16, 3\).*channels come before"),
        (GOOD[:, :2], ValueError, "equally many channels, unless one is grey, got 3 and 2"),
        (GOOD.long(), TypeError, "uint8 or floating point, got torch.int64"),
        (GOOD.to("meta"), ValueError, "same device, got cpu and meta"),
        (GOOD / 0, ValueError, "image1 must be finite"),
        (GOOD + 255, ValueError, r"\[0, 1\], got values from 255 to 255"),
        (GOOD - 1, ValueError, r"\[0, 1\], got values from -1"),
    ],
)
def test_bad_images(module, image, error, message):
    with pytest.raises(error, match=message):
        module()(GOOD, image)


def test_bad_sizes_masks_and_descriptors():
    with pytest.raises(ValueError, match="at least one patch, 8x8 pixels at downscale=1, got 16x7"):
        DeepMatching()(GOOD[:, :, :7], GOOD)
    with pytest.raises(ValueError, match="at most 32768 pixels a side"):
        DeepMatching()(GOOD, torch.zeros(1, 1, 8, 40000))
    with pytest.raises(TypeError, match=r"mask0 must be a bool tensor, got torch\.float32"):
        DeepMatching()(GOOD, GOOD, mask0=GOOD[:, 0])
    with pytest.raises(ValueError, match=r"mask1 must have the size of what it masks.*got \(1, 8, 16\)"):
        DeepMatching()(GOOD, GOOD, mask1=GOOD[:, 0, :8] == 0)
    with pytest.raises(ValueError, match=r"\(1, D, 16, 16\), or of that size over a stride .* got \(1, 4, 14, 14\)"):
        DeepMatching(descriptor=torch.nn.Conv2d(3, 4, 3))(GOOD, GOOD)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"downscale": -1}, "downscale must be at least 0 and at most 8, got -1"),
        ({"downscale": 1.5}, "downscale must be a whole number, got 1.5"),
        ({"rank": 0}, "rank must be at least 1 and at most 1e.06, got 0"),
        ({"power": float("nan")}, "power must be at least 0.1 and at most 8, got nan"),
        ({"radius": 0}, "radius must be at least 0.001 and at most 1e.15, got 0"),
        ({"max_scale": 0.5}, "max_scale must be at least 1"),
        ({"rotation": 45}, r"rotation must be a pair \(from, to\)"),
        ({"rotation": (45, -45)}, "from the smaller angle to the larger"),
        ({"search": "all"}, "search must be one of 'auto', 'exhaustive', 'guided', got 'all'"),
        ({"refine": 1}, "refine must be True or False, got 1"),
        ({"backend": "cuda"}, "backend must be one of"),
        ({"prototypes": 8, "radius": 8}, "prototypes cannot be combined with radius"),
        ({"prototypes": 8, "search": "guided"}, "prototypes cannot be combined with search='guided'"),
        ({"radius": 8, "max_scale": 2}, "radius cannot be combined with max_scale or rotation"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        DeepMatching(**options)
