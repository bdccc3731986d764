"""Prototypes, large images, invariant matching, and wide views."""

import argparse
from functools import partial
from statistics import fmean

import torch
import torch.nn.functional as F
from common import TIMED_PAIR, as_ppm, generated, load_pairs, parse, peak_memory, read_table, row, run_program, timed

from dmtorch import DeepFlow, DeepMatching
from dmtorch.evaluation import homography_coverage, match_accuracy
from dmtorch.evaluation.datasets import find_cases, load_case
from dmtorch.jobs.timing import seconds
from dmtorch.matching import KorniaMatcher


def prototypes(options: argparse.Namespace) -> None:
    pairs = {name: pair for name, pair in load_pairs(options).items() if pair.row["family"] == "sintel"}

    def accuracy(matcher: DeepMatching) -> float:
        return fmean(
            float(match_accuracy(matcher(*p.images), p.flow, p.valid, patch_size=matcher.patch_size))
            for p in pairs.values()
        )

    row("downscale", "prototypes", "accuracy@10", "of exact", "seconds", "peak GB")
    for downscale in (1, 2):
        exact = accuracy(DeepMatching(downscale=downscale, rank=None, search="exhaustive"))
        for count in (None, 1024, 256, 64):
            matcher = DeepMatching(downscale=downscale, prototypes=count)
            memory = peak_memory(
                options, (436, 1024), f"DeepMatching({downscale=}, prototypes={count})(image0, image1)"
            )
            score, spent = accuracy(matcher), timed(partial(matcher, *pairs[TIMED_PAIR].images), options.device, 5)
            row(downscale, count, score, score / exact, spent, memory)


def sizes(options: argparse.Namespace) -> None:
    row("size", "search", "seconds", "peak GB", "estimate GB")
    for size, search in (
        ((436, 1024), "guided"),
        ((1379, 3238), "guided"),
        ((1080, 1920), "auto"),
        ((2160, 3840), "auto"),
    ):
        matcher, images = DeepMatching(search=search), [image.to(options.device) for image in generated(size)]
        memory = peak_memory(options, size, f"DeepMatching({search=})(image0, image1)")
        row(
            f"{size[1]}x{size[0]}",
            search,
            timed(partial(matcher, *images), options.device, 3),
            memory,
            matcher.estimate_memory(size) / 1e9,
        )
    spent = seconds(partial(DeepFlow(), *images), options.device)
    row("3840x2160", "auto, and flow", spent, peak_memory(options, size, "DeepFlow()(image0, image1)"), "-")


def invariance(options: argparse.Namespace) -> None:
    cases = {case.name: load_case(case) for case in find_cases(options.data) if case.dataset == "oxford"}
    row("matcher", "covered@10", "seconds on graf 1 to 3", "speed-up")
    graf, original = cases["oxford_graf_3"], float("nan")
    if options.deepmatching:
        with as_ppm(graf[:2]) as files:
            original = run_program(
                options.deepmatching, *files, "-R", 2, "-max_scale", 5, "-rot_range", 0, 360, "-nt", options.threads
            )[0]
    row(
        "the original, downscale 2",
        fmean(float(r["covered10_original"]) for r in read_table(options.data / "oxford.tsv")),
        original,
        "1",
    )
    for downscale in (2, 1):
        matcher, scores = DeepMatching.from_preset("invariant", downscale=downscale), []
        for case in cases.values():
            matches = matcher(case.image0.to(options.device), case.image1.to(options.device)).to("cpu")
            scores.append(
                float(homography_coverage(matches, case.homography, case.image0.shape[2:], case.image1.shape[2:]))
            )
        spent = timed(
            partial(matcher, graf.image0.to(options.device), graf.image1.to(options.device)), options.device, 3
        )
        row(f"{downscale=}", fmean(scores), spent, f"{original / spent:.1f}")
        print("each pair:", " ".join(f"{score:.2f}" for score in scores))


def wide(options: argparse.Namespace) -> None:
    """At half of the size: the flow's error, and the confident matches of `KorniaMatcher`."""
    cases = {case.name: load_case(case) for case in find_cases(options.data) if case.dataset == "oxford"}
    model, halves = DeepFlow.from_preset("invariant"), {}
    row("pair", "EPE")
    for name, case in cases.items():
        halves[name] = images = [F.avg_pool2d(image.to(options.device) / 255, 2) for image in case[:2]]
        y, x = torch.meshgrid(*(torch.arange(side) for side in images[0].shape[2:]), indexing="ij")
        moved = case.homography.float().view(3, 3) @ torch.stack([2 * x + 0.5, 2 * y + 0.5, 0.0 * x + 1]).flatten(1)
        u, v = ((moved[:2] / moved[2] - 0.5) / 2).view(2, *x.shape)
        errors = (model(*images)[0].cpu() - torch.stack([u - x, v - y])).norm(dim=0)
        row(name, float(errors[(u >= 0) & (u <= x.max()) & (v >= 0) & (v <= y.max())].mean()))
    for name in ("oxford_graf_2", "oxford_boat_2"):
        chances = KorniaMatcher()({"image0": halves["oxford_graf_2"][0], "image1": halves[name][1]})["confidence"]
        print(f"graf 1 with {name}: {int((chances > 0.5).sum())} of {len(chances)} matches are above one half")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (prototypes, sizes, invariance, wide)}
    arguments = parse(__doc__, "deepmatching", parts=tuple(parts))
    for name in arguments.only:
        parts[name](arguments)
