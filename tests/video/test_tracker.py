import pytest
import torch
import torch.nn.functional as F

from dmtorch import DeepFlow
from dmtorch.evaluation import random_clips, track_accuracy
from dmtorch.video import Tracker, links, points

STEP = torch.tensor([2.0, -1.0])
QUICK = Tracker(DeepFlow.from_preset("realtime"))


def grid(time):
    return torch.cartesian_prod(torch.tensor([float(time)]), torch.arange(40.0, 90, 10), torch.arange(30.0, 70, 10))[
        None
    ]


def true_tracks(queries, count):
    return queries[:, None, :, 1:] + (torch.arange(count)[:, None, None] - queries[:, None, :, :1]) * STEP


def overlap(found, truth):
    return (found & truth).sum() / (found | truth).sum()


def test_points_are_followed_both_ways_and_found_after_an_occluder(pan, texture, monkeypatch):
    monkeypatch.setattr(points, "_IN_MEMORY", 1000)
    frames, queries = pan(12), torch.cat([grid(0), grid(11), grid(2)], dim=1)
    frames[:, 5:7, :, 10:86, 10:118] = texture(76, 108, seed=7)
    tracks, visible = Tracker()(frames, queries)
    shown = (torch.arange(12) < 5) | (torch.arange(12) > 6)
    assert (tracks - true_tracks(queries, 12))[:, shown].norm(dim=3).max() < 0.5
    assert torch.equal(visible, shown[None, :, None].expand_as(visible))


def test_a_point_is_seen_as_soon_as_it_is_back_even_if_only_a_later_link_finds_it(pan, texture):
    """Only the link from frame 1 to frame 10 passes the occluder, since the first frame is hidden too."""
    frames, queries = pan(12), grid(1)
    frames[:, [0, 2, 3, 4, 5], :, 10:86, 10:118] = texture(76, 108, seed=7)
    tracks, visible = Tracker()(frames, queries)
    assert visible[:, 6:].all()
    assert (tracks - true_tracks(queries, 12))[:, 6:].norm(dim=3).max() < 0.5


@pytest.mark.parametrize("way", [1, -1])
def test_a_point_is_found_from_its_query_long_after_it_was_hidden(texture, way):
    frames = texture(96, 128).repeat(44, 1, 1, 1)
    frames[2:38, :, :, :100] = texture(96, 100, seed=7)
    frames[38:] = frames[38:].roll(9, 3)
    order = torch.arange(44).flip(0) if way < 0 else torch.arange(44)
    queries = grid(order[1])
    tracks, visible = (found[0, order] for found in QUICK(frames[None, order], queries))
    assert (tracks[38:] - queries[..., 1:] - torch.tensor([9, 0])).norm(dim=2).max() < 1
    assert visible[38:].all()
    assert not visible[2:38].any()


def test_a_point_is_found_in_a_clip_that_is_too_short_for_a_long_link(pan, texture):
    frames = pan(4)
    frames[:, 1:3, :, 10:86, 10:118] = texture(76, 108, seed=7)
    tracks, visible = Tracker()(frames, grid(0))
    assert visible[0].T.tolist() == [[True, False, False, True]] * 20
    assert (tracks - true_tracks(grid(0), 4))[:, 3].norm(dim=2).max() < 0.5


def test_a_point_that_leaves_goes_on_outside(pan):
    queries = torch.tensor([[[0.0, 120, 50], [0, 124, 70], [0, 60, 3]]])
    tracks, visible = Tracker()(pan(12), queries)
    assert (tracks - true_tracks(queries, 12)).norm(dim=3).max() < 1.5
    assert not visible[:, 5:].any()


@pytest.mark.parametrize("tracker", [Tracker(), QUICK], ids=["fast", "realtime"])
def test_a_change_of_light_loses_neither_points_nor_regions(pan, tracker):
    frames, labels = pan(5)[:, :, [0, 0, 0]], torch.zeros(1, 1, 96, 128, dtype=torch.bool)
    frames[:, :3] *= torch.tensor([1, 0.3, 0.3]).view(3, 1, 1)
    frames[:, 3:] *= torch.tensor([0.3, 0.3, 1]).view(3, 1, 1)
    tracks, visible = tracker(frames, grid(0))
    assert (tracks - true_tracks(grid(0), 5)).norm(dim=3).max() < 1
    assert visible.all()
    labels[..., 30:60, 40:70] = True
    assert overlap(list(tracker.propagate(frames, labels))[-1], labels.roll((-4, 8), (2, 3))) > 0.9


