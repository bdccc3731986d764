"""Sets each operator's time against the machine's arithmetic and memory limits."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from statistics import median
from typing import Any

import torch
from common import row, timed
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from dmtorch.jobs.timing import seconds

# For an operator's name: its float32 multiply-adds, from its arguments after the back end and from its result.
Work = dict[str, Callable[[Sequence[Any], Any], float]]


class Stages(TorchDispatchMode):
    """Adds up each operator's time, the bytes of its arguments and results, and its multiply-adds."""

    def __init__(self, device: torch.device, work: Work) -> None:
        super().__init__()
        self.device, self.work, self.totals = device, work, defaultdict(lambda: [0.0, 0, 0])

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.namespace != "dmtorch":
            return func(*args, **(kwargs or {}))
        outputs, name = [], func.name().removeprefix("dmtorch::")
        total = self.totals[name]
        total[0] += seconds(lambda: outputs.append(func(*args)), self.device)
        total[1] += sum(t.nbytes for t in tree_leaves((args, outputs)) if isinstance(t, torch.Tensor))
        if name in self.work:
            total[2] += self.work[name](args[1:], outputs[0])
        return outputs[0]


def stages(call: Callable[[], object], device: torch.device, work: Work) -> None:
    """Each stage against what a matrix product, or a copy into new memory, would take for as much work."""
    square, block = torch.randn(2048, 2048, device=device), torch.ones(200_000_000, dtype=torch.uint8, device=device)
    products = 2048**3 / timed(lambda: square @ square, device)
    bandwidth = 2 * block.nbytes / timed(partial(torch.empty_like(block).copy_, block), device)
    print(f"limits: {2e-9 * products:.0f} GFLOP/s in torch.mm, {1e-9 * bandwidth:.1f} GB/s in a copy")
    runs = []
    for _ in range(7):
        with Stages(device, work) as recorder:
            call()
        runs.append(recorder.totals)
    row("stage", "ms", "arithmetic limit, ms", "memory limit, ms", "times the limit")
    for name, (_, moved, count) in runs[0].items():
        spent, limits = median(run[name][0] for run in runs), (count / products, moved / bandwidth)
        if spent > 1e-3:
            times = (f"{1e3 * value:.1f}" if value else "-" for value in (spent, *limits))
            row(name, *times, f"{spent / max(limits):.1f}")
