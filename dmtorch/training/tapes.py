"""Decides which calls `graphed` replays on the CPU, and keeps their tapes."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn

from dmtorch._internal.options import is_stock, plain_attributes
from dmtorch._internal.private.of_torch import has_global_hooks, is_any_autocast_enabled, is_observed
from dmtorch._internal.trees import layout_of
from dmtorch.matching import DeepMatching
from dmtorch.matching.options import is_invariant
from dmtorch.ops.backends.availability import can_compile

_MOST_VALUES = 1 << 23  # Of the arguments. A larger call would not fit a tape.


@dataclass
class _Kind:
    """One kind of call. It is recorded after `wait` more plain calls, or never if that is None."""

    tape: Any = None
    wait: int | None = 1
    patience: int = 2  # Calls in a row that may take another branch, before the tape gives way to a new one.


class Tapes:
    """The tapes of the last `most` kinds of call."""

    def __init__(self, most: int) -> None:
        self._most, self._lock = most, threading.Lock()
        self._kinds: OrderedDict[Hashable, _Kind] = OrderedDict()

    def call(self, model: Callable[..., Any], tensors: list[Tensor], arguments: Any, named: dict[str, Any]) -> Any:
        """`model(*arguments, **named)`, whose `tensors` need no gradient."""
        if (key := _key(model, tensors, (arguments, named))) is None:
            return model(*arguments, **named)
        with self._lock:
            kind = self._kinds.pop(key, None) or _Kind()  # Meanwhile, another thread finds none.
        try:
            return _run(kind, lambda arguments, named: model(*arguments, **named), tensors, arguments, named)
        finally:
            with self._lock:
                self._kinds[key] = kind
                if len(self._kinds) > self._most:
                    self._kinds.popitem(last=False)


def _run(kind: _Kind, function: Callable[..., Any], tensors: list[Tensor], *inputs: Any) -> Any:
    from dmtorch.ops.backends.cpu.tape import BranchError, Tape  # It needs Numba.

    if kind.wait == 0:
        try:
            results = (tape := Tape()).record(function, *inputs)
        except (OverflowError, NotImplementedError):
            kind.tape = kind.wait = tape = None
        else:
            kind.tape, kind.patience = tape, 2 * kind.patience
            kind.wait = kind.patience
            return results
    elif kind.tape is not None:
        try:
            results, kind.wait = kind.tape.replay(tensors), kind.patience
            return results
        except BranchError:
            pass
    results, kind.wait = function(*inputs), kind.wait and kind.wait - 1
    return results


def _key(model: Any, tensors: list[Tensor], inputs: Any) -> Hashable | None:
    """All that decides the steps of a call, or None if something may happen in it that a tape would not see."""
    module = model.__self__ if isinstance(model, MethodType) else model
    if not isinstance(module, nn.Module) or not _is_ours(model.__func__ if module is not model else module):
        return None
    if is_observed() or is_any_autocast_enabled() or has_global_hooks() or not can_compile("numba"):
        return None
    if (
        not all(type(t) is Tensor and t.is_cpu for t in tensors)
        or not 0 < sum(map(torch.numel, tensors)) <= _MOST_VALUES
    ):
        return None
    parts = list(module.modules())
    if (
        not all(_is_ours(part) and is_stock(part, type(part)) for part in parts)
        or next(module.parameters(), None) is not None
    ):
        return None
    if any(isinstance(part, DeepMatching) and is_invariant(part) for part in parts):
        return None
    modes = torch.get_num_threads(), torch.is_inference_mode_enabled(), torch.get_default_dtype()
    return layout_of(inputs), *map(plain_attributes, parts), *modes


def _is_ours(code: Any) -> bool:
    return bool(code.__module__.startswith("dmtorch."))
