"""The presets' errors over the original's, and the quality of their labels, in each family and on the worst pair."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import geometric_mean

import torch
from common import Pair, load_pairs, parse, row

from dmtorch import DeepFlow
from dmtorch.evaluation import flow_errors
from dmtorch.training import pseudo_labels

PRESETS = "realtime", "fast", "accurate", "default"


def by_family(pairs: Sequence[Pair], errors: dict[str, float]) -> dict[str, float]:
    """The geometric mean of the error ratios in each family, and under "all" that of those."""
    ratios = defaultdict(list)
    for pair in pairs:
        ratios[pair.row["family"]].append(errors[pair.row["id"]] / float(pair.row["epe_original"]))
    means = {family: geometric_mean(values) for family, values in ratios.items()}
    return means | {"all": geometric_mean(means.values())}


def report(name: str, pairs: Sequence[Pair], errors: dict[str, float]) -> None:
    worst, which = max((errors[pair.row["id"]] / float(pair.row["epe_original"]), pair.row["id"]) for pair in pairs)
    row(name, *by_family(pairs, errors).values(), worst, which)


def flows(pairs: Sequence[Pair]) -> None:
    row("", *dict.fromkeys(pair.row["family"] for pair in pairs), "all", "worst pair", "")
    report("DIS", pairs, {pair.row["id"]: float(pair.row["epe_dis"]) for pair in pairs})
    for name in PRESETS:
        model = DeepFlow.from_preset(name)
        report(name, pairs, {p.row["id"]: float(flow_errors(model(*p.images), p.flow, p.valid)["epe"]) for p in pairs})


def labels(pairs: Sequence[Pair]) -> None:
    """Each pair counts equally. A pixel is wrong if it is over 3 pixels off."""
    row("labels", "pairs", "confirmed pixels that are wrong, %", "right pixels that are confirmed, %")
    for name in ("fast", "accurate"):
        model, counts = DeepFlow.from_preset(name), defaultdict(float)
        for pair in pairs:
            flow, confirmed = pseudo_labels(model, *pair.images)
            wrong, confirmed = ((flow - pair.flow).norm(dim=1, keepdim=True) > 3)[pair.valid], confirmed[pair.valid]
            shares = torch.stack([wrong & confirmed, confirmed, ~wrong & confirmed, ~wrong]).float().mean(1)
            for group in (pair.row["family"], "all"):
                counts[group] += shares
        for group, count in counts.items():
            row(name, group, *(f"{100 * float(count[i] / count[i + 1]):.2f}" for i in (0, 2)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (flows, labels)}
    arguments = parse(__doc__, parts=tuple(parts))
    for part in arguments.only:
        parts[part](list(load_pairs(arguments, "scoreboard.tsv").values()))
