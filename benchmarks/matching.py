"""Time and memory of matching a 1024x436 pair: beside the original, stage by stage, and from the command line."""

import math
import sys
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import torch
from common import TIMED_PAIR, as_ppm, in_turns, load_pairs, parse, peak_memory, row, run_program, timed
from torch.utils._python_dispatch import TorchDispatchMode

from dmtorch import DeepMatching
from dmtorch.jobs.timing import seconds
from dmtorch.ops.matching.settle.definition import SHIFTS


class Stages(TorchDispatchMode):
    """Adds up each operator's time, the bytes of its arguments and results, and its multiply-adds."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device, self.totals = device, defaultdict(lambda: [0.0, 0, 0])

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.namespace != "dmtorch":
            return func(*args, **(kwargs or {}))
        outputs, name = [], func.name().removeprefix("dmtorch::")
        total = self.totals[name]
        total[0] += seconds(lambda: outputs.append(func(*args)), self.device)
        total[1] += sum(
            t.nbytes for t in torch.utils._pytree.tree_leaves((args, outputs)) if isinstance(t, torch.Tensor)
        )
        if name in ("correlate", "stream"):
            maps = outputs[0].shape[:2] if name == "correlate" else args[1].shape[:2]
            total[2] += (
                math.prod(maps) * args[1].shape[2] * math.prod(args[-2:] if name == "correlate" else args[3].shape[1:])
            )
        elif name == "settle":
            total[2] += args[1].numel() * SHIFTS**2
        elif name == "embed":
            total[2] += outputs[0].numel() * args[2][0].numel()
        return outputs[0]


def stages(match: Callable[[], object], device: torch.device) -> None:
    """Each stage against what a matrix product, or a copy into new memory, would take for as much work."""
    square, block = torch.randn(2048, 2048, device=device), torch.ones(200_000_000, dtype=torch.uint8, device=device)
    products = 2048**3 / timed(lambda: square @ square, device)
    bandwidth = 2 * block.nbytes / timed(partial(torch.empty_like(block).copy_, block), device)
    print(f"limits: {2e-9 * products:.0f} GFLOP/s in torch.mm, {1e-9 * bandwidth:.1f} GB/s in a copy")
    runs = []
    for _ in range(7):
        with Stages(device) as recorder:
            match()
        runs.append(recorder.totals)
    row("stage", "ms", "arithmetic limit, ms", "memory limit, ms", "times the limit")
    for name, (_, moved, work) in runs[0].items():
        # A 16-bit multiply-add does two of float32's in one.
        spent = median(run[name][0] for run in runs)
        limits = (work / products / (1 if name == "embed" else 2), moved / bandwidth)
        if spent > 1e-3:
            row(
                name,
                *(f"{1e3 * value:.0f}" if value else "-" for value in (spent, *limits)),
                f"{spent / max(limits):.1f}",
            )


def main() -> None:
    options = parse(__doc__, "deepmatching")
    images = load_pairs(options)[TIMED_PAIR].images
    settings = {"default": {}, "rank=None": {"rank": None}, 'search="guided"': {"search": "guided"}}
    clocks = {
        name: partial(timed, partial(DeepMatching(**s), *images), options.device, 1) for name, s in settings.items()
    }
    with as_ppm(images) as files:
        flags = "-o", files[0].with_name("m.txt"), "--device", options.device, "--threads", options.threads
        clocks["command"] = lambda: run_program(sys.executable, "-m", "dmtorch", "match", *files, *flags)[0]
        clocks["import"] = lambda: run_program(sys.executable, "-c", "import torch")[0]
        if options.deepmatching:
            original = partial(run_program, options.deepmatching, *files, "-nt", options.threads)
            original_memory, clocks["the original"] = original()[1], lambda: original()[0]
        times = in_turns(clocks)

    row("matcher", "seconds", "speed-up", "peak GB")
    if options.deepmatching:
        row("the original", times["the original"], "1", original_memory)
    for name, arguments in settings.items():
        memory = peak_memory(options, (436, 1024), f"DeepMatching(**{arguments})(image0, image1)")
        row(name, times[name], f"{times.get('the original', float('nan')) / times[name]:.1f}", memory)
    whole, imports = times["command"], times["import"]
    rest = whole - imports - times["default"]
    print(f"dmtorch match: {whole:.2f} s; importing torch: {imports:.2f} s; the rest, less matching: {rest:.2f} s")
    stages(partial(DeepMatching(), *images), options.device)


if __name__ == "__main__":
    main()
