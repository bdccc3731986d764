"""`offer_motion` on the CPU. Only the maps are large, and NumPy finds their peaks several times as fast as torch."""

import numpy as np
import torch
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array
from dmtorch.ops.pyramid.offer_motion.definition import offered
from dmtorch.ops.pyramid.packing.definition import CELL


def offer_motion(maps: Tensor, places: Tensor, shifts: Tensor) -> Tensor:
    best = (array(maps).view(np.uint16) >> 4).reshape(*maps.shape[:2], -1).argmax(2)
    moves = CELL * np.stack(np.divmod(best, maps.shape[3]), axis=2) - array(places)[:, :2]
    return offered(torch.from_numpy(moves), places, shifts)
