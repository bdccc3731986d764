"""Generated pairs that have what makes real footage hard, and exact flow.

A scene is a stack of flat surfaces at different depths, filmed by a camera that moves. Points are homogeneous
(x, y, 1), in pixels from the centre of the image, so that every motion is a 3x3 matrix.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from dmtorch.evaluation.textures import Dice, random_outline, random_texture
from dmtorch.ops.image.filters import blur, gaussian

_MAX_EXPOSURES = 11  # Positions of a surface that are averaged for its motion blur.


class Surface(NamedTuple):
    """A textured plane.

    Attributes:
        texture: (4, h, w) colour and opacity.
        placement: from points of image0 to the texture, which spans -1 to 1.
        motion: from points of image0 to points of image1.
        nearness: the inverse depth at a point of image0, as a row to multiply it with; 1 is the nearest.
        horizon: for a backdrop or a ground, the y above which it ends. Its texture is mirrored to fill the rest.
        bend: how far, in pixels, the surface is out of shape in image0.
    """

    texture: Tensor
    placement: ndarray
    motion: ndarray
    nearness: ndarray
    horizon: float | None = None
    bend: float = 0.0


class Conditions(NamedTuple):
    """The shutter's open time over the time between frames, and the fog's density and colour (3, 1, 1)."""

    shutter: float
    fog: float
    fog_colour: Tensor


def random_footage(dice: Dice, size: tuple[int, int], motion: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The fields of a `Scene` of one pair, in which things move by up to about `motion` pixels."""
    surfaces = _random_surfaces(dice, size, motion * dice.scale(0.3, 1))
    shutter, fog = dice.chance(0.5) * dice.between(0.1, 0.6), dice.chance(0.35) * dice.scale(0.05, 0.5)
    conditions = Conditions(shutter, fog, dice.between(0.4, 0.85) + 0.04 * dice.normal(3, 1, 1))
    images, flow, visible = film(surfaces, size, conditions)
    images = _through_a_camera(dice, _under_changing_air(dice, images, conditions, motion))
    return images[:1], images[1:], flow[None], visible[None, None]


def film(surfaces: list[Surface], size: tuple[int, int], conditions: Conditions) -> tuple[Tensor, Tensor, Tensor]:
    """Paint `surfaces`, back to front: both images (2, 3, H, W), the flow (2, H, W), and what stays visible (H, W)."""
    y, x = (torch.arange(side) - (side - 1) / 2 for side in size)
    pixels = torch.stack(torch.meshgrid(x, y, indexing="xy"))
    images, owners, landing = torch.zeros(2, 3, *size), torch.zeros(2, *size, dtype=torch.long), pixels.clone()
    for index, surface in enumerate(surfaces):
        corners = _corners(surface, size)
        for frame in (0, 1):
            poses = _poses(surface, corners, frame, conditions.shutter)
            rows, columns = _bounds(surface, poses @ corners, size)
            points = pixels[:, rows, columns]
            if not points.numel():
                continue
            # Bending only where image0 looks things up keeps the flow exact, without inverting the bend.
            points = points if frame else points + surface.bend * (points.flip(0) / 23 + index).sin()
            colour, opacity, owned = _expose(surface, points, poses, conditions)
            images[frame, :, rows, columns].mul_(1 - opacity).add_(colour)
            owners[frame, rows, columns].masked_fill_(owned, index)
            if frame == 0:
                landing[:, rows, columns] = torch.where(
                    owned, _moved(surface.motion, points), landing[:, rows, columns]
                )
    column, row = landing - pixels[:, :1, :1]
    inside = (column >= 0) & (column <= size[1] - 1) & (row >= 0) & (row <= size[0] - 1)
    shown = owners[1, row.round().long().clamp(0, size[0] - 1), column.round().long().clamp(0, size[1] - 1)]
    return images, landing - pixels, inside & (shown == owners[0])


