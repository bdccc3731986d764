"""`dmtorch check`."""

import platform
from collections import defaultdict
from importlib.metadata import PackageNotFoundError, version

import torch

import dmtorch
from dmtorch.evaluation.metrics import flow_errors, match_accuracy
from dmtorch.evaluation.scenes import random_scenes
from dmtorch.jobs.setup import Setup
from dmtorch.jobs.timing import seconds
from dmtorch.ops.backends.registry import resolve_backend
from dmtorch.ops.samples import samples

_SIZE = 436, 1024


def check(setup: Setup) -> int:
    """Compare the kernels with their definitions on this device, and time them. Returns the exit status."""
    device, backend = setup.device, resolve_backend(setup.matcher().backend, setup.device)
    print(versions())
    print(f"device: {describe_device(device)}\nback end: {backend}")

    passed = backend == "torch" or _check_kernels(backend, device)
    if backend == "triton" and device.type == "cpu":
        print("timing: skipped, since Triton's interpreter would take hours")
    else:
        _time_a_pair(setup)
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


def versions() -> str:
    """Those of dmtorch, Python and the compilers, for reports."""
    libraries = ", ".join(map(_version, ("torch", "numba", "triton")))
    return f"dmtorch {dmtorch.__version__}, Python {platform.python_version()}, {libraries}"


def _version(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"no {package}"