def test_a_long_link_is_computed_only_for_a_point_that_needs_it(pan, texture, monkeypatch):
    calls, both_ways = [], links.both_ways
    monkeypatch.setattr(links, "both_ways", lambda *given: calls.append(1) or both_ways(*given))
    frames = pan(1).repeat(1, 9, 1, 1, 1)
    frames[:, 2:6, :, :, 100:] = texture(96, 28, seed=7)
    QUICK(frames, grid(0)[:, :4])
    assert len(calls) == 8
    QUICK(frames, torch.tensor([[[0.0, 115, 50]]]))
    assert len(calls) == 8 + 9


def test_a_cut_hides_points_and_does_not_move_them(pan):
    tracks, visible = Tracker()(torch.cat([pan(3), pan(4, seed=5)], dim=1), grid(0))
    assert visible[:, :3].all()
    assert not visible[:, 3:].any()
    assert torch.equal(tracks[:, 3:], tracks[:, 2:3].expand(-1, 4, -1, -1))


def test_a_point_depends_neither_on_other_points_nor_on_other_clips(pan):
    frames, queries = torch.cat([pan(5), pan(5, seed=2)]), torch.cat([grid(1), grid(4)])
    together, alone = Tracker()(frames, queries), Tracker()(iter(frames[:1].unbind(1)), queries[:1, :3])
    assert all(torch.equal(whole[:1, :, :3], part) for whole, part in zip(together, alone, strict=True))


def test_nor_does_it_where_points_are_lost_and_found():
    clip = random_clips(1, (64, 80), length=20, points=40, seed=2)
    together, alone = QUICK(clip.frames, clip.queries), QUICK(clip.frames, clip.queries[:, :5])
    assert not alone[1].all()
    assert all(torch.equal(whole[:, :, :5], part) for whole, part in zip(together, alone, strict=True))


def test_one_frame_and_no_points(pan):
    tracks, visible = Tracker()(pan(1), grid(0))
    assert torch.equal(tracks[:, 0], grid(0)[..., 1:])
    assert visible.all()
    assert Tracker()(pan(2), grid(0)[:, :0])[0].shape == (1, 2, 0, 2)


@pytest.mark.parametrize(
    ("queries", "message"),
    [
        ([[0, 5, 5]], r"\(B, N, 3\)"),
        ([[[2, 5, 5]]], "frames are only 2"),
        ([[[0.5, 5, 5]]], "number of a frame"),
        ([[[0, 5, 120]]], "outside the 128x96 frames"),
        ([[[0, torch.nan, 5]]], "finite"),
        ([[[0, 5, 5]]] * 2, "batch size"),
    ],
)
def test_bad_queries(pan, queries, message):
    for frames in (pan(2), pan(2).unbind(1)):
        with pytest.raises(ValueError, match=message):
            Tracker()(frames, torch.tensor(queries))


def sliding_squares(texture, seed=0):
    frames, truth = texture(96, 160, seed).repeat(8, 1, 1, 1), torch.full((8, 1, 96, 160), 3, dtype=torch.int16)
    for t in range(8):
        for label, top, left in ((700, 8, 10 + 7 * t), (-2, 54, 110 - 5 * t)):
            frames[t, :, top : top + 34, left : left + 36] = texture(34, 36, seed=abs(label) + 10 * seed)
            truth[t, :, top : top + 34, left : left + 36] = label
    return frames, truth


def trace_left(found, truth, label):
    """The textures are alike, so the outline is known only to a few pixels. A chained warp would keep all the rest."""
    uncovered = (truth == label).any(0) & (F.max_pool2d((truth[-1] == label).float(), 13, 1, 6) == 0)
    return (found[-1] == label)[uncovered].float().mean()


def test_classes_follow_their_objects_and_leave_no_trace(texture):
    frames, truth = sliding_squares(texture)
    found = torch.cat(list(Tracker().propagate((frame[None] for frame in frames), truth[:1])))
    assert (found.dtype, found.unique().tolist()) == (torch.int16, [-2, 3, 700])
    assert torch.equal(found[0], truth[0])
    for label in (700, -2):
        assert (found[-1] == label)[truth[-1] == label].float().mean() > 0.9
        assert trace_left(found, truth, label) < 0.03


@pytest.mark.slow
def test_uncovered_ground_keeps_its_class_on_other_textures(texture):
    traces = []
    for frames, truth in (sliding_squares(texture, seed) for seed in range(1, 8)):
        found = torch.cat(list(Tracker().propagate(frames[None], truth[:1])))
        traces += [trace_left(found, truth, label) for label in (700, -2)]
    assert torch.stack(traces).mean() < 0.02


