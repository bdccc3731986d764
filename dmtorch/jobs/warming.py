"""Compiles the solver's CPU kernels in a second process, while a command's own compiles those of the matcher.

Numba compiles on one core of a process. The two share only the cache on disk, so the helper may fail or be stopped.
"""

import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import torch

from dmtorch.flow import DeepFlow
from dmtorch.matching import Matches
from dmtorch.ops.backends.availability import ON_FIRST_MISS


@contextmanager
def compiling_aside(preset: str) -> Iterator[None]:
    """Within it, the first kernel that is missing from the cache starts a helper, if there is a core for one."""

    def start() -> None:
        if min(torch.get_num_threads(), os.cpu_count() or 1) > 1:
            with suppress(OSError):
                command, nowhere = [sys.executable, "-P", "-m", __name__, preset], subprocess.DEVNULL
                helper = stack.enter_context(subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere))
                stack.callback(helper.terminate)

    with ExitStack() as stack:
        ON_FIRST_MISS.append(start)
        stack.callback(ON_FIRST_MISS.remove, start)
        yield


def _compile(preset: str) -> None:
    """The command needs the solver last, so that comes first."""
    model, image = DeepFlow.from_preset(preset, input_range=None), torch.rand(1, 3, 96, 128)
    model.solver(image, image)
    points = 90 * torch.rand(1, 50, 2)
    model(image, image, Matches(points, points, points[..., 0], points[..., 0] > 0))


if __name__ == "__main__":
    gc.set_threshold(100_000)  # As a command does.
    torch.set_num_threads(1)
    _compile(sys.argv[1])
