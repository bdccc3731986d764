"""A newer torch, Numba or Triton costs speed at worst, and a call works in any thread."""

import ast
import os
import re
import subprocess
import sys

import pytest
import torch

from dmtorch import DeepFlow
from dmtorch._internal.private import of_torch
from dmtorch.ops.backends import availability
from dmtorch.ops.image.halve.definition import halve

LIBRARIES = "torch", "numba", "triton"
CALL = """
import sys, warnings
import torch
{damage}
import dmtorch
{repair}
image = torch.rand(1, 3, 24, 32, generator=torch.Generator().manual_seed(0)).requires_grad_()
def run(backend):
    flow = dmtorch.DeepFlow.from_preset("realtime", backend=backend)(image, image.roll(1, 3))
    return flow, *torch.autograd.grad(flow.sum(), image)
with warnings.catch_warnings(record=True) as said:
    warnings.simplefilter("always", RuntimeWarning)
    plain = run("torch")
    assert not said and not (sys.modules.get("triton") or {numba_is_unused} and sys.modules.get("numba"))
    assert all(map(torch.equal, plain, run("auto"))) and all(map(torch.equal, plain, run("numba")))
print(*(warning.message for warning in said), sep="\\n")
"""


def output_of(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout or done.stderr


def test_without_the_private_names_of_torch_the_definitions_run():
    """Torch itself needs them, so they are hidden only from the module that looks for them."""
    damage = "import pkgutil; resolve, pkgutil.resolve_name = pkgutil.resolve_name, lambda name: sys.no_such_name"
    repair = "import dmtorch._internal.private.of_torch; pkgutil.resolve_name = resolve"
    (message,) = output_of(CALL.format(damage=damage, repair=repair, numba_is_unused=True)).splitlines()
    assert "lacks torch._C._set_grad_enabled" in message


def test_without_a_private_name_of_numba_the_definitions_run():
    damage = "from numba.core.caching import Cache; del Cache._index_key"
    (message,) = output_of(CALL.format(damage=damage, repair="", numba_is_unused=False)).splitlines()
    assert "_index_key" in message


@pytest.mark.parametrize("cause", ["NUMBA_DISABLE_JIT is set", "import of numba halted"])
def test_without_numba_the_definitions_run(monkeypatch, shifted, cause):
    monkeypatch.setattr(availability, "_verdicts", {})
    if "JIT" in cause:
        monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    else:
        monkeypatch.setitem(sys.modules, "numba", None)
    pair = shifted(24, 32, 1, 0)
    with pytest.warns(RuntimeWarning, match=cause) as said:
        flow = DeepFlow.from_preset("realtime")(*pair)
        monkeypatch.setattr("dmtorch.ops.backends.registry.import_module", None)
        halved = halve("numba", pair[0])  # As an exported program calls it.
    assert len(said) == 1
    assert torch.equal(flow, DeepFlow.from_preset("realtime", backend="torch")(*pair))
    assert torch.equal(halved, halve("torch", pair[0]))


def test_this_torch_has_every_name():
    assert of_torch.MISSING == []


def private_names(source):
    """The dotted names in `source` that start at one of the libraries, and have a part with a leading underscore."""
    roots, names = set(), []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                name = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                if name.partition(".")[0] in LIBRARIES:
                    roots.add(alias.asname or alias.name.partition(".")[0])
                    names.append(name)
        elif isinstance(node, ast.Attribute) and ast.unparse(node).partition(".")[0] in roots:
            names.append(ast.unparse(node))
    return [name for name in names if re.search(r"\._[A-Za-z]", name)]


def test_private_names_are_used_in_one_place(root):
    found = {path: private_names(path.read_text(encoding="utf-8")) for path in (root / "dmtorch").rglob("*.py")}
    assert found[root / "dmtorch" / "_internal" / "private" / "of_torch.py"]
    assert {path: names for path, names in found.items() if names and path.parent.name != "private"} == {}


def test_a_call_works_after_the_main_thread_has_ended():
    """Without OpenMP, as on macOS, the kernels share a pool of Python threads, which is closed by then."""
    code = """
import threading, torch, dmtorch
from dmtorch.ops.backends.cpu import threads
threads._start_team = None
torch.set_num_threads(2)
model, image = dmtorch.DeepFlow.from_preset("realtime"), torch.rand(1, 3, 96, 128)
def serve():
    threading.main_thread().join()
    flow = model(image, image.roll(2, 3))
    torch.set_num_threads(1)
    print(torch.equal(flow, model(image, image.roll(2, 3))))
threading.Thread(target=serve).start()
"""
    assert output_of(code) == "True\n"
