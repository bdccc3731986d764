"""Scale- and rotation-invariant matching (section 4.2, algorithm 2). Coordinates are those of `warps`."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import as_float, has_values
from dmtorch._internal.transforms import untracked
from dmtorch.matching.correspondences import PatchMatches
from dmtorch.matching.features import describe, finest_downscale, working_image
from dmtorch.matching.frames import DescribedFrame
from dmtorch.matching.layout import count_levels
from dmtorch.matching.masks import MaskedImage
from dmtorch.matching.matches import Matches, concatenate
from dmtorch.matching.search import search
from dmtorch.matching.warps import Linear, Placement, shrunk, straightened
from dmtorch.matching.workload import Workload
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.reciprocal_matches.definition import patch_centres

_ANGLE_STEP = 45
_DEPTH = 6  # Every level lowers a similarity, so scores compare only at one depth.
_PROBE_AREA = 12_000  # Working pixels of the larger image when hypotheses are tried.
_WINNER_SHARE = 0.05  # Of the leading hypothesis's matches, which another needs to be repeated.
_MAX_WINNERS = 6
_HEAD_START = 0.15  # Merit of a small motion that fits without a zoom or a turn, which on a grid would fit as well.
_FLAT = 2.5 / 255  # A patch whose values span no more has no texture.
_SLANT = 1.25  # Ratio of the axes of what the leading hypothesis leaves over, from which that is undone too.


class Hypothesis(NamedTuple):
    """Image1 shows the scene slanted by `slant`, `scale` times as large, and turned counter-clockwise by `angle`."""

    scale: float
    angle: float
    slant: Linear = Linear()

    @property
    def is_plain(self) -> bool:
        return self.scale == 1 and self.angle % 360 == 0 and self.slant == Linear()


class _Trial(NamedTuple):
    """One hypothesis's result for every slot (B, N), and the best merit (B, h, w) in each cell of its target.

    A merit is a score less the chance level.
    """

    targets: Tensor
    scores: Tensor
    valid: Tensor
    merits: Tensor
    cell_merits: Tensor
    placement: Placement


def list_hypotheses(max_scale: float, rotation: tuple[float, float] | None) -> list[Hypothesis]:
    """Steps of √2 and 45° that come within half a step of every zoom and turn in range, the mildest first."""
    steps = round(2 * math.log2(max_scale))
    start, end = rotation or (0.0, 0.0)
    first, last = math.floor(start / _ANGLE_STEP + 0.5), math.ceil(end / _ANGLE_STEP - 0.5)
    angles = [start] if start == end else [float(_ANGLE_STEP * i) for i in range(first, min(last, first + 7) + 1)]
    hypotheses = [Hypothesis(2 ** (i / 2), angle) for i in range(-steps, steps + 1) for angle in angles]
    return sorted(hypotheses, key=lambda h: (round(abs(math.log2(h.scale)), 3), abs((h.angle + 180) % 360 - 180)))


def match_invariant(
    work: Workload, first: DescribedFrame, second: DescribedFrame, hypotheses: list[Hypothesis], prune: bool
) -> Matches:
    """Match under every hypothesis, with one reciprocal check over them all.

    With `prune`, which hypotheses run at full resolution depends on the pair, so the host waits for the device
    and pairs are taken in turn. Tracing cannot follow that, and gets every hypothesis.
    """
    image0, image1 = (MaskedImage(as_float(frame.pixels), frame.mask) for frame in (first, second))
    finest = finest_downscale(work.stages.descriptor, first, second)
    downscale = max(work.downscale, finest)
    if not prune or not has_values(image0.pixels):
        return _Contest(work, image0, image1, downscale, hypotheses, skip_flat=prune).result()[0]
    pairs = (slice(i, i + 1) for i in range(len(image0.pixels)))
    return concatenate(
        [_match_pruned(work, image0.pairs(i), image1.pairs(i), hypotheses, downscale, finest) for i in pairs]
    )


def _match_pruned(
    work: Workload, image0: MaskedImage, image1: MaskedImage, hypotheses: list[Hypothesis], downscale: int, finest: int
) -> Matches:
    zoom = math.sqrt(max(math.prod(image0.size), math.prod(image1.size)) / _PROBE_AREA)
    factor = 1 << max(finest, 1)  # Of the zoom, this much is left to the descriptor.
    if len(hypotheses) > 1 and zoom > 1.25 * 2**downscale and min(*image0.size, *image1.size) >= factor * CELL:
        with untracked():
            small0, small1 = (shrunk(image, max(zoom / factor, 1), factor * CELL) for image in (image0, image1))
            probe, winner = _Contest(work, small0, small1, max(int(zoom >= 2), finest), hypotheses).result()
        wins = winner[probe.valid].cpu().bincount(minlength=len(hypotheses)).tolist()
        leading = sorted(range(len(wins)), key=lambda h: -wins[h])[:_MAX_WINNERS]
        hypotheses = [hypotheses[h] for h in sorted(leading) if wins[h] >= _WINNER_SHARE * max(wins)]

    contest = _Contest(work, image0, image1, downscale, hypotheses)
    matches, winner = contest.result()
    for _ in range(2):
        slanted = contest.slanted_leader(matches, winner)
        if slanted is None:
            break
        contest.enter([slanted])
        matches, winner = contest.result()
    return matches


class _Contest:
    """Hypotheses that compete for the slots of image0 and the cells of image1.

    With `skip_flat`, the chance level is that of the patches with texture.
    """

    def __init__(
        self,
        work: Workload,
        image0: MaskedImage,
        image1: MaskedImage,
        downscale: int,
        hypotheses: list[Hypothesis],
        skip_flat: bool = True,
    ) -> None:
        self.skip_flat = skip_flat
        self.work, self.image0, self.image1, self.downscale = work, image0, image1, downscale
        self.patch = CELL << downscale
        # However image1 is turned, it must hold a child of the largest patch.
        largest = min(max(image0.size), CELL * min(image1.size)) >> downscale
        self.depth = min(count_levels(image0.size, largest), _DEPTH)
        y, x = (
            (torch.arange(side // self.patch, device=image0.pixels.device).float() + 0.5) * self.patch
            for side in image0.size
        )
        self.slots = torch.stack(torch.meshgrid(x, y, indexing="xy"), dim=-1).flatten(0, 1)
        self.grid = (len(y), len(x))
        self.hypotheses: list[Hypothesis] = []
        self.trials: dict[Hypothesis, _Trial] = {}
        # With a single zoom, every hypothesis has the same chance level, which then does not matter.
        self.chance: dict[float, Tensor | float] = {}
        if len({h.scale for h in hypotheses}) == 1:
            self.chance[hypotheses[0].scale] = 0.0
        self.enter(hypotheses)

    def enter(self, hypotheses: list[Hypothesis]) -> None:
        """Match under each of `hypotheses`. Whichever image shows the scene larger is shrunk."""
        self.hypotheses += hypotheses
        for scale in dict.fromkeys(hypothesis.scale for hypothesis in hypotheses):
            small = shrunk(self.image0, max(1 / scale, 1), self.patch)
            source, placement0 = straightened(small, self.image0.size, Linear(), self.patch)
            level = shrunk(self.image1, max(scale, 1), self.patch)
            if scale not in self.chance:
                self.chance[scale] = self._chance_level(source, level)
            for hypothesis in (h for h in hypotheses if h.scale == scale):
                distortion = Linear.turn(hypothesis.angle).after(hypothesis.slant)
                target, placement1 = straightened(level, self.image1.size, distortion, self.patch)
                found = self._match(source, target, not hypothesis.is_plain)
                self.trials[hypothesis] = self._spread(found, self.chance[scale], placement0, placement1)

    def result(self) -> tuple[Matches, Tensor]:
        """The matches, and the index (B, N) of the hypothesis that won each slot."""
        trials = [self.trials[hypothesis] for hypothesis in self.hypotheses]
        merit, winner = torch.stack([trial.merits for trial in trials]).max(0)
        targets, scores, valid = trials[0][:3]
        scales, angles = torch.zeros_like(merit), torch.zeros_like(merit)
        for index, (hypothesis, trial) in enumerate(zip(self.hypotheses, trials, strict=True)):
            won = winner == index
            targets = torch.where(won[..., None], trial.targets, targets)
            scores = torch.where(won, trial.scores, scores)
            valid = torch.where(won, trial.valid, valid)
            scales, angles = scales.masked_fill(won, hypothesis.scale), angles.masked_fill(won, hypothesis.angle)
        for index, trial in enumerate(trials):
            rival = _sample(trial.cell_merits, trial.placement.to_copy(targets.detach()) / self.patch + 0.5 / CELL)
            valid = valid & ((winner == index) | (rival <= merit))
        valid = valid & _usable(self.image0, self.slots.expand_as(targets)) & _usable(self.image1, targets.detach())
        keypoints0 = self.slots.repeat(scores.shape[0], 1, 1) - 0.5
        keypoints1 = torch.where(scores[..., None] > 0, targets - 0.5, keypoints0)
        return Matches(keypoints0, keypoints1, scores, valid, scales, angles), winner

    def slanted_leader(self, matches: Matches, winner: Tensor) -> Hypothesis | None:
        """The hypothesis with the most matches, plus the slant that they show, if that is strong. For one pair.

        A plane seen from the side is squeezed along one axis, which no turn or zoom undoes.
        """
        leader = self.hypotheses[int(winner[matches.valid].cpu().bincount(minlength=1).argmax())]
        trial, gap = self.trials[leader], math.ceil(3 * max(1 / leader.scale, 1))
        targets = trial.targets[0].detach().unflatten(0, self.grid)
        valid = (trial.valid & matches.valid)[0].view(self.grid)
        across = (targets[:, gap:] - targets[:, :-gap])[valid[:, gap:] & valid[:, :-gap]]
        down = (targets[gap:] - targets[:-gap])[valid[gap:] & valid[:-gap]]
        if min(len(across), len(down)) < 16:
            return None
        spacing = gap * self.patch * leader.scale
        # The host needs them anyway, and a median on CUDA is refused in deterministic mode.
        (a, c), (b, d) = ((steps.cpu().median(0).values / spacing).tolist() for steps in (across, down))
        slant = Linear.turn(-leader.angle).after(Linear(a, b, c, d))
        left_over = torch.linalg.svdvals(torch.tensor(leader.slant.inverse().after(slant)).view(2, 2))
        axes = torch.linalg.svdvals(torch.tensor(slant).view(2, 2))
        plausible = a * d > b * c and 0.3 < axes[1] <= axes[0] < 3
        hypothesis, strong = leader._replace(slant=slant), left_over[0] > _SLANT * left_over[1]
        return hypothesis if plausible and strong and hypothesis not in self.trials else None

    def _match(self, image0: MaskedImage, image1: MaskedImage, warped: bool) -> PatchMatches:
        work = replace(self.work, size0=image0.size, size1=image1.size, downscale=self.downscale)
        channels = max(image0.pixels.shape[1], image1.pixels.shape[1])
        source, target = (
            working_image(
                describe(work.stages.descriptor, image.pixels, channels, self.downscale)[0], image.mask, self.downscale
            )
            for image in (image0, image1)
        )
        return search(work, source, target, self.depth, warped=warped)

    def _chance_level(self, source: MaskedImage, target: MaskedImage) -> Tensor:
        """(B, 1): the mean score against the target's mirror image, where nothing truly matches.

        Shrinking an image fills it with gradients, which raises even its wrong scores. Zooms are therefore
        compared by how far they rise above this level.
        """
        mirrored = MaskedImage(target.pixels.mT, None if target.mask is None else target.mask.mT)
        with untracked():
            scores = self._match(source, mirrored, True).scores
        if self.skip_flat:  # A flat patch, as on a border or in the sky, does worse by chance the stronger the zoom is.
            pixels = source.pixels.detach()
            spread = F.max_pool2d(pixels, self.patch) + F.max_pool2d(-pixels, self.patch)
            scores = scores * (spread.amax(1).flatten(1) > _FLAT)
        # Whole numbers add up the same in any order.
        total = (scores * 2**16).long().sum(1, keepdim=True).float()
        return total / (scores > 0).sum(1, keepdim=True).clamp(min=1) / 2**16

    def _spread(
        self, found: PatchMatches, chance: Tensor | float, placement0: Placement, placement1: Placement
    ) -> _Trial:
        """Give each slot the motion of the hypothesis's patch that covers it."""
        points, (rows, columns) = placement0.to_copy(self.slots), (side // self.patch for side in placement0.copy_size)
        cell = (points / self.patch).long()
        index = cell[:, 1].clamp(max=rows - 1) * columns + cell[:, 0].clamp(max=columns - 1)
        steps = found.positions - patch_centres(rows, columns, index.device)
        moves = steps[:, index].flip(2).float() * (1 << self.downscale)
        scores = found.scores[:, index]
        merits, cell_merits = ((s.detach().flatten(1) - chance).view_as(s) for s in (scores, found.cell_scores))
        if found.settled is not None:
            merits = merits + _HEAD_START * found.settled[:, index].float()
        return _Trial(
            placement1.to_input(points + moves), scores, found.valid[:, index], merits, cell_merits, placement1
        )


def _sample(grid: Tensor, points: Tensor) -> Tensor:
    """(B, N) values of `grid` (B, h, w) in the cells that hold `points` (B, N, 2); the nearest cell if none does."""
    x, y = (points[..., i].long().clamp(0, grid.shape[2 - i] - 1) for i in range(2))
    return grid.flatten(1).gather(1, y * grid.shape[2] + x)


def _usable(image: MaskedImage, points: Tensor) -> Tensor:
    inside = (points >= 0).all(2) & (points[..., 0] <= image.size[1]) & (points[..., 1] <= image.size[0])
    return inside if image.mask is None else inside & _sample(image.mask[:, 0], points)
