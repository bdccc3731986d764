"""Keeps only the matches that the images bear out.

A descriptor scales every patch to unit length, so noise and a sensor's fixed pattern match with high scores. A
repeating pattern, or a point that has left the view, gives a few matches that agree with each other and with nothing
around them.
"""

from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate
from dmtorch.ops.backends.registry import operator
from dmtorch.ops.fitting.bin_matches.definition import cell_of, grid_size, inside
from dmtorch.ops.image.sampling import take

SIDE, SPACING = 5, 3  # A patch is SIDE x SIDE samples, so many pixels apart.
SMOOTHED = 0.35  # The share of the noise that the pair's smoothing leaves.
CLEAR = 3.0  # A patch whose contrast is so many times the noise needs no further proof.
FAINT = 0.2  # Any other needs this share of the image's typical contrast, and a cost below its own contrast.
EXACT = 3.0  # With a cost so many times below it, that is clear too: a grain that matches so well is no noise.
CELL = 16  # Pixels along a cell, whose clearest match is its leader.
RING = 16  # A match's surroundings are the cells 2 and 4 away, in eight directions.
NEAR, SLOPE = 3.0, 0.2  # Two motions agree within NEAR pixels, plus SLOPE times their distance.
ISLAND = 4  # A match is on an island if under a quarter of its surroundings agree with it.
BACKING = 8  # Cells of the ring that must share a motion before it can replace an island's, if it costs no more.
ROUND = 0.015  # The roundness of a corner. A match on a straight edge may slide, so it leads no cell,
SLIDING = 1 / 32  # and keeps only this share of its trust, which decides where there is no corner near.
# Clipping, which is near from BLOWN grey levels on, changes the shape of a patch whose mean also changes by EXPOSED.
BLOWN, EXPOSED = 240.0, 3.0
TINY = 1e-6
STEPS = 64  # Of a grey level, in which matches are ranked.


