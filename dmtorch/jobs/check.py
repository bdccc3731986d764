"""`dmtorch check`."""

import platform
import time
from collections.abc import Callable
from importlib.metadata import PackageNotFoundError, version

import torch

import dmtorch
from dmtorch.evaluation.metrics import flow_errors, match_accuracy
from dmtorch.evaluation.scenes import random_scenes
from dmtorch.jobs.setup import Setup
from dmtorch.ops.backends.registry import resolve_backend
from dmtorch.ops.samples import samples


def check(setup: Setup) -> int:
    """Compare the kernels with their definitions on this device, and time a pair. Returns the exit status."""
    device, matcher, model = setup.device, setup.matcher(), setup.flow(matches=False)
    backend = resolve_backend(matcher.backend, device)
    libraries = ", ".join(map(_version, ("torch", "numba", "triton")))
    print(f"dmtorch {dmtorch.__version__}, Python {platform.python_version()}, {libraries}")
    print(f"device: {describe_device(device)}\nback end: {backend}")

    worst: dict[str, tuple[float, float]] = {}
    for sample in samples() if backend != "torch" else ():
        worst[sample.name] = max(worst.get(sample.name, (0, 0)), (sample.error(backend, device), sample.tolerance))
    for name, (error, tolerance) in worst.items():
        print(f"  {name:<20}{'ok' if error <= tolerance else 'FAILED':<8}error {error:.1e}, allowed {tolerance:g}")

    if backend == "triton" and device.type == "cpu":
        print("timing: skipped, since Triton's interpreter would take hours")
    else:
        scene = random_scenes(1, (436, 1024))
        images = scene.image0.to(device), scene.image1.to(device)
        matches = matcher(*images)
        accuracy = match_accuracy(matches.to("cpu"), scene.flow, scene.visible, patch_size=matcher.patch_size)
        error = float(flow_errors(model(*images, matches).cpu(), scene.flow, scene.visible)["epe"])
        matching, solving = seconds(lambda: matcher(*images), device), seconds(lambda: model(*images, matches), device)
        print(f"1024x436 matching: {matching:.3f} s, accuracy@10 {float(accuracy):.3f}")
        print(f"1024x436 flow from those matches: {solving:.3f} s, error {error:.2f} px")
    return int(any(error > tolerance for error, tolerance in worst.values()))


def describe_device(device: torch.device) -> str:
    """Its name, for reports."""
    if device.type == "cuda":
        return f"{device} ({torch.cuda.get_device_name(device)})"
    if device.type == "cpu":
        return (
            f"cpu ({platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads)"
        )
    return str(device)


def seconds(function: Callable[[], object], device: torch.device) -> float:
    """The time of one call, with the device's queue empty before and after."""

    def now() -> float:
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter()

    start = now()
    function()
    return now() - start


def _version(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"no {package}"
