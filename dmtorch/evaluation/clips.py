"""Generated clips with exact tracks: objects that turn, bend and pass each other, under a changing light.

Positions are complex numbers, in pixels. Every motion can be undone exactly, so a point of a texture is known in
every frame.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import MAX_PIXELS, image_size, number, whole
from dmtorch.evaluation.scenes import in_float32
from dmtorch.evaluation.textures import Dice, random_outline, random_texture
from dmtorch.ops.image.filters import blur, gaussian

_PERIOD = 64  # Frames after which a motion comes back, roughly.


class Clip(NamedTuple):
    """A batch of clips, and the truth about them in the shapes of `video.Tracker`.

    Attributes:
        frames: (B, T, 3, H, W) uint8.
        queries: (B, N, 3) as (t, x, y): each point in a random frame that shows it.
        tracks: (B, T, N, 2) as (x, y): where each point is, even while it is hidden or out of view.
        visible: (B, T, N) bool.
        labels: (B, T, 1, H, W) uint8: the object that each pixel shows, with 0 for the backdrop.
    """

    frames: Tensor
    queries: Tensor
    tracks: Tensor
    visible: Tensor
    labels: Tensor


class _Sheet(NamedTuple):
    """A `texture` (4, h, w) of colour and opacity. In each frame it is bent, then turned and zoomed, and then placed.

    `centres`, `poses` and `bends` are (T,). The two parts of a bend are the heights of a wave along each axis.
    """

    texture: Tensor
    centres: Tensor
    poses: Tensor
    bends: Tensor

    def in_frame(self, points: Tensor, time: int | Tensor) -> Tensor:
        """Where `points`, counted from the texture's centre, are at `time`."""
        x = points.real + self.bends[time].real * self._wave(points.imag)
        y = points.imag + self.bends[time].imag * self._wave(x)
        return self.centres[time] + self.poses[time] * torch.complex(x, y)

    def on_texture(self, places: Tensor, time: int | Tensor) -> Tensor:
        """The inverse of `in_frame`."""
        bent = (places - self.centres[time]) / self.poses[time]
        y = bent.imag - self.bends[time].imag * self._wave(bent.real)
        return torch.complex(bent.real - self.bends[time].real * self._wave(y), y)

    def look(self, places: Tensor, time: int | Tensor, *, endless: bool = False) -> Tensor:
        """The colour and opacity (4, m, n) at `places` (m, n)."""
        grid = 2 * torch.view_as_real(self.on_texture(places, time)) / torch.tensor(self.texture.shape[:0:-1])
        return F.grid_sample(self.texture[None], grid[None], "bilinear", "reflection" if endless else "zeros", False)[0]

    def _wave(self, along: Tensor) -> Tensor:
        return (along * (2 * math.pi / max(self.texture.shape[1:])) + 1).sin()


def random_clips(
    count: int,
    size: tuple[int, int] = (256, 256),
    *,
    length: int = 48,
    points: int = 256,
    motion: float = 4,
    seed: int = 0,
) -> Clip:
    """Generate clips with exact tracks and visibility.

    A shaking camera pans, turns and zooms over a backdrop. Objects turn and bend in front of it, and an occluder
    sweeps to and fro over the whole view. The textures are those of realistic scenes, so some are flat or repeat. The
    light changes, and the sensor adds noise. The same arguments give the same clips, and torch's global generator is
    left alone.

    Args:
        count: the number of clips.
        size: (H, W) of the frames.
        length: the number of frames, T.
        points: the number of tracks, N.
        motion: about the speed of the objects, in pixels a frame. The camera has half of it.
        seed: chooses the clips.
    """
    size, motion = image_size("size", size), number("motion", motion, 0, MAX_PIXELS)
    length, points = whole("length", length, 1), whole("points", points, 0)
    dice = Dice(torch.Generator().manual_seed(whole("seed", seed, 0)))
    with in_float32():
        clips = [_random_clip(dice, size, length, points, motion) for _ in range(whole("count", count, 1))]
    return Clip(*(torch.stack(fields) for fields in zip(*clips, strict=True)))


def _random_clip(dice: Dice, size: tuple[int, int], length: int, points: int, motion: float) -> Clip:
    sheets = _random_sheets(dice, size, length, motion)
    frames, labels = _film(dice, sheets, size)

    starts, corner = (length * dice.uniform(points)).long(), torch.tensor(size[::-1]) - 1
    places, times = torch.view_as_complex(corner * dice.uniform(points, 2)), torch.arange(length)[:, None]
    owners, tracks = _owners(sheets, places[None], starts[None]), places.expand(length, -1)
    for index, sheet in enumerate(sheets):
        tracks = torch.where(owners == index, sheet.in_frame(sheet.on_texture(places, starts), times), tracks)
    tracks = torch.where(times == starts, places, tracks)  # Without the rounding of the way there and back.
    inside = ((torch.view_as_real(tracks) - corner / 2).abs() <= corner / 2 + 0.5).all(2)
    visible = inside & (_owners(sheets, tracks, times) <= owners)
    queries = torch.stack([starts, places.real, places.imag], 1)
    return Clip(frames, queries, torch.view_as_real(tracks), visible, labels)


