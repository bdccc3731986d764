"""Reads and writes flow: Middlebury's .flo, KITTI's 16-bit PNG, and PFM."""

import io
import re
import struct
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from dmtorch._internal.checks import check_flow, check_mask
from dmtorch._internal.files import FilePath, check_output, write_whole
from dmtorch.io.images import MAX_PIXELS, decode_png16

SUFFIXES = (".flo", ".pfm", ".png")
_FLO_MAGIC, _PNG_MAGIC = b"PIEH", b"\x89PNG\r\n\x1a\n"
_FLO_LIMIT, _FLO_UNKNOWN = 1e9, 1e10
_KITTI_SCALE, _KITTI_ZERO = 64, 2**15
_PFM_HEADER = re.compile(rb"P([Ff])\s+(-?\d+)\s+(-?\d+)\s+([-+.\deE]+)[ \t\r]*\n")


def read_flow(path: FilePath) -> tuple[Tensor, Tensor]:
    """Read a flow file, whose format is told from its content.

    Returns:
        The flow (1, 2, H, W) float32 in pixels, 0 where unknown, and (1, 1, H, W) bool, True where known.

    Raises:
        ValueError: naming the file, if it is damaged or holds no flow.
    """
    data = Path(path).read_bytes()
    try:
        if data.startswith(_FLO_MAGIC):
            flow, valid = _decode_flo(data)
        elif data.startswith(_PNG_MAGIC):
            flow, valid = _decode_kitti(data)
        elif data.startswith((b"PF", b"Pf")):
            flow, valid = _decode_pfm(data)
        else:
            raise ValueError(f"not a .flo, KITTI PNG or PFM file: it starts with {data[:4]!r}")
    except Exception as error:  # The PNG decoders raise many kinds.
        raise ValueError(f"{path}: {error}") from None
    known = np.where(valid[..., None], flow, 0).astype(np.float32)
    return torch.from_numpy(known.transpose(2, 0, 1).copy())[None], torch.from_numpy(valid.copy())[None, None]


def write_flow(path: FilePath, flow: Tensor, valid: Tensor | None = None) -> None:
    """Write one flow (1, 2, H, W) in the format of the extension: .flo, .png (KITTI) or .pfm.

    Pixels that are False in `valid` (1, 1, H, W), or not finite, are marked as unknown.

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
    known = np.isfinite(planes).all(0)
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


def _check_size(width: int, height: int) -> None:
    if width < 1 or height < 1 or width * height > MAX_PIXELS:
        raise ValueError(f"the header claims an impossible size, {width}x{height}")


def _floats(data: bytes, offset: int, shape: tuple[int, int, int], dtype: str) -> np.ndarray:
    height, width, channels = shape
    _check_size(width, height)
    expected = offset + 4 * height * width * channels
    if len(data) != expected:
        cause = "truncated" if len(data) < expected else "too long"
        raise ValueError(f"the file is {cause}: {width}x{height} needs {expected:,} bytes, got {len(data):,}")
    return np.frombuffer(data, dtype, offset=offset).reshape(shape)


def _decode_flo(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    if len(data) < 12:
        raise ValueError("the file is truncated inside its header")
    width, height = struct.unpack_from("<ii", data, 4)
    flow = _floats(data, 12, (height, width, 2), "<f4")
    return flow, (np.abs(flow) <= _FLO_LIMIT).all(2)


def _encode_flo(flow: np.ndarray, valid: np.ndarray) -> bytes:
    if np.abs(flow).max() > _FLO_LIMIT:
        raise ValueError(f".flo reads values above {_FLO_LIMIT:g} as unknown, got {np.abs(flow).max():g}")
    header = _FLO_MAGIC + struct.pack("<ii", flow.shape[1], flow.shape[0])
    return header + (flow if valid.all() else np.where(valid, flow, _FLO_UNKNOWN)).astype("<f4", copy=False).tobytes()


def _decode_kitti(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    if len(data) < 26:
        raise ValueError("the file is truncated inside its header")
    width, height, bits, colour = struct.unpack_from(">IIBB", data, 16)
    _check_size(width, height)
    if (bits, colour) != (16, 2):
        kind = {0: "grey", 2: "RGB", 3: "palette", 4: "grey and alpha", 6: "RGBA"}.get(colour, "unknown")
        raise ValueError(f"a KITTI flow is a 16-bit RGB PNG, got {bits}-bit {kind}")
    with Image.open(io.BytesIO(data)) as image:
        image.verify()
    pixels = decode_png16(data)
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


def _decode_pfm(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    header = _PFM_HEADER.match(data)
    if header is None:
        raise ValueError("the PFM header is truncated or malformed")
    if header[1] == b"f":
        raise ValueError("a PFM flow has three channels, but this one has one, like a disparity or weight map")
    shape = int(header[3]), int(header[2]), 3
    flow = _floats(data, header.end(), shape, "<f4" if float(header[4]) < 0 else ">f4")[::-1, :, :2]
    return flow, np.isfinite(flow).all(2)


def _encode_pfm(flow: np.ndarray, valid: np.ndarray) -> bytes:
    channels = np.pad(np.where(valid, flow, np.nan), ((0, 0), (0, 0), (0, 1)))
    return f"PF\n{flow.shape[1]} {flow.shape[0]}\n-1.0\n".encode() + channels[::-1].astype("<f4").tobytes()
