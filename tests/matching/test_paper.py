"""A direct, slow transcription of the paper's equations equals the stage modules."""

import functools
import itertools
import math

import numpy as np
import pytest
import torch
from scipy.ndimage import correlate1d, gaussian_filter

from dmtorch import matching

POWER = 1.4
QUADRANTS = list(itertools.product((-1, 1), repeat=2))
MOVES = list(itertools.product((0, -1, 1), repeat=2))  # The first wins a tie.


class Paper:
    """Patches are (size, y, x), and positions are (y, x) in the subsampled map of that size."""

    def __init__(self, features0, features1):
        self.first = features0.numpy()
        self.second = np.pad(features1.numpy(), ((0, 0), (2, 2), (2, 2)), mode="edge")
        self.extent = [side + 1 for side in features1.shape[1:]]
        self.similarity = functools.cache(self.similarity)

    def patches(self, size):
        first = 2 if size == 4 else 0
        return list(itertools.product(*(range(first, side + 1, 4) for side in self.first.shape[1:])))

    def positions(self, size):
        return list(itertools.product(*(range(math.ceil(side / (size // 4))) for side in self.extent)))

    def cover(self, size, patch):
        return 1 if size == 4 else sum(self.cover(size // 2, child) for child, _ in self.children(size, patch))

    def children(self, size, patch):
        quadrants = (((patch[0] + size // 4 * o[0], patch[1] + size // 4 * o[1]), o) for o in QUADRANTS)
        return [(child, o) for child, o in quadrants if child in self.patches(size // 2)]

    def placed_children(self, size, patch, q):
        """Equation 13: where each child sits when its parent is at q."""
        for child, o in self.children(size, patch):
            if (q[0] + o[0], q[1] + o[1]) in self.positions(size):
                near = [(2 * (q[0] + o[0]) + m[0], 2 * (q[1] + o[1]) + m[1]) for m in MOVES]
                inside = [p for p in near if p in self.positions(size // 2)]
                yield child, max(inside, key=lambda p, child=child: self.similarity(size // 2, child, p))

    def atomic_matches(self, top):
        """Equations 14 and 15: (score, patch, position) at the end of every path."""

        def follow(size, patch, q, score):
            score = score + self.similarity(size, patch, q)
            if size == 4:
                yield score, patch, q
            else:
                for child, p in self.placed_children(size, patch, q):
                    yield from follow(size // 2, child, p, score)

        return [match for p in self.patches(top) for q in self.positions(top) for match in follow(top, p, q, 0)]

    def similarity(self, size, patch, q):
        """Equations 4 and 12."""
        if size == 4:
            a = self.first[:, patch[0] - 2 : patch[0] + 2, patch[1] - 2 : patch[1] + 2]
            b = self.second[:, q[0] : q[0] + 4, q[1] : q[1] + 4]
            return ((a * b).sum() / np.linalg.norm(a) / np.linalg.norm(b)) ** POWER
        placed = [
            (self.cover(size // 2, c) / self.cover(size, patch), c, p) for c, p in self.placed_children(size, patch, q)
        ]
        total = sum(weight * self.similarity(size // 2, child, p) for weight, child, p in placed)
        return (total / sum(weight for weight, _, _ in placed) ** 0.9) ** POWER if placed else 0.0


def stage_maps(features0, features1, count, power=POWER):
    """The levels, and their unpooled and rectified maps, from the modules."""
    levels = matching.plan_levels(
        torch.ones(1, *(s // 4 for s in features0.shape[1:]), dtype=torch.bool), features1.shape[1:], count
    )
    pyramid = matching.CorrelationPyramid(rectification=matching.PowerRectification(power=power))
    return levels, pyramid(features0[None], features1[None])


@pytest.fixture(params=[0, 1])
def features(request):
    generator = torch.Generator().manual_seed(request.param)
    return [torch.rand(3, *size, generator=generator, dtype=torch.float64) ** 3 for size in ((12, 16), (11, 14))]


def test_descriptor(texture):
    image = texture(15, 22)
    smooth = functools.partial(gaussian_filter, sigma=1, truncate=2, mode="nearest")
    grey = smooth(255 * image[0].double().mean(0).numpy())
    dy, dx = (correlate1d(grey, [-1, 0, 1], axis, mode="nearest") for axis in (0, 1))
    oriented = [np.maximum(dx * math.cos(i * math.pi / 4) + dy * math.sin(i * math.pi / 4), 0) for i in range(8)]
    expected = np.stack([*(smooth(2 / (1 + np.exp(-0.2 * smooth(g))) - 1) for g in oriented), np.full_like(grey, 0.3)])
    for backend in ("torch", "numba"):
        np.testing.assert_allclose(matching.OrientedGradients(backend=backend)(image)[0], expected, atol=1e-5)


def test_pyramid(features):
    paper = Paper(*features)
    # Weights are whole 256ths, which thirds and ninths are not; up to the second level they are exact.
    for size, maps, tolerance in zip((4, 8, 16), stage_maps(*features, 3)[1], (1e-7, 1e-6, 4e-3), strict=True):
        expected = [[paper.similarity(size, p, q) for q in paper.positions(size)] for p in paper.patches(size)]
        np.testing.assert_allclose(maps[0].flatten(1), expected, atol=tolerance)


def test_backtracking_and_reciprocal_check(features):
    paper, (levels, maps) = Paper(*features), stage_maps(*features, 3)
    # Both sides backtrack the same similarities, rounded as the module rounds them.
    tables = {4 << depth: (level[0] * 4096).round().clamp(max=4095).tolist() for depth, level in enumerate(maps)}
    paper.similarity = lambda size, patch, q: tables[size][paper.patches(size).index(patch)][q[0]][q[1]]

    atomic = paper.atomic_matches(16)
    best = [max(match for match in atomic if match[1] == patch) for patch in paper.patches(4)]
    reciprocal = [
        max(m for m in atomic if (m[2][0] // 4, m[2][1] // 4) == (q[0] // 4, q[1] // 4))[1] == p for _, p, q in best
    ]

    rounded = [torch.tensor(table)[None] / 4096 for table in tables.values()]
    packed = [matching.Backtracking.pack(*matching.MaxPooling()(level)) for level in rounded[:-1]]
    paths = matching.Backtracking(backend="torch")([*packed, matching.Backtracking.pack(rounded[-1])], levels)
    assert paths.positions[0].tolist() == [list(q) for _, _, q in best]
    assert (paths.scores[0] * 3 * 4096).round().tolist() == [score for score, _, _ in best]
    assert matching.ReciprocalCheck()(paths)[0].tolist() == reciprocal
    assert 0 < sum(reciprocal) < len(reciprocal)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_score_gradients_equal_autograd_through_the_modules(features, backend):
    first, second = (image.float().requires_grad_() for image in features)
    power = torch.nn.Parameter(torch.tensor(POWER))
    matcher = matching.DeepMatching(
        downscale=0, rank=None, descriptor=torch.nn.Identity(), power=power, prefer_small=False, backend=backend
    )
    matches = matcher(first[None], second[None])
    scores, ends = matches.scores[0], (matches.keypoints1[0].flip(1) + 0.5).tolist()

    paper, maps = Paper(*features), dict(zip((4, 8, 16), stage_maps(first, second, 3, power)[1], strict=True))
    paper.similarity = functools.cache(
        lambda size, patch, q: maps[size][0, paper.patches(size).index(patch), q[0], q[1]]
    )
    atomic = paper.atomic_matches(16)
    best = torch.stack([max(score for score, p, _ in atomic if p == patch) for patch in paper.patches(4)]) / 3
    torch.testing.assert_close(scores, best, atol=1e-3, rtol=0)

    # Rounding decides between two paths that nearly tie, so the gradient is that of the path which was taken.
    taken = zip(paper.patches(4), map(tuple, ends), strict=True)
    expected = torch.stack([max(score for score, *path in atomic if tuple(path) == own) for own in taken]) / 3
    weights = torch.linspace(1, 2, len(scores))
    got, true = (torch.autograd.grad(s @ weights, [first, second, power]) for s in (scores, expected))
    for a, b in zip(got, true, strict=True):
        assert (a - b).norm() <= 0.01 * b.norm()
