"""`dmtorch label`: one thread reads ahead, others compute, and others again encode behind."""

import logging
import os
import zlib
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from dmtorch import __version__
from dmtorch._internal import revision
from dmtorch._internal.checks import MAX_PIXELS, whole
from dmtorch._internal.errors import USER_ERRORS, one_line
from dmtorch._internal.options import options_of
from dmtorch.flow import DeepFlow
from dmtorch.flow.deepflow import both_ways
from dmtorch.flow.directions import Judged
from dmtorch.io.corpus import Corpus, Row, short_hash
from dmtorch.io.discovery import find_sources
from dmtorch.io.frames import Frame, Label
from dmtorch.io.samples import FLOW_SCALE, encode_frame, encode_sample, flow_scale
from dmtorch.io.sources import open_source
from dmtorch.jobs.lanes import Lanes
from dmtorch.jobs.parts import Part, Plan
from dmtorch.jobs.pipeline import in_batches
from dmtorch.jobs.ranks import sharing
from dmtorch.jobs.recent import RecentFrames
from dmtorch.jobs.recipe import Recipe
from dmtorch.jobs.setup import Setup
from dmtorch.training.labels import Labels, labels_of

_log = logging.getLogger("dmtorch")
# A pair stands still if its median motion is below `_DRIFT` pixels, and next to none of it moves by `_MOVING`.
_DRIFT, _MOVING, _FEWEST, _LEAST_SHARE = 0.1, 0.5, 32, 1e-4
_LONGEST_CHAINED = 16  # With a longer step, too many flows would wait for the pair that they help.
_MOST_ENCODERS = 8
_MOST_FAULTS = 50  # In a record.
_BAR = "{percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left{postfix}"


class _Pair(NamedTuple):
    """A pair on its way, with its two JPEG `pictures`. It has an `outcome` if it needs no computing.

    That is the reason to leave it out, or an error. A pair without a `frame` ends its part.
    """

    part: Part
    frame: Frame | None = None
    pictures: Sequence[Future[bytes]] = ()
    outcome: str | Exception | None = None
    end: Label | None = None  # Of its second frame.


class _Sample(NamedTuple):
    facts: Row
    members: bytes
    frames: str


def label(
    setup: Setup,
    inputs: Sequence[str],
    folder: str,
    resize: int | None,
    step: int,
    every: int,
    share: Sequence[int] | None = None,
) -> int:
    """Label the pairs that the data set in `folder` lacks. Returns the exit status: 1 if a source is broken."""
    model, recipe = setup.flow(), Recipe("flow", setup.preset, setup.matching).record
    options = {
        "preset": recipe["preset"],
        "matching": recipe["overrides"],
        "resize": None if resize is None else whole("--resize", resize, 16, MAX_PIXELS),
        "step": whole("--step", step, 1, MAX_PIXELS),
        "every": whole("--every", every, 1, MAX_PIXELS),
        "input_range": setup.input_range and list(setup.input_range),
    }
    method = {"version": __version__, "revision": revision.REVISION, "options": short_hash(options_of(model))}
    sources = find_sources(inputs, Path(folder))
    if not any(os.path.lexists(source.files[0]) for source in sources):
        cause = "no such file or folder" if sources else "found no video, stack or folder of frames"
        raise FileNotFoundError(f"{' '.join(inputs[:3])}: {cause}")

    lanes = Lanes(setup.device)
    encoders = lanes.count if setup.device.type == "cpu" else min(os.cpu_count() or 1, _MOST_ENCODERS)
    with sharing(share) as own, lanes, ThreadPoolExecutor(encoders) as pool:
        corpus = Corpus.begin(folder, options)
        for name in corpus.failures().keys() - {source.name for source in sources}:
            if not os.path.lexists(name):
                corpus.note_failure(name, None)
        plan, counts = Plan(corpus, sources, own, method), Counter[str]()
        progress = tqdm(total=plan.weight or 1, bar_format=_BAR, position=own.rank, smoothing=0, disable=None)
        parts = plan.parts(lambda source: open_source(source.files, step, setup.input_range), every)
        pairs = (pair for part in parts for pair in _read(part, resize, step, pool))
        compute = partial(_label, model, RecentFrames(model, step), step % every == 0 and step <= _LONGEST_CHAINED)
        labelled = _helped_by_earlier(in_batches(pairs, compute, setup.device, setup.batch_size, lanes))
        try:
            with progress, logging_redirect_tqdm([_log]):
                for _, group in groupby(_encoded(labelled, pool, 2 * encoders), lambda done: done[0].part.record.name):
                    _store(group, corpus, plan, counts, progress)
                progress.update(progress.total - progress.n)
        finally:
            corpus.write_index()
        _log.info("%s%s", own.title, _summary(counts, plan))
    return int(bool(plan.faults))


