"""Scale- and rotation-invariant matching (section 4.2, algorithm 2).

Coordinates here are (x, y) in input pixels from the image's corner, half a pixel before the public ones.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._checks import as_float
from dmtorch.matching.layout import count_levels
from dmtorch.matching.matches import Matches, concatenate
from dmtorch.matching.search import Found
from dmtorch.ops.packing import CELL

_ANGLE_STEP = 45
_PROBE_AREA = 12_000  # Working pixels of the larger image, at most, when hypotheses are tried.
_WINNER_SHARE = 0.03  # Of the leading hypothesis's matches, which another needs to be repeated.
_MAX_WINNERS = 8
_DEPTH = 6


class Picture(NamedTuple):
    """Images (B, C, H, W), and a mask (B, 1, H, W) that is True where usable, or None."""

    image: Tensor
    mask: Tensor | None

    @property
    def size(self) -> tuple[int, int]:
        return self.image.shape[2], self.image.shape[3]

    def pairs(self, span: slice) -> "Picture":
        return Picture(self.image[span], None if self.mask is None else self.mask[span])


class Hypothesis(NamedTuple):
    """Image1 shows the scene `scale` times as large, and turned counter-clockwise by `angle` degrees."""

    scale: float
    angle: float


class _Frame(NamedTuple):
    """Maps input coordinates to those of a shrunk and turned copy: stretch, then turn about the centre."""

    stretch: tuple[float, float]
    angle: float
    centre: tuple[float, float]
    new_centre: tuple[float, float]

    def to_copy(self, points: Tensor) -> Tensor:
        x, y = _turn(*((points[..., i] - self.centre[i]) * self.stretch[i] for i in range(2)), -self.angle)
        return torch.stack([x + self.new_centre[0], y + self.new_centre[1]], dim=-1)

    def to_input(self, points: Tensor) -> Tensor:
        turned = _turn(*(points[..., i] - self.new_centre[i] for i in range(2)), self.angle)
        return torch.stack([turned[i] / self.stretch[i] + self.centre[i] for i in range(2)], dim=-1)


class _Trial(NamedTuple):
    """One hypothesis's result for every slot (B, N), and the best merit (B, h, w) in each cell of its target.

    A merit is a score less the chance level.
    """

    targets: Tensor
    scores: Tensor
    valid: Tensor
    merits: Tensor
    cell_merits: Tensor
    frame: _Frame


Match = Callable[[Picture, Picture, int, int], Found]


def list_hypotheses(max_scale: float, rotation: tuple[float, float] | None) -> list[Hypothesis]:
    """Steps of √2 and 45° that come within half a step of every zoom and turn in range, the mildest first."""
    octaves = round(2 * math.log2(max_scale))
    start, end = rotation or (0.0, 0.0)
    first, last = math.floor(start / _ANGLE_STEP + 0.5), math.ceil(end / _ANGLE_STEP - 0.5)
    angles = [start] if start == end else [float(_ANGLE_STEP * i) for i in range(first, min(last, first + 7) + 1)]
    hypotheses = [Hypothesis(2 ** (i / 2), angle) for i in range(-octaves, octaves + 1) for angle in angles]
    return sorted(hypotheses, key=lambda h: (round(abs(math.log2(h.scale)), 3), abs((h.angle + 180) % 360 - 180)))


def match_invariant(
    match: Match, picture0: Picture, picture1: Picture, hypotheses: list[Hypothesis], downscale: int, prune: bool
) -> Matches:
    """Match under every hypothesis, with one reciprocal check over them all.

    `match(picture0, picture1, downscale, depth)` is the plain search. With `prune`, which hypotheses run at full
    resolution depends on the pair, so the host waits for the device and pairs are taken in turn.
    """
    pictures = [Picture(as_float(picture.image), picture.mask) for picture in (picture0, picture1)]
    zoom = math.sqrt(max(math.prod(picture.size) for picture in pictures) / _PROBE_AREA)
    if not prune or len(hypotheses) == 1 or zoom < 1.25 * 2**downscale:
        return _compete(match, *pictures, hypotheses, downscale)[0]

    with torch.no_grad():
        small = [_shrunk(picture, max(zoom / 2, 1), 2 * CELL) for picture in pictures]
        probe, winner = _compete(match, *small, hypotheses, 1 if zoom >= 2 else 0)
    parts = []
    for i in range(len(winner)):
        wins = winner[i, probe.valid[i]].bincount(minlength=len(hypotheses)).tolist()
        leading = sorted(range(len(wins)), key=lambda h: -wins[h])[:_MAX_WINNERS]
        kept = [hypotheses[h] for h in sorted(leading) if wins[h] >= _WINNER_SHARE * max(wins)]
        parts.append(_compete(match, *(picture.pairs(slice(i, i + 1)) for picture in pictures), kept, downscale)[0])
    return concatenate(parts)


def _compete(
    match: Match, picture0: Picture, picture1: Picture, hypotheses: list[Hypothesis], downscale: int
) -> tuple[Matches, Tensor]:
    """The matches, and the index (B, N) of the hypothesis that won each slot."""
    patch = CELL << downscale
    y, x = ((torch.arange(side // patch, device=picture0.image.device).float() + 0.5) * patch for side in picture0.size)
    slots = torch.stack(torch.meshgrid(x, y, indexing="xy"), dim=-1).flatten(0, 1)
    # Every level lowers a similarity, so scores compare only at one depth.
    depth = min(count_levels(picture0.size, max(picture0.size) >> downscale), _DEPTH)
    zooms = dict.fromkeys(hypothesis.scale for hypothesis in hypotheses)
    results = {}
    for scale in zooms:
        source, frame0 = _turned(_shrunk(picture0, max(1 / scale, 1), patch), picture0.size, 0)
        shrunk = _shrunk(picture1, max(scale, 1), patch)
        chance = _chance_level(match, source, shrunk, downscale, depth) if len(zooms) > 1 else 0.0
        for hypothesis in (h for h in hypotheses if h.scale == scale):
            target, frame1 = _turned(shrunk, picture1.size, hypothesis.angle)
            found = match(source, target, downscale, depth)
            results[hypothesis] = _spread(found, chance, slots, source.size, frame0, frame1, downscale)
    trials = [results[hypothesis] for hypothesis in hypotheses]

    merit, winner = torch.stack([trial.merits for trial in trials]).max(0)
    targets, scores, valid = trials[0][:3]
    scales, angles = torch.zeros_like(merit), torch.zeros_like(merit)
    for index, (hypothesis, trial) in enumerate(zip(hypotheses, trials, strict=True)):
        won = winner == index
        targets, scores = torch.where(won[..., None], trial.targets, targets), torch.where(won, trial.scores, scores)
        valid = torch.where(won, trial.valid, valid)
        scales, angles = scales.masked_fill(won, hypothesis.scale), angles.masked_fill(won, hypothesis.angle)
    for index, trial in enumerate(trials):
        rival = _sample(trial.cell_merits, trial.frame.to_copy(targets.detach()) / patch + 0.5 / CELL)
        valid = valid & ((winner == index) | (rival <= merit))
    valid = valid & _usable(picture0, slots.expand_as(targets)) & _usable(picture1, targets.detach())
    keypoints0 = slots.repeat(len(scores), 1, 1) - 0.5
    keypoints1 = torch.where(scores[..., None] > 0, targets - 0.5, keypoints0)
    return Matches(keypoints0, keypoints1, scores, valid, scales, angles), winner


@torch.no_grad()
def _chance_level(match: Match, source: Picture, target: Picture, downscale: int, depth: int) -> Tensor:
    """(B, 1): the mean score against the target's mirror image, where nothing truly matches.

    Shrinking an image fills it with gradients, which raises even its wrong scores. Zooms are therefore compared
    by how far they rise above this level.
    """
    mirrored = Picture(target.image.mT, None if target.mask is None else target.mask.mT)
    scores = match(source, mirrored, downscale, depth).scores
    # Whole numbers add up the same in any order.
    return (scores * 2**16).long().sum(1, keepdim=True) / (scores > 0).sum(1, keepdim=True).clamp(min=1) / 2**16


def _spread(
    found: Found, chance: Tensor | float, slots: Tensor, size: tuple[int, int], frame0: _Frame, frame1: _Frame, downscale: int
) -> _Trial:
    """Give each slot the motion of the hypothesis's patch that covers it."""
    points, patch = frame0.to_copy(slots), CELL << downscale
    rows, columns = size[0] // patch, size[1] // patch
    cell = (points / patch).long()
    index = cell[:, 1].clamp(max=rows - 1) * columns + cell[:, 0].clamp(max=columns - 1)
    moves = (found.positions - found.centres)[:, index].flip(2) * float(1 << downscale)
    scores = found.scores[:, index]
    merits, cell_merits = ((s.detach().flatten(1) - chance).view_as(s) for s in (scores, found.cell_scores))
    return _Trial(frame1.to_input(points + moves), scores, found.valid[:, index], merits, cell_merits, frame1)


