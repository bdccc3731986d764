"""The confidence beside the forward-backward check, on the Sintel and KITTI pairs. Draws docs/confidence.png."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import torch
from common import TIMED_PAIR, Pair, load_pairs, parse, row, timed
from torch import Tensor

from dmtorch import DeepFlow
from dmtorch.flow import confidence, occlusion_mask, warp
from dmtorch.flow.reliability import THRESHOLD

PRESETS = "fast", "accurate"


class Pixels(NamedTuple):
    """Every pixel with ground truth: whether it is within 3 px, and what the two checks make of it."""

    right: Tensor
    chance: Tensor
    consistent: Tensor
    consistency: Tensor  # The forward-backward check's error over its tolerance, negated so that higher is better.


def judge_pixels(model: DeepFlow, pairs: Iterable[Pair]) -> Pixels:
    parts = []
    for pair in pairs:
        forward, backward = model.bidirectional(*pair.images)
        back = warp(backward, forward)
        miss, lengths = (squares.sum(1, keepdim=True) for squares in ((forward + back) ** 2, forward**2 + back**2))
        outside = occlusion_mask(forward, backward, absolute=1e30)
        planes = Pixels(
            (forward - pair.flow).norm(dim=1, keepdim=True) <= 3,
            confidence(*pair.images, forward, backward),
            ~occlusion_mask(forward, backward),
            (-miss / (0.01 * lengths + 0.5)).masked_fill(outside, -torch.inf),
        )
        parts.append([plane[pair.valid].cpu() for plane in planes])
    return Pixels(*map(torch.cat, zip(*parts, strict=True)))


def kept_and_wrong(right: Tensor, confirmed: Tensor) -> tuple[float, float]:
    """The percentage of the right pixels that are confirmed, and of the confirmed ones that are wrong."""
    return 100 * float(confirmed[right].float().mean()), 100 * float((~right)[confirmed].float().mean())


def curve(right: Tensor, score: Tensor) -> tuple[Tensor, Tensor]:
    """`kept_and_wrong` as the threshold on `score` falls."""
    kept = right[score.argsort(descending=True)].cumsum(0)[999::1000]
    return 100 * kept / right.sum(), 100 - 100 * kept / (1000 * torch.arange(1, len(kept) + 1))


def draw(results: dict[str, Pixels], path: Path) -> None:
    figure, axes = plt.subplots(1, len(results), figsize=(10, 3.6), sharey=True, layout="constrained")
    for axis, (preset, pixels) in zip(axes, results.items(), strict=True):
        for name, score, confirmed, colour in (
            ("forward-backward check", pixels.consistency, pixels.consistent, "#44506b"),
            ("confidence", pixels.chance, pixels.chance > THRESHOLD, "#d9363a"),
        ):
            axis.plot(*curve(pixels.right, score), color=colour, label=name)
            axis.plot(*kept_and_wrong(pixels.right, confirmed), "o", color=colour)
        axis.set(title=preset, xlim=(40, 100), ylim=(0, 10), xlabel="right pixels that are confirmed, %")
        axis.grid(alpha=0.25)
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("confirmed pixels that are wrong, %")
    axes[0].legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=110)


@torch.no_grad()
def main() -> None:
    options = parse(__doc__)
    pairs = load_pairs(options)
    chosen = [pair for pair in pairs.values() if pair.row["family"] in ("sintel", "kitti")]
    results = {name: judge_pixels(DeepFlow.from_preset(name), chosen) for name in PRESETS}
    draw(results, Path(__file__).parents[1] / "docs" / "confidence.png")

    row("preset", "check", "right pixels confirmed, %", "confirmed pixels wrong, %")
    for name, pixels in results.items():
        row(name, "forward-backward", *kept_and_wrong(pixels.right, pixels.consistent))
        for threshold in 0.5, THRESHOLD, 0.95:
            row(name, f"confidence > {threshold}", *kept_and_wrong(pixels.right, pixels.chance > threshold))

    row("preset", "confidence", "share of pixels", "mean confidence", "share that is right")
    for name, (right, chance, *_) in results.items():
        for low, high in (0, 0.25), (0.25, 0.5), (0.5, THRESHOLD), (THRESHOLD, 0.95), (0.95, 1):
            inside = (chance > low) & (chance <= high)
            row(name, f"{low} to {high}", *(float(x.float().mean()) for x in (inside, chance[inside], right[inside])))

    images = pairs[TIMED_PAIR].images
    flows = DeepFlow.from_preset("fast").bidirectional(*images)
    row("seconds for the confidence", timed(partial(confidence, *images, *flows), options.device))


if __name__ == "__main__":
    main()
