"""Accuracy of matching on the real pairs, beside the original's."""

from statistics import fmean

import torch
import torch.nn.functional as F
from common import Pair, by_family, load_pairs, parse, row

from dmtorch import DeepMatching
from dmtorch.evaluation import match_accuracy

MATCHERS = {
    "default": DeepMatching(),
    'search="exhaustive"': DeepMatching(search="exhaustive"),
    "rank=None": DeepMatching(rank=None),
    "png": DeepMatching.from_preset("png"),
    'search="guided"': DeepMatching(search="guided"),
    'search="guided", downscale=0': DeepMatching(search="guided", downscale=0),
    "downscale=2": DeepMatching(downscale=2),
    "fast": DeepMatching.from_preset("fast"),
    "accurate": DeepMatching.from_preset("accurate"),
}


def accuracies(pairs: list[Pair], matcher: DeepMatching) -> list[float]:
    """Accuracy@10 and @3, on Sintel and then on KITTI."""
    means = []
    for family in ("sintel", "kitti"):
        found = [(matcher(*pair.images), pair.flow, pair.valid) for pair in pairs if pair.row["family"] == family]
        means += [
            fmean(float(match_accuracy(*f, threshold=t, patch_size=matcher.patch_size)) for f in found) for t in (10, 3)
        ]
    return means


def match_errors(pair: Pair, matcher: DeepMatching) -> torch.Tensor:
    """Of the matches that are right to 3 px."""
    rows = matcher(*pair.images).to_list()[0]
    x, y = rows[:, :2].long().T
    truth = F.avg_pool2d(torch.where(pair.valid, pair.flow, torch.nan), 2, stride=1)[0, :, y, x].T
    errors = (rows[:, 2:4] - rows[:, :2] - truth).norm(dim=1)
    return errors[errors < 3]


def main() -> None:
    options = parse(__doc__, parts=("matching", "refine"))
    pairs = list(load_pairs(options).values())
    if "matching" in options.only:
        row("matcher", "Sintel @10", "Sintel @3", "KITTI @10", "KITTI @3")
        published = [by_family(pairs, lambda pair, t=t: pair.row[f"accuracy{t}"]) for t in (10, 3)]
        row("the original", *(fmean(scores[family]) for family in range(2) for scores in published))
        for name, matcher in MATCHERS.items():
            row(name, *accuracies(pairs, matcher))
    if "refine" in options.only:
        middlebury = [pair for pair in pairs if pair.row["family"] == "middlebury"]
        row("median error", "all", *(pair.row["id"] for pair in middlebury))
        for refine in (False, True):
            errors = [match_errors(pair, DeepMatching(refine=refine)) for pair in middlebury]
            row(f"refine={refine}", *(float(e.median()) for e in (torch.cat(errors), *errors)))


if __name__ == "__main__":
    main()