def _poses(surface: Surface, corners: ndarray, frame: int, shutter: float) -> ndarray:
    """(T, 3, 3): the surface's motion so far, at an odd number of moments that span the frame's exposure."""
    ends = surface.motion @ corners
    streak = shutter * np.abs(ends / ends[2] - corners).max()
    count = min(2 * round(streak / 3) + 1, _MAX_EXPOSURES)
    times = frame + shutter * (np.arange(count) - count // 2) / count
    return np.eye(3) + times[:, None, None] * (surface.motion - np.eye(3))


def _corners(surface: Surface, size: tuple[int, int]) -> ndarray:
    """(3, 4): the corners of the surface in image0; for an endless one, those of the image."""
    spread = np.linalg.inv(surface.placement) if surface.horizon is None else np.diag([size[1] / 2, size[0] / 2, 1])
    return spread @ np.array([[-1, 1, 1, -1], [-1, -1, 1, 1], [1, 1, 1, 1]])


def _bounds(surface: Surface, corners: ndarray, size: tuple[int, int]) -> tuple[slice, slice]:
    """The rows and columns that the surface can touch, from its `corners` (T, 3, 4) at each moment."""
    x, y = (corners[:, axis] / corners[:, 2].clip(1e-2) + size[1 - axis] / 2 for axis in (0, 1))
    margin = surface.bend + 2
    rows, columns = (slice(max(int(axis.min() - margin), 0), max(int(axis.max() + margin), 0)) for axis in (y, x))
    return (rows, columns) if surface.horizon is None else (slice(None), slice(None))


def _expose(surface: Surface, points: Tensor, poses: ndarray, conditions: Conditions) -> tuple[Tensor, Tensor, Tensor]:
    """At `points` (2, h, w): the mean of colour times opacity, the mean opacity, and where it is opaque halfway."""
    backwards, middle = np.linalg.inv(poses), len(poses) // 2
    grid = _moved(surface.placement @ backwards, points).movedim(1, 3)
    padding = "zeros" if surface.horizon is None else "reflection"
    samples = F.grid_sample(surface.texture.expand(len(poses), -1, -1, -1), grid, "bilinear", padding, False)
    colours, opacities = samples[:, :3], samples[:, 3:]
    if surface.horizon is not None and math.isfinite(surface.horizon):
        opacities = (_moved(backwards, points)[:, 1:] - surface.horizon + 0.5).clamp(0, 1)
    colour, opacity = (colours * opacities).mean(0), opacities.mean(0)
    if conditions.fog:
        nearness = _product(surface.nearness[None], _moved(backwards[middle], points)).clamp(min=0)
        colour = (conditions.fog_colour * opacity).lerp(colour, (-conditions.fog / (nearness + 0.2)).exp())
    return colour, opacity, opacities[middle, 0] > 0.5


def _product(rows: ndarray, points: Tensor) -> Tensor:
    """(..., R, h, w): `rows` (..., R, 3) times `points` (2, h, w), with the same bits on any number of threads."""
    a, b, c = torch.from_numpy(rows).to(points.dtype)[..., None, None].unbind(-3)
    return (a * points[0]).add_(b * points[1]).add_(c)


def _moved(matrices: ndarray, points: Tensor) -> Tensor:
    """(..., 2, h, w): `points` (2, h, w) under homographies (..., 3, 3). What is behind the camera ends up far away."""
    moved = _product(matrices[..., :2, :], points)
    return moved.div_(_product(matrices[..., 2:, :], points).clamp_(min=1e-2))


def _shift(x: float, y: float) -> ndarray:
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1]])


def _turn(angle: float) -> ndarray:
    return np.array([[math.cos(angle), math.sin(angle), 0], [-math.sin(angle), math.cos(angle), 0], [0, 0, 1]])


def _random_motion(dice: Dice, reach: float, radius: float) -> ndarray:
    """A shift of up to `reach` pixels, with a turn and a zoom that add up to about half that at `radius`."""
    heading, distance, change = dice.between(0, 2 * math.pi), dice.between(0, reach), min(reach / radius / 2, 0.2)
    zoom = math.exp(dice.between(-change, change))
    turned = _turn(dice.between(-change, change) * dice.between(0, 1)) @ np.diag([zoom, zoom, 1])
    return _shift(distance * math.cos(heading), distance * math.sin(heading)) @ turned


