"""Finds out whether Triton works on this machine."""

import torch
import triton
import triton.language as tl

from dmtorch.ops.backends.cuda.launch import launch


@triton.jit
def _mark(flag: tl.tensor) -> None:
    tl.store(flag, 1)


def probe(device: torch.device) -> None:
    """Compile and launch the smallest kernel, which raises if Triton cannot."""
    launch(_mark, 1, torch.empty(1, dtype=torch.int32, device=device))
