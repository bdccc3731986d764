"""Draws docs/pyramid.png: a patch at each level of the pyramid, and its map."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.patches import Rectangle

from dmtorch.evaluation import random_scenes
from dmtorch.matching import CorrelationPyramid, OrientedGradients

SIZE = 128, 160
POINT = 52, 68  # (y, x) of the patches' centre, in pixels. It is a multiple of 4.
LEVELS = 5
RED = "#ff3b3f"


@torch.no_grad()
def main() -> None:
    scene = random_scenes(1, SIZE, motion=24, seed=3)
    maps = CorrelationPyramid()(*map(OrientedGradients(), (scene.image0, scene.image1)))
    landing = torch.tensor(POINT[::-1]) + scene.flow[0, :, POINT[0], POINT[1]]
    whole = 0, SIZE[1], SIZE[0], 0

    figure, axes = plt.subplots(2, LEVELS + 1, figsize=(13, 3.9), layout="constrained")
    for axis, image, name in zip(axes[:, 0], (scene.image0, scene.image1), ("image0", "image1"), strict=True):
        axis.imshow(image[0].permute(1, 2, 0), extent=whole)
        axis.set_title(name)
    for level, (above, below) in enumerate(axes.T[1:]):
        side, step = 4 << level, 1 << level
        # Atomic patches lie between the multiples of 4. Larger ones are centred on them, the image's edges included.
        columns, offset = (SIZE[1] // 4 + 1, 0) if level else (SIZE[1] // 4, 2)
        scores = maps[level][0, POINT[0] // 4 * columns + POINT[1] // 4]
        above.imshow(scene.image0[0].permute(1, 2, 0), extent=whole)
        corner = POINT[1] + offset - side / 2, POINT[0] + offset - side / 2
        above.add_patch(Rectangle(corner, side, side, fill=False, color=RED, linewidth=1.5))
        above.set_title(f"level {level}: patch of {side}x{side}")
        covered = -step / 2, (scores.shape[1] - 0.5) * step, (scores.shape[0] - 0.5) * step, -step / 2
        below.imshow(scores / scores.max(), cmap="magma", vmin=0.5, extent=covered, interpolation="nearest")
        below.set_title(f"its map: {scores.shape[1]}x{scores.shape[0]}")
    for axis in axes[1]:
        axis.plot(*landing, "o", markersize=17, markerfacecolor="none", markeredgecolor="cyan")
    for axis in axes.flat:
        axis.set(xlim=whole[:2], ylim=whole[2:], xticks=[], yticks=[])
    figure.savefig(Path(__file__).parents[1] / "docs" / "pyramid.png", dpi=80)


if __name__ == "__main__":
    main()
