"""`dmtorch batch`: one thread reads ahead, this one computes, and one writes behind."""

import logging
import os
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from dmtorch._internal.checks import whole
from dmtorch._internal.errors import USER_ERRORS, one_line
from dmtorch._internal.options import options_of
from dmtorch.flow import occlusion_mask
from dmtorch.io import write_flow, write_image, write_matches
from dmtorch.io.frames import Source, open_source
from dmtorch.io.pictures import draw_flow
from dmtorch.jobs.pair import picture_of_matches
from dmtorch.jobs.pipeline import in_batches
from dmtorch.jobs.recipe import Recipe
from dmtorch.jobs.results import Outputs, Results
from dmtorch.jobs.setup import Setup

_log = logging.getLogger("dmtorch")
_BEHIND = 2  # Pairs that may wait to be written.


class _Pair(NamedTuple):
    """A pair to compute. It has no images if it is done already, or if reading it gave `error`."""

    name: str
    digests: list[str]
    images: list[Tensor]
    error: Exception | None = None


def batch(setup: Setup, inputs: Sequence[str], folder: str, outputs: Outputs, step: int, overwrite: bool) -> int:
    """Process every pair that is not done yet. Returns the exit status: 1 if any had to be skipped."""
    model = setup.flow() if outputs.task == "flow" else setup.matcher()
    source = open_source(inputs, whole("step", step, 1))
    recipe = Recipe(outputs.task, setup.preset, setup.matching)
    results = Results(Path(folder), outputs, options_of(model), recipe, overwrite)
    names = [results.name(i, *pair) for i, pair in enumerate(source.names)]
    for path in results.files(results.name(0, "a", "b")).values():
        if path.suffix.lower() == ".png" and path.parent.resolve() in source.folders:
            raise ValueError(
                f"{folder}: pictures written among the frames would be read as frames; choose another folder"
            )
    results.prepare(names)

    with _ranks() as (rank, ranks):
        counts = {"computed": 0, "already done": 0, "skipped": 0}
        progress = tqdm(total=len(names[rank::ranks]) or None, unit="pair", position=rank, disable=None)
        with progress, logging_redirect_tqdm([_log]):
            pairs, compute = _read(source, results, rank, ranks), partial(_compute, model, outputs)
            for name, outcome in _store(in_batches(pairs, compute, setup.device, setup.batch_size), model, results):
                if isinstance(outcome, Exception):
                    _log.error("skipped %s: %s", name, one_line(outcome))
                counts[outcome if isinstance(outcome, str) else "skipped"] += 1
                progress.update()
        _log.info("%s%s", f"rank {rank}: " if ranks > 1 else "", ", ".join(f"{n} {what}" for what, n in counts.items()))
    return int(counts["skipped"] > 0)


@contextmanager
def _ranks() -> Iterator[tuple[int, int]]:
    """This process's rank, and their number. All leave together, since torchrun kills the rest when one fails."""
    rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    together = ranks > 1 and "TORCHELASTIC_RUN_ID" in os.environ
    if together:
        torch.distributed.init_process_group("gloo", timeout=timedelta(days=30))
    yield whole("RANK", rank, 0, ranks - 1), ranks
    if together:
        torch.distributed.barrier()
        torch.distributed.destroy_process_group()


def _read(source: Source, results: Results, rank: int, ranks: int) -> Iterator[tuple[_Pair, list[Tensor]]]:
    for index, frames in enumerate(source.pairs):
        if index % ranks == rank:
            name = results.name(index, frames[0].name, frames[1].name)
            try:
                digests = [frame.digest for frame in frames]
                pair = _Pair(name, digests, [] if results.is_done(name, digests) else [frame.image for frame in frames])
            except USER_ERRORS as error:
                pair = _Pair(name, [], [], error)
            yield pair, pair.images


def _compute(model: Any, outputs: Outputs, *images: Tensor) -> dict[str, Any]:
    if not (outputs.backward or outputs.occlusion):
        return {"main": model(*images)}
    both = model.bidirectional(*images) if outputs.task == "flow" else (model(*images), model(*images[::-1]))
    return {"main": both[0], "backward": both[1]} | ({"occlusion": occlusion_mask(*both)} if outputs.occlusion else {})


def _store(pairs: Iterator[tuple[_Pair, Any]], model: nn.Module, results: Results) -> Iterator[tuple[str, Any]]:
    """Yields each pair's name, and how it ended or the error that stopped it."""
    with ThreadPoolExecutor(1) as writer:
        writing: deque[Future[tuple[str, Any]]] = deque()
        for pair, computed in pairs:
            if isinstance(computed, dict):
                writing.append(writer.submit(_write, pair, computed, model, results))
            else:
                yield pair.name, computed or pair.error or "already done"
            while writing and (len(writing) > _BEHIND or writing[0].done()):
                yield writing.popleft().result()
        yield from (future.result() for future in writing)


def _write(pair: _Pair, computed: dict[str, Any], model: Any, results: Results) -> tuple[str, Any]:
    """A result that its format cannot hold skips the pair; a failing disk ends the run."""
    is_flow = results.outputs.task == "flow"
    try:
        with results.writing(pair.name, pair.digests) as files:
            for kind, path in files.items():
                if kind == "occlusion":
                    write_image(path, computed[kind].float())
                elif kind == "viz" and is_flow:
                    write_image(path, draw_flow(computed["main"]))
                elif kind == "viz":
                    write_image(
                        path, picture_of_matches(pair.images[0], pair.images[1], computed["main"], model.patch_size)
                    )
                else:
                    (write_flow if is_flow else write_matches)(path, computed[kind])
    except ValueError as error:
        return pair.name, error
    return pair.name, "computed"
