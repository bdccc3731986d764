"""Pairs a second and peak memory, of the presets and of their peers."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.models import optical_flow

from dmtorch._internal.trees import tensors_in
from dmtorch.training import graphed
from trial.settings import METHODS, Row, Settings, build, filling, name_of

RAFTS = "raft_small", "raft_large"


@torch.no_grad()
def presets(settings: Settings) -> Iterator[Row]:
    """Eagerly and as a graph, which must give the same bits, also for images that it was not captured with."""
    for batch, size, name in product(settings.batches, settings.sizes, METHODS):
        model, images = settings.model(name), settings.images(size, batch)
        yield _timed(settings, partial(model, *images), name, size, batch, "eager")
        if settings.on_gpu:
            yield _replayed(settings, model, images, name)


@torch.no_grad()
def peers(settings: Settings) -> Iterator[Row]:
    """Torchvision's RAFT with 12 updates, whose untrained weights time the same, and `fast` without its kernels."""
    calls = {name: _raft(settings, name, training=False) for name in RAFTS}
    calls["fast, backend torch"] = build("fast", "torch")
    for batch, size, name in product(settings.batches, settings.sizes, calls):
        yield _timed(settings, partial(calls[name], *settings.images(size, batch)), name, size, batch, "eager")


def training(settings: Settings) -> Iterator[Row]:
    """A forward and a backward pass, down to the images."""

    def step(model: Callable[..., Tensor], images: list[Tensor]) -> None:
        model(*images).square().mean().backward()

    size, batch = settings.sizes[-1], settings.batches[0]
    for name in ("fast", *RAFTS, "realtime", "accurate", "default"):
        model = _raft(settings, name, training=True) if name in RAFTS else settings.model(name)
        images = [image.requires_grad_() for image in settings.images(size, batch)]
        yield _timed(settings, partial(step, model, images), name, size, batch, "training step")


def _replayed(settings: Settings, model: Callable[..., Any], images: list[Tensor], name: str) -> Row:
    graph = graphed(model)
    row = _timed(settings, partial(graph, *images), name, images[0].shape[2:], len(images[0]), "graph")
    if "pairs_per_second" in row:
        with filling() as check:
            check["passed"] = all(map(torch.equal, tensors_in(graph(*images[::-1])), tensors_in(model(*images[::-1]))))
        row |= check
    return row


def _timed(settings: Settings, call: Callable[[], Any], name: str, size: tuple[int, int], batch: int, mode: str) -> Row:
    with filling(method=name, size=name_of(size), batch=batch, mode=mode) as row:
        if settings.on_gpu:
            torch.cuda.empty_cache()
            torch.cuda.reset_peak_memory_stats()
        call()
        row["pairs_per_second"] = batch / settings.seconds(call)
        if settings.on_gpu:
            row["peak_gb"] = torch.cuda.max_memory_allocated() / 1e9
    return row


def _raft(settings: Settings, name: str, *, training: bool) -> Callable[[Tensor, Tensor], Tensor]:
    network = getattr(optical_flow, name)(weights=None).train(training).to(settings.device)

    def flow(*images: Tensor) -> Tensor:
        padding = 0, -images[0].shape[3] % 8, 0, -images[0].shape[2] % 8
        padded = (F.pad(2 * image - 1, padding) for image in images)
        return network(*padded, num_flow_updates=1 if settings.quick else 12)[-1]

    return flow
