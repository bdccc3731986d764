"""Error against time for our presets, the original, OpenCV and RAFT-small, in one run. Draws docs/presets.png."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import cv2
import matplotlib.pyplot as plt
import torch
from common import TIMED_PAIR, as_ppm, in_turns, load_pairs, load_raft, parse, relative_errors, row, run_program, timed
from numpy import ndarray
from torch import Tensor

from dmtorch import DeepFlow

PRESETS = "realtime", "fast", "accurate", "default"
OPENCV = {
    "OpenCV DeepFlow": cv2.optflow.createOptFlow_DeepFlow,
    "OpenCV DIS": partial(cv2.DISOpticalFlow_create, cv2.DISOPTICAL_FLOW_PRESET_MEDIUM),
}
# A shared machine's speed changes from second to second, so the quick methods take many short turns in each round.
QUICK, ROUNDS, TURNS = ("realtime", "OpenCV DIS", "fast"), 3, 15
LABEL_OFFSETS = {"realtime": (-24, -15), "fast": (0, -15), "accurate": (0, -15), "RAFT-small": (0, -15)}  # In points.


def opencv_call(create: Callable[[], cv2.DenseOpticalFlow], *images: Tensor) -> Callable[[], ndarray]:
    """All that is timed of an OpenCV method. Its object and its grey images are made beforehand."""
    rgb = (image[0].expand(3, -1, -1).permute(1, 2, 0).contiguous().cpu().numpy() for image in images)
    return partial(create().calc, *(cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY) for pixels in rgb), None)


def opencv(create: Callable[[], cv2.DenseOpticalFlow], image0: Tensor, image1: Tensor) -> Tensor:
    return torch.from_numpy(opencv_call(create, image0, image1)()).permute(2, 0, 1)[None].to(image0.device)


def draw(results: dict[str, tuple[float, list[float]]], path: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
    for family, (axis, title) in enumerate(zip(axes, ("MPI-Sintel", "KITTI"), strict=True)):
        axis.plot(
            *zip(*((results[name][0], results[name][1][family]) for name in PRESETS[:3]), strict=True),
            "-",
            color="#d9363a",
        )
        for name, (spent, errors) in results.items():
            colour = "#d9363a" if name in PRESETS else "#44506b"
            axis.plot(spent, errors[family], "o", color=colour)
            offset = LABEL_OFFSETS.get(name, (0, 7))
            axis.annotate(name, (spent, errors[family]), offset, textcoords="offset points", ha="center", color=colour)
        axis.set(xscale="log", title=title, xlabel="seconds for a 1024x436 pair")
        axis.xaxis.set_major_formatter("{x:g}")
        axis.margins(0.14)
        axis.grid(alpha=0.25)
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("end-point error, over the original's")
    figure.savefig(path, dpi=110)


def main() -> None:
    options = parse(__doc__, "deepmatching", "deepflow2", "raft")
    cv2.setNumThreads(options.threads)
    pairs = load_pairs(options)
    images = pairs[TIMED_PAIR].images
    methods = {name: DeepFlow.from_preset(name) for name in PRESETS}
    methods |= {name: partial(opencv, create) for name, create in OPENCV.items()}
    if options.raft:
        methods["RAFT-small"] = load_raft(options)
    calls = {name: partial(method, *images) for name, method in methods.items()}
    calls |= {name: opencv_call(create, *images) for name, create in OPENCV.items()}
    clocks = {name: partial(timed, call, options.device, 1) for name, call in calls.items()}
    with as_ppm(images) as files:
        matches, flow = files[0].with_name("m.txt"), files[0].with_name("f.flo")
        commands = (
            (options.deepmatching, *files, "-nt", options.threads, "-out", matches),
            (options.deepflow2, *files, flow, "-match", matches),
        )
        if options.deepmatching and options.deepflow2:
            clocks["the original"] = lambda: sum(run_program(*command)[0] for command in commands)
        quick = {name: clocks[name] for name in QUICK}
        slow = {name: clock for name, clock in clocks.items() if name not in QUICK}
        rounds = [in_turns(quick, TURNS) | in_turns(slow, 1) for _ in range(ROUNDS)]
    times = {name: median(found[name] for found in rounds) for name in clocks}

    row("method", "seconds", "speed-up", "Sintel", "KITTI", "Middlebury")
    results = {}
    for name, spent in times.items():
        errors = [1.0, 1.0, 1.0]
        if name in methods:
            errors = relative_errors(pairs.values(), lambda pair, name=name: methods[name](*pair.images))
        results[name] = spent, errors
        row(name, spent, f"{times.get('the original', float('nan')) / spent:.1f}", *errors)
    ratios = (f"{found['realtime'] / found['OpenCV DIS']:.2f}" for found in rounds)
    print(f"realtime's time over that of DIS, in each round: {', '.join(ratios)}")
    draw(results, Path(__file__).parents[1] / "docs" / "presets.png")


if __name__ == "__main__":
    main()
