"""Plans: what follows from sizes and options alone, made once and kept in a bounded cache."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import torch

from dmtorch._internal.private.of_torch import is_faking
from dmtorch._internal.threads import in_new_thread
from dmtorch._internal.trees import tensors_in

_Maker = TypeVar("_Maker", bound=Callable[..., Any])


class _Entry(NamedTuple):
    """A `plan`, its bytes, those of its tensors that are on a GPU, and the streams that have used them."""

    plan: Any
    size: int
    on_gpu: list[torch.Tensor]
    streams: set[Any]


class _PlanCache:
    """Keeps the plans that were used last, up to a number of them and of their tensors' bytes.

    No plan grows faster than the number of patches, so those of one call fit up to about 100 megapixels.
    """

    def __init__(self, max_plans: int = 4096, max_bytes: int = 1 << 28) -> None:
        self.max_plans, self.max_bytes = max_plans, max_bytes
        self.clear()

    def clear(self) -> None:
        self._lock = threading.Lock()
        self._plans: OrderedDict[Hashable, _Entry] = OrderedDict()
        self._captured: dict[int, Any] = {}

    def get(self, make: Callable[..., Any], arguments: tuple[Hashable, ...]) -> Any:
        key = make, arguments
        with self._lock:
            if (entry := self._plans.get(key)) is not None:
                self._plans.move_to_end(key)
        plan, _, on_gpu, streams = entry or self._add(key, _made_apart(make, arguments))
        if on_gpu:
            stream = torch.cuda.current_stream(on_gpu[0].device)
            if stream not in streams:  # Once the plan is dropped, its memory then waits for this stream.
                streams.add(stream)
                for tensor in on_gpu:
                    tensor.record_stream(stream)
        if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
            self._captured[id(plan)] = plan  # A CUDA graph holds the plan's addresses, so it must never be freed.
        return plan

    def _add(self, key: Hashable, plan: Any) -> _Entry:
        size = sum(tensor.untyped_storage().nbytes() for tensor in tensors_in(plan))
        with self._lock:
            entry = self._plans.setdefault(key, _Entry(plan, size, [t for t in tensors_in(plan) if t.is_cuda], set()))
            total = sum(kept.size for kept in self._plans.values())
            while len(self._plans) > 1 and (len(self._plans) > self.max_plans or total > self.max_bytes):
                total -= self._plans.popitem(last=False)[1].size
        return entry


def _made_apart(make: Callable[..., Any], arguments: tuple[Hashable, ...]) -> Any:
    """Make a plan in a new thread, so that it outlives whatever state the caller's thread is in.

    Inference mode, autocast, `torch.func` and the private memory pool of a CUDA graph all belong to a thread.
    """
    devices = [argument for argument in arguments if isinstance(argument, torch.device) and argument.type == "cuda"]
    if devices and torch.cuda.is_current_stream_capturing():
        raise RuntimeError("call the module once on images of this size before capturing it in a CUDA graph")

    def finished() -> Any:
        plan = make(*arguments)
        for device in devices:  # Any stream may read the plan from now on.
            torch.cuda.current_stream(device).synchronize()
        return plan

    return in_new_thread(finished)


CACHE = _PlanCache()
if hasattr(os, "register_at_fork"):  # A child may inherit a lock that is held, and tensors that it cannot use.
    os.register_at_fork(after_in_child=CACHE.clear)


def planned(make: _Maker) -> _Maker:
    """Cache a function of hashable, positional arguments: sizes, options, a dtype and a device.

    It may return tensors, in tuples and lists. Callers share them, so nobody may write to them. While a graph is
    traced, the function runs as it is and becomes part of the graph.
    """

    @wraps(make)
    def plan(*arguments: Hashable) -> Any:
        if torch.compiler.is_compiling() or is_faking():
            return make(*arguments)
        return CACHE.get(make, arguments)

    return cast(_Maker, plan)
