"""Stores, with the release that is on the path, small samples of what users keep. `tests/test_releases.py` opens them.

    git worktree add ../release a1ebd07
    PYTHONPATH=../release python scripts/store_examples.py tests/releases/0.2.0

It uses only what every release has. Run it once for each new release, and never change the files of an older one.
"""

import argparse
import os
import shutil
from pathlib import Path

import torch

import dmtorch
from dmtorch import io
from dmtorch.cli.main import main as command
from dmtorch.evaluation import random_scenes

SIZE, MOVE = (32, 48), (3, -2)


def modules() -> dict[str, torch.nn.Module]:
    def learned(value: float) -> torch.nn.Parameter:
        return torch.nn.Parameter(torch.tensor(value))

    return {
        "flow": dmtorch.DeepFlow(alpha=learned(0.8), ratio=0.7, matcher=dmtorch.DeepMatching(power=learned(1.3))),
        "accurate": dmtorch.DeepFlow.from_preset("accurate"),
        "matcher": dmtorch.DeepMatching(downscale=0, radius=9, refine=True),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="a new folder")
    parser.add_argument("--export", nargs="*", default=[], metavar="PRESET", help="also export these presets")
    options = parser.parse_args()
    (options.folder / "frames").mkdir(parents=True)
    os.chdir(options.folder)

    picture = (255 * random_scenes(1, (64, 80), seed=3).image0).round().byte()
    for i in range(3):
        top, left = 16 - i * MOVE[1], 16 - i * MOVE[0]
        io.write_image(f"frames/{i}.png", picture[..., top : top + SIZE[0], left : left + SIZE[1]])
    images = tuple(io.read_image(f"frames/{i}.png") for i in range(2))

    torch.save(modules(), "modules.pt")
    torch.save(modules()["flow"].state_dict(), "state.pt")
    torch.save(dmtorch.DeepMatching()(*images), "matches.pt")
    command(["batch", "frames/0.png", "frames/1.png", "-o", "batch", "--preset", "fast"])
    command(["match", "frames/0.png", "frames/1.png", "-o", "matches.txt"])
    dmtorch.training.GuidedDataset([[image[0] for image in images]], cache="cache")[0]
    for preset in options.export:
        program = torch.export.export(dmtorch.DeepFlow.from_preset(preset), images)
        for node in program.graph.nodes:  # They hold the paths of the machine.
            node.meta.pop("stack_trace", None)
        torch.export.save(program, f"{preset}.pt2")
        shutil.make_archive(preset, "xztar", ".", f"{preset}.pt2")
        Path(f"{preset}.pt2").unlink()


if __name__ == "__main__":
    main()
