"""Refuses a user's transform that moves the frames and leaves their flow behind."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from dmtorch.flow.warping import take_nearest, warp
from dmtorch.training.fields import Flow

_Apply = Callable[[Any, dict[str, Tensor]], dict[str, Tensor]]

# Every flip, turn and zoom changes this vector.
_VECTOR = torch.tensor([3.0, -2.0], dtype=torch.float32, device="cpu")[:, None, None]
_MISS = 0.1  # Pixels by which it may miss its end.
_TRIALS, _SQUARE = 8, 8  # A transform is tried this often, on random squares of this side.
_UNRELATED = 0.15  # Noise, blur and erasing leave the squares a higher correlation than this, and a move does not.
_ADVICE = "use torchvision's v2 transforms, or call their functionals on every tensor of the dictionary"
_tried: WeakValueDictionary[int, Any] = WeakValueDictionary()


def is_stock_transform(transform: Any) -> bool:
    """Whether only torchvision's v2 transforms run in it. They move a `Flow` or refuse it."""
    own = type(transform).__module__.startswith(v2.__name__) and not isinstance(transform, v2.Lambda)
    return own and all(map(is_stock_transform, getattr(transform, "transforms", ())))


def watched(transform: Any, sample: dict[str, Tensor], apply: _Apply) -> dict[str, Tensor]:
    """`apply(transform, sample)`, if the sample's frames and the vectors of its flows follow its `origins`."""
    if any(isinstance(tensor, Flow) for tensor in sample.values()):
        sample = sample | {"probe_flow": Flow(_VECTOR.repeat(1, *sample["origins"].shape[1:]))}
    if id(transform) not in _tried:
        with _same_random_state():
            for _ in range(_TRIALS):
                _check_frames(transform, sample, apply)
        with suppress(TypeError):  # An object with slots is tried each time.
            _tried[id(transform)] = transform
    result = apply(transform, sample)
    if "probe_flow" in result:
        _check_vectors(result["origins"][None].float(), result["probe_flow"][None].float())
    return result


def _check_vectors(origins: Tensor, flow: Tensor) -> None:
    """Each vector must still end where it did in the old picture."""
    ends = warp(F.pad(origins, (1, 1, 1, 1), value=torch.nan), flow.nan_to_num() + 1)  # NaN beyond the picture.
    misses = (ends - origins - _VECTOR).abs().amax(1, keepdim=True)[flow[:, :1].isfinite()]
    if misses.nanmedian() > _MISS:
        raise ValueError(f"transform moves or changes a flow without turning and scaling its vectors; {_ADVICE}")


def _check_frames(transform: Any, sample: dict[str, Tensor], apply: _Apply) -> None:
    """On real frames, a change of colour could not be told from a move."""
    image, (height, width) = sample["image0"], sample["origins"].shape[1:]
    squares = torch.rand(1, height // _SQUARE + 1, width // _SQUARE + 1) > 0.5
    squares = squares.repeat_interleave(_SQUARE, 1).repeat_interleave(_SQUARE, 2)[:, :height, :width].float()
    shown = (0.1 + 0.5 * squares) * (1 if image.is_floating_point() else 255)
    frames = {n: tv_tensors.Image(shown.to(sample[n].dtype).repeat(len(sample[n]), 1, 1)) for n in ("image0", "image1")}
    result = apply(transform, {name: tensor.clone() for name, tensor in sample.items()} | frames)
    x, y = result["origins"][None].float().split(1, dim=1)
    expected, inside = take_nearest(squares[None], x, y)[0, 0], x[0, 0].isfinite()
    for name in frames if inside.sum() > 16 * _SQUARE**2 else ():
        found = result[name].float().mean(0)
        if torch.stack([found[inside], expected[inside]]).corrcoef()[0, 1].abs() < _UNRELATED:
            raise ValueError(f"transform moves {name} in another way than the other tensors; {_ADVICE}")


@contextmanager
def _same_random_state() -> Iterator[None]:
    """The trials are the same in every process, and the user's random numbers do not depend on them."""
    states = random.getstate(), np.random.get_state()
    with torch.random.fork_rng(devices=[]):
        try:
            random.seed(0)
            np.random.seed(0)
            torch.default_generator.manual_seed(0)
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])
