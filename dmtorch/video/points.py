"""Follows points along the most reliable chain of links, after the idea of MFT (Neoral et al., 2024)."""

from collections.abc import Iterable
from functools import reduce
from itertools import pairwise
from tempfile import SpooledTemporaryFile

import torch
from torch import Tensor

from dmtorch.flow import DeepFlow
from dmtorch.video.chains import Chains
from dmtorch.video.links import DRIFT, GAP, KEY, LONGEST_GAP, REACH, Links
from dmtorch.video.steps import LOST

_SEARCH = 16  # Every so many frames, lost points are looked for from the frames of their queries.
_IN_MEMORY = 32 << 20  # Bytes of the links that wait for the way back. More go to a temporary file.


def follow(model: DeepFlow, frames: Iterable[Tensor], queries: Tensor) -> tuple[Tensor, Tensor]:
    """The tracks (B, T, N, 2) and visibility (B, T, N) of `queries` (B, N, 3), whose times are whole numbers.

    The frames are read once. What is needed to go back from the last query waits in a file.
    """
    last = int(queries[..., 0].max()) if queries.numel() else 0
    turn = -(-last // KEY) * KEY
    with SpooledTemporaryFile(_IN_MEMORY) as shelf:
        links = Links(model, shelf, turn)
        forward, backward = _Pass(links, queries, 1), _Pass(links, queries, -1)
        for time in links.read(frames):
            if time == 0:
                _check_places(queries, links.look(0))
            forward.add(time)
        if last >= len(found := forward.finish()):
            raise ValueError(f"a query is at frame {last}, but the frames are only {len(found)}, counted from 0")
        for time in reversed(range(min(turn + 1, len(found)))):
            backward.add(time)
        for time, result in enumerate(reversed(backward.finish())):
            found[time] = result.where(queries[..., :1] > time, found[time])
    results = torch.stack(found, dim=1)
    return results[..., :2].contiguous(), results[..., 2] > 0


class _Pass:
    """The chains of one `way` through a clip, which is 1 or -1.

    A long link counts only for the points that ask for it, so that no point depends on the others.
    """

    def __init__(self, links: Links, queries: Tensor, way: int) -> None:
        self._links, self._way = links, way
        self._times, self._places = queries.split((1, 2), dim=2)
        self._asked = set(self._times.long().unique().tolist())
        self._open: dict[int, Chains] = {}
        self._results: list[Tensor] = []

    def add(self, time: int) -> None:
        """Take the points to the next frame."""
        if self._open:
            self._open[time] = self._moved(self._open[time - self._way], time - self._way, time)
        else:
            self._open[time] = self._begun(time)
        if time in self._asked:
            self._begin(time)
        if time % KEY == 0:
            for start in self._starts(time):
                self._link(start, time, composed=abs(time - start) == KEY)
        if time % _SEARCH == 0:
            self._search(time)
            self._follow_back()
        if len(self._open) > REACH:
            self._close(next(iter(self._open)))

    def finish(self) -> list[Tensor]:
        """For each frame in the order of the pass, (B, N, 3) of x, y and 1 where a point is visible."""
        for time in list(self._open)[-1:]:
            # No later link will come, so this frame is matched with the farthest key frame and the near ones.
            keys, tried = self._keys(time), [key for key in self._starts(time) if abs(time - key) > KEY]
            for start in keys:
                if (start == keys[0] or abs(time - start) <= GAP) and abs(time - start) > 1 and start not in tried:
                    self._link(start, time)
            if time % _SEARCH:
                self._search(time)
            self._follow_back()
        for time in list(self._open):
            self._close(time)
        return self._results

    def _begun(self, time: int) -> Chains:
        return Chains.begun(self._places, self._links.look(time)).only(self._times == time)

    def _begin(self, time: int) -> None:
        """Long links start at key frames, so a new point is also taken back to the last of those."""
        chains, new = self._begun(time), self._times == time
        self._open[time] = self._open[time].replaced(new, chains)
        while time % KEY and (before := time - self._way) in self._open:
            chains, time = self._moved(chains, time, before), before
            self._open[time] = self._open[time].replaced(new, chains)

    def _moved(self, chains: Chains, start: int, end: int) -> Chains:
        return chains.onward(self._links.step(start, end), self._links.look(start), self._links.look(end))

    def _starts(self, time: int) -> list[int]:
        """The key frames that are linked with frame `time`. The first frame stands in for earlier ones."""
        gaps = () if time % KEY else (KEY, GAP) if time % (2 * KEY) else (KEY, GAP, LONGEST_GAP)
        starts = dict.fromkeys(max(time - self._way * gap, 0) for gap in gaps)
        return [start for start in starts if start in self._open and start != time]

    def _keys(self, time: int) -> list[int]:
        """The key frames that the links to frame `time` reach or pass over."""
        return [key for key in self._open if key % KEY == 0 and abs(time - key) <= LONGEST_GAP]

    def _link(self, start: int, end: int, *, composed: bool = False) -> None:
        """Try a long link for the points that have drifted or were lost. A composed one mends only one failed step."""
        gathered = self._open[end].doubts - self._open[start].doubts
        asking = (gathered > DRIFT) & (gathered < 2 * LOST) if composed else gathered > DRIFT
        self._try(self._open[start].only(asking), start, end, composed=composed)

    def _search(self, time: int) -> None:
        """Look for the points that no key frame within reach has seen, from the frames of their queries."""
        lost = reduce(torch.logical_and, (~self._open[at].seen for at in (time, *self._keys(time))))
        for start in self._times[lost & (self._way * (time - self._times) > 1)].long().unique().tolist():
            self._try(self._begun(start).only(lost), start, time)

    def _try(self, before: Chains, start: int, end: int, *, composed: bool = False) -> None:
        """A long link wins only if its whole chain is believed, and has less doubt than the point has now."""
        if before.seen.any():
            step = self._links.step(start, end, composed=composed)
            own, chains = self._open[end], before.along(step, self._links.look(end))
            chains = chains._replace(speeds=own.speeds.where(own.seen, chains.speeds))
            self._open[end] = own.replaced(chains.seen & (chains.doubts < own.doubts), chains)

    def _follow_back(self) -> None:
        """A long link finds a point some frames after it has come back into view."""
        for later, time in pairwise(reversed(list(self._open))):
            own, chains = self._open[time], self._open[later]
            if (missed := chains.seen & ~own.seen & (self._way * (time - self._times) > 0)).any():
                chains = chains.only(missed).along(self._links.step(later, time), self._links.look(time))
                self._open[time] = own.replaced(chains.seen, chains)

    def _close(self, time: int) -> None:
        chains = self._open.pop(time)
        self._results.append(torch.cat([chains.places, chains.seen], dim=2))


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