@pytest.mark.parametrize(("height", "width"), [(5, 5), (1, 40), (40, 2)])
def test_a_small_or_thin_region_stays_whole(pan, height, width):
    labels = torch.zeros(1, 1, 96, 128, dtype=torch.bool)
    labels[..., 40 : 40 + height, 40 : 40 + width] = True
    noise = 0.01 * torch.randn(1, 7, 3, 96, 128, generator=torch.Generator().manual_seed(0))
    for time, found in enumerate(Tracker().propagate((pan(7) + noise).clamp(0, 1), labels)):
        assert torch.equal(found, labels.roll((-time, 2 * time), (2, 3)))


def test_a_region_is_found_again_long_after_it_was_hidden(texture):
    frames, labels = texture(96, 128).repeat(42, 1, 1, 1), torch.zeros(1, 1, 96, 128, dtype=torch.bool)
    frames[2:38, :, :, :100], labels[..., 30:60, 40:70] = texture(96, 100, seed=7), True
    assert overlap(list(QUICK.propagate(frames[None], labels))[-1], labels) > 0.9


def test_maps_do_not_depend_on_other_clips(texture):
    (frames, truth), (other, _) = sliding_squares(texture), sliding_squares(texture, 1)
    together = QUICK.propagate(torch.stack([frames, other]), torch.cat([truth[:1], truth[:1].clamp(3, 700)]))
    alone = QUICK.propagate(frames[None], truth[:1])
    assert all(torch.equal(both[:1], one) for both, one in zip(together, alone, strict=True))


def test_an_empty_batch_and_another_default_type(pan):
    frames, labels = pan(5), torch.arange(128).expand(1, 1, 96, 128) > 50
    assert list(QUICK.propagate(frames[:0], labels[:0]))[-1].shape == (0, 1, 96, 128)
    usual = *QUICK(frames, grid(2)), *QUICK.propagate(frames, labels)
    torch.set_default_dtype(torch.float64)
    try:
        other = *QUICK(frames, grid(2)), *QUICK.propagate(frames, labels)
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(other, usual)


def test_bad_labels_and_frames(pan):
    labels = torch.zeros(1, 1, 96, 128)
    with pytest.raises(ValueError, match="whole numbers"):
        Tracker().propagate(pan(2), labels + 0.5)
    with pytest.raises(ValueError, match=r"labels must have shape \(1, 1, 96, 128\)"):
        list(Tracker().propagate(pan(2), labels[0]))
    with pytest.raises(ValueError, match="frame 1 has"):
        list(Tracker().propagate([pan(1)[0], pan(1)[0, ..., :64]], labels))


def test_generated_tracks_stay_on_their_objects():
    clip = random_clips(1, (64, 80), length=12, points=200, seed=2)
    x, y = (clip.tracks[0] + 0.5).long().unbind(2)
    labels = clip.labels[0, torch.arange(12)[:, None], 0, y.clamp(0, 63), x.clamp(0, 79)]
    own = labels[clip.queries[0, :, 0].long(), torch.arange(200)]
    assert (labels == own)[clip.visible[0]].float().mean() > 0.95
    assert 0.3 < clip.visible.float().mean() < 0.95


def test_the_metrics_count_as_tap_vid_does():
    """After the query's frame: one point 3 pixels off, one missed, and one wrongly called visible."""
    truth, queries = torch.zeros(1, 4, 1, 2), torch.zeros(1, 1, 3)
    shown, called = torch.tensor([[1, 1, 1, 0], [1, 1, 0, 1]]).bool()[:, None, :, None]
    tracks = truth + torch.tensor([0, 1.5, 0, 0]).view(1, 4, 1, 1) * torch.tensor([1, 0])
    scores = {name: float(v) for name, v in track_accuracy(tracks, called, truth, shown, queries, (256, 128)).items()}
    assert scores == pytest.approx({"average_jaccard": 0.2, "position_accuracy": 0.8, "occlusion_accuracy": 1 / 3})


def test_a_large_flat_region_keeps_its_class():
    y, x = torch.meshgrid(torch.arange(200.0), torch.arange(260.0), indexing="ij")
    discs = torch.stack([torch.hypot(x - 110 - 3 * t, y - 100) < 80 for t in range(5)])[:, None]
    found = torch.cat(list(Tracker().propagate(0.2 + 0.5 * discs[None], discs[:1])))
    assert (found & discs)[-1].sum() / (found | discs)[-1].sum() > 0.95
