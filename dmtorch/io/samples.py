"""One labelled pair as it lies in a shard: pictures and JSON, as members of a tar file that share a key."""

import io
import json
import tarfile
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

FLOW_SCALE = 18  # Steps in a pixel. They are the coarsest that keep every vector within 0.04 px.
END = bytes(2 * tarfile.BLOCKSIZE)  # Of a tar file.
_ZERO = 1 << 15
_QUALITY = 90


def encode_frame(image: Tensor) -> bytes:
    """The JPEG file of an `image` (1, C, H, W) on the CPU, uint8 or in [0, 1]."""
    # NumPy here and below: torch would start a team of threads beside those that compute the next flow.
    planes = image[0].numpy()
    planes = planes if planes.dtype == np.uint8 else np.rint(255 * planes).astype(np.uint8)
    picture = Image.merge("RGB" if len(planes) == 3 else "L", [Image.fromarray(plane) for plane in planes])
    return _saved(picture, "JPEG", quality=_QUALITY, optimize=True)


def flow_scale(flow: np.ndarray) -> float:
    """The steps in a pixel with which 16 bits hold all of `flow`. Longer vectors get coarser steps, and are not cut."""
    longest, scale = max(-flow.min(), flow.max()), float(FLOW_SCALE)
    if not np.isfinite(longest):
        raise ValueError("its flow is not finite")
    while longest * scale >= _ZERO - 1:
        scale /= 2
    return scale


def encode_sample(facts: dict[str, Any], frames: list[bytes], flow: np.ndarray, valid: np.ndarray) -> bytes:
    """The members for two JPEG `frames`, a `flow` (2, H, W) and `valid` (H, W). `facts` has `key` and `flow_scale`."""
    import imagecodecs

    steps = (np.rint(flow * facts["flow_scale"]) + _ZERO).astype(np.uint16)
    # On flow, this is as small as zlib's default, and four times as quick to write.
    png = {"filter": imagecodecs.PNG.FILTER.UP, "strategy": imagecodecs.PNG.STRATEGY.RLE}
    files = {
        "image0.jpg": frames[0],
        "image1.jpg": frames[1],
        "dx.png": imagecodecs.png_encode(steps[0], **png),
        "dy.png": imagecodecs.png_encode(steps[1], **png),
        "valid.png": _saved(Image.fromarray(valid), "PNG"),
        "json": json.dumps(facts).encode(),
    }
    pieces = []
    for ending, content in files.items():
        member = tarfile.TarInfo(f"{facts['key']}.{ending}")
        member.size = len(content)
        pieces += [member.tobuf(tarfile.USTAR_FORMAT), content, bytes(-len(content) % tarfile.BLOCKSIZE)]
    return b"".join(pieces)


def decode_sample(members: bytes) -> dict[str, Tensor]:
    """`image0`, `image1` (3, H, W) uint8, `pseudo_flow` (2, H, W) and `pseudo_valid` (1, H, W) of `encode_sample`."""
    import imagecodecs

    with tarfile.open(fileobj=io.BytesIO(members), mode="r:") as tar:
        files = {m.name.partition(".")[2]: members[m.offset_data : m.offset_data + m.size] for m in tar}
    images = (np.atleast_3d(imagecodecs.jpeg8_decode(files[f"image{i}.jpg"])).transpose(2, 0, 1) for i in range(2))
    item = {f"image{i}": np.broadcast_to(image, (3, *image.shape[1:])).copy() for i, image in enumerate(images)}
    item["pseudo_flow"] = flow = np.empty((2, *item["image0"].shape[1:]), np.float32)
    for plane, name in zip(flow, ("dx.png", "dy.png"), strict=True):
        np.subtract(imagecodecs.png_decode(files[name]), _ZERO, out=plane, dtype=np.float32)
    flow /= json.loads(files["json"])["flow_scale"]
    item["pseudo_valid"] = imagecodecs.png_decode(files["valid.png"])[None] > 0
    return {name: torch.from_numpy(planes) for name, planes in item.items()}


def _saved(picture: Image.Image, kind: str, **options: Any) -> bytes:
    picture.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()
