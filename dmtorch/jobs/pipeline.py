"""Feeds pairs to a device in batches. One thread reads and uploads ahead, and results come back behind."""

import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby, islice
from operator import itemgetter
from typing import Any, TypeVar

import torch
from torch import Tensor

from dmtorch._internal.errors import USER_ERRORS
from dmtorch._internal.trees import map_tensors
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
) -> Iterator[tuple[_Item, Any]]:
    """Each item, in order, with its result on the CPU, or the error that stopped it.

    Args:
        items: each with the tensors (1, ...) to compute from, the first of which is an image. An item without
            tensors gets None.
        compute: takes these tensors of several items, joined and on the device. It returns tensors or `Matches`
            with that batch axis, in any containers.
        device: where to compute.
        batch_size: the most items to join, or None for what suits the device. Only neighbours whose tensors have
            the same shapes and types are joined.
    """
    transfers = Transfers(device)

    def start(count: int, upload: Callable[[], list[Tensor]]) -> Callable[[], list[Any]]:
        with torch.no_grad():
            download = transfers.download(compute(*upload()))

        def results() -> list[Any]:
            whole = download()
            return [map_tensors(itemgetter(slice(i, i + 1)), whole) for i in range(count)]

        return results

    def attempt(inputs: list[list[Tensor]], upload: Callable[[], list[Tensor]]) -> Callable[[], list[Any]]:
        if not inputs[0]:
            return lambda: [None]
        try:
            return start(len(inputs), upload)
        except USER_ERRORS as error:
            failure = error
            traceback.clear_frames(error.__traceback__)  # They hold the memory that may have run out.
        if len(inputs) == 1:
            return lambda: [failure]
        alone = [attempt([tensors], transfers.upload([tensors]))()[0] for tensors in inputs]
        return lambda: alone

    def uploaded() -> Iterator[tuple[list[_Item], list[list[Tensor]], Callable[[], list[Tensor]]]]:
        for group in _groups(items, device, batch_size):
            inputs = [tensors for _, tensors in group]
            yield [item for item, _ in group], inputs, transfers.upload(inputs)

    running: deque[tuple[list[_Item], Callable[[], list[Any]]]] = deque()
    for group, inputs, upload in _read_ahead(uploaded()):
        running.append((group, attempt(inputs, upload)))
        # A GPU gets its next batch before anybody waits for the last one.
        while len(running) > transfers.overlap:
            group, results = running.popleft()
            yield from zip(group, results(), strict=True)
    for group, results in running:
        yield from zip(group, results(), strict=True)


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
