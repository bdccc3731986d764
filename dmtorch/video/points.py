"""Follows points along the most reliable chain of links, after the idea of MFT (Neoral et al., 2024)."""

import math
from collections import defaultdict
from collections.abc import Iterable
from tempfile import SpooledTemporaryFile
from typing import IO, NamedTuple

import torch
from torch import Tensor

from dmtorch.video.links import GAPS, Link, View, sampled

_STEP = 0.02  # The cost of any step, so that a chain takes few and does not drift.
_VISIBLE = 3.0  # The cost below which a chain is believed.
_APART = 3.0  # Pixels by which a longer link may move a point that a shorter one sees.
_NOWHERE = 1e12  # An infinite cost, in a form that can be interpolated.
_IN_MEMORY = 32 << 20  # Bytes of the links that wait for the way back. More go to a temporary file.


class Chains(NamedTuple):
    """Where each point is in one frame (B, 2, 1, N), and the cost (B, 1, 1, N) of the chain that led there."""

    places: Tensor
    costs: Tensor

    def along(self, step: Tensor) -> "Chains":
        """One link further. `step` (B, 3, H, W) holds its flow and its cost."""
        move, cost = sampled(step, *self.places.split(1, dim=1)).split(2, dim=1)
        return Chains(self.places + move, (self.costs + cost + _STEP).where(cost < _NOWHERE**0.5, math.inf))

    def replaced(self, where: Tensor, other: "Chains") -> "Chains":
        return Chains(other.places.where(where, self.places), other.costs.where(where, self.costs))


def follow(clip: Iterable[tuple[View, list[Link]]], queries: Tensor) -> tuple[Tensor, Tensor]:
    """The tracks (B, T, N, 2) and visibility (B, T, N) of `queries` (B, N, 3), whose times are whole numbers.

    The clip is read once. The links that lead back from the last query wait in a file.
    """
    times, places = queries.mT[:, :, None].split((1, 2), dim=1)
    asked, lost = Chains(places, torch.zeros_like(times)), Chains(places, torch.full_like(times, math.inf))
    last, found, recent, waiting = int(times.max()) if times.numel() else 0, [], {-1: lost}, []
    with SpooledTemporaryFile(_IN_MEMORY) as file:
        for time, (view, links) in enumerate(clip):
            if view.pixels.shape[0] != len(queries):
                raise ValueError(f"queries must have the frames' batch size, {len(view.pixels)}, got {len(queries)}")
            if time == 0:
                _check_places(queries, *view.pixels.shape[2:])
            arrivals = [recent[time - link.gap].along(_step(link)) for link in links]
            recent[time] = _best(recent[time - 1], arrivals).replaced(times == time, asked)
            recent.pop(time - max(GAPS), None)
            found.append(_result(recent[time]))
            if time <= last:
                waiting.append([(link.gap, _store(file, _step(link.reversed()))) for link in links])
        if last >= len(found):
            raise ValueError(f"a query is at frame {last}, but the frames are only {len(found)}, counted from 0")

        chains, arriving = lost, defaultdict[int, list[Chains]](list)
        for time in range(last, -1, -1):
            chains = _best(chains, arriving.pop(time, [])[::-1]).replaced(times == time, asked)
            found[time] = _result(chains).where(times > time, found[time])
            for gap, offset in waiting[time]:
                arriving[time - gap].append(chains.along(_load(file, offset, view.pixels)))
    results = torch.cat(found, dim=2).movedim(1, 3)
    return results[..., :2].contiguous(), results[..., 2] > 0


def _check_places(queries: Tensor, height: int, width: int) -> None:
    """A grid from 0 to the width, or TAP-Vid's coordinates, may reach a little beyond the last pixel."""
    outside = (queries[..., 1:] < -1).any(2) | (queries[..., 1] > width) | (queries[..., 2] > height)
    if outside.any():
        _, x, y = queries[outside][0].tolist()
        raise ValueError(
            f"the query at x={x:g}, y={y:g} lies outside the {width}x{height} frames; the order is (t, x, y)"
        )


def _best(before: Chains, arrivals: list[Chains]) -> Chains:
    """The cheapest of `arrivals`, which come over ever longer links. A point that none carries stays where it was."""
    best = Chains(before.places, torch.full_like(before.costs, math.inf))
    for chains in arrivals:
        # Over a long gap a small object is easily missed, and the ground behind it then offers a cheap chain.
        strays = (best.costs < _VISIBLE) & ((chains.places - best.places).square().sum(1, keepdim=True) > _APART**2)
        best = best.replaced((chains.costs < best.costs) & ~strays, chains)
    return best


def _step(link: Link) -> Tensor:
    return torch.cat([link.there, link.cost().clamp(max=_NOWHERE)], dim=1)


def _result(chains: Chains) -> Tensor:
    return torch.cat([chains.places, chains.costs < _VISIBLE], dim=1)


def _store(file: IO[bytes], step: Tensor) -> int:
    offset = file.tell()
    file.write(step.contiguous().cpu().numpy().data)
    return offset


def _load(file: IO[bytes], offset: int, like: Tensor) -> Tensor:
    step = torch.empty(len(like), 3, *like.shape[2:], dtype=torch.float32, device="cpu")
    file.seek(offset)
    file.readinto(step.numpy().data)  # type: ignore[attr-defined]
    return step.to(like.device)
