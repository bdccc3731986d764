import pytest
import torch
import torch.nn.functional as F

from dmtorch.evaluation import random_clips, track_accuracy
from dmtorch.video import Tracker, points

STEP = torch.tensor([2.0, -1.0])


def grid(time):
    return torch.cartesian_prod(torch.tensor([float(time)]), torch.arange(40.0, 90, 10), torch.arange(30.0, 70, 10))[
        None
    ]


def true_tracks(queries, count):
    return queries[:, None, :, 1:] + (torch.arange(count)[:, None, None] - queries[:, None, :, :1]) * STEP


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


def test_a_cut_hides_points_and_does_not_move_them(pan):
    tracks, visible = Tracker()(torch.cat([pan(3), pan(4, seed=5)], dim=1), grid(0))
    assert visible[:, :3].all()
    assert not visible[:, 3:].any()
    assert torch.equal(tracks[:, 3:], tracks[:, 2:3].expand(-1, 4, -1, -1))


def test_a_point_depends_neither_on_other_points_nor_on_other_clips(pan):
    frames, queries = torch.cat([pan(5), pan(5, seed=2)]), torch.cat([grid(1), grid(4)])
    together, alone = Tracker()(frames, queries), Tracker()(iter(frames[:1].unbind(1)), queries[:1, :3])
    assert all(torch.equal(whole[:1, :, :3], part) for whole, part in zip(together, alone, strict=True))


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
