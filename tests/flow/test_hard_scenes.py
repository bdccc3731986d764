"""Scenes on which a plain DeepFlow is badly wrong, and the advice of docs/guide.md for them."""

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont

from dmtorch import DeepFlow, DeepMatching, io
from dmtorch.training import pseudo_labels

SIZE = 144, 208
Y, X = torch.meshgrid(*(torch.arange(float(side)) for side in SIZE), indexing="ij")
INNER = (Y > 16) & (SIZE[0] - 16 > Y) & (X > 16) & (SIZE[1] - 16 > X)
tuned = pytest.mark.parametrize("preset", ["fast", "accurate"])


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def error(model, images, move, where=INNER):
    model = DeepFlow.from_preset(model) if isinstance(model, str) else model
    flow = model(*((255 * image).round().clamp(0, 255).byte() for image in images))
    return (flow[0] - torch.tensor(move).view(2, 1, 1)).norm(dim=0)[where].mean()


def spots(count, width, move):
    x, y = torch.rand(2, count, 1, 1, generator=torch.Generator().manual_seed(1)) * torch.tensor(SIZE[::-1]).view(
        2, 1, 1, 1
    )
    return [(-((X - x - dx) ** 2 + (Y - y - dy) ** 2) / width**2).exp().sum(0)[None, None] for dx, dy in ((0, 0), move)]


def ball(texture, shifted, radius, move):
    covers = ((radius + 0.5 - torch.hypot(X - 70 - dx, Y - 80 - dy)).clamp(0, 1) for dx, dy in ((0, 0), move))
    skins = shifted(*SIZE, *move, seed=3)
    return [texture(*SIZE).lerp(2 * skin - 0.5, cover).clamp(0, 1) for skin, cover in zip(skins, covers, strict=True)]


@tuned
def test_a_small_fast_object_is_found(texture, shifted, preset):
    assert error(preset, ball(texture, shifted, 11, (52, -20)), (52, -20), torch.hypot(X - 70, Y - 80) < 9) < 3


def test_prefer_small_keeps_the_matches_of_a_small_object(texture, shifted):
    found = [DeepMatching(prefer_small=prefer)(*ball(texture, shifted, 26, (40, -16))) for prefer in (True, False)]
    kept, paper = (
        (m.valid & ((m.keypoints1 - m.keypoints0 - torch.tensor([40, -16])).norm(dim=2) < 4)).sum() for m in found
    )
    assert kept >= 0.8 * paper > 4


@tuned
def test_a_still_caption_stays(shifted, preset):
    page = Image.new("LA", SIZE[::-1])
    ImageDraw.Draw(page).text(
        (16, 96), "Next stop, Lyon", "white", ImageFont.load_default(24), stroke_width=2, stroke_fill="black"
    )
    ink, cover = (torch.from_numpy(np.array(page)) / 255).unbind(2)
    assert error(preset, [image.lerp(ink, cover) for image in shifted(*SIZE, 11, 4)], (0, 0), ink > 0.9) < 1


@pytest.mark.parametrize("preset", ["fast", "accurate", "default"])
def test_a_sensors_pattern_pins_nothing(shifted, preset):
    lines = [(image[:, :1] > 0.5) & (Y % 40 < 8) for image in shifted(*SIZE, 7, 0)]
    assert error(preset, [(30 + 190 * line + (noise(*SIZE) > 0)) / 255 for line in lines], (7, 0)) < 0.4


@pytest.mark.parametrize("preset", ["realtime", "fast", "accurate"])
def test_a_plain_backdrop_gets_no_wild_flow(shifted, preset):
    skins = zip(shifted(*SIZE, 6, 3), ((0, 0), (6, 3)), strict=True)
    images = [
        skin.where(torch.hypot(X - 100 - dx, Y - 70 - dy) < 36, 0.5) + 0.008 * noise(3, *SIZE, seed=dx)
        for skin, (dx, dy) in skins
    ]
    assert DeepFlow.from_preset(preset)(*images).norm(dim=1).max() < 13


@tuned
def test_blown_highlights_move_with_the_rest(shifted, preset):
    first, second = shifted(*SIZE, 8, -3)
    assert error(preset, [first, 1.7 * second], (8, -3)) < 0.3