def _read(part: Part, resize: int | None, step: int, pool: ThreadPoolExecutor) -> Iterator[tuple[_Pair, list[Tensor]]]:
    """The pairs of a part in order, each with its images if it needs a flow, and then the part's end."""
    ready: dict[Frame, tuple[Tensor, Future[bytes]]] = {}

    def prepared(frame: Frame) -> tuple[Tensor, Future[bytes]]:
        if frame not in ready:
            image = _capped(frame.image, resize)
            ready[frame] = image, pool.submit(encode_frame, image)
            if len(ready) > 2 * step + 1:
                del ready[next(iter(ready))]
        return ready[frame]

    try:
        for first, second in part.pairs:
            try:
                (image0, picture0), (image1, picture1) = prepared(first), prepared(second)
            except (ValueError, FileNotFoundError) as error:
                yield _Pair(part, first, outcome=ValueError(one_line(error))), []
                continue
            pictures = picture0, picture1
            if part.stored and _hash_of(pictures) in part.stored:
                yield _Pair(part, first, outcome="stored"), []
            elif np.array_equal(image0.numpy(), image1.numpy()):
                yield _Pair(part, first, outcome="still"), []
            else:
                yield _Pair(part, first, pictures, end=second.label), [image0, image1]
    except USER_ERRORS as error:
        yield _Pair(part, outcome=error), []
    else:
        yield _Pair(part, outcome="end"), []


def _capped(image: Tensor, side: int | None) -> Tensor:
    """`image` (1, C, H, W), shrunk until its shorter side is at most `side`."""
    if side is None or (shorter := min(image.shape[2:])) <= side:
        return image
    size = [round(length * side / shorter) for length in image.shape[2:]]
    return F.interpolate(image, size, mode="bilinear", antialias=True).contiguous()


def _label(model: DeepFlow, recent: RecentFrames, is_chained: bool, *images: Tensor) -> tuple[Labels, Judged | None]:
    """The labels of a batch of pairs, and their flows back if later pairs start where these end."""
    flows = both_ways(model, [recent.describe(image) for image in images])
    return labels_of(flows), flows.reversed().judged() if is_chained else None


def _helped_by_earlier(labelled: Iterable[tuple[_Pair, Any]]) -> Iterator[tuple[_Pair, Any]]:
    """Improves each pair's flow by the flow back of the pair that ends where it starts, as `previous=` does.

    Nothing is carried from one part to the next, which another process or a later run may compute.
    """
    backs: dict[Label, Judged] = {}
    for pair, result in labelled:
        labels, back = result if isinstance(result, tuple) else (result, None)
        if pair.frame is None:
            backs.clear()
        elif pair.end is not None and back is not None:
            if (start := pair.frame.label) in backs:
                labels = labels._replace(flow=labels.flow_after(backs[start]))
            backs = {end: flow for end, flow in backs.items() if end.pair > start.pair} | {pair.end: back}
        yield pair, labels


def _encoded(
    labelled: Iterable[tuple[_Pair, Any]], pool: ThreadPoolExecutor, behind: int
) -> Iterator[tuple[_Pair, _Sample | str | Exception]]:
    """Each pair in order with its sample, the reason why it has none, or an error."""
    waiting: deque[tuple[_Pair, Future[_Sample | str | Exception]]] = deque()
    for pair, labels in labelled:
        waiting.append((pair, pool.submit(_encode, pair, labels)))
        while waiting and (len(waiting) > behind or waiting[0][1].done()):
            pair, future = waiting.popleft()
            yield pair, future.result()
    yield from ((pair, future.result()) for pair, future in waiting)


