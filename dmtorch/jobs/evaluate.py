"""`dmtorch eval`."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

from torch import Tensor
from tqdm import tqdm

from dmtorch import __version__
from dmtorch._internal.files import write_whole
from dmtorch._internal.revision import REVISION
from dmtorch.evaluation.datasets import Case, Loaded, find_cases, load_case
from dmtorch.evaluation.report import Scores, average, format_table, score_flow, score_matches
from dmtorch.io.matches import read_matches
from dmtorch.io.outputs import REPORT
from dmtorch.jobs.pipeline import in_batches
from dmtorch.jobs.setup import Setup
from dmtorch.matching import Matches


def evaluate(setup: Setup, root: str, task: str, datasets: list[str], stored: str | None, output: str | None) -> None:
    """Print the metrics of `task` ("matches", "flow" or "both") on the data sets whose names start like `datasets`.

    With `stored`, score the match files `<pair>.txt` in that folder instead of matching. `output` is a JSON file,
    or "-" for standard output.
    """
    found = find_cases(Path(root))
    inputs = [path for case in found for path in (case.image0, case.image1, case.truth, case.occlusions)]
    inputs += [Path(stored, f"{case.name}.txt") for case in found if stored is not None]
    setup.check_outputs(inputs, (None if output == "-" else output, REPORT))

    def columns(case: Case) -> list[str]:
        return [name for name in case.columns if name.startswith(tuple(datasets or [""]))]

    # The Oxford sequences are far apart, and are no test of flow.
    cases = [case for case in found if columns(case) and not (task == "flow" and case.has_homography)]
    if not cases:
        held = ", ".join(sorted({name for case in found for name in case.columns}))
        raise ValueError(f"{root}: no pair to score for this task; it holds {held}")
    if stored is not None:
        listed, cases = cases, [case for case in cases if Path(stored, f"{case.name}.txt").is_file()]
        if not cases:
            raise FileNotFoundError(f"{stored}: holds no match file named after a pair, such as {listed[0].name}.txt")
        if len(cases) < len(listed):
            logging.getLogger("dmtorch").warning(
                "warning: leaving out %d pairs that have no match file in %s", len(listed) - len(cases), stored
            )

    (matcher, flow_of), model = setup.matches_and_flow(), setup.flow()

    def compute(with_flow: bool, image0: Tensor, image1: Tensor, *fields: Tensor) -> dict[str, Any]:
        if fields:
            matches = Matches(*fields)
            return {"matches": matches} | ({"flow": model(image0, image1, matches)} if with_flow else {})
        if task == "flow":
            return {"flow": model(image0, image1)}
        matches = matcher(image0, image1)
        return {"matches": matches} | ({"flow": flow_of(image0, image1, matches)} if with_flow else {})

    pairs: dict[str, dict[str, Scores]] = defaultdict(dict)
    kitti_pixels: dict[str, list[int]] = defaultdict(list)
    with tqdm(total=len(cases), unit="pair", disable=None) as progress:
        for with_flow, alike in groupby(cases, lambda case: task != "matches" and not case.has_homography):
            items = _load(setup, alike, stored)
            computed = in_batches(items, partial(compute, with_flow), setup.device, setup.batch_size)
            for (case, loaded), result in computed:
                if isinstance(result, Exception):
                    raise result
                scores = {} if task == "flow" else score_matches(result["matches"], loaded, matcher.patch_size)
                scores |= score_flow(result["flow"], loaded) if with_flow else {}
                for column in columns(case):
                    pairs[column][case.name] = scores
                if case.dataset.startswith("kitti"):
                    kitti_pixels[case.dataset].append(int(loaded.valid.sum()))
                progress.update()

    means = {dataset: average(list(scores.values()), kitti_pixels.get(dataset)) for dataset, scores in pairs.items()}
    each = {name: scores for group in pairs.values() for name, scores in group.items()}
    origin = {"format": 1, "version": __version__, "revision": REVISION}
    report = json.dumps(origin | {"datasets": means, "pairs": each}, indent=1)
    print(report if output == "-" else format_table(means))
    if output not in (None, "-"):
        write_whole(str(output), report.encode() + b"\n")


def _load(
    setup: Setup, cases: Iterable[Case], stored: str | None
) -> Iterator[tuple[tuple[Case, Loaded], list[Tensor]]]:
    """Each case with its images, and the fields of its stored matches."""
    for case in cases:
        loaded = load_case(case, setup.images)
        tensors = [loaded.image0, loaded.image1]
        if stored is not None:
            matches = read_matches(Path(stored, f"{case.name}.txt"))
            tensors += [matches.keypoints0, matches.keypoints1, matches.scores, matches.valid]
        yield (case, loaded), tensors
