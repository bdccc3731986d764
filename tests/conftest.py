import os
from pathlib import Path

import pytest
import torch

# The tests compile the Triton kernels, which a process that interprets them cannot do.
os.environ.pop("TRITON_INTERPRET", None)
# For the worker processes, whose idle threads would otherwise spin on each other's cores.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")

from dmtorch.evaluation import random_scenes
from dmtorch.evaluation.textures import fractal_noise

ROOT = Path(__file__).parents[1]


def pytest_addoption(parser):
    parser.addoption(
        "--thorough",
        action="store_true",
        help="interpret each Triton kernel, compile it for all GPUs, and export every preset",
    )


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def data():
    """Real pairs with ground truth, which may not be redistributed."""
    folder = Path(os.environ.get("DMTORCH_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "pairs.tsv").is_file():
        pytest.skip("no data folder; set DMTORCH_DATA")
    return folder


@pytest.fixture(scope="session")
def scene():
    return random_scenes(3, (96, 128), motion=20, seed=1)


@pytest.fixture(scope="session")
def texture():
    def make(height, width, seed=0, channels=3):
        noise = fractal_noise(torch.Generator().manual_seed(seed), channels, (height, width), 32, 0.8)
        return (0.5 + 0.16 * noise[None]).clamp(0, 1)

    return make


@pytest.fixture(scope="session")
def shifted(texture):
    def make(height, width, dx, dy, seed=0):
        margin = max(abs(dx), abs(dy))
        whole = texture(height + 2 * margin, width + 2 * margin, seed)
        return tuple(
            whole[..., y : y + height, x : x + width] for x, y in ((margin, margin), (margin - dx, margin - dy))
        )

    return make


@pytest.fixture(scope="session")
def motorcycle():
    """The Middlebury 2014 stereo pair that scikit-image ships: images, flow and its mask."""
    from skimage.data import stereo_motorcycle

    left, right, disparity = (torch.from_numpy(array) for array in stereo_motorcycle())
    valid = disparity.isfinite()[None, None]
    flow = torch.cat([torch.where(valid, -disparity, 0), torch.zeros_like(valid, dtype=torch.float32)], dim=1)
    return left.permute(2, 0, 1)[None], right.permute(2, 0, 1)[None], flow, valid


@pytest.fixture(scope="session")
def assert_same():
    def check(first, second):
        for name in ("keypoints0", "keypoints1", "scores", "valid"):
            assert torch.equal(getattr(first, name).cpu(), getattr(second, name).cpu()), name

    return check


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