def ring_offset(k: int) -> tuple[int, int]:
    """The rows and columns from a cell to the k-th of its ring."""
    direction, radius = k % 8 + (k % 8 > 3), 2 + k // 8 * 2
    return (direction // 3 - 1) * radius, (direction % 3 - 1) * radius


def _patches(image: Tensor, points: Tensor) -> Tensor:
    """(B, C, N, SIDE, SIDE) samples around the pixels nearest to `points` (B, N, 2)."""
    steps = SPACING * (torch.arange(SIDE, device=image.device) - SIDE // 2)
    x, y = (points + 0.5).floor().long()[:, None, :, None].unbind(4)
    return take(image, y + steps.repeat_interleave(SIDE), x + steps.repeat(SIDE)).unflatten(3, (SIDE, SIDE))


def _contrast(patches: Tensor) -> Tensor:
    """(B, N): the samples' mean distance from their channel's mean."""
    return (patches - patches.mean((3, 4), keepdim=True)).abs().mean((1, 3, 4))


def _roundness(patches: Tensor) -> Tensor:
    """(B, N): the structure tensor's determinant over its squared trace. It is 0 for a straight edge."""
    x, y = patches[..., 1:, 1:] - patches[..., :-1, :-1], patches[..., 1:, :-1] - patches[..., :-1, 1:]
    xx, xy, yy = ((a * b).sum((1, 3, 4)) for a, b in ((x, x), (x, y), (y, y)))
    return (xx * yy - xy * xy) / ((xx + yy) ** 2 + TINY)


def _agree(first: Tensor, second: Tensor) -> Tensor:
    """Of matches (..., 4) as x, y, dx and dy."""
    gap = (first - second).abs()
    return gap[..., 2] + gap[..., 3] < NEAR + SLOPE * (gap[..., 0] + gap[..., 1])


def _ring(moves: Tensor, ranks: Tensor, height: int, width: int) -> tuple[Tensor, Tensor]:
    """For each cell, the leaders (B, K, RING, 4) of its ring, and which of them exist (B, K, RING)."""
    (batch, count), (rows, columns) = ranks.shape, grid_size(height, width, CELL)
    cells = cell_of(moves[..., :2], height, width, CELL)
    best = ranks.new_zeros(batch, rows * columns).scatter_reduce(1, cells, ranks, "amax")
    slots = torch.arange(count, dtype=torch.int32, device=ranks.device) * (ranks == best.gather(1, cells))
    last = torch.zeros_like(best).scatter_reduce(1, cells, slots, "amax")
    y, x = (torch.arange(side, device=ranks.device) for side in (rows, columns))
    around = torch.stack(
        [
            ((y + down).clamp(0, rows - 1)[:, None] * columns + (x + across).clamp(0, columns - 1)).flatten()
            for down, across in map(ring_offset, range(RING))
        ],
        dim=1,
    )
    leaders = moves.gather(1, last.long()[..., None].expand(-1, -1, 4))
    return leaders[:, around], best[:, around] > 0


def empty_verified(
    smooth: Tensor, levels: Tensor, rows: Tensor, trust: Tensor, usable: Tensor, *_: bool
) -> tuple[Tensor, ...]:
    return tuple(field.new_empty(field.shape) for field in (rows, trust, usable))


@operator(empty_verified)
def verify_matches(
    smooth: Tensor, levels: Tensor, rows: Tensor, trust: Tensor, usable: Tensor, fitted: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Drop the matches that lack contrast, and the islands that the images do not prefer.

    Args:
        smooth: (B, 2 C, H, W), both images, smoothed, on a 0 to 255 scale.
        levels: (B, 2) from `image_statistics`.
        rows, trust, usable: from `match_weights`. They are returned with zeros for what is dropped.
        fitted: whether motions are fitted to the matches. One that is blown out would bend a fit, and is then dropped.
            One that lies on a straight edge, or whose contrast is not clearly above the noise, then counts only in the
            fits, and does not pull at its pixel. Without fits, the solver's robust pull gains from them all.
    """
    if usable.shape[1] == 0:
        return rows.clone(), trust.clone(), usable.clone()
    (height, width), (image0, image1) = smooth.shape[2:], smooth.chunk(2, dim=1)
    moves, start = rows[..., :4], rows[..., :2]
    own, noise = _patches(image0, start), SMOOTHED * levels[:, :1]
    other = _patches(image1, start + moves[..., 2:])
    contrast, cost = _contrast(own), _contrast(other - own)
    faint = FAINT * levels[:, 1:]
    enough = torch.where(EXACT * cost < contrast, faint.minimum(CLEAR * noise), CLEAR * noise)
    clear, corner = contrast > enough, _roundness(own) > ROUND
    blown = ((other > BLOWN).int() - (own > BLOWN).int()).sum((1, 3, 4)) != 0
    blown &= ((other - own).mean((1, 3, 4)).abs() > EXPOSED) & fitted
    evident = usable & ~blown & (clear | ((contrast > faint) & (cost + 1 / STEPS < contrast)))
    ranks = torch.where(evident & corner, (STEPS * contrast / (cost + noise + 1)).int() + 1, 0)
    ring, present = _ring(moves, ranks, height, width)

    backing = (_agree(ring[:, :, :, None], ring[:, :, None]) & present[:, :, None]).sum(3) * present
    most, leader = backing.max(2, keepdim=True)
    rival = ring.gather(2, leader[..., None].expand(-1, -1, -1, 4))[:, :, 0, 2:]
    pairs, cells = torch.arange(len(rows), device=rows.device)[:, None], cell_of(start, height, width, CELL)
    ring, present, most, rival = (field[pairs, cells] for field in (ring, present, most[..., 0], rival))
    support = (_agree(moves[:, :, None], ring) & present).sum(2)
    island = ISLAND * support < present.sum(2)
    as_good = ~inside(start + rival, height, width) | (_contrast(_patches(image1, start + rival) - own) <= cost + noise)
    kept = evident & ~(island & (~clear | ~corner | ((most >= BACKING) & as_good)))
    pulls = kept & clear & corner & (_contrast(own[..., 1:-1, 1:-1]) > enough) if fitted else kept
    trust = trust.where(corner, SLIDING * trust) if fitted else trust
    return torch.cat([moves, rows[..., 4:] * pulls[..., None]], dim=2), trust * kept, kept


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(inputs[4], *output[:2])


def _backward(ctx: Any, to_rows: Tensor, to_trust: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    before, rows, after = ctx.saved_tensors  # A row without weight pulls at nothing, so its place has no gradient.
    return None, None, None, to_rows * (rows[..., 4:] > 0), (to_trust * after / before).where(after > 0, 0), None, None


differentiate(verify_matches, _save, _backward)
