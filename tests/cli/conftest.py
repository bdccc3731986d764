import os
import sys
from pathlib import Path

import av
import pytest

from dmtorch import DeepFlow
from dmtorch.cli.main import main
from dmtorch.io import write_image


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels(shifted):
    """Otherwise whichever command runs first on a new machine also says that it is compiling."""
    DeepFlow.from_preset("accurate")(*shifted(64, 80, 4, 2))


@pytest.fixture
def frames(texture, tmp_path, monkeypatch):
    """Works in a folder whose `frames/` holds f1 to f11, each shifted by (4, 2) from the last."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    whole = texture(90, 130)
    Path("frames").mkdir()
    for i in range(1, 12):
        write_image(f"frames/f{i}.png", whole[..., 24 - 2 * i : 88 - 2 * i, 48 - 4 * i : 128 - 4 * i])
    return "frames/f1.png", "frames/f2.png"


@pytest.fixture
def pan(texture):
    """Makes frames (H, W, 3) uint8, each shifted by `move` from the last."""

    def make(count, move=(3, 2), size=(64, 80), seed=0):
        margin = count * max(map(abs, move))
        whole = (255 * texture(size[0] + 2 * margin, size[1] + 2 * margin, seed)[0]).byte().permute(1, 2, 0).numpy()
        return [
            whole[margin - i * move[1] :, margin - i * move[0] :][: size[0], : size[1]].copy() for i in range(count)
        ]

    return make


@pytest.fixture
def save_video(tmp_path, monkeypatch):
    """Works in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def save(name, frames, codec="ffv1"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        (height, width, _), layout = frames[0].shape, "bgr0" if codec == "ffv1" else "yuv420p"
        with av.open(name, "w") as container:
            stream = container.add_stream(codec, 10, width=width, height=height, pix_fmt=layout)
            for frame in frames:
                container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
            container.mux(stream.encode())

    return save


@pytest.fixture
def run(capsys):
    def call(*arguments, program=main):
        status = program([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call