@tuned
def test_structure_that_lies_only_in_colour_is_seen(shifted, preset):
    images = [torch.cat([image[:, :1], 0 * image[:, :1], 1 - image[:, :1]], dim=1) for image in shifted(*SIZE, 14, -6)]
    assert error(preset, images, (14, -6)) < 0.1


@tuned
@pytest.mark.parametrize(("spacing", "move"), [(18, -23), (16, 41), (20, 30)])
def test_a_page_scrolls_by_more_than_a_line(preset, spacing, move):
    page, random = Image.new("L", (480, 440), 250), np.random.default_rng(spacing)
    for top in range(0, page.height, spacing):
        words = ("".join(map(chr, random.integers(97, 123, random.integers(2, 9)))) for _ in range(20))
        ImageDraw.Draw(page).text((0, top), " ".join(words), 20, ImageFont.load_default(12))
    images = (torch.from_numpy(np.array(page))[None, None, top : top + 320] for top in (60, 60 - move))
    flow = DeepFlow.from_preset(preset)(*images)[0, :, 48:-48]
    assert (flow - torch.tensor([0, move]).view(2, 1, 1)).norm(dim=0).mean() < 0.5


@tuned
def test_matches_do_not_slide_a_striped_wall_along_its_stripes(data, preset):
    """Urban3 has such a wall, on which the original is 0.37 pixels off."""
    row = next(line.split("\t") for line in (data / "scoreboard.tsv").read_text().splitlines() if "Urban3" in line)
    flow = DeepFlow.from_preset(preset)(*(io.read_image(data / name) for name in row[2:4]))
    truth, known = io.read_flow(data / row[4])
    assert (flow - truth).norm(dim=1)[known[:, 0]].mean() < 0.45


def test_advice_for_noisy_images():
    images = [0.2 + 0.25 * cells + 0.08 * noise(*SIZE, seed=i) for i, cells in enumerate(spots(80, 6, (4, -3)))]
    plain, advised = (
        error(DeepFlow.from_preset("fast", **more), images, (4, -3)) for more in ({}, {"alpha": 2, "sigma": 1.5})
    )
    assert advised < 0.8 * plain < 0.5


def test_advice_for_particles():
    images = [0.5 * cells + 0.01 * noise(*SIZE, seed=i) for i, cells in enumerate(spots(1200, 1.3, (2.4, -1.3)))]
    plain, advised = (
        error(DeepFlow.from_preset("fast", **more), images, (2.4, -1.3)) for more in ({"adaptive": False}, {})
    )
    assert advised < 0.8 * plain < 0.1


def test_advice_for_small_objects(texture, shifted):
    images, where = ball(texture, shifted, 11, (52, -20)), torch.hypot(X - 70, Y - 80) < 9
    plain, advised = (error(DeepFlow(repair=repair), images, (52, -20), where) for repair in (False, True))
    assert advised < 3 < plain


def test_the_flow_back_starts_from_the_same_matches_but_can_contradict_them(texture, shifted):
    """The matches miss a ball, so only a search of the second direction's own can find it."""
    model, images, calls = DeepFlow.from_preset("fast"), ball(texture, shifted, 11, (52, -20)), []
    ground = model.matcher(*ball(texture, shifted, 0, (52, -20)))
    model.matcher.register_forward_hook(lambda *_: calls.append(1) or ground)
    back = model.bidirectional(*images)[1][0, :, torch.hypot(X - 122, Y - 60) < 9]
    assert (back.median(1).values.round().tolist(), calls) == ([-52, 20], [1])


def test_a_small_thing_that_moves_far_gets_labels(texture, shifted):
    flow, valid = pseudo_labels(DeepFlow.from_preset("fast"), *ball(texture, shifted, 16, (30, -12)))
    inside = torch.hypot(X - 70, Y - 80) <= 15.5  # Beyond it, a pixel blends the ball with the ground.
    assert valid[0, 0, inside].float().mean() > 0.5
    assert (flow[0, :, inside & valid[0, 0]].T - torch.tensor([30, -12])).norm(dim=1).max() < 3


@pytest.mark.parametrize("preset", ["fast", "accurate", "default"])
def test_a_grain_that_moves_is_not_taken_for_noise(preset):
    grain = 0.5 + 0.15 * noise(1, 3, *SIZE)
    assert error(preset, [grain, grain.roll((-6, 14), (2, 3))], (14, -6)) < 0.1
