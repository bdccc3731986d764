"""What the benchmarks share: arguments, the real pairs, clocks, and the peers as black boxes."""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import geometric_mean, median
from typing import NamedTuple

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.evaluation import flow_errors, random_scenes
from dmtorch.io import read_flow, read_image, write_image
from dmtorch.jobs.check import describe_device
from dmtorch.jobs.timing import seconds

FAMILIES = "sintel", "kitti", "middlebury"
TIMED_PAIR = "sintel-final_cave_2_2"


class Pair(NamedTuple):
    """A row of pairs.tsv, and its files."""

    row: dict[str, str]
    images: tuple[Tensor, Tensor]
    flow: Tensor
    valid: Tensor


def parse(summary: str | None, *peers: str, data: bool = True, parts: Sequence[str] = ()) -> argparse.Namespace:
    """The usual arguments, the path of each of the `peers`' programs or weights, and a choice of `parts`."""
    parser = argparse.ArgumentParser(description=summary)
    if data:
        parser.add_argument("data", type=Path, help="a folder with pairs.tsv")
    for peer in peers:
        parser.add_argument(f"--{peer}", type=lambda text: Path(text).resolve(), help="path of this peer")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    print(f"device: {describe_device(options.device)}")
    return options


def read_table(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))


def load_pairs(options: argparse.Namespace, table: str = "pairs.tsv") -> dict[str, Pair]:
    pairs = {}
    for row in read_table(options.data / table):
        image0, image1 = (read_image(options.data / row[name]).to(options.device) for name in ("image0", "image1"))
        truth = read_truth(options.data / row["truth"], float(row.get("disparity_scale") or 0))
        pairs[row["id"]] = Pair(row, (image0, image1), *(field.to(options.device) for field in truth))
    return pairs


def read_truth(path: Path, disparity_scale: float) -> tuple[Tensor, Tensor]:
    """The flow and where it is known. With a scale, the file holds disparities, of which 0 and infinity are unknown."""
    if not disparity_scale:
        if path.suffix != ".npy":
            return read_flow(path)
        flow = torch.from_numpy(np.load(path)).float().permute(2, 0, 1)[None]
        return flow, (flow.abs() < 1e8).all(1, keepdim=True)
    if path.suffix == ".pfm":
        _, size, order, data = path.read_bytes().split(b"\n", 3)
        values = np.frombuffer(data, "<f4" if float(order) < 0 else ">f4").reshape(-1, int(size.split()[0]))[::-1]
    else:
        values = np.atleast_3d(cv2.imread(str(path), cv2.IMREAD_UNCHANGED))[..., 0]  # Some have a palette.
    disparity = torch.from_numpy(values.astype(np.float32))[None, None] / disparity_scale
    known = disparity.isfinite() & (disparity > 0)
    return F.pad(-disparity.where(known, 0), (0, 0, 0, 0, 0, 1)), known


def load_raft(options: argparse.Namespace) -> Callable[[Tensor, Tensor], Tensor]:
    """RAFT-small with the weights `options.raft` and 12 updates, from two uint8 images of any size to their flow."""
    from torchvision.models.optical_flow import raft_small

    network = raft_small().eval().to(options.device)
    network.load_state_dict(torch.load(options.raft))

    @torch.no_grad()
    def flow(*images: Tensor) -> Tensor:
        height, width = images[0].shape[2:]
        padding = 0, -width % 8, 0, -height % 8
        padded = (F.pad(image.expand(-1, 3, -1, -1) / 127.5 - 1, padding, mode="replicate") for image in images)
        return network(*padded, num_flow_updates=12)[-1][..., :height, :width]

    return flow


def by_family(
    pairs: Iterable[Pair], score: Callable[[Pair], float], families: Sequence[str] = FAMILIES
) -> list[list[float]]:
    pairs = list(pairs)
    return [[float(score(pair)) for pair in pairs if pair.row["family"] == family] for family in families]


def relative_errors(pairs: Iterable[Pair], flow_of: Callable[[Pair], Tensor]) -> list[float]:
    """For each family, the geometric mean of the EPE over the original's."""

    def ratio(pair: Pair) -> float:
        return float(flow_errors(flow_of(pair), pair.flow, pair.valid)["epe"]) / float(pair.row["epe_original"])

    return [geometric_mean(ratios) for ratios in by_family(pairs, ratio)]


def timed(function: Callable[[], object], device: torch.device, repeats: int = 7) -> float:
    """The median of `repeats` calls, after one to warm up."""
    function()
    return median(seconds(function, device) for _ in range(repeats))


def in_turns(clocks: Mapping[str, Callable[[], float]], rounds: int = 5) -> dict[str, float]:
    """The median of each clock's seconds. They take turns, so that a machine whose speed drifts treats all alike."""
    times = [{name: clock() for name, clock in clocks.items()} for _ in range(rounds)]
    return {name: median(turn[name] for turn in times) for name in clocks}


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print(
        "| " + " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


@contextmanager
def as_ppm(images: Sequence[Tensor]) -> Iterator[tuple[Path, Path]]:
    """The images as files that the peers read, in a folder for their outputs."""
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "a.ppm"), Path(folder, "b.ppm")
        for path, image in zip(paths, images, strict=True):
            write_image(path, image.expand(-1, 3, -1, -1))
        yield paths


def run_program(*command: object) -> tuple[float, float]:
    """A program's time in seconds, and its peak memory in GB, which is never below this process's own."""
    # The original shares patches among its threads; BLAS threads inside those only slow it down.
    environment, start = os.environ | {"OPENBLAS_NUM_THREADS": "1"}, time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command[0]} failed with status {status}")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def peak_memory(options: argparse.Namespace, size: tuple[int, int], statement: str, batch: int = 1) -> float:
    """Peak GB above the imports that `statement` takes on generated `image0` and `image1`, in a new process (Linux)."""
    script = f"""
import re, sys, numba, torch, dmtorch
from pathlib import Path
from dmtorch import DeepFlow, DeepMatching
def resident(field):
    return 1024 * int(re.search(field + r":\\s+(\\d+)", Path("/proc/self/status").read_text())[1])
torch.set_num_threads({options.threads})
before = resident("VmRSS")
image0, image1 = (image.to("{options.device}") for image in torch.load(sys.argv[1]))
{statement}
print(torch.cuda.max_memory_allocated(image0.device) if image0.is_cuda else resident("VmHWM") - before)
"""
    with tempfile.TemporaryDirectory() as folder:
        torch.save(generated(size, batch), Path(folder, "images.pt"))
        return int(subprocess.check_output([sys.executable, "-c", script, Path(folder, "images.pt")])) / 1e9


def generated(size: tuple[int, int], batch: int = 1) -> list[Tensor]:
    """Both uint8 images of generated scenes."""
    return [(255 * images).round().byte() for images in random_scenes(batch, size, motion=min(size) / 8)[:2]]
