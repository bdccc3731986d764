"""Where a call of `fast` spends its time, and how near each kernel is to what the device can do."""

import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from dmtorch._internal.trees import map_tensors, tensors_in
from dmtorch.training import graphed
from trial.settings import Row, Settings, filling, name_of

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests" / "gpu"))

KERNELS = 20
_NO_KERNEL = "empty", "new_empty", "_unsafe_view", "resize_", "set_", "record_stream"
_HEAD_START = 300_000  # Cycles for which the GPU idles before a launch, so that its events do not time the host.


class Launched(NamedTuple):
    """One launch: its clock, the bytes of its tensors, and for Triton the kernel, grid, arguments and options."""

    seconds: Callable[[], float]
    moved: int
    triton: tuple[Any, ...] | None = None


class Timeline(TorchDispatchMode):
    """Times every launch of Triton and every operation of torch. On a CPU, a whole operator counts as one kernel.

    It uses events, since many containers do not allow the profiler to trace the device.
    """

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.settings = settings
        self.launches: dict[str, list[Launched]] = defaultdict(list)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.name().partition("::")[2]
        if func.namespace == "dmtorch" and args[0] == "triton":
            with self:  # An operator has one implementation for all devices.
                return func.redispatch(torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), *args, **kwargs)
        if func.is_view or name.startswith(_NO_KERNEL):
            return func(*args, **kwargs)
        result, seconds = self.timed(partial(func, *args, **kwargs))
        self.launches[func.name()].append(Launched(seconds, _bytes_of([args, kwargs, result])))
        return result

    def timed(self, call: Callable[[], Any]) -> tuple[Any, Callable[[], float]]:
        if self.settings.on_gpu:
            torch.cuda._sleep(_HEAD_START)
        return self.settings.stopwatch(call)

    def record(self, call: Callable[[], Any]) -> None:
        """Run a `call` that has run before, and so has imported its kernels."""
        launcher = sys.modules.get("dmtorch.ops.backends.cuda.launch")
        real = getattr(launcher, "launch", None)

        def launch(kernel: Any, programs: int, *arguments: Any, **options: Any) -> None:
            with _disable_current_modes():
                seconds = self.timed(partial(real, kernel, programs, *arguments, **options))[1]
                shapes = map_tensors(partial(torch.empty_like, device="meta"), arguments)
            name = f"{kernel.fn.__module__.removeprefix('dmtorch.ops.')}.{kernel.fn.__name__}"
            self.launches[name].append(Launched(seconds, _bytes_of(arguments), (kernel, programs, shapes, options)))

        with ExitStack() as stack:
            for name, module in list(sys.modules.items()):
                if real and name.startswith("dmtorch.") and vars(module).get("launch") is real:
                    stack.enter_context(patch.object(module, "launch", launch))
            with self:
                call()

    def totals(self) -> dict[str, float]:
        """The seconds of each kernel, slowest first, less what the clock itself takes."""
        empty = median(self.timed(lambda: None)[1]() for _ in range(21))
        sums = {name: sum(max(0, one.seconds() - empty) for one in own) for name, own in self.launches.items()}
        return dict(sorted(sums.items(), key=lambda item: -item[1]))


@torch.no_grad()
def slowest(settings: Settings) -> Iterator[Row]:
    """The device's rates, its idle share of a call, and the slowest kernels beside their limits."""
    bandwidth, arithmetic = _rates(settings)
    yield {"gb_per_second": bandwidth / 1e9, "g_multiply_adds_per_second": arithmetic / 1e9}
    model, size = settings.model("fast"), settings.sizes[0]
    for batch in sorted(settings.batches[:2]):
        images, timeline = settings.images(size, batch), Timeline(settings)
        model(*images)
        timeline.record(partial(model, *images))
        totals = timeline.totals()
        busy = sum(totals.values())
        for mode, call in ({"eager": model} | ({"graph": graphed(model)} if settings.on_gpu else {})).items():
            with filling(method="fast", size=name_of(size), batch=batch, mode=mode, busy_ms=1e3 * busy) as row:
                call(*images)
                seconds = settings.seconds(partial(call, *images))
                row |= {"call_ms": 1e3 * seconds, "idle_share": max(0, 1 - busy / seconds)}
            yield row
    yield from beside_limits(timeline, dict(list(totals.items())[:KERNELS]), bandwidth, arithmetic)


def beside_limits(timeline: Timeline, totals: dict[str, float], bandwidth: float, arithmetic: float) -> Iterator[Row]:
    """A kernel's limit is the longer of two times: to move each of its tensors once, and to issue its instructions.

    The emulator counts those for Triton's kernels. The others have only their bytes.
    """
    with ThreadPoolExecutor() as pool:
        compiling = {name: pool.submit(_emulated, timeline.launches[name]) for name in totals}
        for name, seconds in totals.items():
            launches = timeline.launches[name]
            with filling(kernel=name, launches=len(launches), ms=1e3 * seconds) as row:
                row["limit_ms"] = row["bandwidth_ms"] = 1e3 * sum(one.moved for one in launches) / bandwidth
                if emulated := compiling[name].result():
                    from launches import instructions_of

                    row["arithmetic_ms"] = (
                        1e3 * sum(one.programs * instructions_of(one) for one in emulated) / arithmetic
                    )
                    row["limit_ms"] = max(row["bandwidth_ms"], row["arithmetic_ms"])
            yield row


def _emulated(launches: list[Launched]) -> list[Any]:
    """Triton's launches as the emulator takes them, compiled."""
    if launches[0].triton is None:
        return []
    from emulator.compiler import Launch

    found = [Launch(*one.triton) for one in launches if one.triton and one.triton[1]]
    for launch in found:
        launch.compile()
    return found


def _rates(settings: Settings) -> tuple[float, float]:
    """Bytes a second in a large copy, and float32 multiply-adds a second in a product without tensor cores."""
    count, side = (1 << 22, 256) if settings.quick else (1 << 28, 4096)
    source, target = torch.zeros(2, count, device=settings.device)
    matrix = torch.rand(side, side, device=settings.device)
    copy, product = partial(target.copy_, source), partial(torch.mm, matrix, matrix)
    copy(), product()
    return 2 * source.nbytes / settings.seconds(copy), side**3 / settings.seconds(product)


def _bytes_of(tree: Any) -> int:
    tensors: dict[int, Tensor] = {id(tensor): tensor for tensor in tensors_in(tree)}
    return sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors.values())
