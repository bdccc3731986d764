"""Writes pictures as a video that any player shows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from importlib.util import find_spec

import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.files import FilePath, writing_whole

USUAL_RATE = Fraction(24)


def check_can_film() -> None:
    if find_spec("av") is None:
        raise ValueError("writing a video needs PyAV; pip install 'dmtorch[video]'")


@contextmanager
def filming(path: FilePath, rate: Fraction) -> Iterator[Callable[[Tensor], None]]:
    """Gives a function that adds a picture (1, 3, H, W) uint8 to an MP4 file, which appears whole at the end."""
    import av

    with writing_whole(path) as file, av.open(file, "w", format="mp4") as container:
        stream = container.add_stream("libx264" if "libx264" in av.codecs_available else "mpeg4", rate)

        def add(picture: Tensor) -> None:
            even = F.pad(picture[0], (0, picture.shape[3] % 2, 0, picture.shape[2] % 2))  # As the colour planes need.
            if not stream.codec_context.is_open:
                (stream.height, stream.width), stream.pix_fmt = even.shape[1:], "yuv420p"
            container.mux(
                stream.encode(av.VideoFrame.from_ndarray(even.permute(1, 2, 0).contiguous().numpy(), "rgb24"))
            )

        yield add
        container.mux(stream.encode())
