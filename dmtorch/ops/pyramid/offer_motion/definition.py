"""Gives every tile a window at a motion that several probes share, and that the coarser search has missed."""

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import operator
from dmtorch.ops.pyramid.packing.definition import CELL, STORED_ONE

PROBES = 6  # Along each axis.
SAME, MISSED = 4, 7  # Working pixels within which two motions are one, and beyond which a window does not hold one.
VOTES = 4  # Probes that must share the motion.


def best_moves(maps: Tensor, centres: Tensor) -> Tensor:
    """(B, N, 2) int64 (dy, dx) from the `centres` (N, 2) of 2x2 patches to the peaks of their `maps` (B, N, h, w)."""
    best = (maps >> 4 & STORED_ONE - 1).flatten(2).argmax(2)
    return CELL * torch.stack([best // maps.shape[3], best % maps.shape[3]], dim=2) - centres


@operator(lambda maps, places, shifts: shifts.new_empty(shifts.shape))
def offer_motion(maps: Tensor, places: Tensor, shifts: Tensor) -> Tensor:
    """`shifts` (B, K, ty, tx, 2), in which that motion replaces the last window of each tile that has none near it.

    Args:
        maps: (B, PROBES², h, w) from `aggregate`, of probes of 2x2 patches that searched everywhere.
        places: (PROBES², 3) int64, each probe's centre (y, x) and its tile.
        shifts: from `search_windows`.
    """
    return offered(best_moves(maps, places[:, :2]), places, shifts)


def offered(moves: Tensor, places: Tensor, shifts: Tensor) -> Tensor:
    """`offer_motion`, from the probes' `best_moves`."""
    windows = shifts.flatten(2, 3)
    missed = ((windows[:, :, places[:, 2]] - moves[:, None]).abs().amax(3) > MISSED).all(1)
    votes, best = (((moves[:, :, None] - moves[:, None]).abs().amax(3) <= SAME).sum(2) * missed).max(1, keepdim=True)
    move = moves.gather(1, best[..., None].expand(-1, -1, 2)).int()
    is_new = ((windows - move[:, None]).abs().amax(3) > SAME).all(1) & (votes >= VOTES)
    return torch.cat([windows[:, :-1], move.where(is_new[..., None], windows[:, -1])[:, None]], dim=1).view_as(shifts)
