"""Tells from a record of `dmtorch batch` whether the version that wrote it read a pair differently."""

import hashlib
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from dmtorch.io.depth import find_range, to_images
from dmtorch.io.frames import Frame, Page, VideoFrame, digest_of
from dmtorch.io.video import rgb_pixels, video_raster


def was_misread(record: dict[str, Any], frames: Sequence[Frame]) -> bool:
    """Whether the record is of these frames, but its results are of other pictures than they show."""
    pairs = list(zip(record["frames"], frames, strict=True))
    if any(digest != frame.digest for digest, frame in pairs):
        return all(digest == frame.digest or digest in _former_digests(record, frame) for digest, frame in pairs)
    if "recipe" in record:
        return False
    # Version 0.1.0 took all deep data, even that of a 12-bit TIFF file, to span 16 bits.
    is_packed = any(frame.path.suffix.lower() in (".tif", ".tiff") and frame.raster.white == 4095 for frame in frames)
    return is_packed or to_images([frame.raster for frame in frames])[1] is not None


def has_another_range(record: dict[str, Any], frames: Sequence[Frame]) -> bool:
    """Whether black and white have moved, as they may when a deep clip grows. Up to 0.3.0, each pair had its own."""
    if "ranges" in record:
        return record["ranges"] is not None and record["ranges"] != [frame.range for frame in frames]
    if "file_range" in record.get("options", ()) or not (deep := [frame for frame in frames if frame.raster.is_deep]):
        return False
    own = find_range([frame.raster for frame in deep])
    return deep[0].range != (own and [own.low, own.high])


def ranges_of(frames: Sequence[Frame]) -> list[list[float] | None] | None:
    """What a record holds under `ranges`."""
    return [frame.range for frame in frames] if any(frame.raster.is_deep for frame in frames) else None


def _former_digests(record: dict[str, Any], frame: Frame) -> Iterator[str]:
    if "ranges" not in record and frame.raster.bare is not None:  # Up to 0.3.0, alpha was dropped.
        yield digest_of(frame.raster.bare) if isinstance(frame, Page) else _file_digest(frame)
        if isinstance(frame, VideoFrame) and (shallow := video_raster(frame.decoded, deep=False).bare) is not None:
            yield digest_of(shallow)
    if "version" not in record and isinstance(frame, VideoFrame):
        # Before 0.3.0, a frame was never mirrored, and with old PyAV it had BT.601's colours.
        for deep, tags in product((False, True), ({}, {"src_colorspace": "ITU601", "src_color_range": "MPEG"})):
            pixels = rgb_pixels(frame.decoded, deep=deep, **tags)[0][..., :3]
            yield digest_of(np.rot90(pixels, round(frame.decoded.rotation / 90)).transpose(2, 0, 1))


def _file_digest(frame: Frame) -> str:
    return hashlib.sha256(frame.path.read_bytes()).hexdigest()
