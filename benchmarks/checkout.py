"""Another checkout of the project as a peer: a process that imports it, and times the calls that it is asked for.

Run as a script, this file is that process. It uses only names that every release has.
"""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

HERE = Path(__file__).parents[1]


class Checkout:
    """The package in `folder`, in a process of its own. `clock` names a function of the module `time`."""

    def __init__(self, folder: Path, clock: str = "perf_counter") -> None:
        command, pipe = [sys.executable, __file__, clock], subprocess.PIPE
        self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment_of(folder))

    def __enter__(self) -> "Checkout":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.communicate()

    def measure(self, method: str, images: Path, threads: int) -> tuple[float, float]:
        """The seconds of a call on two stored `images`, right after another one, and the process's peak GB so far.

        `method` is "matching", "DIS", a preset of the flow, or "training" or "graphed" and a preset.
        """
        assert self.process.stdin and self.process.stdout
        print(json.dumps([method, str(images), threads]), file=self.process.stdin, flush=True)
        if not (answer := self.process.stdout.readline()):
            raise RuntimeError(f"{method} failed")
        return tuple(json.loads(answer))


def environment_of(folder: Path) -> dict[str, str]:
    """In which Python imports the package from `folder`."""
    if not (folder / "dmtorch").is_dir():
        raise FileNotFoundError(f"{folder} is not a checkout of dmtorch")
    return os.environ | {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"}


@cache
def _call_of(method: str, images: str) -> Callable[[], object]:
    from dmtorch import DeepFlow, DeepMatching
    from dmtorch.training import graphed

    pair: list[Tensor] = torch.load(images)
    if method == "DIS":
        import cv2

        dis = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
        grey = [cv2.cvtColor(image[0].permute(1, 2, 0).contiguous().numpy(), cv2.COLOR_RGB2GRAY) for image in pair]
        return lambda: dis.calc(*grey, None)
    model = DeepMatching() if method == "matching" else DeepFlow.from_preset(method.split()[-1])
    model = graphed(model) if method.startswith("graphed ") else model
    if method.startswith("training "):
        leaves = [(image / 255).requires_grad_() for image in pair]
        return lambda: torch.autograd.grad(model(*leaves).square().mean(), leaves)
    return lambda: model(*pair)


def _serve(clock: Callable[[], float]) -> None:
    for line in sys.stdin:
        method, images, threads = json.loads(line)
        call = _call_of(method, images)
        torch.set_num_threads(threads)
        if method == "DIS":
            sys.modules["cv2"].setNumThreads(threads)
        call()  # The other process has had the caches since the last turn.
        start = clock()
        call()
        print(
            json.dumps([clock() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9]), flush=True
        )


if __name__ == "__main__":
    _serve(getattr(time, sys.argv[1]))