def _turn(x: Tensor, y: Tensor, angle: float) -> tuple[Tensor, Tensor]:
    """Counter-clockwise as seen on a screen, where y points down."""
    cosine, sine = _cos_sin(angle)
    return cosine * x + sine * y, cosine * y - sine * x


def _cos_sin(angle: float) -> tuple[float, float]:
    return round(math.cos(math.radians(angle)), 12), round(math.sin(math.radians(angle)), 12)


def _shrunk(picture: Picture, factor: float, smallest: int) -> Picture:
    size = [max(round(side / factor), min(smallest, side)) for side in picture.size]
    if tuple(size) == picture.size:
        return picture
    image = F.interpolate(picture.image, size, mode="bilinear", antialias=True)
    return Picture(image, None if picture.mask is None else F.interpolate(picture.mask.float(), size, mode="area") == 1)


def _turned(picture: Picture, input_size: tuple[int, int], angle: float) -> tuple[Picture, _Frame]:
    """Undo a turn by `angle`, on a canvas that holds the whole picture and whose empty corners are masked."""
    height, width = picture.size
    cosine, sine = (abs(value) for value in _cos_sin(angle))
    rows, columns = math.ceil(cosine * height + sine * width), math.ceil(cosine * width + sine * height)
    stretch, centre = (width / input_size[1], height / input_size[0]), (input_size[1] / 2, input_size[0] / 2)
    frame = _Frame(stretch, angle, centre, (columns / 2, rows / 2))
    if angle % 90 == 0:
        turns = -int(angle // 90)
        mask = None if picture.mask is None else picture.mask.rot90(turns, (2, 3))
        return Picture(picture.image.rot90(turns, (2, 3)), mask), frame

    y, x = (torch.arange(side, device=picture.image.device).float() + (1 - side) / 2 for side in (rows, columns))
    x, y = _turn(x, y[:, None], angle)
    grid = torch.stack([2 * x / width, 2 * y / height], dim=-1).expand(len(picture.image), -1, -1, -1)
    image = F.grid_sample(picture.image, grid, padding_mode="border", align_corners=False)
    mask = torch.ones_like(picture.image[:, :1]) if picture.mask is None else picture.mask.float()
    return Picture(image, F.grid_sample(mask, grid, mode="nearest", align_corners=False) > 0), frame


def _sample(grid: Tensor, points: Tensor) -> Tensor:
    """(B, N) values of `grid` (B, h, w) in the cells that hold `points` (B, N, 2); the nearest cell if none does."""
    x, y = (points[..., i].long().clamp(0, grid.shape[2 - i] - 1) for i in range(2))
    return grid.flatten(1).gather(1, y * grid.shape[2] + x)


def _usable(picture: Picture, points: Tensor) -> Tensor:
    inside = (points >= 0).all(2) & (points[..., 0] <= picture.size[1]) & (points[..., 1] <= picture.size[0])
    return inside if picture.mask is None else inside & _sample(picture.mask[:, 0], points)
