"""Stores, with the release that is on the path, small samples of what users keep. `tests/test_releases.py` opens them.

    git worktree add ../release 824d8af
    PYTHONPATH=../release python scripts/store_examples.py tests/releases/0.3.0

Run it once for each new release, and never change the files of an older one.
"""

import argparse
import os
import shutil
from pathlib import Path

import torch

import dmtorch
from dmtorch import flow, io, matching, training, video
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
        "fast": dmtorch.DeepFlow.from_preset("fast", alpha=learned(0.9)),
        "realtime": dmtorch.DeepFlow.from_preset("realtime"),
        "invariant": dmtorch.DeepMatching.from_preset("invariant"),
        "solver": flow.VariationalSolver(sweeps=20, median_radius=1, boundary=0.5),
        "kornia": matching.KorniaMatcher(),
        "stream": video.FlowStream(),
        "tracker": video.Tracker(),
        "graphed": training.graphed(dmtorch.DeepFlow.from_preset("realtime")),
    }


def store_results_of_clips() -> None:
    """Labels, tracks and a report of the frames, and a folder of their video that is only half done."""
    command(["batch", "frames", "-o", "labels", "--preset", "fast", "--confidence"])
    command(["batch", "frames/0.png", "frames/1.png", "-o", "no_preset"])
    io.write_image("mask.png", (torch.arange(SIZE[1]) > SIZE[1] // 2).float().expand(1, 1, *SIZE))
    command(["track", "frames", "-o", "tracks", "--grid", "8", "--viz"])
    command(["track", "frames", "-o", "masks", "--mask", "mask.png", "--viz"])
    command(["batch", "tracks/viz.mp4", "-o", "of_video", "--preset", "realtime", "--share", "0", "2"])
    Path("chairs/data").mkdir(parents=True)
    for i in range(2):
        io.write_image(f"chairs/data/00001_img{i + 1}.ppm", io.read_image(f"frames/{i}.png"))
    io.write_flow("chairs/data/00001_flow.flo", torch.tensor(MOVE).float().view(1, 2, 1, 1).expand(1, 2, *SIZE))
    command(["eval", "chairs", "--preset", "realtime", "--task", "flow", "--json", "report.json"])
    shutil.rmtree("chairs")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="a new folder")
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
    pairs, fast = [[image[0] for image in images]], dmtorch.DeepFlow.from_preset("fast")
    training.GuidedDataset(pairs, cache="cache")[0]
    torch.save(training.GuidedDataset(pairs, labeler=fast, matches=False, cache="label_cache")[0], "item.pt")
    torch.save(fast.describe(images[0]), "described.pt")
    for suffix in ("png", "pfm"):
        io.write_flow(f"flow.{suffix}", fast(*images))
    shutil.copytree(Path(dmtorch.__file__).parents[1] / "configs", "presets")
    store_results_of_clips()


if __name__ == "__main__":
    main()
