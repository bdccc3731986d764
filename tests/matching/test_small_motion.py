"""Of motions that fit equally well, the smallest wins, and a large motion that the picture proves is kept."""

import pytest
import torch

from dmtorch import DeepFlow, DeepMatching

PATTERNS = {
    "grid": lambda x, y: (x < 0.2) | (y < 0.2),
    "checkerboard": lambda x, y: (x < 0.5) ^ (y < 0.5),
    "dots": lambda x, y: (x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.04,
    "fence": lambda x, y: ((x + y) % 1 < 0.15) | ((x - y) % 1 < 0.15),
    "stripes": lambda x, y: x < 0.3,
}


def pattern(kind, period, move, size=(120, 160)):
    y, x = torch.meshgrid(*(torch.arange(float(side)) for side in size), indexing="ij")
    noise = torch.Generator().manual_seed(0)
    images = (PATTERNS[kind]((x - dx) % period / period, (y - dy) % period / period) for dx, dy in ((0, 0), move))
    return [0.2 + 0.6 * image[None, None] + 0.01 * torch.randn(size, generator=noise) for image in images]


def right(matches, move):
    """(N,) bool: the valid matches that have this motion."""
    return (matches.valid & ((matches.keypoints1 - matches.keypoints0 - torch.tensor(move)).norm(dim=2) < 6))[0]


@pytest.mark.parametrize("options", [{}, {"search": "guided"}, {"radius": 40}, {"prototypes": 200}], ids=str)
@pytest.mark.parametrize(
    ("kind", "period", "move"),
    [
        ("grid", 22, (2, 0)),
        ("grid", 9, (1, 1)),
        ("checkerboard", 13, (3, -1)),
        ("dots", 17.3, (1.5, 0.5)),
        ("fence", 41, (-9, 7)),
        ("stripes", 15, (-3, 0)),
    ],
)
def test_a_pattern_moves_by_its_smallest_motion(kind, period, move, options):
    matches = DeepMatching(**options)(*pattern(kind, period, move))
    assert right(matches, move).float().mean() > 0.5
    assert right(matches, move).sum() >= 0.95 * matches.valid.sum()


@pytest.mark.parametrize("preset", ["default", "fast", "accurate"])
def test_flow_of_a_pattern(preset):
    flow = DeepFlow.from_preset(preset)(*pattern("checkerboard", 21, (3, 1), (96, 128)))
    assert (flow - torch.tensor([3, 1]).view(1, 2, 1, 1)).norm(dim=1).mean() < 0.3


def test_a_grid_is_neither_turned_nor_zoomed():
    matches = DeepMatching(rotation=(0, 360), max_scale=1.5)(*pattern("grid", 22, (2, 0)))
    assert right(matches, (2, 0)).float().mean() > 0.5
    assert right(matches, (2, 0)).sum() >= 0.95 * matches.valid.sum()


def test_a_wall_moves_with_the_house_around_it(shifted):
    """The wall alone fits a motion of 4 pixels, which is one period less than the true one."""
    images, move = [image.mean(1, keepdim=True) for image in shifted(200, 280, 24, 0)], (24, 0)
    for image, left in zip(images, (80, 104), strict=True):
        image[..., 40:160, left : left + 80] = pattern("grid", 20, (0, 0), (120, 80))[left == 80]
    got, paper = (right(DeepMatching(prefer_small=prefer)(*images), move) for prefer in (True, False))
    assert paper.view(25, 35)[8:17, 11:19].float().mean() > 0.5
    assert (got & paper).sum() >= 0.99 * paper.sum()


def test_moved_matches_keep_the_rules():
    """Scores stay, a cell has one valid match, and none is masked or longer than the radius."""
    images, mask = pattern("dots", 16, (4, 2)), torch.ones(1, 120, 160, dtype=torch.bool)
    mask[:, 40:70, 50:90] = False
    got, paper = (DeepMatching(prefer_small=prefer, radius=30)(*images, mask1=mask) for prefer in (True, False))
    assert right(paper, (4, 2)).sum() < 0.7 * right(got, (4, 2)).sum()
    assert torch.equal(got.scores, paper.scores)
    assert (got.keypoints1 - got.keypoints0).norm(dim=2).max() <= 30
    x, y = (got.keypoints1[got.valid] + 0.5).long().unbind(1)
    assert mask[0, y.clamp(max=119), x.clamp(max=159)].all()
    assert len((y // 8 * 100 + x // 8).unique()) == len(x)


def test_only_the_papers_presets_stay_faithful(root):
    for path in (root / "configs").glob("*.toml"):
        assert DeepMatching.from_preset(path).prefer_small != path.stem.startswith("paper"), path.stem


@pytest.mark.parametrize("rows", [24, 32, 39])
@pytest.mark.parametrize("tall", [False, True])
def test_a_shift_across_a_thin_strip_has_no_evidence_and_never_fits(shifted, rows, tall):
    images = [image.mT if tall else image for image in shifted(rows, 400, 40, 0)]
    matches = DeepMatching.from_preset("fast")(*images)
    moves = (matches.keypoints1 - matches.keypoints0)[matches.valid]
    assert ((moves - torch.tensor([0, 40] if tall else [40, 0])).norm(dim=1) < 1).float().mean() > 0.8