def _random_surfaces(dice: Dice, size: tuple[int, int], motion: float) -> list[Surface]:
    """A backdrop; often a ground and a wall, as in a street; and objects, some of which move on their own."""
    (height, width), radius = size, math.hypot(*size) / 2
    pan = _random_motion(dice, motion * dice.between(0, 0.6), radius)
    advance = min(motion / radius, 0.3) * (dice.between(0.3, 1) if dice.chance(0.5) else dice.between(-0.3, 0.3))
    travel = np.array([motion * dice.between(-0.4, 0.4), motion * dice.between(-0.1, 0.1), -advance])

    def still(nearness: ndarray) -> ndarray:
        """How the camera's motion moves a plane."""
        return pan @ (np.eye(3) + np.outer(travel, nearness))

    def textured(opacity: Tensor) -> Tensor:
        return torch.cat([random_texture(dice, (opacity.shape[1], opacity.shape[2])), opacity])

    extent, far = (height + height // 4 + 8, width + width // 4 + 8), np.array([0, 0, dice.between(0, 0.2)])
    spanning = np.diag([2 / extent[1], 2 / extent[0], 1])
    tilt = _turn(dice.between(-0.2, 0.2))
    surfaces = [Surface(textured(torch.ones(1, *extent)), spanning @ tilt, still(far), far, -math.inf)]
    if dice.chance(0.6):
        horizon = height * dice.between(-0.2, 0.2)
        slope = np.array([0, 1, -horizon]) / (height / 2 - horizon)
        # The texture shrinks less with distance than it should, so that it does not alias much.
        receding = (
            _turn(dice.between(0, math.pi))
            @ spanning
            @ np.array([[1, 0, 0], [0, 1, -horizon], 0.6 * slope + np.array([0, 0, 0.3])])
        )
        nearness = far + (1 - far[2]) * slope
        surfaces.append(Surface(textured(torch.ones(1, *extent)), receding, still(nearness), nearness, horizon))

    for depth in sorted(dice.uniform(int(dice.between(3, 10))).tolist()):
        thin, side = dice.chance(0.3), math.sqrt(height * width)
        box = tuple(round(side * dice.scale(0.3 if thin else 0.12, 0.8)) + 4 for _ in range(2))
        x, y = width * dice.between(-0.5, 0.5), height * dice.between(-0.5, 0.5)
        # A slanted object is nearer at one side than at the other, like the wall of a street.
        slant = depth * dice.between(-0.8, 0.8) / max(box)
        nearness = np.array([slant, 0, far[2] + 0.7 * depth - slant * x])
        placement = np.diag([2 / box[1], 2 / box[0], 1]) @ _turn(dice.between(-1, 1) ** 3) @ _shift(-x, -y)
        moved, bend = still(nearness), 0.0
        if dice.chance(0.6):
            moved = moved @ _shift(x, y) @ _random_motion(dice, motion, max(box) / 2) @ _shift(-x, -y)
            bend = min(motion / 8, 5) * dice.between(0, 1) ** 2
        texture = textured(random_outline(dice, (box[0], box[1]), thin=thin))
        surfaces.append(Surface(texture, placement, moved, nearness, None, bend))
    return surfaces


def _under_changing_air(dice: Dice, images: Tensor, conditions: Conditions, motion: float) -> Tensor:
    """Add what differs between the frames and does not follow the flow: drifting wisps of fog, and the light."""
    height, width = images.shape[2:]
    if conditions.fog:
        drift = round(motion * dice.between(0, 0.5))
        wisps = (dice.between(0.05, 0.25) * (1 + dice.waves(1, (height, width + drift), 6))).clamp(0, 0.8)
        images = images.lerp(conditions.fog_colour, torch.stack([wisps[..., :width], wisps[..., drift:]]))
    return images * (dice.scale(0.003, 0.06) * dice.waves(2, (height, width), 3)).exp()[:, None]


def _through_a_camera(dice: Dice, images: Tensor) -> Tensor:
    """Add the lens's blur and the sensor's noise, sometimes drop the colour, and round to 8 bits."""
    images = blur(images, gaussian(dice.scale(0.35, 0.7) if dice.chance(0.75) else dice.scale(0.7, 2)))
    grey = dice.chance(0.2)
    images = images.mean(1, keepdim=True) if grey else images
    noise = dice.scale(0.001, 0.025) * (images + 0.1).sqrt() * dice.normal(*images.shape)
    return ((255 * (images + noise)).round().clamp(0, 255) / 255).expand(-1, 3, -1, -1)
