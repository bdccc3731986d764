"""Checks the range of images on a GPU without waiting for it: one call takes a reading, and a later one looks at it."""

import atexit
import math
import threading
import warnings
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from dmtorch._internal.private.of_torch import assert_in_graph

_ADVICE = "set the input_range of DeepMatching or DeepFlow to the images' own (low, high), to 'imagenet' or to 'auto'"


class Rule(NamedTuple):
    """The `limits` that finite images must keep, and how messages name the range that is `expected`."""

    limits: tuple[float, float]
    expected: str

    def check(self, name: str, low: float, high: float) -> None:
        """Raise unless an image whose extremes are `low` and `high` keeps the rule."""
        if not math.isfinite(low + high):
            raise ValueError(f"{name} must be finite, but it holds NaN or infinity; mask such pixels out")
        if low < self.limits[0] or high > self.limits[1]:
            raise ValueError(f"{name} must lie in {self.expected}, got values from {low:g} to {high:g}; {_ADVICE}")

    def is_kept(self, low: Tensor, high: Tensor) -> Tensor:
        """Whether extremes pass the `check`."""
        largest = torch.finfo(low.dtype).max
        return (low >= max(self.limits[0], -largest)) & (high <= min(self.limits[1], largest))

    def require(self, name: str, image: Tensor) -> None:
        """`check`, as a step of a graph. On CUDA, its failure ends the process's use of the device."""
        kept = self.is_kept(image.amin(), image.amax())
        assert_in_graph(kept, f"{name} is out of range: it must be finite and lie in {self.expected}; {_ADVICE}")


class Reading(NamedTuple):
    """The `extremes` (parts, 2, 2) of the two images `names`. The host may use them after the event `arrival`."""

    extremes: Tensor
    names: tuple[str, str]
    rule: Rule
    device: torch.device
    arrival: Any = None

    def wait(self) -> None:
        if self.arrival is not None:
            self.arrival.synchronize()

    def check(self) -> None:
        """Wait for the values, and raise if they break the rule."""
        self.wait()
        values = self.extremes.cpu().numpy()
        for i, name in enumerate(self.names):
            self.rule.check(name, float(values[:, i, 0].min()), float(values[:, i, 1].max()))


class _Listeners(threading.local):
    """Who is told of this thread's calls."""

    readings: list[Reading] | None = None
    in_graph = False
    modules: MutableMapping[nn.Module, None] | None = None


listeners = _Listeners()
_unread: list[Reading] = []
_lock = threading.Lock()
# Computes a reading's extremes, from the option `backend`, two images, and whether the host should get them. The
# operators lie above this package, so the one that does it enters itself here.
MEASURE: list[Callable[[str, Tensor, Tensor, bool], Tensor]] = []


@contextmanager
def gathered(*, in_graph: bool = False) -> Iterator[list[Reading]]:
    """Gives the readings that are taken within it, which the caller must check. Those `in_graph` stay on the device."""
    before = listeners.readings, listeners.in_graph
    listeners.readings, listeners.in_graph = [], in_graph
    try:
        yield listeners.readings
    except BaseException:
        for reading in listeners.readings:  # Its memory may not be freed while the device still writes to it.
            reading.wait()
        raise
    finally:
        listeners.readings, listeners.in_graph = before


@contextmanager
def watched(modules: MutableMapping[nn.Module, None]) -> Iterator[None]:
    """Adds the modules that check their images within it to `modules`."""
    before, listeners.modules = listeners.modules, modules
    try:
        yield
    finally:
        listeners.modules = before


def take_reading(backend: str, images: dict[str, Tensor], rule: Rule) -> None:
    """Start to measure one or two floating-point `images`, in one launch."""
    names = next(iter(images)), next(reversed(images))
    first, second = (images[name].permute(images[name].dim_order()) for name in names)  # Spares channels_last a copy.
    extremes = MEASURE[0](backend, first, second, not listeners.in_graph)
    if not extremes.is_meta:
        look_later(Reading(extremes, names, rule, first.device))


def look_later(reading: Reading) -> None:
    """Send a `reading`, which the current stream may still be computing, to whoever will check it."""
    if not listeners.in_graph:
        is_cuda = reading.device.type == "cuda"
        extremes = reading.extremes.to("cpu", non_blocking=True) if is_cuda else reading.extremes.clone()
        arrival = torch.cuda.current_stream(reading.device).record_event() if is_cuda else None
        reading = reading._replace(extremes=extremes, arrival=arrival)
    with _lock:
        (_unread if listeners.readings is None else listeners.readings).append(reading)


def raise_for_earlier_calls(*, wait: bool = False) -> None:
    """Check the readings that have arrived, or `wait` for all."""
    if listeners.readings is not None:
        return
    with _lock:
        try:
            while _unread and (wait or _unread[0].arrival is None or _unread[0].arrival.query()):
                _unread.pop(0).check()
        except ValueError as error:
            while _unread:  # Several modules may have read the same images, and one error is enough.
                with suppress(ValueError):
                    _unread.pop().check()
            raise ValueError(f"the result of an earlier call is wrong, as may be those since: its {error}") from None


@atexit.register
def _warn_of_the_last_calls() -> None:
    try:
        with suppress(RuntimeError):  # The device is lost, or belongs to the parent of this process.
            raise_for_earlier_calls(wait=True)
    except ValueError as error:
        warnings.warn(f"dmtorch: {error}", RuntimeWarning, 1)
