"""Counts what the Triton path would launch for a 1024x436 pair, on meta tensors, and estimates a roofline time.

It needs no GPU, and measures none.
"""

import weakref
from collections.abc import Callable
from importlib import import_module
from typing import Any

import torch
from common import row
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.runtime.jit import JITFunction

from dmtorch import DeepFlow, DeepMatching

# From the data sheets: bytes a second, and operations a second in float32 and on tensor cores (float16 into float32).
CARDS = {"A100 40 GB": (1555e9, 19.5e12, 312e12), "RTX 4090": (1008e9, 82.6e12, 165e12)}
# Arithmetic of a kernel, from its arguments by name. The constants are operations an element, read off its source.
OPERATIONS: dict[str, Callable[[dict[str, Any]], int]] = {
    "_convolve": lambda a: a["out"].numel() * 2 * len(a["across"]) * len(a["down"]),
    "_project": lambda a: a["out"].numel() * 2,
    "_embed": lambda a: a["out"].numel() * 2 * a["basis"][0].numel(),
    "_correlate": lambda a: a["out"].numel() * 6 * 2 * 32 * a["chunks"],
    "_aggregate": lambda a: a["out"].numel() * (9 if a["STRIDE"] == 2 else 1) * 24,
    "_descend": lambda a: a["out"].numel() * 16 * 12,
    "_select": lambda a: a["scores"].numel() * 4 * 30,
    "_spread": lambda a: a["count"] * 40,
    "_normalize": lambda a: a["out"].numel() * 2,
    "_warp": lambda a: a["height"] * a["width"] * (30 + 50 * a["channels"]),
    "_terms": lambda a: a["height"] * a["width"] * (30 + 170 * a["channels"]),
    "_assemble": lambda a: a["height"] * a["width"] * 220,
    "_sweep": lambda a: a["height"] * a["width"] * 65,
}


class Counter(TorchDispatchMode):
    """Records (bytes, float32 operations, tensor-core operations) for each launch, and the peak of live memory.

    A launch is taken to move each of its tensors once, whole. A torch operation counts as one launch.
    """

    def __init__(self) -> None:
        super().__init__()
        self.launches: list[tuple[int, int, int]] = []
        self.live: dict[int, int] = {}
        self.peak = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.name().partition("::")[2]
        if func.namespace == "dmtorch" and args[0] == "triton":
            package = "backtrack" if name in ("descend", "select") else name
            with self:
                launcher = getattr(import_module(f"dmtorch.ops.{package}.cuda"), name)
                return launcher(*(a.contiguous() if isinstance(a, Tensor) else a for a in args[1:]))
        result = func(*args, **(kwargs or {}))
        outputs = [t for t in tree_leaves(result) if isinstance(t, Tensor) and t.is_meta]
        for storage in (output.untyped_storage() for output in outputs):
            if id(storage) not in self.live:
                self.live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.live.pop, id(storage))
        self.peak = max(self.peak, sum(self.live.values()))
        if outputs and not func.is_view and "empty" not in name and name != "_unsafe_view":
            inputs = [] if name.startswith("new_") or name.endswith("_like") else args
            self.launches.append((_size([inputs, outputs]), outputs[0].numel(), 0))
        return result

    def triton(self, kernel: JITFunction, *arguments: Any, **options: Any) -> None:
        name = kernel.fn.__name__
        work = OPERATIONS[name](dict(zip(kernel.arg_names, arguments, strict=True)))
        arguments = tuple({id(argument): argument for argument in arguments}.values())
        self.launches.append((_size(arguments), 0, work) if name == "_correlate" else (_size(arguments), work, 0))


def _size(tensors: Any) -> int:
    return sum(min(t.nbytes, t.untyped_storage().nbytes()) for t in tree_leaves(tensors) if isinstance(t, Tensor))


def main() -> None:
    image = torch.empty(1, 3, 436, 1024, dtype=torch.uint8, device="meta")
    matcher, solver = DeepMatching(backend="triton"), DeepFlow(backend="triton")
    matches = matcher(image, image)
    row("", "launches", "GFLOP", "GB moved", "peak GB", *(f"{card}, estimated ms" for card in CARDS))
    for name, call in (
        ("matching", lambda: matcher(image, image)),
        ("flow, from matches", lambda: solver(image, image, matches)),
    ):
        with Counter() as counter:
            JITFunction.run = lambda *arguments, counter=counter, **options: counter.triton(*arguments, **options)
            call()
        moved, plain, tensor = (sum(column) for column in zip(*counter.launches, strict=True))
        times = (
            sum(max(a / b for a, b in zip(launch, card, strict=True)) for launch in counter.launches)
            for card in CARDS.values()
        )
        row(
            name,
            len(counter.launches),
            f"{(plain + tensor) / 1e9:.0f}",
            f"{moved / 1e9:.2f}",
            f"{counter.peak / 1e9:.2f}",
            *(f"{1e3 * t:.1f}" for t in times),
        )


if __name__ == "__main__":
    main()
