import pytest
import torch

SIZE, STEP = (96, 128), (2, -1)


@pytest.fixture(scope="session")
def pan(texture):
    """Frames (1, T, 3, H, W) whose content moves by STEP in each."""

    def make(count, seed=0):
        whole = texture(SIZE[0] + count, SIZE[1] + 2 * count, seed)
        corners = ((-STEP[1] * t, STEP[0] * (count - t)) for t in range(count))
        return torch.stack([whole[..., y : y + SIZE[0], x : x + SIZE[1]] for y, x in corners], dim=1)

    return make
