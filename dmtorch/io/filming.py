"""Writes pictures as a video that any player shows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from importlib.util import find_spec

import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.files import FilePath, writing_whole

USUAL_RATE = Fraction(24)
_TICK = Fraction(1, 60_000)  # MPEG-4 allows little more, and the usual rates are whole numbers of it.


def check_can_film() -> None:
    if find_spec("av") is None:
        raise ValueError("writing a video needs PyAV; pip install 'dmtorch[video]'")


@contextmanager
def filming(
    path: FilePath, rate: Fraction = USUAL_RATE, pixel_shape: Fraction = Fraction(1)
) -> Iterator[Callable[[Tensor, float | None], None]]:
    """Gives a function that adds a picture (1, 3, H, W) uint8 to an MP4 file, which appears whole at the end.

    The function also takes the picture's time in seconds. With None, it follows the last picture at the `rate`.
    `pixel_shape` is a pixel's width over its height on a screen.
    """
    import av

    with writing_whole(path) as file, av.open(file, "w", format="mp4") as container:
        stream = container.add_stream("libx264" if "libx264" in av.codecs_available else "mpeg4", rate)
        stream.time_base = stream.codec_context.time_base = _TICK
        stream.codec_context.sample_aspect_ratio, last = pixel_shape, None

        def add(picture: Tensor, time: float | None) -> None:
            nonlocal last
            even = F.pad(picture[0], (0, picture.shape[3] % 2, 0, picture.shape[2] % 2))  # As the colour planes need.
            if not stream.codec_context.is_open:
                (stream.height, stream.width), stream.pix_fmt = even.shape[1:], "yuv420p"
            frame = av.VideoFrame.from_ndarray(even.permute(1, 2, 0).contiguous().numpy(), "rgb24")
            last = 0.0 if last is None else max(last + _TICK, last + 1 / rate if time is None else time)
            frame.pts, frame.time_base = round(last / _TICK), _TICK
            container.mux(stream.encode(frame))

        yield add
        container.mux(stream.encode())
