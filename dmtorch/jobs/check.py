"""`dmtorch check`."""

import platform
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from itertools import product

import torch
from torch import Tensor

import dmtorch
from dmtorch._internal.errors import one_line
from dmtorch._internal.presets import preset_names
from dmtorch.evaluation.metrics import flow_errors, match_accuracy
from dmtorch.evaluation.scenes import random_scenes
from dmtorch.jobs.setup import Setup
from dmtorch.jobs.timing import captured, seconds
from dmtorch.matching.options import is_invariant
from dmtorch.ops.backends.registry import resolve_backend
from dmtorch.ops.samples import samples

_SIZE = 436, 1024
_BATCHES = 1, 8
_PRESETS = "realtime", "fast", "default", "accurate"


def check(setup: Setup) -> int:
    """Compare the kernels with their definitions on this device, and time them. Returns the exit status."""
    device, backend = setup.device, resolve_backend(setup.matcher().backend, setup.device)
    libraries = ", ".join(map(_version, ("torch", "numba", "triton")))
    print(f"dmtorch {dmtorch.__version__}, Python {platform.python_version()}, {libraries}")
    print(f"device: {describe_device(device)}\nback end: {backend}")

    passed = backend == "torch" or _check_kernels(backend, device)
    if backend == "triton" and device.type == "cpu":
        print("timing: skipped, since Triton's interpreter would take hours")
    else:
        _time_a_pair(setup)
    if device.type == "cuda":
        passed &= _time_presets(setup)
    return int(not passed)


def _check_kernels(backend: str, device: torch.device) -> bool:
    results: dict[str, list[tuple[bool, float, float]]] = defaultdict(list)
    unfused = set()
    for sample in samples():
        if backend not in sample.operator.kernels:
            unfused.add(sample.name)
            continue
        error = sample.error(backend, device)
        results[sample.name].append((error > sample.tolerance, error, sample.tolerance))
    worst = {name: max(rows) for name, rows in results.items()}
    for name, (failed, error, tolerance) in worst.items():
        print(f"  {name:<24}{'FAILED' if failed else 'ok':<8}error {error:.1e}, allowed {tolerance:g}")
    if unfused:
        print(f"  These have no {backend} kernel to check, and run their definitions: {', '.join(sorted(unfused))}")
    return not any(failed for failed, _, _ in worst.values())


def _time_a_pair(setup: Setup) -> None:
    scene, (matcher, flow_of), device = random_scenes(1, _SIZE), setup.matches_and_flow(), setup.device
    images = scene.image0.to(device), scene.image1.to(device)
    matches = matcher(*images)
    accuracy = match_accuracy(matches.to("cpu"), scene.flow, scene.visible, patch_size=matcher.patch_size)
    error = float(flow_errors(flow_of(*images, matches).cpu(), scene.flow, scene.visible)["epe"])
    matching, solving = seconds(lambda: matcher(*images), device), seconds(lambda: flow_of(*images, matches), device)
    source = "those matches" if isinstance(flow_of, dmtorch.DeepFlow) else "the images"
    print(f"{_SIZE[1]}x{_SIZE[0]} matching: {matching:.3f} s, accuracy@10 {float(accuracy):.3f}")
    print(f"{_SIZE[1]}x{_SIZE[0]} flow from {source}: {solving:.3f} s, error {error:.2f} px")


def _time_presets(setup: Setup) -> bool:
    """Print a Markdown table. Returns whether every call that fits in memory ran, and its graph gave the same."""
    scene, matcher = random_scenes(1, _SIZE), setup.matcher()
    calls: dict[str, Callable[..., Tensor]] = {"matching": lambda *images: matcher(*images).keypoints1}
    for preset in dict.fromkeys([*(name for name in _PRESETS if name in preset_names()), setup.preset]):
        calls[preset] = (setup if preset == setup.preset else replace(setup, preset=preset, matching={})).flow()
    print(f"\n| {_SIZE[1]}x{_SIZE[0]} | batch | eager, ms a pair | CUDA graph, ms a pair | peak GB |\n{'|---' * 5}|")
    passed = True
    with torch.cuda.device(setup.device):
        for (name, call), batch in product(calls.items(), _BATCHES):
            images = (image.to(setup.device).repeat(batch, 1, 1, 1) for image in (scene.image0, scene.image1))
            can_capture = not (name in ("matching", setup.preset) and is_invariant(matcher) and matcher.prune)
            cells = _time_call(partial(call, *images), batch, setup.device, can_capture)
            print(f"| {name} | {batch} | {' | '.join(cells)} |", flush=True)
            passed &= not any(cell.startswith("FAILED") for cell in cells)
    return passed


def _time_call(call: Callable[[], Tensor], batch: int, device: torch.device, can_capture: bool) -> list[str]:
    """The cells of a row: the eager time, the graph's time, and the peak of memory."""
    cells, filled = ["-"] * 3, 0
    torch.cuda.empty_cache()
    torch.cuda.reset_peak_memory_stats()
    try:
        expected = call()
        cells[0], filled = f"{1e3 * seconds(call, device, 5) / batch:.2f}", 1
        cells[2] = f"{torch.cuda.max_memory_allocated() / 1e9:.2f}"
        if can_capture:
            replay = captured(call)
            same = torch.equal(replay(), expected)
            cells[1] = f"{1e3 * seconds(replay, device, 5) / batch:.2f}" if same else "FAILED: another result"
    except (MemoryError, torch.OutOfMemoryError):
        cells[filled] = "out of memory"
    except RuntimeError as error:
        cells[filled] = f"FAILED: {one_line(error)}"
    return cells


def describe_device(device: torch.device) -> str:
    """Its name, for reports."""
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        details = f"sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 1e9:.0f} GB, CUDA {torch.version.cuda}"
        return f"{device} ({gpu.name}, {details})"
    if device.type == "cpu":
        return (
            f"cpu ({platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads)"
        )
    return str(device)


def _version(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"no {package}"
