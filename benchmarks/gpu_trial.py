"""Proves and times the GPU path on a real card, in one run that needs no network and no installation.

Each section runs in a process of its own, so that a lost context costs only the rest of that section. The folder gets
report.json, which is written again after each section, and a log of each. The exit status is 1 if anything failed.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from pathlib import Path
from typing import Any

sys.path.insert(0, str(ROOT := Path(__file__).resolve().parents[1]))

import psutil
import torch
from trial import agreement, commands, limits, throughput
from trial.settings import METHODS, Settings
from trial.summary import summary

from dmtorch._internal.files import write_whole
from dmtorch.jobs.check import describe_device, versions

SHARDS = 4  # Of the kernels, whose time is that of compiling them.
# These measure no time, so they run side by side, and leave the compiled kernels to the others.
UNTIMED = {
    **{f"kernels-{i}": lambda settings, i=i: agreement.kernels(settings, i, SHARDS) for i in range(SHARDS)},
    **{f"agreement-{name}": lambda settings, name=name: agreement.method(settings, name) for name in METHODS[::-1]},
    "late-errors": agreement.late_errors,
    "sanitizer": commands.sanitizer,
}
# These have the machine to themselves, each with its share of the time that is left.
TIMED = {
    "speed": (throughput.presets, 5),
    "peers": (throughput.peers, 3),
    "training": (throughput.training, 2),
    "batch": (commands.batch, 2),
    "slowest": (limits.slowest, 3),
}
SECTIONS = UNTIMED | {name: section for name, (section, _) in TIMED.items()}
UNTIMED_SHARE = 0.45


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--quick", action="store_true", help="small images and batches, to try the trial itself")
    parser.add_argument("--data", type=Path, help="a folder with Sintel, Middlebury or FlyingChairs pairs")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--only", nargs="+", default=[""], metavar="NAME", help="sections whose names begin so")
    parser.add_argument("--minutes", type=float, help="sections are stopped to end by then; 7.5 on a GPU")
    parser.add_argument("--section", choices=SECTIONS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.device.type not in ("cpu", "cuda"):
        parser.error(f"--device must be cpu or a CUDA device, got {options.device}")
    if options.device.type == "cuda" and (options.device.index or 0) >= torch.cuda.device_count():
        parser.error(f"{options.device} is not available: this machine has {torch.cuda.device_count()} GPUs")
    if options.data and not options.data.is_dir():
        parser.error(f"{options.data}: no such folder")
    if unknown := [start for start in options.only if not any(name.startswith(start) for name in SECTIONS)]:
        parser.error(f"no section begins with {unknown[0]!r}; they are {', '.join(SECTIONS)}")
    return options


def run_here(options: argparse.Namespace) -> None:
    """Run one section, and store each of its rows as it comes."""
    device = options.device
    if device.type == "cuda":
        torch.cuda.set_device(device := torch.device("cuda", device.index or 0))
    with (options.output / f"{options.section}.jsonl").open("w") as file:
        for row in SECTIONS[options.section](Settings(device, options.quick, options.data)):
            print(json.dumps(row), file=file, flush=True)


def run_apart(name: str, folder: Path, deadline: float, threads: int | None = None) -> dict[str, Any]:
    """How a section ended in a process of its own, and the rows that it gave until then."""
    start, rows, log = time.monotonic(), folder / f"{name}.jsonl", folder / f"{name}.log"
    rows.write_text("")
    paths = os.pathsep.join(filter(None, (str(ROOT), os.environ.get("PYTHONPATH"))))
    environment = os.environ | {"PYTHONPATH": paths} | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    with log.open("w") as file:
        command = [sys.executable, "-X", "faulthandler", __file__, *sys.argv[1:], "--section", name]
        process = subprocess.Popen(command, stdout=file, stderr=file, env=environment)
        try:
            status = process.wait(deadline - start)
            trouble = f"ended with status {status}" if status else None
        except subprocess.TimeoutExpired:
            trouble = "ran out of time"
            for child in psutil.Process(process.pid).children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    child.kill()
            process.kill()
            process.wait()
    found = [json.loads(line) for line in rows.read_text().split("\n")[:-1]]
    rows.unlink()
    if not trouble and (failed := sum(row.get("passed") is False for row in found)):
        trouble = f"{failed} of its rows failed"
    print(f"{name}: {trouble or 'done'}, after {time.monotonic() - start:.0f} s", flush=True)
    ending = {"log": log.read_text(errors="replace")[-2000:]} if trouble else {}
    return {"trouble": trouble, "seconds": round(time.monotonic() - start, 1), **ending, "rows": found}


def main(options: argparse.Namespace) -> int:
    folder, on_gpu, start = options.output, options.device.type == "cuda", time.monotonic()
    folder.mkdir(parents=True, exist_ok=True)
    seconds = 60 * (options.minutes or (7.5 if on_gpu else 24 * 60))
    sections: dict[str, Any] = {name: None for name in SECTIONS if name.startswith(tuple(options.only))}
    report = {"format": 1, "device": describe_device(options.device), "on_gpu": on_gpu, "quick": options.quick}
    report |= {"versions": versions(), "system": platform.platform(), "sections": sections}

    def note(name: str, outcome: dict[str, Any]) -> None:
        sections[name], report["seconds"] = outcome, round(time.monotonic() - start)
        write_whole(folder / "report.json", json.dumps(report, indent=1).encode() + b"\n")

    timed = [name for name in TIMED if name in sections]
    deadline = start + seconds * (UNTIMED_SHARE if timed else 1)
    with ThreadPoolExecutor(min(len(UNTIMED), os.cpu_count() or 1)) as pool:
        running = {pool.submit(run_apart, name, folder, deadline, 2): name for name in UNTIMED if name in sections}
        try:
            for future in as_completed(running):
                note(running[future], future.result())
        finally:
            pool.shutdown(cancel_futures=True)  # After Ctrl-C, no other section starts.
    for i, name in enumerate(timed):
        share, now = TIMED[name][1] / sum(TIMED[later][1] for later in timed[i:]), time.monotonic()
        note(name, run_apart(name, folder, now + share * (start + seconds - now)))
    print(summary(report))
    return int(any(section["trouble"] for section in sections.values()))


if __name__ == "__main__":
    given = parse()
    sys.exit(run_here(given) if given.section else main(given))
