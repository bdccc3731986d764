from contextlib import nullcontext
from importlib.util import find_spec

import pytest
import torch

if find_spec("triton") is None:  # As on macOS and Windows.
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture(params=["emulated", "cuda"])
def device(request):
    """Where `backend="triton"` runs during the test: in the emulator, and on a GPU if there is one."""
    from emulator import emulated

    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    with emulated() if request.param == "emulated" else nullcontext():
        yield torch.device("cpu" if request.param == "emulated" else "cuda")