def _encode(pair: _Pair, labels: Labels | Exception) -> _Sample | str | Exception:
    if pair.outcome is not None:
        return pair.outcome
    if isinstance(labels, Exception):
        return ValueError(f"{pair.frame}: {one_line(labels)}") if isinstance(labels, ValueError) else labels
    assert pair.frame is not None
    flow, valid = labels.flow[0].numpy(), labels.valid[0, 0].numpy()
    if not valid.any():
        return "cut" if labels.cut.item() else "plain"
    speeds = np.sqrt(np.square(flow).sum(0)[valid])
    motion = float(np.median(speeds))
    if motion < _DRIFT and np.count_nonzero(speeds > _MOVING) < max(_FEWEST, _LEAST_SHARE * valid.size):
        return "still"
    record, place = pair.part.record, pair.frame.label.pair
    facts = {"key": f"{record.name}-{place:08d}", "source": record.source, "frame": place}
    facts |= {"height": valid.shape[0], "width": valid.shape[1], "motion": round(motion, 3)}
    facts |= {"kept": round(len(speeds) / valid.size, 4)}
    try:
        facts["flow_scale"] = scale = flow_scale(flow)
        members = encode_sample(facts, [picture.result() for picture in pair.pictures], flow, valid)
    except (ValueError, OSError) as error:  # Such as a frame that is wider than JPEG allows.
        return ValueError(f"{pair.frame}: {one_line(error)}")
    if scale != FLOW_SCALE:
        _log.warning("warning: %s moves so far that its flow has steps of %.2g px", pair.frame, 1 / scale)
    return _Sample(facts, members, _hash_of(pair.pictures))


def _hash_of(pictures: Sequence[Future[bytes]]) -> str:
    return "".join(f"{zlib.crc32(picture.result()):08x}" for picture in pictures)


class _Postponed(Exception):
    """A part has met an error that may not come again, such as a lack of memory."""


def _store(
    results: Iterator[tuple[_Pair, Any]], corpus: Corpus, plan: Plan, counts: Counter[str], progress: tqdm
) -> None:
    """Write one part's shard. A bad frame costs its pairs, any other error the part, and a failing disk the run."""
    pair, result = next(results)
    record, faults = pair.part.record, list[str]()
    try:
        with corpus.writing(record) as add:
            while pair.frame is not None:
                if isinstance(result, _Sample):
                    add(result.facts, result.members)
                    record.frames.append(result.frames)
                elif isinstance(result, str):
                    record.left_out[result] = record.left_out.get(result, 0) + 1
                elif isinstance(result, ValueError):
                    faults.append(one_line(result))
                else:
                    break
                progress.set_postfix_str(f"{counts['labelled'] + len(record.rows)} pairs", refresh=False)
                progress.update(min(pair.part.weight, progress.total - progress.n))
                pair, result = next(results)
            if isinstance(result, Exception):
                raise _Postponed
            faults = list(dict.fromkeys(record.faults + faults))
            more = [f"{record.source}: {len(faults) - _MOST_FAULTS} more faults"] * (len(faults) > _MOST_FAULTS)
            record.faults[:] = faults[:_MOST_FAULTS] + more
    except _Postponed:
        plan.fail(record.source, result)
    else:
        plan.report(record.faults)
        counts.update(record.left_out, labelled=len(record.rows))


def _summary(counts: Counter[str], plan: Plan) -> str:
    others = {
        "left out at cuts": counts["cut"],
        "left out as still": counts["still"],
        "left out as too plain to confirm": counts["plain"],
        "stored already": counts["stored"],
        f"source{'s' * (plan.done > 1)} already done": plan.done,
        f"error{'s' * (len(plan.faults) > 1)}": len(plan.faults),
    }
    labelled = f"{counts['labelled']} pair{'s' * (counts['labelled'] != 1)} labelled"
    return ", ".join([labelled, *(f"{count} {what}" for what, count in others.items() if count)])
