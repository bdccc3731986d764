"""Feeds pairs to a device in batches. One thread reads and uploads ahead, and results come back behind."""

import logging
import traceback
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import groupby, islice
from operator import itemgetter
from typing import Any, TypeVar

import torch
from torch import Tensor

from dmtorch._internal.errors import USER_ERRORS, one_line
from dmtorch._internal.readings import Reading, gathered
from dmtorch._internal.trees import layout_of, map_tensors
from dmtorch.jobs.lanes import Lanes
from dmtorch.jobs.transfers import Transfers

_Item = TypeVar("_Item")
_AHEAD = 2  # Batches that may wait to be computed.
_BATCH_PIXELS = 8 * 1024 * 448  # Enough that a GPU's kernels outlast their launches.
_MOST_PAIRS = 32


def in_batches(
    items: Iterable[tuple[_Item, list[Tensor]]],
    compute: Callable[..., Any],
    device: torch.device,
    batch_size: int | None,
    lanes: Lanes | None = None,
) -> Iterator[tuple[_Item, Any]]:
    """Each item, in order, with its result on the CPU, or the error that stopped it.

    Args:
        items: each with the tensors (1, ...) to compute from, the first of which is an image. An item without
            tensors gets None.
        compute: takes these tensors of several items, joined and on the device. It returns tensors or `Matches`
            with that batch axis, in any containers. On CUDA it is replayed from a graph while the shapes stay the
            same, so it may neither read a value on the host nor keep anything from one call to the next.
        device: where to compute.
        batch_size: the most items to join, or None for what suits the device. Only neighbours whose tensors have
            the same shapes and types are joined.
        lanes: to compute several batches at once. Then several threads call `compute`.
    """
    transfers = Transfers(device)
    compute = _GraphedOnRepeat(compute) if device.type == "cuda" else compute

    def attempt(inputs: list[list[Tensor]], upload: Callable[[], list[Tensor]]) -> Callable[[], list[Any]]:
        if not inputs[0]:
            return lambda: [None]
        try:
            with torch.no_grad(), gathered() as readings:
                download = transfers.download(compute(*upload()))
        except USER_ERRORS as error:
            traceback.clear_frames(error.__traceback__)  # They hold the memory that may have run out.
            failure = error
        else:
            return lambda: results(inputs, download(), readings)
        alone = one_by_one(inputs, failure)
        return lambda: alone

    def results(inputs: list[list[Tensor]], whole: Any, readings: list[Reading]) -> list[Any]:
        try:
            for reading in readings:
                reading.check()
        except ValueError as error:
            return one_by_one(inputs, error)
        return [map_tensors(itemgetter(slice(i, i + 1)), whole) for i in range(len(inputs))]

    def one_by_one(inputs: list[list[Tensor]], failure: Exception) -> list[Any]:
        return [failure] if len(inputs) == 1 else [attempt([item], transfers.upload([item]))()[0] for item in inputs]

    def uploaded() -> Iterator[tuple[list[_Item], list[list[Tensor]], Callable[[], list[Tensor]]]]:
        for group in _groups(items, device, batch_size):
            inputs = [tensors for _, tensors in group]
            yield [item for item, _ in group], inputs, transfers.upload(inputs)

    def start(inputs: list[list[Tensor]], upload: Callable[[], list[Tensor]]) -> Callable[[], Callable[[], list[Any]]]:
        if lanes is not None and inputs[0]:
            return lanes.start(partial(attempt, inputs, upload), len(inputs) * inputs[0][0].shape[2:].numel())
        arrived = attempt(inputs, upload)
        return lambda: arrived

    running: deque[tuple[list[_Item], Callable[[], Callable[[], list[Any]]]]] = deque()
    for group, inputs, upload in _read_ahead(uploaded()):
        running.append((group, start(inputs, upload)))
        # A GPU, or each lane, gets its next batch before anybody waits for the last one.
        while len(running) > (lanes.in_use if lanes and lanes.in_use > 1 else transfers.overlap):
            group, computed = running.popleft()
            yield from zip(group, computed()(), strict=True)
    for group, computed in running:
        yield from zip(group, computed()(), strict=True)


class _GraphedOnRepeat:
    """`compute`, from a CUDA graph once two batches in a row have the same shapes. One batch would not repay it."""

    def __init__(self, compute: Callable[..., Any]) -> None:
        from dmtorch.training.graphs import Graphed  # Its package imports torchvision, which takes seconds.

        self._compute = compute
        self._graphed: Graphed | None = Graphed(compute, most=1)
        self._last: Hashable = None

    def __call__(self, *batches: Tensor) -> Any:
        last, self._last = self._last, layout_of(batches)
        if self._graphed is not None and last == self._last:
            try:
                return self._graphed(*batches)
            except RuntimeError as error:  # Such as too little memory for the graph's own pool.
                logging.getLogger("dmtorch").info("going on without a CUDA graph: %s", one_line(error))
                self._graphed = None
        return self._compute(*batches)


def suited_batch_size(device: torch.device, image: Tensor) -> int:
    """Pairs of such images to compute at once. A CPU gains nothing from more than one."""
    return 1 if device.type == "cpu" else max(1, min(_MOST_PAIRS, _BATCH_PIXELS // image.shape[2:].numel()))


def _groups(
    items: Iterable[tuple[_Item, list[Tensor]]], device: torch.device, batch_size: int | None
) -> Iterator[list[tuple[_Item, list[Tensor]]]]:
    for _, alike in groupby(items, lambda item: [(tensor.shape, tensor.dtype) for tensor in item[1]]):
        for first in alike:
            size = (batch_size or suited_batch_size(device, first[1][0])) if first[1] else 1
            yield [first, *islice(alike, size - 1)]  # noqa: B031


def _read_ahead(values: Iterator[_Item]) -> Iterator[_Item]:
    with ThreadPoolExecutor(1) as reader:
        reading = deque(reader.submit(next, values, None) for _ in range(_AHEAD))
        while (value := reading.popleft().result()) is not None:
            reading.append(reader.submit(next, values, None))
            yield value
