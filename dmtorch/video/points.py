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
_VISIBLE = 2.3  # The cost below which a chain is believed.
_AT_ONCE = 9  # Frames that are closed together.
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


class _Pass:
    """The chains of one way through a clip.

    A long link may find a point many frames after it has come back into view. So the last frames stay open, and from
    time to time the points that are seen again are followed back through them.
    """

    def __init__(self) -> None:
        self._results: list[Tensor] = []
        self._open: list[tuple[Chains, Tensor | None]] = []

    def add(self, chains: Chains, back: Tensor | None) -> None:
        """The next frame's `chains`, and the step `back` to the frame before, if there is one."""
        self._open.append((chains, back))
        if len(self._open) == max(GAPS) + _AT_ONCE:
            self._close(_AT_ONCE)

    def finish(self) -> list[Tensor]:
        """For each frame, (B, 3, 1, N) of x, y and 1 where a point is visible."""
        self._close(len(self._open))
        return self._results

    def _close(self, count: int) -> None:
        for i in range(len(self._open) - 1, 0, -1):
            (later, back), (own, further) = self._open[i], self._open[i - 1]
            assert back is not None
            other = later.along(back)
            self._open[i - 1] = own.replaced((own.costs >= _VISIBLE) & (other.costs < own.costs), other), further
        self._results += [
            torch.cat([chains.places, chains.costs < _VISIBLE], dim=1) for chains, _ in self._open[:count]
        ]
        del self._open[:count]


def follow(clip: Iterable[tuple[View, list[Link]]], queries: Tensor) -> tuple[Tensor, Tensor]:
    """The tracks (B, T, N, 2) and visibility (B, T, N) of `queries` (B, N, 3), whose times are whole numbers.

    The clip is read once. The links that lead back from the last query wait in a file.
    """
    times, places = queries.mT[:, :, None].split((1, 2), dim=1)
    asked, lost = Chains(places, torch.zeros_like(times)), Chains(places, torch.full_like(times, math.inf))
    last, recent, waiting, forward = int(times.max()) if times.numel() else 0, {-1: lost}, [], _Pass()
    with SpooledTemporaryFile(_IN_MEMORY) as file:
        for time, (view, links) in enumerate(clip):
            if time == 0:
                _check_places(queries, view.pixels)
            ahead = [_step(link) for link in links]
            behind = [_step(link.reversed()) for link in (links if time <= last else links[:1])]
            arrivals = [recent[time - link.gap].along(step) for link, step in zip(links, ahead, strict=True)]
            recent[time] = _best(recent[time - 1], arrivals).replaced(times == time, asked)
            recent.pop(time - max(GAPS), None)
            forward.add(recent[time], behind[0] if links else None)
            if time <= last:
                waiting.append(([link.gap for link in links], [_store(file, step) for step in behind + ahead[:1]]))
        if last >= len(found := forward.finish()):
            raise ValueError(f"a query is at frame {last}, but the frames are only {len(found)}, counted from 0")

        chains, arriving, backward, onward = lost, defaultdict[int, list[Chains]](list), _Pass(), None
        for time, (gaps, offsets) in reversed(list(enumerate(waiting))):
            chains = _best(chains, arriving.pop(time, [])).replaced(times == time, asked)
            backward.add(chains, onward)
            steps = [_load(file, offset, view.pixels) for offset in offsets]
            onward = steps.pop() if steps else None
            for gap, step in zip(gaps, steps, strict=True):
                arriving[time - gap].append(chains.along(step))
    for time, result in enumerate(reversed(backward.finish())):
        found[time] = result.where(times > time, found[time])
    results = torch.cat(found, dim=2).movedim(1, 3)
    return results[..., :2].contiguous(), results[..., 2] > 0


def _check_places(queries: Tensor, frame: Tensor) -> None:
    """A grid from 0 to the width, or TAP-Vid's coordinates, may reach a little beyond the last pixel."""
    batch, _, height, width = frame.shape
    if batch != len(queries):
        raise ValueError(f"queries must have the frames' batch size, {batch}, got {len(queries)}")
    outside = (queries[..., 1:] < -1).any(2) | (queries[..., 1] > width) | (queries[..., 2] > height)
    if outside.any():
        _, x, y = queries[outside][0].tolist()
        raise ValueError(
            f"the query at x={x:g}, y={y:g} lies outside the {width}x{height} frames; the order is (t, x, y)"
        )


def _best(before: Chains, arrivals: list[Chains]) -> Chains:
    """The cheapest of `arrivals`. A point that none carries stays where it was."""
    best = Chains(before.places, torch.full_like(before.costs, math.inf))
    for chains in arrivals:
        best = best.replaced(chains.costs < best.costs, chains)
    return best


def _step(link: Link) -> Tensor:
    return torch.cat([link.there, link.cost().clamp(max=_NOWHERE)], dim=1)


def _store(file: IO[bytes], step: Tensor) -> int:
    offset = file.tell()
    file.write(step.contiguous().cpu().numpy().data)
    return offset


def _load(file: IO[bytes], offset: int, like: Tensor) -> Tensor:
    step = torch.empty(len(like), 3, *like.shape[2:], dtype=torch.float32, device="cpu")
    file.seek(offset)
    file.readinto(step.numpy().data)  # type: ignore[attr-defined]
    return step.to(like.device)
