"""Whole programs on the device: `dmtorch batch`, and a small call under compute-sanitizer."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import torch
from PIL import Image

from dmtorch.cli.main import main
from dmtorch.io import read_flow, read_image
from trial.settings import Row, Settings, name_of

SMALL_CALL = """
import sys, torch, dmtorch
images = [torch.rand(2, 3, 61, 83, device=sys.argv[1], requires_grad=True) for _ in range(2)]
dmtorch.DeepFlow.from_preset("fast", backend="triton")(*images).sum().backward()
torch.cuda.synchronize(sys.argv[1])
"""


def batch(settings: Settings) -> Iterator[Row]:
    """A panning clip of JPEG frames, files included. Its flow must be the library's, from a graph on a GPU."""
    size, pairs = settings.sizes[0], 6 if settings.quick else 96
    picture = (255 * settings.images(size, 1)[0][0]).byte().permute(1, 2, 0).cpu()
    with tempfile.TemporaryDirectory() as folder:
        (clip := Path(folder, "clip")).mkdir()
        for i in range(pairs + 1):
            Image.fromarray(picture.roll(i * (i + 1) // 2 % 16, 1).numpy()).save(clip / f"{i:04}.jpg", quality=92)
        model, frames = settings.model("fast"), sorted(clip.iterdir())
        expected = model(*(read_image(path).to(settings.device) for path in frames[-2:])).cpu()
        words = ["batch", str(clip), "-o", f"{folder}/out", "--preset", "fast", "--device", str(settings.device)]
        replay = torch.cuda.CUDAGraph.replay
        with patch.object(torch.cuda.CUDAGraph, "replay", autospec=True, side_effect=replay) as replays:
            start = time.perf_counter()
            status = main([*words, *(["--batch-size", "2"] if settings.quick else [])])
            seconds = time.perf_counter() - start
        flows = sorted(Path(folder, "out").glob("*.flo"))
        same = len(flows) == pairs and torch.equal(read_flow(flows[-1])[0], expected)
    row = {"method": "dmtorch batch, fast", "size": name_of(size), "pairs": pairs, "pairs_per_second": pairs / seconds}
    passed = not status and same and replays.called == settings.on_gpu
    yield row | {"status": status, "same_flow": same, "replays": replays.call_count, "passed": passed}


def sanitizer(settings: Settings) -> Iterator[Row]:
    """Every access of a small call of `fast`, forward and backward."""
    toolkit = Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"), "bin")
    program = shutil.which("compute-sanitizer") or shutil.which("compute-sanitizer", path=toolkit)
    if not program or not settings.on_gpu:
        yield {"skipped": "compute-sanitizer is not installed" if settings.on_gpu else "it needs a GPU"}
        return
    # Without torch's cache each tensor is an allocation of its own, whose bounds the tool knows.
    environment = os.environ | {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"}
    options = "--tool", "memcheck", "--error-exitcode", "1", "--report-api-errors", "no"
    command = [program, *options, sys.executable, "-c", SMALL_CALL, str(settings.device)]
    status = subprocess.run(command, env=environment, check=False).returncode
    yield {"tool": "memcheck", "status": status, "passed": status == 0}
