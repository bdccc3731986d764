"""Pictures of matches, flow, tracks and regions, each (1, 3, H, W) uint8 on the CPU."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from dmtorch._internal.checks import as_float
from dmtorch.matching.matches import Matches

_GAP = 8
_LEAST_SCALE = 2.0  # Pixels of motion, so that the noise of a still scene stays pale.
_TRAIL = 8  # Frames that a point leaves a trail for.
_SMOOTHING = 3  # Dots are drawn this many times as large, and then shrunk.


def draw_matches(image0: Tensor, image1: Tensor, matches: Matches, spacing: int) -> tuple[Tensor, Tensor]:
    """Both images of one pair, with a dot for each match, coloured by its position in image0.

    `spacing` is the distance between neighbouring matches, in pixels.
    """
    rows = matches.detach().to_list()[0].cpu()
    height, width = image0.shape[2:]
    colours = _colours_of_places(rows, height, width)
    return _dotted(image0, rows[:, :2], colours, spacing), _dotted(image1, rows[:, 2:4], colours, spacing)


def _colours_of_places(points: Tensor, height: int, width: int) -> list[list[int]]:
    """Hue turns twice across the image and once down it, so that a point far from its place stands out."""
    x, y = 2 * points[:, 0] / width - 1, 2 * points[:, 1] / height - 1
    return _hues(math.pi * (1.25 * x + 0.5 * y)).round().int().tolist()


def _hues(angles: Tensor) -> Tensor:
    return 150 + 105 * (angles[..., None] + torch.tensor([0, 2, 4]) * math.pi / 3).cos()


def draw_trails(image: Tensor, tracks: Tensor, visible: Tensor) -> Tensor:
    """One `image`, with a dot and a short trail for each point that it shows. `tracks` (T, N, 2) end at this image."""
    picture, radius = _to_pillow(_in_colour(image).byte()), max(min(image.shape[2:]) / 160, 1.5)
    pen, colours = ImageDraw.Draw(picture), _colours_of_places(tracks[0], *image.shape[2:])
    lengths = visible[-_TRAIL:].flip(0).cumprod(0).sum(0).tolist()
    for trail, length, colour in zip(tracks[-_TRAIL:].transpose(0, 1).tolist(), lengths, colours, strict=True):
        if length:
            pen.line([tuple(place) for place in trail[-length:]], tuple(colour))
            pen.circle(trail[-1], radius, tuple(colour))
    return _to_tensor(picture)


def draw_regions(image: Tensor, indices: Tensor) -> Tensor:
    """One `image`, tinted by its classes `indices` (1, 1, H, W). Class 0 stays as it is."""
    indices, pixels = indices.cpu(), _in_colour(image)
    hues = _hues(2.4 * (indices[:, 0] - 1)).movedim(3, 1)  # The golden angle keeps any number of them apart.
    return pixels.lerp(hues, 0.6 * (indices > 0)).round().byte()


def _in_colour(image: Tensor) -> Tensor:
    pixels = as_float(image.detach()).cpu()
    return (255 * (pixels if pixels.shape[1] == 3 else pixels.mean(1, keepdim=True).expand(-1, 3, -1, -1))).round()


def _dotted(image: Tensor, points: Tensor, colours: list[list[int]], spacing: int) -> Tensor:
    pixels = as_float(image.detach()).cpu().expand(1, 3, -1, -1)
    faded = _to_pillow((255 * (0.2 * pixels + 0.6 * pixels.mean(1, keepdim=True))).clamp(0, 255).byte())
    zoom = _SMOOTHING if faded.width * faded.height < 2**22 else 1
    canvas, radius = faded.resize((faded.width * zoom, faded.height * zoom)), max(0.27 * spacing, 1) * zoom
    pen = ImageDraw.Draw(canvas)
    for (x, y), colour in zip(((points + 0.5) * zoom).tolist(), colours, strict=True):
        pen.ellipse((x - radius, y - radius, x + radius, y + radius), fill=tuple(colour))
    return _to_tensor(canvas.reduce(zoom))


def draw_flow(flow: Tensor, scale: float | None = None) -> Tensor:
    """Flows (B, 2, H, W) on one colour wheel: hue is direction, and saturation is speed.

    A speed of `scale` pixels or more has full colour. By default that is the highest speed, but at least 2 pixels.
    """
    from torchvision.utils import flow_to_image  # Importing torchvision takes seconds.

    flow = flow.detach().float().cpu().nan_to_num(0, 0, 0)
    speed = flow.norm(dim=1, keepdim=True)
    unit = flow / speed.clamp(min=scale or max(float(speed.max()), _LEAST_SCALE))
    # torchvision scales by the longest vector, so a row of unit vectors fixes the scale.
    return flow_to_image(F.pad(unit, (0, 0, 0, 1), value=0.5**0.5))[:, :, :-1]


def scale_for(height: int, width: int) -> float:
    """A `scale` for flows of this size that are yet unknown: the power of two nearest to 1 / 32 of the diagonal."""
    return max(2.0 ** round(math.log2(math.hypot(height, width) / 32)), _LEAST_SCALE)


def draw_confidence(image: Tensor, confidence: Tensor) -> Tensor:
    """One `image` in grey, which turns red as its `confidence` (1, 1, H, W) falls."""
    grey = as_float(image.detach()).cpu().mean(1, keepdim=True).clamp(0, 1)
    red = torch.tensor([0.75, 0.0, 0.0]).view(3, 1, 1) + 0.25 * grey
    return (255 * red.lerp(grey, confidence.cpu())).round().byte()


def arrange(pictures: Sequence[Tensor], columns: int, captions: Sequence[str] = ()) -> Tensor:
    """Lay `pictures` out in rows of `columns` on white, each with its caption in the corner."""
    height, width = (max(picture.shape[axis] for picture in pictures) + _GAP for axis in (2, 3))
    sheet = Image.new("RGB", (columns * width - _GAP, -(-len(pictures) // columns) * height - _GAP), "white")
    pen, font = ImageDraw.Draw(sheet, "RGBA"), ImageFont.load_default(18)
    for i, picture in enumerate(pictures):
        x, y = i % columns * width, i // columns * height
        sheet.paste(_to_pillow(picture), (x, y))
        if i < len(captions):
            pen.rounded_rectangle(
                (x + 10, y + 10, x + 30 + pen.textlength(captions[i], font), y + 42), 8, (0, 0, 0, 170)
            )
            pen.text((x + 20, y + 26), captions[i], "white", font, "lm")
    return _to_tensor(sheet)


def _to_pillow(picture: Tensor) -> Image.Image:
    return Image.fromarray(picture[0].permute(1, 2, 0).numpy())


def _to_tensor(picture: Image.Image) -> Tensor:
    return torch.from_numpy(np.array(picture)).permute(2, 0, 1)[None]
