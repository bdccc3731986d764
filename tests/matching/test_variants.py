"""Prototypes, radius, masks, guided search, invariance, refinement and memory."""

import cmath
import math

import pytest
import torch
import torch.nn.functional as F

from dmtorch import DeepMatching
from dmtorch._internal import memory, runs
from dmtorch.evaluation import match_accuracy, random_scenes
from dmtorch.evaluation.scenes import Layer, render
from dmtorch.matching import plan_levels


def errors(matches, flow):
    """Of the valid matches of one pair. Keypoints lie between four pixels."""
    x, y = matches.keypoints0[0].long().T
    truth = F.avg_pool2d(flow, 2, stride=1)[0, :, y, x].T
    return (matches.keypoints1[0] - matches.keypoints0[0] - truth).norm(dim=1)[matches.valid[0]]


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("options", [{"radius": 200}, {"radius": 1e12}, {"prototypes": 12 * 16}], ids=str)
def test_loose_limits_equal_plain_matching(scene, options, backend, assert_same):
    assert_same(DeepMatching(backend=backend, **options)(*scene[:2]), DeepMatching(backend=backend)(*scene[:2]))


def test_radius(shifted):
    images = shifted(200, 260, 18, -12)
    for radius, found in ((22, True), (12, False)):
        matches = DeepMatching(radius=radius)(*images)
        moves = (matches.keypoints1 - matches.keypoints0)[matches.valid]
        assert moves.norm(dim=1).max() <= radius
        assert bool((moves == torch.tensor([18, -12])).all(1).float().mean() > 0.9) == found


def test_the_maps_follow_the_window_and_not_image1(texture):
    matcher, sizes = DeepMatching(radius=16), []
    matcher.pyramid.register_forward_hook(lambda module, inputs, maps: sizes.append([m.shape for m in maps[:3]]))
    for side in (200, 600):
        matcher(texture(64, 64), texture(side, side))
    assert sizes[0] == sizes[1]


def test_prototypes_stay_accurate(scene):
    exact, approximate = (match_accuracy(DeepMatching(prototypes=n)(*scene[:2]), *scene[2:]).mean() for n in (None, 96))
    assert approximate > 0.9 * exact


def test_parents_with_the_same_children_share_a_map():
    rows = torch.tensor([[0, 1, 0, 1, 0, 1, 2, 3, 2, 3, 2, 3]], dtype=torch.int32)
    parents = plan_levels(torch.ones(1, 2, 6, dtype=torch.bool), (8, 8), 2, rows=rows)[1].rows.view(3, 7)
    assert parents[1].tolist() == [7, 8, 9, 8, 9, 8, 13]


@pytest.mark.parametrize(
    "options",
    [{}, {"search": "guided"}, {"radius": 40, "refine": True}, {"prototypes": 99}, {"rotation": (0, 45)}],
    ids=str,
)
def test_masked_pixels_have_no_say(scene, options, assert_same):
    mask = torch.zeros(3, 1, 130, 170, dtype=torch.bool)
    mask[..., :96, :128] = True
    mask[..., 30:50, 40:70] = False
    matcher, padded = DeepMatching(**options), [F.pad(images, (0, 42, 0, 34)) for images in scene[:2]]
    matches = matcher(*padded, mask, mask)
    assert_same(matcher(*(torch.where(mask, images, torch.nan) for images in padded), mask[:, 0], mask[:, 0]), matches)
    assert matches.valid.sum() > 200
    for points in (matches.keypoints0, matches.keypoints1):
        x, y = points[matches.valid].round().long().clamp(min=0).T
        assert mask[0, 0, y, x].all()


def test_padding_gives_nearly_the_unpadded_matches(scene):
    plain = DeepMatching()(*scene[:2])
    mask = F.pad(torch.ones(3, 96, 128, dtype=torch.bool), (0, 64, 0, 32))
    padded = DeepMatching()(*(F.pad(images, (0, 64, 0, 32)) for images in scene[:2]), mask, mask)
    targets = padded.keypoints1.view(3, 16, 24, 2)[:, :12, :16].flatten(1, 2)
    assert ((targets - plain.keypoints1).abs().amax(2) <= 2)[plain.valid].float().mean() > 0.95


def test_everything_masked(scene):
    nothing = torch.zeros(3, 96, 128, dtype=torch.bool)
    assert not DeepMatching()(*scene[:2], mask0=nothing).valid.any()
    assert not DeepMatching(search="guided")(*scene[:2], mask1=nothing).valid.any()


def test_guided_search_is_as_accurate_as_exhaustive():
    scene = random_scenes(4, (256, 320), motion=70, seed=2)
    guided, exhaustive = (
        match_accuracy(DeepMatching(search=s)(*scene[:2]), *scene[2:]).mean() for s in ("guided", "exhaustive")
    )
    assert guided > exhaustive - 0.01 > 0.9


def test_more_candidates_follow_more_of_a_scene():
    scene = random_scenes(4, (256, 320), motion=70, seed=2)
    one, two = (DeepMatching(search="guided", candidates=count) for count in (1, 2))
    assert match_accuracy(two(*scene[:2]), *scene[2:]).mean() > match_accuracy(one(*scene[:2]), *scene[2:]).mean() > 0.9
    with pytest.raises(ValueError, match="candidates"):
        DeepMatching(candidates=0)


@pytest.mark.parametrize("count", [1, 3, 4])
def test_back_ends_agree_for_any_number_of_candidates(scene, assert_same, count):
    identity = {"search": "guided", "candidates": count, "descriptor": torch.nn.Identity(), "rank": None}
    assert_same(*(DeepMatching(**identity, backend=backend)(*scene[:2]) for backend in ("numba", "torch")))


