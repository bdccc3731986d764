"""`dmtorch batch`: one thread reads ahead, this one computes, and one writes behind."""

import logging
import os
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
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
from dmtorch.flow import confidence, occlusion_mask
from dmtorch.io import write_flow, write_image, write_matches
from dmtorch.io.depth import to_images
from dmtorch.io.frames import Frame, Source, open_source
from dmtorch.io.images import WRITABLE
from dmtorch.io.pictures import draw_confidence, draw_flow
from dmtorch.jobs.cuts import CUT_SHARE, SUSPECT, confirmed_share, resemblance, second_look
from dmtorch.jobs.pair import picture_of_matches
from dmtorch.jobs.pipeline import in_batches
from dmtorch.jobs.recipe import Recipe
from dmtorch.jobs.results import Files, Outputs, Results
from dmtorch.jobs.setup import Setup
from dmtorch.matching.calling import match_both
from dmtorch.matching.sequence import in_sequence

_log = logging.getLogger("dmtorch")
_BEHIND = 2  # Pairs that may wait to be written.


class _Pair(NamedTuple):
    """A pair to compute. It has no images if it is done already, or if reading it gave `error`."""

    files: Files
    digests: list[str]
    images: list[Tensor]
    error: Exception | None = None


def batch(
    setup: Setup,
    inputs: Sequence[str],
    folder: str,
    outputs: Outputs,
    step: int,
    overwrite: bool,
    share: Sequence[int] | None = None,
) -> int:
    """Process every pair that is not done yet, or share K of N of them.

    Returns the exit status: 1 if any had to be skipped, or if the source is cut off.
    """
    model = setup.flow() if outputs.task == "flow" else setup.matcher()
    source = open_source(inputs, whole("step", step, 1))
    reading = {"file_range": setup.input_range} if setup.input_range else {}
    recipe = Recipe(outputs.task, setup.preset, setup.matching | reading)
    results = Results(Path(folder), outputs, options_of(model) | reading, recipe, overwrite)
    for path in results.example.paths.values():
        if path.suffix.lower() in WRITABLE and path.parent.resolve() in source.folders:
            raise ValueError(
                f"{folder}: pictures written among the frames would be read as frames; choose another folder"
            )
    results.prepare(source.labels)

    with _ranks(share) as (rank, ranks):
        counts = {"computed": 0, "already done": 0, "skipped": 0}
        progress = tqdm(total=len(source.labels[rank::ranks]) or None, unit="pair", position=rank, disable=None)
        with progress, logging_redirect_tqdm([_log]), in_sequence():
            pairs, compute = _read(setup, source, results, rank, ranks), partial(_compute, model, outputs)
            computed = _noting_cuts(in_batches(pairs, compute, setup.device, setup.batch_size), model, setup.device)
            for name, outcome in _store(computed, model, results):
                if isinstance(outcome, Exception):
                    _log.error("skipped %s: %s", name, one_line(outcome))
                counts[outcome if isinstance(outcome, str) else "skipped"] += 1
                progress.update()
        who = "" if ranks == 1 else f"share {rank} of {ranks}: " if share else f"rank {rank}: "
        _log.info("%s%s", who, ", ".join(f"{n} {what}" for what, n in counts.items()))
        for fault in source.faults:
            _log.error("error: %s", fault)
    return int(counts["skipped"] > 0 or bool(source.faults))


@contextmanager
def _ranks(share: Sequence[int] | None) -> Iterator[tuple[int, int]]:
    """This process's rank, and their number. All leave together, since torchrun kills the rest when one fails."""
    launched = "TORCHELASTIC_RUN_ID" in os.environ
    rank, ranks = (int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])) if launched else (0, 1)
    if not launched and not share and os.environ.get("WORLD_SIZE", "1") != "1":
        _log.info("ignoring RANK and WORLD_SIZE outside torchrun; to do only a part of the pairs, pass --share")
    together = ranks > 1
    if share:
        shares = whole("N of --share", share[1], 1)
        rank, ranks = rank * shares + whole("K of --share", share[0], 0, shares - 1), ranks * shares
    if together:
        torch.distributed.init_process_group("gloo", timeout=timedelta(days=30))
    yield rank, ranks
    if together:
        torch.distributed.barrier()
        torch.distributed.destroy_process_group()


