"""Links each frame of a clip with the one before it, and key frames with earlier ones where that is asked for."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import pairwise
from typing import IO

import torch
from torch import Tensor

from dmtorch._internal.checks import as_float
from dmtorch._internal.ranges import declared_range, rescaled
from dmtorch.flow import DeepFlow
from dmtorch.flow.additions.fit import fitted
from dmtorch.flow.deepflow import both_ways
from dmtorch.flow.directions import BothWays
from dmtorch.flow.solver import call_solver
from dmtorch.matching.frames import DescribedFrame, prepared
from dmtorch.ops.backends.registry import no_autocast, resolve_backend
from dmtorch.ops.image.sampling import landing
from dmtorch.video.steps import Step, look_of, sampled, steps_of

KEY = 4  # Every so many frames, one is a key frame.
GAPS = 4, 12, 28  # Frames from a key frame back to those that it may be linked with.
REACH = max(GAPS) + KEY  # Frames that stay in memory.
DRIFT = 0.25  # A long link is tried where the short ones have gathered this much doubt.
_AT_HAND = 2 + KEY  # Looks that are kept, since a few frames are asked for again and again.

_Name = int | tuple[int, int, bool]  # Of a frame, or of a step with whether it was composed.


def key_frames_before(key: int, way: int = 1) -> list[int]:
    """Those that may be linked with a `key` frame, on a `way` of 1 or -1. The first frame stands in for earlier."""
    return [start for start in dict.fromkeys(max(key - way * gap, 0) for gap in GAPS) if start != key]


class Links:
    """The last frames of a clip, and the steps between the last `reach` of them.

    The frames up to the number `kept` stay too, with their steps. They wait in the file `shelf`.
    """

    def __init__(self, model: DeepFlow, reach: int, kept: int = 0, shelf: IO[bytes] | None = None) -> None:
        self._model, self._reach, self._kept, self._shelf = model, reach, kept, shelf
        self._frames: dict[int, Tensor] = {}
        self._steps: dict[tuple[int, int], Step] = {}
        self._looks: dict[int, Tensor] = {}
        self._shelved: dict[_Name, tuple[int, list[Tensor]]] = {}

    def read(self, frames: Iterable[Tensor]) -> Iterator[int]:
        """Takes one of the `frames` (B, C, H, W) at a time, links it with the one before, and yields its number."""
        last = None
        for time, frame in enumerate(frames):
            with torch.no_grad():
                new = self._model.describe(frame)
                if last is not None and frame.shape != last.image.shape:
                    shapes = f"{tuple(last.image.shape)}, but frame {time} has {tuple(frame.shape)}"
                    raise ValueError(f"all frames must have one shape; the first has {shapes}")
                self._frames[time] = new.image
                if last is not None:
                    steps = self._judged(both_ways(self._model, (last, new)), time - 1, time)
                    self._steps[time - 1, time], self._steps[time, time - 1] = steps
            last = new
            self._put_away(time)
            yield time

    def look(self, time: int) -> Tensor:
        """Frame `time` as (B, C, H, W) in [0, 1], with less noise."""
        look = self._looks.pop(time) if time in self._looks else look_of(self._pixels(time), self._model.backend)
        self._looks = dict([*self._looks.items(), (time, look)][-_AT_HAND:])
        return look

    def step(self, start: int, end: int, *, composed: bool = False) -> Step:
        """From one frame to another. A long step is computed now, unless its way back has been.

        Its frames are matched, or else it starts from the `composed` short steps. That is quicker and removes their
        drift, but it loses what was hidden on the way.
        """
        if (start, end) in self._steps:
            return self._steps[start, end]
        first, last = sorted((start, end))
        if (name := (start, end, composed and last - first > 1)) in self._shelved:
            return Step(*self._load(name))
        flows = (
            self._polished(first, last) if composed else both_ways(self._model, list(map(self._frame, (first, last))))
        )
        there, back = self._judged(flows, first, last)
        if start < end <= self._kept:
            self._store((end, start, composed), back)
        return there if start < end else back

    def _polished(self, start: int, end: int) -> BothWays:
        """The flows between two near frames, which the solver makes of the composed short ones."""
        model, frames = self._model, (prepared(self._pixels(start)), prepared(self._pixels(end)))
        if model.fit_frames:
            frames = fitted(resolve_backend(model.backend, frames[0].image.device), *frames)
        first, second = (DescribedFrame(frame.pixels) for frame in frames)
        times = range(start, end + 1)
        there, back = (reduce(_composed, [self.step(*p).flow for p in pairwise(way)]) for way in (times, times[::-1]))
        there, back = (
            call_solver(model.solver, first, second, None, there),
            call_solver(model.solver, second, first, None, back),
        )
        return BothWays(*frames, there, back, model.backend)

    def _judged(self, flows: BothWays, start: int, end: int) -> tuple[Step, Step]:
        with no_autocast(flows.forward.device):
            return steps_of(flows, (self.look(start), self.look(end)), is_long=abs(end - start) > 1)

    def _frame(self, time: int) -> Tensor:
        return self._frames[time] if time in self._frames else self._load(time)[0]

    def _pixels(self, time: int) -> Tensor:
        return as_float(rescaled([self._frame(time)], [None], declared_range(self._model))[0])

    def _put_away(self, now: int) -> None:
        """Takes out of memory what has gone out of reach. The first frame stays."""
        if (time := now - self._reach - 1) >= 0:
            for pair in ((time, time + 1), (time + 1, time)):
                step = self._steps.pop(pair)
                if time < self._kept:
                    self._store((*pair, False), step)
        if (time := now - REACH - 1) > 0:
            frame = self._frames.pop(time)
            if time <= self._kept:
                self._store(time, [frame])

    def _store(self, name: _Name, tensors: Sequence[Tensor]) -> None:
        assert self._shelf is not None
        self._shelved[name] = self._shelf.seek(0, 2), [tensor.to("meta") for tensor in tensors]
        for tensor in tensors:
            self._shelf.write(tensor.contiguous().cpu().view(torch.uint8).numpy().data)

    def _load(self, name: _Name) -> list[Tensor]:
        assert self._shelf is not None
        offset, likes = self._shelved[name]
        self._shelf.seek(offset)
        tensors = [torch.empty(like.shape, dtype=like.dtype, device="cpu") for like in likes]
        for tensor in tensors:
            self._shelf.readinto(tensor.view(torch.uint8).numpy().data)  # type: ignore[attr-defined]
        return [tensor.to(self._frames[0].device) for tensor in tensors]


def _composed(first: Tensor, second: Tensor) -> Tensor:
    return first + sampled(second, *landing(first, *first.shape[2:])[:2])
