"""Reads and writes flow: Middlebury's .flo, KITTI's 16-bit PNG, and PFM."""

import io
import re
import struct
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from dmtorch._internal import limits
from dmtorch._internal.checks import check_flow, check_mask
from dmtorch._internal.files import FilePath, check_output, write_whole
from dmtorch.io.images import decode_png16

SUFFIXES = (".flo", ".pfm", ".png")
_FLO_MAGIC, _PNG_MAGIC = b"PIEH", b"\x89PNG\r\n\x1a\n"
_HEAD = 256  # Bytes that hold any of the headers.
_FLO_UNKNOWN = 1e10
_KITTI_SCALE, _KITTI_ZERO = 64, 2**15
_PFM_HEADER = re.compile(rb"P([Ff])\s+(-?\d+)\s+(-?\d+)\s+([-+.\deE]+)[ \t\r]*\n")


def read_flow(path: FilePath) -> tuple[Tensor, Tensor]:
    """Read a flow file, whose format is told from its content.

    Returns:
        The flow (1, 2, H, W) float32 in pixels, 0 where unknown, and (1, 1, H, W) bool, True where known.

    Raises:
        ValueError: naming the file, if it is damaged, too large or holds no flow.
    """
    flow, valid = _read(path)
    known = np.where(valid[..., None], flow, 0).astype(np.float32)
    return torch.from_numpy(known.transpose(2, 0, 1).copy())[None], torch.from_numpy(valid.copy())[None, None]


def is_flow_file(path: Path) -> bool:
    """Whether a file holds flow, and no picture in the same format. A .flo file may be damaged."""
    with path.open("rb") as file:
        head = file.read(len(_PNG_MAGIC))
    with suppress(ValueError):
        if head.startswith((_PNG_MAGIC, b"PF")):
            flow, valid = _read(path)
            # A picture with an empty blue channel reads as a flow that is unknown everywhere.
            return head != _PNG_MAGIC or bool(valid.any() or flow.min() == flow.max())
    return head.startswith(_FLO_MAGIC)


def write_flow(path: FilePath, flow: Tensor, valid: Tensor | None = None) -> None:
    """Write one flow (1, 2, H, W) in the format of the extension: .flo, .png (KITTI) or .pfm.

    Pixels that are False in `valid` (1, 1, H, W), not finite or beyond 1e9 are marked as unknown.

    Raises:
        ValueError: if the format cannot hold the flow. Nothing is written then.
    """
    save_flow(path, flow, valid, check_output(path, SUFFIXES).suffix.lower())


def save_flow(path: FilePath, flow: Tensor, valid: Tensor | None, suffix: str) -> None:
    """`write_flow` in the format of `suffix`, whatever the file is called."""
    check_flow("flow", flow)
    if len(flow) != 1 or not flow.numel():
        raise ValueError(f"a file holds one flow, of shape (1, 2, H, W), got {tuple(flow.shape)}")
    # NumPy from here on: torch would start a team of threads beside those that compute the next flow.
    planes = flow.detach().float().cpu().numpy()[0]
    known = _known(np.moveaxis(planes, 0, 2))
    if (valid := check_mask("valid", valid, flow)) is not None:
        known &= valid.cpu().numpy()[0, 0]
    values = np.stack(list(planes), axis=2)
    values[~known] = 0
    encode = {".flo": _encode_flo, ".png": _encode_kitti, ".pfm": _encode_pfm}[suffix]
    try:
        data = encode(values, known[..., None])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    write_whole(path, data)


def _read(path: FilePath) -> tuple[np.ndarray, np.ndarray]:
    """The flow (H, W, 2), and where it is known. No more is read than the header allows."""
    decoders = {_FLO_MAGIC: _decode_flo, _PNG_MAGIC: _decode_kitti, b"PF": _decode_pfm, b"Pf": _decode_pfm}
    with Path(path).open("rb") as file:
        head = file.read(_HEAD)
        if (decode := next((decoders[magic] for magic in decoders if head.startswith(magic)), None)) is None:
            raise ValueError(f"{path}: not a .flo, KITTI PNG or PFM file: it starts with {head[:4]!r}")
        try:
            return decode(head, file)
        except Exception as error:  # The PNG decoders raise many kinds.
            raise ValueError(f"{path}: {error}") from None


def _known(flow: np.ndarray) -> np.ndarray:
    """`limits.known_pixels` for an array (H, W, 2)."""
    return (np.abs(flow[..., 0]) <= limits.LONGEST_FLOW) & (np.abs(flow[..., 1]) <= limits.LONGEST_FLOW)


