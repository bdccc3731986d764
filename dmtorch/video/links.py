"""Links each frame of a clip with the one before it, and key frames with earlier ones where that is asked for."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import IO, Any

import torch
from torch import Tensor

from dmtorch._internal.ranges import declared_range, rescaled
from dmtorch.flow import DeepFlow
from dmtorch.flow.additions.fit import fitted
from dmtorch.flow.deepflow import both_ways
from dmtorch.flow.directions import BothWays
from dmtorch.flow.guide import Guide
from dmtorch.flow.solver import VariationalSolver
from dmtorch.matching.frames import prepared
from dmtorch.ops.backends.registry import no_autocast, resolve_backend
from dmtorch.video.steps import Step, landed, long_step, look_of, short_steps

KEY = 4  # Every so many frames, one is a key frame.
GAP, LONGEST_GAP = 12, 28  # Frames between the key frames that are matched with each other.
REACH = LONGEST_GAP + KEY  # Frames that stay in memory.
DRIFT = 0.25  # A long link is tried where the short ones have gathered this much doubt.
_POLISH: dict[str, Any] = {"alpha": 0.38, "delta": 0, "grey": True, "levels": 1, "reweightings": 3, "sweeps": 6}
_AT_HAND = 2 + KEY  # Looks that are kept, since a few frames are asked for again and again.

_Name = int | tuple[int, int, bool]  # Of a frame, or of a step with whether it was composed.


class Links:
    """The last frames of a clip, and the steps between them.

    With a `shelf`, steps lead both ways, and the frames up to the number `kept` wait in that file with their steps.
    Without one, only the newest frame has a short step, which leads back.
    """

    def __init__(self, model: DeepFlow, shelf: IO[bytes] | None = None, kept: int = 0) -> None:
        self._model, self._shelf, self._kept = model, shelf, kept
        self._solver = VariationalSolver(**_POLISH, backend=model.backend)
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
                    self._link_back(time, both_ways(self._model, (last, new)))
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
        with no_autocast(flows.forward.device):
            looks = self.look(start), self.look(end)
            if start < end <= self._kept:
                self._store((end, start, composed), long_step(flows.reversed(), *looks[::-1]))
            return long_step(flows if start < end else flows.reversed(), *looks)

    def _link_back(self, time: int, flows: BothWays) -> None:
        with no_autocast(flows.forward.device):
            steps = short_steps(flows.reversed(), self.look(time), self.look(time - 1), both=self._shelf is not None)
        self._steps.update(zip([(time, time - 1), (time - 1, time)], steps, strict=False))

    def _polished(self, start: int, end: int) -> BothWays:
        """The flows between two near frames, which one level of a solver makes of the composed short ones."""
        backend, frames = self._model.backend, (prepared(self._pixels(start)), prepared(self._pixels(end)))
        if self._model.fit_frames:
            frames = fitted(resolve_backend(backend, frames[0].image.device), *frames)
        flows, times = [], range(start, end + 1)
        for way in (1, -1):
            flow, *others = (self.step(*pair).flow for pair in pairwise(times[::way]))
            for other in others:
                flow = flow + landed(other, flow, backend)
            flows.append(self._solver(*(frame.pixels for frame in frames[::way]), Guide(start=flow)))
        return BothWays(*frames, flows[0], flows[1], backend)

    def _frame(self, time: int) -> Tensor:
        return self._frames[time] if time in self._frames else self._load(time)[0]

    def _pixels(self, time: int) -> Tensor:
        return rescaled([self._frame(time)], [None], declared_range(self._model))[0]

    def _put_away(self, now: int) -> None:
        """Takes out of memory what has gone out of reach. The first frame stays."""
        time = now - REACH - 1
        if self._shelf is None:
            self._steps.pop((now - 1, now - 2), None)
        elif time >= 0:
            for pair in ((time, time + 1), (time + 1, time)):
                step = self._steps.pop(pair)
                if time < self._kept:
                    self._store((*pair, False), step)
        if time > 0:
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
