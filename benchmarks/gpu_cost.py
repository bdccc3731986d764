"""Counts what the Triton path would launch for a 1024x436 pair.

It needs no GPU, and measures none. Launches and bytes are counted on meta tensors. Instructions are counted by running
a few programs of each launch in the emulator of the tests.
"""

import argparse
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from common import row
from torch.utils._pytree import tree_leaves

sys.path.append(str(Path(__file__).parents[1] / "tests" / "gpu"))
from launches import count_call, instructions_of

CALLS = {
    "`DeepMatching()`": ("matching", False),
    "Exhaustive": ("exhaustive", False),
    "Guided, with `refine`": ("guided", False),
    "`realtime`": ("realtime", False),
    "`fast`": ("fast", False),
    "`accurate`": ("accurate", False),
    "`DeepFlow()`": ("default", False),
    "Backward of `fast`": ("fast", True),
    "Backward of `DeepFlow()`": ("default", True),
}


class Cost(NamedTuple):
    """Of one launch. An operation of torch has only bytes."""

    kernel: str
    moved: int
    programs: int = 0
    threads: int = 1
    instructions: float = 0  # A program's, summed over its threads.


def costs(name: str, backward: bool, batch: int) -> tuple[list[Cost], int]:
    """The cost of each launch of a call, and its peak of memory."""
    counter, known, found = count_call(name, batch, backward), {}, []
    for record in counter.records:
        if (launch := record.triton) is None:
            found.append(Cost("torch", record.moved))
            continue
        key = launch.variant, launch.programs, *map(_size_or_value, tree_leaves(list(launch.arguments.values())))
        if key not in known:
            known[key] = launch.compile().threads, instructions_of(launch)
        found.append(Cost(record.kernel, record.moved, launch.programs, *known[key]))
    return found, counter.peak


def _size_or_value(argument: Any) -> Any:
    return argument.shape if isinstance(argument, torch.Tensor) else None if isinstance(argument, float) else argument


def cells(launches: list[Cost], batch: int) -> list[str]:
    """Launches, then for each pair: gigabytes and billions of instructions."""
    moved, instructions = sum(c.moved for c in launches), sum(c.programs * c.instructions for c in launches)
    return [f"{len(launches):,}", *(f"{total / batch / 1e9:.2f}" for total in (moved, instructions))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=1)
    parser.add_argument("--kernels", type=int, default=0, metavar="N", help="also list each call's N costliest kernels")
    options = parser.parse_args()
    row("", "Launches", "GB moved", "Instructions, billions", "Peak GB")
    for title, call in CALLS.items():
        launches, peak = costs(*call, options.batch)
        row(title, *cells(launches, options.batch), f"{peak / 1e9:.2f}")
        kernels = defaultdict(list)
        for cost in launches:
            kernels[cost.kernel].append(cost)
        costliest = sorted(
            kernels.values(), key=lambda group: -sum(cost.programs * cost.instructions for cost in group)
        )
        for group in costliest[: options.kernels]:
            row(f"  {group[0].kernel}", *cells(group, options.batch))


if __name__ == "__main__":
    main()
