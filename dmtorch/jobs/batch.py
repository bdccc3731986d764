"""`dmtorch batch`: one thread reads ahead, this one computes, and one writes behind."""

import logging
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import takewhile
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
from dmtorch.flow.deepflow import both_ways
from dmtorch.io import read_flow, write_flow, write_image, write_matches
from dmtorch.io.frames import Frame
from dmtorch.io.images import WRITABLE
from dmtorch.io.outputs import CONFIDENCE, write_picture
from dmtorch.io.pictures import draw_confidence, draw_flow, scale_for
from dmtorch.io.sources import Source, open_source
from dmtorch.jobs.cuts import second_look
from dmtorch.jobs.names import Outputs
from dmtorch.jobs.pair import picture_of_matches
from dmtorch.jobs.pipeline import in_batches
from dmtorch.jobs.ranks import sharing
from dmtorch.jobs.recent import RecentFrames
from dmtorch.jobs.recipe import Recipe
from dmtorch.jobs.results import Results, Work
from dmtorch.jobs.setup import Setup
from dmtorch.video.cuts import ALIKE, is_cut, resemblance

_log = logging.getLogger("dmtorch")
_BEHIND = 2  # Pairs that may wait to be written.


class _Pair(NamedTuple):
    """A pair to compute. It has no `work` if it is done already, or if reading it gave `error`."""

    name: str
    work: Work | None = None
    images: Sequence[Tensor] = ()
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

    Returns the exit status: 1 if any had to be skipped, or if the source is damaged or cut off.
    """
    model = setup.flow() if outputs.task == "flow" else setup.matcher()
    source = open_source(inputs, whole("step", step, 1), setup.input_range, any_size=outputs.task == "matches")
    reading = {"file_range": setup.input_range} if setup.input_range else {}
    recipe = Recipe(outputs.task, setup.preset, setup.overrides)
    results = Results(Path(folder), outputs, options_of(model) | reading, recipe, setup.inputs(source.files), overwrite)
    labels = source.labels()
    results.check_names(labels)
    for path in results.files(*labels[0]).paths.values():
        if path.suffix.lower() in WRITABLE and path.parent.resolve() in source.folders:
            raise ValueError(
                f"{folder}: pictures written among the frames would be read as frames; choose another folder"
            )
    if "viz" in outputs.extras and outputs.task == "flow" and results.viz_scale is None:
        results.viz_scale = _viz_scale(source)

    with sharing(share) as (rank, ranks, title):
        done = _find_done(source, results, {pair for pair in results.begun if pair % ranks == rank})
        results.create()
        counts = {"computed": 0, "already done": 0, "skipped": 0}
        progress = tqdm(total=len(labels[rank::ranks]) or None, unit="pair", position=rank, disable=None)
        with progress, logging_redirect_tqdm([_log]):
            own = (frames for frames in source.pairs() if frames[0].label.pair % ranks == rank)
            pairs = _read(setup, own, results, done)
            compute = partial(_compute, model, RecentFrames(model, step), outputs)
            computed = _noting_cuts(in_batches(pairs, compute, setup.device, setup.batch_size), model, setup.device)
            for name, outcome in _store(computed, model, results):
                if isinstance(outcome, Exception):
                    _log.error("skipped %s: %s", name, one_line(outcome))
                counts[outcome if isinstance(outcome, str) else "skipped"] += 1
                progress.update()
        _log.info("%s%s", title, ", ".join(f"{n} {what}" for what, n in counts.items()))
        for fault in source.faults:
            _log.error("error: %s", fault)
    return int(counts["skipped"] > 0 or bool(source.faults))


def _viz_scale(source: Source) -> float | None:
    """By the size of the first frame, so that every share of a run, and a resumed one, find the same."""
    for frame, _ in source.pairs():
        with suppress(*USER_ERRORS):
            scale = scale_for(*frame.raster.values.shape[1:])
            _log.info("drawing a speed of %g px in full colour; --viz-scale sets another", scale)
            return scale
    return None


def _find_done(source: Source, results: Results, begun: set[int]) -> set[int]:
    """Those of the `begun` pairs that lack nothing. Raises, before any work, if other frames gave one's results."""
    done, last = set(), max(begun, default=-1)
    for frames in takewhile(lambda frames: frames[0].label.pair <= last, source.pairs() if begun else ()):
        try:
            if frames[0].label.pair in begun and not results.plan(frames).missing:
                done.add(frames[0].label.pair)
        except FileExistsError:
            raise
        except USER_ERRORS:  # An unreadable frame is reported in its turn.
            pass
    return done


