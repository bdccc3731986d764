"""Decides which calls are replayed, and keeps their tapes."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import nn

from dmtorch._internal.options import settings_of
from dmtorch._internal.private.of_torch import is_any_autocast_enabled, is_observed
from dmtorch._internal.replay.tape import Tape
from dmtorch._internal.transforms import is_tracked
from dmtorch._internal.trees import layout_of, tensors_in

LARGEST = 192 << 20  # Bytes of all arenas together. In a larger call, Python takes little of the time.
_KINDS = 64  # Kinds of call that are remembered.


class _Tapes:
    """For each kind of call its tape, or None after the first call, or False if it cannot be replayed."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._lock = threading.Lock()
        self._tapes: OrderedDict[Hashable, Any] = OrderedDict()
        self._displaced: OrderedDict[Hashable, int] = OrderedDict()

    def take(self, key: Hashable) -> tuple[bool, Any]:
        """Whether a call is worth a tape, and its entry. No other thread gets that until it is put back."""
        with self._lock:
            # Kinds that take turns may not all fit. Recording each again and again would cost more than it saves.
            return key in self._tapes and self._displaced.get(key, 0) < 2, self._tapes.pop(key, None)

    def put(self, key: Hashable, entry: Any) -> None:
        with self._lock:
            self._tapes[key] = entry
            while len(self._tapes) > _KINDS:
                self._tapes.popitem(last=False)

    def make_room(self, size: float) -> None:
        """Drop the tapes that were used longest ago, until `size` more bytes are within the limit."""
        with self._lock:
            held = [(key, tape) for key, tape in self._tapes.items() if tape]
            total = size + sum(tape.arena.nbytes for _, tape in held)
            for key, tape in held:
                if total > LARGEST:
                    total, self._tapes[key] = total - tape.arena.nbytes, None
                    self._displaced[key] = self._displaced.pop(key, 0) + (size <= LARGEST)
            while len(self._displaced) > _KINDS:
                self._displaced.popitem(last=False)


TAPES = _Tapes()
if hasattr(os, "register_at_fork"):  # A child may inherit a lock that is held.
    os.register_at_fork(after_in_child=TAPES.clear)


def replayed(module: nn.Module, size: float, function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(module, *inputs)`, from a tape if nobody could tell the difference. It takes about `size` bytes."""
    if torch.compiler.is_compiling() or is_observed() or is_any_autocast_enabled():
        return function(module, *inputs)
    tensors = tensors_in(inputs)
    device, plain = tensors[0].device, all(type(tensor) is torch.Tensor for tensor in tensors)
    capturing = device.type == "cuda" and torch.cuda.is_current_stream_capturing()
    if size > LARGEST and not capturing:
        TAPES.make_room(size)  # So that they do not add to the peak.
    if size > LARGEST or capturing or device.type not in ("cpu", "cuda") or not plain or is_tracked(*tensors):
        return function(module, *inputs)
    if (settings := settings_of(module)) is None:
        return function(module, *inputs)

    queue = torch.cuda.current_stream(device).cuda_stream if device.type == "cuda" else torch.get_num_threads()
    key = function, settings, layout_of(inputs), queue, torch.is_inference_mode_enabled(), torch.get_default_dtype()
    worth, tape = TAPES.take(key)
    if tape:
        results = tape.replay(tensors)
    elif worth and tape is None:
        TAPES.make_room(size)
        tape = Tape(device, int(size) // 2)
        results = tape.record(lambda *own: function(module, *own), *inputs)
        tape = tape.faithful and tape
    else:
        results = function(module, *inputs)
    TAPES.put(key, tape)
    return results