def _check_size(width: int, height: int) -> None:
    if width < 1 or height < 1:
        raise ValueError(f"the header claims an impossible size, {width}x{height}")
    limits.PIXELS.check(width * height)


def _floats(start: bytes, file: BinaryIO, shape: tuple[int, int, int], dtype: str) -> np.ndarray:
    """The values that begin with `start`, and go on to the end of the `file`."""
    height, width, channels = shape
    _check_size(width, height)
    expected = 4 * height * width * channels
    data = start + file.read(max(0, expected - len(start)) + 1)
    if len(data) != expected:
        cause = "truncated" if len(data) < expected else "too long"
        raise ValueError(f"the file is {cause}: {width}x{height} needs {expected:,} bytes behind the header")
    return np.frombuffer(data, dtype).reshape(shape)


def _decode_flo(head: bytes, file: BinaryIO) -> tuple[np.ndarray, np.ndarray]:
    if len(head) < 12:
        raise ValueError("the file is truncated inside its header")
    width, height = struct.unpack_from("<ii", head, 4)
    flow = _floats(head[12:], file, (height, width, 2), "<f4")
    return flow, _known(flow)


def _encode_flo(flow: np.ndarray, valid: np.ndarray) -> bytes:
    header = _FLO_MAGIC + struct.pack("<ii", flow.shape[1], flow.shape[0])
    return header + (flow if valid.all() else np.where(valid, flow, _FLO_UNKNOWN)).astype("<f4", copy=False).tobytes()


def _decode_kitti(head: bytes, file: BinaryIO) -> tuple[np.ndarray, np.ndarray]:
    if len(head) < 26:
        raise ValueError("the file is truncated inside its header")
    width, height, bits, colour = struct.unpack_from(">IIBB", head, 16)
    _check_size(width, height)
    if (bits, colour) != (16, 2):
        kind = {0: "grey", 2: "RGB", 3: "palette", 4: "grey and alpha", 6: "RGBA"}.get(colour, "unknown")
        raise ValueError(f"a KITTI flow is a 16-bit RGB PNG, got {bits}-bit {kind}")
    data = head + file.read()
    with Image.open(io.BytesIO(data)) as image:
        image.verify()
    pixels = decode_png16(data)
    if (flag := pixels[..., 2].max()) > 1:
        raise ValueError(
            f"the third channel of a KITTI flow is a flag of 0 or 1, got values up to {flag}; "
            "this is a picture, or a flow in another encoding or order of channels"
        )
    return (pixels[..., :2].astype(np.float32) - _KITTI_ZERO) / _KITTI_SCALE, pixels[..., 2] > 0


def _encode_kitti(flow: np.ndarray, valid: np.ndarray) -> bytes:
    import imagecodecs

    steps = np.rint(flow.astype(np.float64) * _KITTI_SCALE) + _KITTI_ZERO
    if steps.min() < 0 or steps.max() > 65535:
        raise ValueError(
            f"KITTI's format holds -512 to 511.98 pixels, got {flow.min():g} to {flow.max():g}; write .flo instead"
        )
    pixels = np.ascontiguousarray(np.concatenate([steps, valid], axis=2) * valid, np.uint16)
    return bytes(imagecodecs.png_encode(pixels))


def _decode_pfm(head: bytes, file: BinaryIO) -> tuple[np.ndarray, np.ndarray]:
    header = _PFM_HEADER.match(head)
    if header is None:
        raise ValueError("the PFM header is truncated or malformed")
    if header[1] == b"f":
        raise ValueError("a PFM flow has three channels, but this one has one, like a disparity or weight map")
    shape = int(header[3]), int(header[2]), 3
    values = _floats(head[header.end() :], file, shape, "<f4" if float(header[4]) < 0 else ">f4")[::-1]
    known = _known(values)
    if not np.isin(values[..., 2][known], (0, 1)).all():
        raise ValueError("the third channel of a PFM flow is 0 or 1, but this one has other values, like a picture")
    return values[..., :2], known


def _encode_pfm(flow: np.ndarray, valid: np.ndarray) -> bytes:
    channels = np.pad(np.where(valid, flow, np.nan), ((0, 0), (0, 0), (0, 1)))
    return f"PF\n{flow.shape[1]} {flow.shape[0]}\n-1.0\n".encode() + channels[::-1].astype("<f4").tobytes()
