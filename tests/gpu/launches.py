"""Counts what a call would launch on a GPU, by running it on meta tensors.

python tests/gpu/launches.py fast --backward --by line
"""

import argparse
import inspect
import re
import weakref
from collections import Counter
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import torch
from emulator import run_on_zeros
from emulator.compiler import intercepted
from emulator.ptx import parse
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes, _get_current_dispatch_mode
from torch.utils._pytree import tree_leaves, tree_map_only

import dmtorch

_PACKAGE = f"{Path(dmtorch.__file__).parent}/"
_MATCHERS = {"matching": {}, "exhaustive": {"search": "exhaustive"}, "guided": {"search": "guided", "refine": True}}
_NO_KERNEL = ("empty", "new_empty", "_unsafe_view", "resize_", "set_")
_KEYS = torch._C.DispatchKey


class Record(NamedTuple):
    """One launch. It is taken to move each of its tensors once, whole."""

    kernel: str  # A Triton kernel, or an operation of torch, which counts as one launch.
    operator: str  # The dmtorch operator that it is part of, if any.
    line: str
    moved: int  # Bytes.
    float64: bool
    triton: object  # The `Launch`, if it is Triton's.

    @property
    def file(self):
        return self.line.partition(":")[0]


class LaunchCounter(TorchDispatchMode):
    """Records every launch, also inside operators: in their launchers, or their definitions if they have no kernel.

    Plans are made in another thread, where the counter does not see them, so even a first call counts as a warm one.
    """

    def __init__(self):
        super().__init__()
        self.records, self.peak = [], 0
        self._operators, self._live = ["(torch)"], {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.name().partition("::")[2]
        if func.namespace == "dmtorch":
            self._operators.append(name)
            with self:  # As on a real device, not by the function that only gives shapes.
                result = func.redispatch(torch._C.DispatchKeySet(_KEYS.CPU), *args, **kwargs)
            self._operators.pop()
            return result
        if torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), _KEYS.CompositeImplicitAutograd):
            with self:
                return func._op_dk(_KEYS.CompositeImplicitAutograd, *args, **kwargs)

        result = func(*args, **kwargs)
        outputs = _on_device(result)
        self._track(outputs)
        if any(map(torch.numel, outputs)) and not func.is_view and not name.startswith(_NO_KERNEL):
            inputs = [] if name.startswith("new_") or "_like" in name else _on_device([args, kwargs])
            self._record(name, inputs + outputs)
        return result

    def triton(self, launch):
        tensors = [leaf for leaf in tree_leaves(list(launch.arguments.values())) if isinstance(leaf, torch.Tensor)]
        if not all(tensor.is_meta for tensor in tensors):
            raise ValueError(f"{launch.name} was given a tensor that is not on the device")
        self._record(launch.name, list({id(tensor): tensor for tensor in tensors}.values()), launch)
        with _disable_current_modes():  # Or the record would keep the tensors alive, and add to the peak.
            launch.arguments = tree_map_only(torch.Tensor, _stand_in, launch.arguments)

    def uploading(self, owner, name):
        """A patch that counts calls of `torch.tensor` and its like, whose copy to the device no mode sees."""
        make = getattr(owner, name)

        def counted(*arguments, **options):
            tensor = make(*arguments, **options)
            if tensor.is_meta and _get_current_dispatch_mode() is self:
                self._record("upload", [tensor])
            return tensor

        return patch.object(owner, name, counted)

    def _record(self, kernel, tensors, launch=None):
        moved = sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors)
        float64 = any(tensor.dtype == torch.float64 for tensor in tensors)
        self.records.append(Record(kernel, self._operators[-1], _calling_line(), moved, float64, launch))

    def _track(self, tensors):
        for storage in (tensor.untyped_storage() for tensor in tensors):
            if id(storage) not in self._live:
                self._live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self._live.pop, id(storage))
                self.peak = max(self.peak, sum(self._live.values()))

    @property
    def moved(self):
        return sum(record.moved for record in self.records)

    def breakdown(self, by="file", rows=20):
        launches, moved = Counter(), Counter()
        for record in self.records:
            launches[getattr(record, by)] += 1
            moved[getattr(record, by)] += record.moved
        return "\n".join(f"{count:7,} {moved[key] / 1e6:9,.1f} MB  {key}" for key, count in launches.most_common(rows))


def _on_device(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor) and leaf.is_meta]


def _stand_in(tensor):
    return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device="meta")


def _calling_line():
    frame = inspect.currentframe()
    while frame:
        path = frame.f_code.co_filename
        if path.startswith(_PACKAGE) and not path.endswith(("launch.py", "registry.py")):
            return f"{path.removeprefix(_PACKAGE)}:{frame.f_lineno}"
        frame = frame.f_back
    node = torch._C._current_autograd_node()
    return f"autograd's {node.name()}" if node else "the caller"


def count(function):
    """The counter after `function()`, which has to use meta tensors and `backend="triton"`."""
    counter = LaunchCounter()
    with (
        intercepted(counter.triton),
        counter.uploading(torch, "tensor"),
        counter.uploading(torch.Tensor, "new_tensor"),
        counter,
    ):
        function()
    return counter


def count_call(name, batch=1, backward=False, size=(436, 1024)):
    """The counter for "matching", "exhaustive", "guided" or the flow of a preset, or for its backward pass alone."""
    if name in _MATCHERS:
        model = dmtorch.DeepMatching(backend="triton", **_MATCHERS[name])
    else:
        model = dmtorch.DeepFlow.from_preset(name, backend="triton")
    model.to("meta")
    images = [torch.empty(batch, 3, *size, device="meta", requires_grad=backward) for _ in range(2)]
    if not backward:
        return count(lambda: model(*images))
    output = model(*images).scores if name in _MATCHERS else model(*images)
    gradient = torch.empty_like(output)
    return count(lambda: torch.autograd.grad(output, images, gradient))


def instructions_of(launch):
    """What the threads of one program execute together, from three programs that the emulator runs on zeros."""
    if re.search(r"^\s+while ", launch.kernel.src, re.MULTILINE):  # Such a loop runs over equal keys, as zeros are.
        binary = launch.compile()
        return binary.threads * len(parse(binary.ptx)[1])
    step = -(-launch.programs // 3)
    run = run_on_zeros(launch, range(step // 2, launch.programs, step))
    return run.instructions / run.programs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calls", nargs="+", help="matching, exhaustive, guided, or a preset of the flow")
    parser.add_argument("--backward", action="store_true")
    parser.add_argument("--batch", type=int, default=1)
    parser.add_argument("--by", nargs="*", default=["file"], choices=("file", "line", "operator", "kernel"))
    parser.add_argument("--rows", type=int, default=20)
    arguments = parser.parse_args()
    for name in arguments.calls:
        counter = count_call(name, arguments.batch, arguments.backward)
        print(f"{name}: {len(counter.records):,} launches, {counter.moved / 1e9:.2f} GB moved")
        if float64 := Counter(record.file for record in counter.records if record.float64):
            print(f"  in float64: {dict(float64)}")
        for by in arguments.by:
            print(counter.breakdown(by, arguments.rows), end="\n\n")


if __name__ == "__main__":
    main()