def test_auto_switches_to_guided_search():
    def memory(search, size):
        return DeepMatching(search=search).estimate_memory(size)

    assert memory("auto", (320, 480)) == memory("exhaustive", (320, 480))
    assert memory("auto", (640, 800)) < memory("exhaustive", (640, 800)) < 1e9
    assert memory("auto", (2160, 3840)) < 2.5e9 < 5e10 < memory("exhaustive", (2160, 3840))


@pytest.mark.parametrize("prune", [True, False])
@pytest.mark.parametrize(("turn", "zoom"), [(90, 1), (135, 1), (-45, 2**0.5), (180, 0.5)])
@pytest.mark.slow
def test_turns_and_zooms_are_recovered(texture, turn, zoom, prune):
    layer = Layer(F.pad(texture(300, 300)[0], (0, 0, 0, 0, 0, 1), value=1), (139.5, 119.5), (5, -3), turn, zoom)
    scene = render([layer], (240, 280) if prune else (160, 200))
    matches = DeepMatching(max_scale=2, rotation=(-180, 180), refine=True, prune=prune)(*scene[:2])
    error = errors(matches, scene.flow)
    # Half a pixel's error in either image would show as more than this.
    assert error.median() < 0.4
    assert (error < 2).sum() > 100
    assert matches.scales[matches.valid].median() == pytest.approx(zoom)
    assert cmath.isclose(
        cmath.rect(1, math.radians(matches.angles[matches.valid].median())), cmath.rect(1, math.radians(turn))
    )


@pytest.mark.parametrize("size", [(128, 128), (64, 96), (24, 200)], ids=str)
def test_extreme_zooms_do_not_win_on_small_images(texture, size):
    matches = DeepMatching.from_preset("invariant")(texture(*size), texture(*size))
    assert (matches.valid & (matches.keypoints1 == matches.keypoints0).all(2)).float().mean() > 0.95


def test_a_blank_border_does_not_let_an_extreme_zoom_win(motorcycle):
    image0, image1 = (F.avg_pool2d(image / 255, 2)[..., 50:194, :368] for image in motorcycle[:2])
    image0 = F.pad(image0[..., 112:256].rot90(-1, (2, 3)), (112, 112))
    matches = DeepMatching.from_preset("invariant")(image0, image1)
    assert (matches.valid & (matches.scales == 1) & (matches.angles == 90)).sum() > 200


@pytest.mark.parametrize("side", [24, 64])
def test_a_small_crop_is_found_in_a_large_image(texture, side):
    image = texture(256, 320)
    matches = DeepMatching()(image, image[..., 64 : 64 + side, 96 : 96 + side])
    assert (matches.keypoints1 - matches.keypoints0)[matches.valid].median(0).values.tolist() == [-96, -64]


def test_two_objects_that_turn_differently(texture):
    def layer(side, seed, *motion):
        return Layer(F.pad(texture(side, side, seed)[0], (0, 0, 0, 0, 0, 1), value=1), *motion)

    scene = render(
        [
            layer(500, 0, (200, 120), (0, 0)),
            layer(130, 1, (100, 120), (6, 0), 90),
            layer(130, 2, (300, 120), (0, 4), 225),
        ],
        (240, 400),
    )
    matches = DeepMatching(rotation=(0, 360))(*scene[:2])
    right = matches.angles[matches.valid][errors(matches, scene.flow) < 3]
    assert all((right == angle).sum() > 150 for angle in (0, 90, 225))


def test_a_slanted_plane(texture):
    image0 = texture(256, 400)
    matches = DeepMatching(max_scale=2)(image0, F.interpolate(image0, (256, 160), mode="bilinear", antialias=True))
    truth = (matches.keypoints0 + 0.5) * torch.tensor([0.4, 1]) - 0.5
    assert (((matches.keypoints1 - truth).norm(dim=2) < 2) & matches.valid).float().mean() > 0.6


def test_refine_halves_the_error():
    scene = random_scenes(1, (192, 256), seed=3)
    plain, refined = (errors(DeepMatching(refine=refine)(*scene[:2]), scene.flow) for refine in (False, True))
    assert refined[plain < 3].median() < 0.5 * plain[plain < 3].median()


def test_a_job_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(runs, "available_memory", lambda device: 2 * 10**9)
    frame = torch.zeros(1, 1, 1080, 1920, dtype=torch.uint8)
    with pytest.raises(
        MemoryError, match=r"needs about \d\.\d+ GB, but 2.00 GB.*downscale=2 .*search='guided'.*radius="
    ):
        DeepMatching(search="exhaustive")(frame, frame)


def test_free_memory_changes_nothing(scene, monkeypatch, assert_same):
    expected = DeepMatching()(*scene[:2])
    monkeypatch.setattr(runs, "_CPU_BUDGET", 1)
    assert len(runs.split_batch(scene.image0, runs.Cost(1000, 0, str)).slices) == 3
    assert_same(DeepMatching()(*scene[:2]), expected)


def test_container_limits_count(tmp_path):
    files = {
        "cgroup": "0::/jobs/one\n4:memory:/old\n",
        "memory.max": "max", "memory.current": "5", "memory.stat": "",
        "jobs/memory.max": "1000", "jobs/memory.current": "600", "jobs/memory.stat": "anon 500\ninactive_file 100\n",
        "memory/old/memory.limit_in_bytes": "90", "memory/old/memory.usage_in_bytes": "20",
        "memory/old/memory.stat": "",
    }  # fmt: skip
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert sorted(memory._container_headroom(tmp_path, tmp_path / "cgroup")) == [70, 500]
