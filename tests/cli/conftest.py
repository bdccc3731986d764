import os
import sys
from pathlib import Path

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
def run(capsys):
    def call(*arguments, program=main):
        status = program([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call
