"""`dmtorch eval`."""

import json
from collections import defaultdict
from pathlib import Path

from tqdm import tqdm

from dmtorch._internal.files import check_output, write_whole
from dmtorch.evaluation.datasets import find_cases, load_case
from dmtorch.evaluation.report import Scores, average, format_table, score_flow, score_matches
from dmtorch.io.matches import read_matches
from dmtorch.jobs.setup import Setup


def evaluate(setup: Setup, root: str, task: str, datasets: list[str], stored: str | None, output: str | None) -> None:
    """Print the metrics of `task` ("matches", "flow" or "both") on the data sets whose names start like `datasets`.

    With `stored`, score the match files `<pair>.txt` in that folder instead of matching. `output` is a JSON file,
    or "-" for standard output.
    """
    if output not in (None, "-"):
        check_output(str(output))
    found = find_cases(Path(root))
    # The Oxford sequences are far apart, and are no test of flow.
    cases = [
        c for c in found if c.dataset.startswith(tuple(datasets or [""])) and (task, c.dataset) != ("flow", "oxford")
    ]
    if not cases:
        raise ValueError(
            f"{root}: no pair to score for this task; it holds {', '.join(sorted({c.dataset for c in found}))}"
        )
    if stored is not None:
        example, cases = cases[0], [case for case in cases if Path(stored, f"{case.name}.txt").is_file()]
        if not cases:
            raise FileNotFoundError(f"{stored}: holds no match file named after a pair, such as {example.name}.txt")

    matcher, model = setup.matcher(), setup.flow()
    pairs: dict[str, dict[str, Scores]] = defaultdict(dict)
    for case in tqdm(cases, unit="pair", disable=None):
        loaded = load_case(case)
        images = loaded.image0.to(setup.device), loaded.image1.to(setup.device)
        matches = None if stored is None else read_matches(Path(stored, f"{case.name}.txt")).to(setup.device)
        scores = pairs[case.dataset][case.name] = {}
        if task != "flow":
            scored = matcher(*images) if matches is None else matches
            scores |= score_matches(scored.to("cpu"), loaded, matcher.patch_size)
            if model.matcher is not None and not (model.cross_check or model.rematch):
                matches = scored
        if task != "matches" and case.dataset != "oxford":
            scores |= score_flow(model(*images, matches).cpu(), loaded)

    means = {dataset: average(list(scores.values())) for dataset, scores in pairs.items()}
    each = {name: scores for group in pairs.values() for name, scores in group.items()}
    report = json.dumps({"format": 1, "datasets": means, "pairs": each}, indent=1)
    print(report if output == "-" else format_table(means))
    if output not in (None, "-"):
        write_whole(str(output), report.encode() + b"\n")