def _read(
    setup: Setup, pairs: Iterator[tuple[Frame, Frame]], results: Results, done: set[int]
) -> Iterator[tuple[_Pair, list[Tensor]]]:
    """Each pair with what `_compute` takes."""
    for frames in pairs:
        pair, tensors = _Pair(results.files(frames[0].label, frames[1].label).name), []
        try:
            if frames[0].label.pair not in done and (work := results.plan(frames)).missing:
                images = [frame.image for frame in frames]
                stored = [read_flow(work.stored)[0]] if work.stored and results.outputs.task == "flow" else []
                pair, tensors = _Pair(pair.name, work, images), images + stored
        except USER_ERRORS as error:
            pair = _Pair(pair.name, error=error)
        yield pair, tensors


def _compute(
    model: Any, recent: RecentFrames, outputs: Outputs, image0: Tensor, image1: Tensor, stored: Tensor | None = None
) -> dict[str, Any]:
    """The content of each kind of file, except for pictures of the result; and for a flow, what tells a cut.

    A `stored` flow stands in for the model's.
    """
    is_flow, frames = outputs.task == "flow", (recent.describe(image0), recent.describe(image1))
    if outputs.extras.keys() <= {"viz"}:
        main = model(*frames) if stored is None else stored
        return {"main": main} | ({"resemblance": resemblance(image0, image1, main)} if is_flow else {})
    if is_flow:
        flows = both_ways(model, frames)
        flows = flows if stored is None else flows._replace(forward=stored)
        both = flows.forward, flows.backward
    else:
        both = model(*frames) if stored is None else stored, model(*frames[::-1])
    extras = {
        "backward": lambda: both[1],
        "occlusion": lambda: occlusion_mask(*both),
        "reliable": lambda: ~occlusion_mask(*both),
        "backward_reliable": lambda: ~occlusion_mask(*both[::-1]),
    }
    computed = {"main": both[0]} | {kind: make() for kind, make in extras.items() if kind in outputs.extras}
    if is_flow:
        computed["confidence"] = flows.judged().chance
        computed["cut"] = is_cut(flows.first.pixels, flows.second.pixels, both[0], computed["confidence"])
    return computed


def _noting_cuts(pairs: Iterator[tuple[_Pair, Any]], model: Any, device: torch.device) -> Iterator[tuple[_Pair, Any]]:
    """Passes the pairs on, and warns of each cut."""
    for pair, computed in pairs:
        cut = isinstance(computed, dict) and computed.get("cut", False)
        if isinstance(computed, dict) and computed.get("resemblance", 1) < ALIKE:
            with suppress(MemoryError, torch.OutOfMemoryError):  # A warning is not worth losing the run for.
                cut = second_look(model, *(tensor.to(device) for tensor in (*pair.images, computed["main"])))
        if cut:
            _log.warning("warning: %s is probably a cut: almost none of its flow is confirmed", pair.name)
        yield pair, computed


def _store(pairs: Iterator[tuple[_Pair, Any]], model: nn.Module, results: Results) -> Iterator[tuple[str, Any]]:
    """Yields each pair's name, and how it ended or the error that stopped it."""
    with ThreadPoolExecutor(1) as writer:
        writing: deque[Future[tuple[str, Any]]] = deque()
        for pair, computed in pairs:
            if pair.work and isinstance(computed, dict):
                writing.append(writer.submit(_write, pair, pair.work, computed, model, results))
            else:
                yield pair.name, computed or pair.error or "already done"
            while writing and (len(writing) > _BEHIND or writing[0].done()):
                yield writing.popleft().result()
        yield from (future.result() for future in writing)


def _write(pair: _Pair, work: Work, computed: dict[str, Any], model: Any, results: Results) -> tuple[str, Any]:
    """A result that its format cannot hold skips the pair; a failing disk ends the run."""
    is_flow = results.outputs.task == "flow"
    try:
        with results.writing(work) as files:
            for kind, path in files.items():
                if kind in ("main", "backward"):
                    (write_flow if is_flow else write_matches)(path, computed[kind])
                elif kind == "confidence_viz":
                    write_picture(path, draw_confidence(pair.images[0], computed["confidence"]))
                elif kind == "viz" and is_flow:
                    write_picture(path, draw_flow(computed["main"], results.viz_scale))
                elif kind == "viz":
                    write_picture(
                        path, picture_of_matches(pair.images[0], pair.images[1], computed["main"], model.patch_size)
                    )
                elif kind == "confidence":
                    write_picture(path, computed[kind], CONFIDENCE)
                else:
                    write_image(path, computed[kind].float())
    except ValueError as error:
        return pair.name, error
    return pair.name, "computed"
