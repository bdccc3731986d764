"""Times on the CPU beside those of another checkout, such as the last release. They take turns, and the best counts."""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import torch
import torch.nn.functional as F
from checkout import HERE, Checkout, environment_of
from common import TIMED_PAIR, generated, load_pairs, parse, row
from torch import Tensor


class Session:
    """This checkout and the peer, if there is one, with a folder for the images that they read."""

    def __init__(self, options: argparse.Namespace, stack: ExitStack) -> None:
        self.options, self.folder = options, Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.folders = {"here": HERE} | ({"peer": options.checkout} if options.checkout else {})
        # A single thread's own time does not count what other programs take from the machine.
        clock = "process_time" if options.threads == 1 else "perf_counter"
        self.sides = {name: stack.enter_context(Checkout(folder, clock)) for name, folder in self.folders.items()}
        self.pair = load_pairs(options)[TIMED_PAIR].images

    def stored(self, images: Sequence[Tensor]) -> Path:
        path = self.folder / f"{tuple(images[0].shape)}.pt"
        torch.save([image.clone() for image in images], path)
        return path

    def clocks(self, method: str, images: Sequence[Tensor], threads: int = 0) -> dict[str, Callable[[], float]]:
        arguments = method, self.stored(images), threads or self.options.threads
        return {name: lambda side=side: side.measure(*arguments)[0] for name, side in self.sides.items()}


def best_in_turns(clocks: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    times = [{name: clock() for name, clock in clocks.items()} for _ in range(rounds)]
    return {name: min(turn[name] for turn in times) for name in clocks}


def compare(title: str, clocks: Mapping[str, Callable[[], float]], rounds: int) -> None:
    best = best_in_turns(clocks, rounds)
    row(
        title, *(f"{name} {1000 * t:.1f} ms" for name, t in best.items()), f"{[*best.values()][-1] / best['here']:.2f}x"
    )


def calls(session: Session) -> None:
    turns = {"matching": 12, "realtime": 60, "graphed realtime": 60, "fast": 40, "accurate": 12, "default": 8}
    for method, rounds in turns.items():
        compare(method, session.clocks(method, session.pair), rounds)


def dis(session: Session) -> None:
    clocks = {
        "here": session.clocks("realtime", session.pair)["here"],
        "DIS": session.clocks("DIS", session.pair)["here"],
    }
    compare("realtime", clocks, 150)


def small(session: Session) -> None:
    """What Python and dispatch cost: a batch shares them among its pairs."""
    batch = generated((128, 160), 16)
    alone, together = (session.clocks("fast", images, 1) for images in ([stack[:1] for stack in batch], batch))
    for name in session.sides:
        best = best_in_turns({"alone": alone[name], "together": together[name]}, 10)
        times = 1000 * best["alone"], 1000 * best["together"] / 16
        row(
            f"fast at 128x160, {name}",
            f"{times[0]:.2f} ms alone",
            f"{times[1]:.2f} of 16",
            f"{times[0] / times[1]:.2f}x",
        )


def training(session: Session) -> None:
    crops = [image[..., :368, :496] for image in session.pair]
    compare("a training step through fast", session.clocks("training fast", crops), 30)


def sizes(session: Session) -> None:
    """Ten times the pixels. Each side has a new process, whose peak memory is then that of the large pair."""
    large = [F.interpolate(image, scale_factor=10**0.5, mode="bilinear") for image in session.pair]
    paths = session.stored(session.pair), session.stored(large)
    for method in ("fast", "accurate"):
        for name, folder in session.folders.items():
            with Checkout(folder) as side:
                # The first calls on a shape also plan it, so the best of two measurements counts.
                (short, low), (long, high) = (
                    min(side.measure(method, path, session.options.threads) for _ in range(2)) for path in paths
                )
            row(f"{method}, {name}", f"{long / short:.1f}x the time", f"{low:.2f} GB, then {high:.2f} GB")


def cold(session: Session) -> None:
    def demo(name: str) -> float:
        environment = environment_of(session.folders[name]) | {"NUMBA_CACHE_DIR": str(session.folder / name)}
        command, start = [sys.executable, "-m", "dmtorch", "demo"], time.perf_counter()
        subprocess.run(command, env=environment, cwd=session.folder, check=True, capture_output=True)
        return time.perf_counter() - start

    for name in session.folders:
        first, *later = map(demo, [name] * 3)
        row(f"dmtorch demo, {name}", f"{first:.1f} s first", f"{min(later):.1f} s later", f"{first / min(later):.2f}x")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (calls, dis, small, training, sizes, cold)}
    arguments = parse(__doc__, "checkout", parts=tuple(parts))
    with ExitStack() as processes:
        shared = Session(arguments, processes)
        for part in arguments.only:
            parts[part](shared)
