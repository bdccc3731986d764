"""Whether the device computes what the definitions and the CPU do."""

from collections.abc import Iterator
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dmtorch import Matches
from dmtorch._internal.checks import as_float
from dmtorch.evaluation import flow_errors, match_accuracy, random_scenes
from dmtorch.evaluation.datasets import find_cases, load_case
from dmtorch.ops.samples import samples
from dmtorch.training import graphed
from trial.settings import Row, Settings, build, filling

# Rounding may turn a tie between matches, and the solver has kinks, so whole calls are not equal to the last bit.
SAME_MATCHES = 0.98
MEDIAN_DIFFERENCE = 0.02  # Pixels.
ERROR_DIFFERENCE = 0.05  # Of the reference's end-point error, or of one pixel if that is smaller.
GRADIENT_COSINE = 0.99
ROUNDING = 1e-6  # Noise that changes only the last bits of an image.


def kernels(settings: Settings, shard: int, shards: int) -> Iterator[Row]:
    """Every kernel of one share of the operators against its definition, and against a second run of itself."""
    sizes, backend = [(13, 37)] if settings.quick else [(13, 37), (1, 1), (129, 257)], settings.backend
    for size in sizes:
        fused = [sample for sample in samples(*size) if backend in sample.operator.kernels]
        for name in sorted({sample.name for sample in fused})[shard::shards]:
            with filling(operator=name, size=size) as row:
                own = [(sample, sample.run(backend, settings.device)) for sample in fused if sample.name == name]
                errors = [(sample.distance(outputs, settings.device), sample.tolerance) for sample, outputs in own]
                row["error"], row["allowed"] = max(errors, key=lambda pair: (pair[0] > pair[1], pair[0]))
                row["repeats"] = all(all(map(torch.equal, s.run(backend, settings.device), first)) for s, first in own)
                row["passed"] = row["error"] <= row["allowed"] and row["repeats"]
            yield row


def method(settings: Settings, name: str) -> Iterator[Row]:
    """Matches or flow, and gradients, against the CPU's kernels. On a CPU, the reference is the definitions."""
    against = "numba" if settings.on_gpu else "torch"
    model, reference = settings.model(name), build(name, against)
    pairs = list(_pairs(settings))
    for label, images, truth, valid in pairs:
        with filling(method=name, pair=label, what="whole") as row:
            expected = reference(*images) if settings.on_gpu else None  # The definitions would take gigabytes.
            found = model(*(image.to(settings.device) for image in images)).to("cpu")
            row |= _compared(found, expected, truth, valid)
        yield row
    height, width = (48, 64) if settings.quick or not settings.on_gpu else (192, 256)
    for label, images, truth, valid in pairs[:2]:
        top, left = (max(0, (side - part) // 2) for side, part in zip(truth.shape[2:], (height, width), strict=True))
        window = ..., slice(top, top + height), slice(left, left + width)
        with filling(method=name, pair=label, what="crop, with gradients", against=against) as row:
            crops = [as_float(image[window]) for image in images]
            expected, wanted = _with_gradient(reference, crops)
            found, gradient = _with_gradient(model, [crop.to(settings.device) for crop in crops])
            row |= _compared(found, expected, truth[window], valid[window])
            row["gradient_cosine"] = float(F.cosine_similarity(gradient, wanted, dim=0, eps=1e-30))
            row["gradient_ratio"] = float(gradient.norm() / wanted.norm())
            if not _are_alike(gradient, wanted):
                if _is_steady(reference, crops, wanted):
                    row["passed"] = False
                else:
                    row["note"] = "one gradient was not judged, since rounding changes the reference's"
        yield row


def late_errors(settings: Settings) -> Iterator[Row]:
    """A later batch on another scale is reported by the next call, and the device still works afterwards."""
    for replayed, scale in product((False, True), (255, torch.nan)):
        with filling(graphed=replayed, scale=str(scale)) as row:
            model, images = settings.model("realtime"), settings.images(settings.sizes[-1], 2)
            call, said = graphed(model) if replayed else model, ""
            expected = call(*images)
            try:
                call(images[0], scale * images[1]).cpu()
                call(*images)
            except ValueError as error:
                said = str(error)
            row |= {"message": said, "passed": "image1 must" in said and torch.equal(call(*images), expected)}
        yield row


def _pairs(settings: Settings) -> Iterator[tuple[str, list[Tensor], Tensor, Tensor]]:
    """Each pair's name, its images, its true flow and where that is known."""
    if settings.data is None:
        scene = random_scenes(1, settings.sizes[0], motion=settings.sizes[0][0] / 8)
        yield "generated", [scene.image0, scene.image1], scene.flow, scene.visible
        return
    cases = [case for case in find_cases(settings.data) if case.truth.suffix == ".flo"]  # Others need more libraries.
    if not cases:
        raise ValueError(f"{settings.data}: holds no pair whose truth is a .flo file")
    for case in cases[:: -max(1, len(cases) // 2 if settings.quick else len(cases) // 6)][: 2 if settings.quick else 6]:
        loaded = load_case(case)
        yield case.name, [loaded.image0, loaded.image1], loaded.flow, loaded.valid


def _with_gradient(model: nn.Module, images: list[Tensor]) -> tuple[Tensor | Matches, Tensor]:
    leaves = [image.clone().requires_grad_() for image in images]
    result = model(*leaves)
    gradients = torch.autograd.grad((result.scores if isinstance(result, Matches) else result).sum(), leaves)
    return result.detach().to("cpu"), torch.cat(gradients).flatten().cpu()


def _are_alike(gradient: Tensor, wanted: Tensor) -> bool:
    cosine = F.cosine_similarity(gradient, wanted, dim=0, eps=1e-30)
    return bool(cosine >= GRADIENT_COSINE and 0.9 < gradient.norm() / wanted.norm() < 1.1)


def _is_steady(reference: nn.Module, images: list[Tensor], gradient: Tensor) -> bool:
    """On some pairs, the solver's many levels let rounding decide the `gradient`. Such a pair can judge no kernel."""
    generator = torch.Generator().manual_seed(0)
    tries = ([image + ROUNDING * torch.rand(image.shape, generator=generator) for image in images] for _ in range(4))
    return all(_are_alike(_with_gradient(reference, nudged)[1], gradient) for nudged in tries)


def _compared(found: Tensor | Matches, expected: Tensor | Matches | None, truth: Tensor, valid: Tensor) -> Row:
    """The score of a result, and how it differs from the `expected` one, if there is one."""
    if isinstance(found, Matches):
        row: Row = {"accuracy10": float(match_accuracy(found, truth, valid))}
        if isinstance(expected, Matches):
            same = (found.valid == expected.valid) & ((found.keypoints1 == expected.keypoints1).all(2) | ~found.valid)
            row["same_matches"] = float(same.float().mean())
            row["passed"] = row["same_matches"] >= SAME_MATCHES
        return row
    row = {"epe": float(flow_errors(found, truth, valid)["epe"])}
    if isinstance(expected, Tensor):
        row["reference_epe"] = reference = float(flow_errors(expected, truth, valid)["epe"])
        row["median_difference"] = float((found - expected).norm(dim=1).median())
        close = abs(row["epe"] - reference) <= ERROR_DIFFERENCE * max(reference, 1)
        row["passed"] = close and row["median_difference"] <= MEDIAN_DIFFERENCE
    return row