def _owners(sheets: list[_Sheet], places: Tensor, time: int | Tensor) -> Tensor:
    """(m, n): the number of the foremost sheet at `places` (m, n)."""
    owners = torch.zeros(places.shape, dtype=torch.uint8)
    for index, sheet in enumerate(sheets[1:], 1):
        owners[sheet.look(places, time)[3] > 0.5] = index
    return owners


def _film(dice: Dice, sheets: list[_Sheet], size: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """The frames (T, 3, H, W) and their labels (T, 1, H, W)."""
    pixels = torch.complex(*torch.meshgrid(torch.arange(size[1]).float(), torch.arange(size[0]).float(), indexing="xy"))
    length, shadows = len(sheets[0].centres), dice.waves(2, size, 3)
    exposures, shades = 0.15 * _wander(dice, length).real, 0.12 * _wander(dice, length)
    lens, noise = gaussian(dice.scale(0.4, 0.9)), dice.scale(0.003, 0.02)
    frames, labels = (torch.zeros(length, channels, *size, dtype=torch.uint8) for channels in (3, 1))
    for time in range(length):
        image = sheets[0].look(pixels, time, endless=True)[:3]
        for index, sheet in enumerate(sheets[1:], 1):
            colour, opacity = sheet.look(pixels, time).split(3)
            image = image.lerp(colour, opacity)
            labels[time].masked_fill_(opacity > 0.5, index)
        light = (exposures[time] + shades[time].real * shadows[0] + shades[time].imag * shadows[1]).exp()
        image = blur((image * light)[None], lens)[0]
        frames[time] = (255 * (image + noise * (image + 0.1).sqrt() * dice.normal(3, *size))).round().clamp(0, 255)
    return frames, labels


def _random_sheets(dice: Dice, size: tuple[int, int], length: int, motion: float) -> list[_Sheet]:
    """From back to front: the backdrop, some objects, and the occluder."""
    (height, width), side = size, math.sqrt(size[0] * size[1])
    middle, still = complex(width - 1, height - 1) / 2, torch.zeros(length, dtype=torch.complex64)
    reach = motion * _PERIOD / (2 * math.pi)  # Of a `_wander` that has this speed.

    def textured(opacity: Tensor) -> Tensor:
        return torch.cat([random_texture(dice, (opacity.shape[1], opacity.shape[2])), opacity])

    def poses(change: float) -> Tensor:
        """The real part of the exponent zooms, and the imaginary part turns."""
        return (min(change * reach / side, 0.4) * _wander(dice, length)).exp()

    pan = reach / 2 * _wander(dice, length) + motion / 8 * torch.view_as_complex(dice.normal(length, 2))
    sheets = [_Sheet(textured(torch.ones(1, 2 * height, 2 * width)), middle + pan, poses(0.6), still)]
    for _ in range(int(dice.between(3, 6))):
        box = round(side * dice.between(0.3, 0.6)) + 4, round(side * dice.between(0.3, 0.6)) + 4
        centre = middle + complex(width * dice.between(-0.35, 0.35), height * dice.between(-0.35, 0.35))
        bends = max(box) * dice.between(0.01, 0.05) * _wander(dice, length, _PERIOD / 2)
        texture = textured(random_outline(dice, box, thin=False))
        sheets.append(_Sheet(texture, centre + reach * _wander(dice, length), poses(1.5), bends))

    heading = torch.polar(torch.tensor(1.0), torch.tensor(dice.between(0, 2 * math.pi)))
    diagonal, thickness = math.hypot(*size), round(side * dice.between(0.08, 0.25)) + 1
    bar = textured(F.pad(torch.ones(1, round(1.5 * diagonal), thickness), (1, 1)))
    span, speed = diagonal + thickness, 2 * motion * dice.between(0.7, 1.4)
    way = span / 2 - ((dice.between(0, 0.15) * span + speed * torch.arange(length)) % (2 * span) - span).abs()
    return [*sheets, _Sheet(bar, middle + heading * way, heading + still, still)]


def _wander(dice: Dice, length: int, period: float = _PERIOD) -> Tensor:
    """(length,) complex: a smooth path of about unit size around 0, which turns back about every `period` frames."""
    rates = 2 * math.pi / period * (0.5 + dice.uniform(3, 2))
    phases = torch.arange(length)[:, None, None] * rates + 2 * math.pi * dice.uniform(3, 2)
    return torch.view_as_complex(phases.sin().sum(1) / math.sqrt(3))
