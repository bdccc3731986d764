"""Whatever a process does first, it keeps its kernels."""

import subprocess
import sys

import pytest

SCRIPT = """
import sys, warnings, torch, dmtorch
from dmtorch.ops.backends.registry import resolve_backend
warnings.filterwarnings("error", "dmtorch")
model, image = dmtorch.DeepMatching(), torch.rand(1, 3, 32, 40)
{first}
assert model(image, image).valid.any() and resolve_backend("auto", image.device) == "numba"
assert "dmtorch.ops.pyramid.describe.cpu" in sys.modules
"""
FIRST = {
    "export": "torch.export.export(model, (image, image.clone()))",
    "compile": "torch.compile(model, fullgraph=True, backend='aot_eager')(image, image.clone())",
    "fake": "with torch._subclasses.FakeTensorMode(): model(*torch.empty(2, 1, 3, 32, 40))",
    "meta": "model(image.to('meta'), image.to('meta'))",
}


@pytest.mark.slow
@pytest.mark.parametrize("first", FIRST)
def test_tracing_comes_first(first, request):
    if first != "export" and not request.config.getoption("thorough"):
        pytest.skip("only an export replaces Python's own functions; --thorough tries the others")
    subprocess.run([sys.executable, "-c", SCRIPT.format(first=FIRST[first])], check=True)
