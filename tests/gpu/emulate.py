"""Runs operators' samples in the emulator, and prints each kernel's error, instructions and resources.

python tests/gpu/emulate.py relax sharpen --size 40x70 --lines 10
"""

import argparse
import sys
from collections import Counter, defaultdict

from emulator import emulated

from dmtorch.ops.samples import samples


def same_bits(first, second):
    return all(a.numpy().tobytes() == b.numpy().tobytes() for a, b in zip(first, second, strict=True))


def print_runs(runs, lines=0):
    """One row for each kernel among `runs`, and under it the lines of its source that ran the most instructions."""
    kernels = defaultdict(list)
    for run in runs:
        kernels[run.name, run.binary].append(run)
    for (name, binary), group in kernels.items():
        instructions = sum(run.instructions for run in group)
        threads = binary.threads * sum(run.programs for run in group)
        print(
            f"    {name} x{len(group)}: {instructions:,} instructions ({instructions / threads:,.0f} a thread), "
            f"{sum(run.loaded for run in group):,} bytes loaded, {sum(run.stored for run in group):,} stored; "
            f"{binary.registers} registers, {binary.spilled} bytes spilled, {binary.shared} shared"
        )
        for source, count in sum((run.instructions_by_line() for run in group), Counter()).most_common(lines):
            print(f"        {count / instructions:4.0%} {source}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("operators", nargs="*", help="default: all")
    parser.add_argument("--size", nargs="+", default=["13x37", "1x1"], metavar="HxW")
    parser.add_argument("--lines", type=int, default=0, help="show this many of each kernel's costliest lines")
    arguments = parser.parse_args()
    verdicts = []
    for size in arguments.size:
        for sample in samples(*map(int, size.split("x"))):
            if arguments.operators and sample.name not in arguments.operators:
                continue
            with emulated() as runs:
                outputs = sample.run("triton")
            with emulated(reverse=True):
                race = not same_bits(outputs, sample.run("triton"))
            error = sample.distance(outputs)
            verdicts.append("RACE" if race else "ok" if error <= sample.tolerance else "WRONG")
            print(f"{size} {sample.name}: {verdicts[-1]}, error {error:.1e} of {sample.tolerance:g}", flush=True)
            print_runs(runs, arguments.lines)
    return set(verdicts) != {"ok"}


if __name__ == "__main__":
    sys.exit(main())
