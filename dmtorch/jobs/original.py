"""The drop-ins for the authors' programs, `deepmatching` and `deepflow2`."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F

from dmtorch._internal.checks import as_float, whole
from dmtorch._internal.presets import Preset
from dmtorch.flow import DeepFlow
from dmtorch.io.flow import SUFFIXES, save_flow
from dmtorch.io.outputs import FLOW, MATCHES
from dmtorch.jobs.pair import emit_matches, load_matches
from dmtorch.jobs.setup import Setup
from dmtorch.matching.layout import LARGEST_PATCH, count_levels
from dmtorch.matching.matcher import can_be_exhaustive

# The original's -kitti is worse on KITTI than its defaults, so it is no preset of ours.
_KITTI = {"alpha": 1.0, "beta": 0.6, "gamma": 1.09, "delta": 0.4, "sigma": 0.6, "beta_decay": 0.0}


def deepmatching(setup: Setup, paths: Sequence[str], size: Sequence[int] | None, output: str | None) -> None:
    """Match at `size` (W, H) if given, and write in the input's pixels with the original's scale of scores."""
    setup.check_outputs(paths, (output, MATCHES))
    matcher, originals = setup.matcher(), setup.read(paths)
    images = originals
    if size is not None:
        shape = [whole("-resize", side, matcher.patch_size, 16384) for side in reversed(size)]
        images = [F.interpolate(as_float(image), shape, mode="bilinear", antialias=True) for image in originals]
    size0, size1 = ((image.shape[2], image.shape[3]) for image in images)
    if can_be_exhaustive(matcher, size0, size1):
        matcher.search = "exhaustive"
    start = time.perf_counter()
    matches = matcher(*images).to("cpu")
    logging.getLogger("dmtorch").debug("%d matches in %.2f s", matches.valid.sum(), time.perf_counter() - start)

    zoom0, zoom1 = (
        torch.tensor(a.shape[:1:-1]) / torch.tensor(b.shape[:1:-1]) for a, b in zip(originals, images, strict=True)
    )
    first, second = (matches.keypoints0 + 0.5) * zoom0, (matches.keypoints1 + 0.5) * zoom1
    # The original solver misplaces a fractional start, so both ends move to where it is whole.
    second = second + (first.round() - first)
    # The original's score is the sum over the levels, of which ours is the mean.
    working = [side >> matcher.downscale for side in images[0].shape[2:]]
    scores = matches.scores * count_levels(working, LARGEST_PATCH >> matcher.downscale)
    emit_matches(replace(matches, keypoints0=first.round() - 0.5, keypoints1=second - 0.5, scores=scores), output)


def deepflow2(
    paths: Sequence[str], output: str, settings: Sequence[tuple[str, Any]], matches_source: str | None
) -> None:
    """Apply `settings`, each an option and its value or ("preset", name), from left to right."""
    setup = Setup()
    setup.check_outputs([*paths, matches_source], (output, FLOW._replace(suffixes=None)))
    options: dict[str, Any] = {"omega": 1.6, "verify": False}
    for name, value in settings:
        if name != "preset":
            options[name] = value
        else:
            options |= _KITTI if value == "kitti" else Preset.load(value).table("flow") or {}
    model, images = DeepFlow(matcher=None, **options), setup.read(paths)
    flow = model(*images, None if matches_source is None else load_matches(matches_source, images[0]))
    suffix = Path(output).suffix.lower()
    save_flow(output, flow, None, suffix if suffix in SUFFIXES else ".flo")
