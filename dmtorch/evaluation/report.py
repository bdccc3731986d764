"""Scores cases, and sums the scores up by data set."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean

from torch import Tensor

from dmtorch.evaluation.datasets import Loaded
from dmtorch.evaluation.metrics import flow_errors, homography_coverage, match_accuracy, match_coverage
from dmtorch.matching.matches import Matches

Scores = dict[str, float]
_ORDER = (
    *("pairs", "matches", "coverage", "accuracy@10", "accuracy@3", "covered@10"),
    *("epe", "s0-10", "s10-40", "s40+", "out3", "fl", "epe-noc", "out3-noc", "epe-occ"),
)


def score_matches(matches: Matches, case: Loaded, patch_size: int) -> Scores:
    """The matching metrics of one pair, on the CPU."""
    size0, size1 = ((image.shape[2], image.shape[3]) for image in (case.image0, case.image1))
    scores = {
        "matches": matches.valid.sum(),
        "coverage": match_coverage(matches, size0),
        **{
            f"accuracy@{t}": match_accuracy(matches, case.flow, case.valid, threshold=t, patch_size=patch_size)
            for t in (10, 3)
        },
    }
    if case.homography is not None:
        scores["covered@10"] = homography_coverage(matches, case.homography, size0, size1)
    return _defined(scores)


def score_flow(flow: Tensor, case: Loaded) -> Scores:
    """The flow metrics of one pair, on the CPU."""
    scores = flow_errors(flow, case.flow, case.valid)
    if case.occluded is not None:
        visible = flow_errors(flow, case.flow, case.valid & ~case.occluded)
        scores["epe-noc"], scores["out3-noc"] = visible["epe"], visible["out3"]
        scores["epe-occ"] = flow_errors(flow, case.flow, case.valid & case.occluded)["epe"]
    return _defined(scores)


def _defined(scores: dict[str, Tensor]) -> Scores:
    return {name: float(value) for name, value in scores.items() if not math.isnan(value)}


def average(pairs: Sequence[Scores], pixels: Sequence[int] | None = None) -> Scores:
    """Each metric's mean over the pairs that have it.

    With each pair's number of valid `pixels`, `fl` is a share of all those pixels, as in KITTI's development kit.
    """

    def mean(name: str) -> float:
        having = [i for i, scores in enumerate(pairs) if name in scores]
        return fmean([pairs[i][name] for i in having], [pixels[i] for i in having] if pixels and name == "fl" else None)

    return {"pairs": len(pairs), **{name: mean(name) for name in {name: None for scores in pairs for name in scores}}}


def format_table(columns: Mapping[str, Scores]) -> str:
    """Metrics down, and data sets across."""
    names = sorted({name for scores in columns.values() for name in scores}, key=_ORDER.index)
    rows = [["", *columns]]
    for name in names:
        digits = 0 if name in ("pairs", "matches") else 4
        rows.append([name, *(f"{scores[name]:.{digits}f}" if name in scores else "-" for scores in columns.values())])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)