def _read(
    setup: Setup, source: Source, results: Results, rank: int, ranks: int
) -> Iterator[tuple[_Pair, list[Tensor]]]:
    for index, frames in enumerate(source.pairs):
        if index % ranks == rank:
            files = results.files(index, frames[0].label, frames[1].label)
            try:
                digests = [frame.digest for frame in frames]
                done = results.is_done(files, digests, partial(_misread_by_0_1_0, frames))
                pair = _Pair(files, digests, [] if done else setup.images(frames[0].path, [f.raster for f in frames]))
            except USER_ERRORS as error:
                pair = _Pair(files, [], [], error)
            yield pair, pair.images


def _misread_by_0_1_0(frames: Sequence[Frame]) -> bool:
    """That version took all deep data, even that of a 12-bit TIFF file, to span 16 bits."""
    if any(frame.path.suffix.lower() in (".tif", ".tiff") and frame.raster.white == 4095 for frame in frames):
        return True
    return to_images([frame.raster for frame in frames])[1] is not None


def _compute(model: Any, outputs: Outputs, *images: Tensor) -> dict[str, Any]:
    """The content of each kind of file, except for pictures of the result; and for a flow, what tells a cut."""
    is_flow = outputs.task == "flow"
    if outputs.extras.keys() <= {"viz"}:
        main = model(*images)
        return {"main": main} | ({"resemblance": resemblance(model, images[0], images[1], main)} if is_flow else {})
    both = model.bidirectional(*images) if is_flow else match_both(model, *images)
    extras = {
        "backward": lambda: both[1],
        "occlusion": lambda: occlusion_mask(*both),
        "reliable": lambda: ~occlusion_mask(*both),
        "backward_reliable": lambda: ~occlusion_mask(*both[::-1]),
    }
    computed = {"main": both[0]} | {kind: make() for kind, make in extras.items() if kind in outputs.extras}
    if is_flow:
        computed["confidence"] = confidence(images[0], images[1], *both, backend=model.backend)
    return computed


def _noting_cuts(pairs: Iterator[tuple[_Pair, Any]], model: Any, device: torch.device) -> Iterator[tuple[_Pair, Any]]:
    """Passes the pairs on, and warns of each that has almost nothing confirmed."""
    for pair, computed in pairs:
        chance = computed.get("confidence") if isinstance(computed, dict) else None
        if isinstance(computed, dict) and computed.get("resemblance", 1) < SUSPECT:
            with suppress(MemoryError, torch.OutOfMemoryError):  # A warning is not worth losing the run for.
                chance = second_look(model, *(tensor.to(device) for tensor in (*pair.images, computed["main"])))
        if chance is not None and (share := confirmed_share(chance)) < CUT_SHARE:
            _log.warning("warning: %s is probably a cut: %.1f%% of its flow is confirmed", pair.files.name, 100 * share)
        yield pair, computed


def _store(pairs: Iterator[tuple[_Pair, Any]], model: nn.Module, results: Results) -> Iterator[tuple[str, Any]]:
    """Yields each pair's name, and how it ended or the error that stopped it."""
    with ThreadPoolExecutor(1) as writer:
        writing: deque[Future[tuple[str, Any]]] = deque()
        for pair, computed in pairs:
            if isinstance(computed, dict):
                writing.append(writer.submit(_write, pair, computed, model, results))
            else:
                yield pair.files.name, computed or pair.error or "already done"
            while writing and (len(writing) > _BEHIND or writing[0].done()):
                yield writing.popleft().result()
        yield from (future.result() for future in writing)


def _write(pair: _Pair, computed: dict[str, Any], model: Any, results: Results) -> tuple[str, Any]:
    """A result that its format cannot hold skips the pair; a failing disk ends the run."""
    is_flow = results.outputs.task == "flow"
    try:
        with results.writing(pair.files, pair.digests) as files:
            for kind, path in files.items():
                if kind in ("main", "backward"):
                    (write_flow if is_flow else write_matches)(path, computed[kind])
                elif kind == "confidence_viz":
                    write_image(path, draw_confidence(pair.images[0], computed["confidence"]))
                elif kind == "viz" and is_flow:
                    write_image(path, draw_flow(computed["main"]))
                elif kind == "viz":
                    write_image(
                        path, picture_of_matches(pair.images[0], pair.images[1], computed["main"], model.patch_size)
                    )
                else:
                    write_image(path, computed[kind].float())
    except ValueError as error:
        return pair.files.name, error
    return pair.files.name, "computed"
