"""Tracks on real and generated clips beside simple trackers, and the time and memory of `dmtorch.video`.

The part "generated" draws docs/tracks.jpg.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import cycle, islice, pairwise
from pathlib import Path

import cv2
import torch
import torch.nn.functional as F
from common import TIMED_PAIR, in_turns, load_pairs, parse, row
from PIL import Image
from torch import Tensor
from torchvision.transforms.v2.functional import pil_to_tensor

from dmtorch import DeepFlow, io
from dmtorch.evaluation import random_clips, track_accuracy
from dmtorch.flow import to_matches, warp
from dmtorch.io.filming import filming
from dmtorch.io.pictures import arrange, draw_regions, draw_trails
from dmtorch.jobs.timing import seconds
from dmtorch.video import FlowStream, Tracker

# From two frames (1, 3, H, W) and points (N, 2) in the first: where they are in the second, and where that leads back.
Step = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
FAST = DeepFlow.from_preset("fast")


def flow_step(first: Tensor, second: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    forward, backward = FAST.bidirectional(first, second)
    there = to_matches(forward, points=points[None]).keypoints1
    return there[0], to_matches(backward, points=there).keypoints1[0]


def lucas_kanade_step(first: Tensor, second: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    a, b = (frame[0].float().mean(0).round().byte().numpy() for frame in (first, second))
    there, found, _ = cv2.calcOpticalFlowPyrLK(a, b, points.contiguous().numpy(), None)
    back = torch.from_numpy(cv2.calcOpticalFlowPyrLK(b, a, there, None)[0])
    return torch.from_numpy(there), back.where(torch.from_numpy(found) > 0, torch.inf)


def chained(step: Step, frames: Tensor, queries: Tensor) -> tuple[Tensor, Tensor]:
    """Like `Tracker`, from frame to frame. A point is lost for good once it does not come back to within a pixel."""
    count, times, corner = frames.shape[1], queries[0, :, 0].long(), torch.tensor(frames.shape[:2:-1]) - 0.5
    tracks, visible = queries[0, None, :, 1:].repeat(count, 1, 1), times == torch.arange(count)[:, None]
    for way, order in ((1, range(int(times.min()), count - 1)), (-1, range(int(times.max()), 0, -1))):
        for t in order:
            begun = way * (t - times) >= 0
            there, back = step(frames[:, t], frames[:, t + way], tracks[t, begun])
            sound = ((back - tracks[t, begun]).norm(dim=1) < 1) & ((there >= -0.5) & (there <= corner)).all(1)
            tracks[t + way, begun], visible[t + way, begun] = there, visible[t, begun] & sound
    return tracks[None], visible[None]


TRACKERS = {"Tracker": Tracker(FAST), "chained fast": partial(chained, flow_step)}
TRACKERS["Lucas-Kanade"] = partial(chained, lucas_kanade_step)


def generated(options: argparse.Namespace) -> None:
    clips = [random_clips(1, seed=seed) for seed in range(6)]
    row("48 frames of 256x256", "average Jaccard", "position accuracy", "occlusion accuracy")
    for name, tracker in TRACKERS.items():
        scores = [
            track_accuracy(*tracker(c.frames, c.queries), c.tracks, c.visible, c.queries, (256, 256)) for c in clips
        ]
        row(name, *(float(torch.cat([found[key] for found in scores]).mean()) for key in scores[0]))

    frames, labels, side = clips[1].frames[:, :25], clips[1].labels[:, 0], torch.arange(8.0, 256, 16)
    tracks, visible = TRACKERS["Tracker"](frames, torch.cartesian_prod(torch.zeros(1), side, side)[None])
    maps, times = list(TRACKERS["Tracker"].propagate(frames, labels)), range(0, 25, 8)
    pictures = [draw_trails(frames[:, t], tracks[0, : t + 1], visible[0, : t + 1]) for t in times]
    pictures += [draw_regions(frames[:, t], maps[t].long()) for t in times]
    io.write_image(
        Path(__file__).parents[1] / "docs" / "tracks.jpg", arrange(pictures, 4, [f"frame {t}" for t in times])
    )


def dis_flow(first: Tensor, second: Tensor) -> Tensor:
    greys = (
        cv2.cvtColor(frame[0].permute(1, 2, 0).contiguous().numpy(), cv2.COLOR_RGB2GRAY) for frame in (first, second)
    )
    return torch.from_numpy(cv2.DISOpticalFlow_create(2).calc(*greys, None)).permute(2, 0, 1)[None]


def read_footage(clip: Path) -> tuple[Tensor, Tensor, dict[int, tuple[Tensor, Tensor]]]:
    """The frames and masks (T, C, 240, 427), and by frame BADJA's joints (N, 2), with which are visible."""
    frames, masks = (
        torch.stack(
            [pil_to_tensor(Image.open(p).convert(mode).resize((427, 240), way)) for p in sorted(clip.glob(glob))]
        )
        for glob, mode, way in (("*.jpg", "RGB", Image.Resampling.BOX), ("*.png", "L", Image.Resampling.NEAREST))
    )
    rows = json.loads((clip / "joints.json").read_text()) if (clip / "joints.json").exists() else []
    joints = {
        int(Path(r["image_path"]).stem): (torch.tensor(r["joints"]).flip(1) * 240 / 1080, torch.tensor(r["visibility"]))
        for r in rows
    }
    return frames, masks > 0, {t: joints[t] for t in sorted(joints) if t < len(frames)}


def real(options: argparse.Namespace) -> None:
    """The first mask and the first joints of each clip of DAVIS, by the tracker and by a plain chain of DIS."""
    row("clip", "masks", "masks of DIS", "joints", "joints of DIS", "joints called visible", "right, of those")
    for clip in sorted((options.data / "footage").iterdir()):
        (frames, masks, joints), tracker = read_footage(clip), TRACKERS["Tracker"]
        plain = [masks[:1]]
        for before, frame in pairwise(frames.split(1)):
            plain.append(warp(plain[-1], dis_flow(frame, before), mode="nearest"))
        maps = torch.cat(list(tracker.propagate(frames[None], masks[:1]))), torch.cat(plain)
        cells = [float(((m & masks).sum((2, 3)) / (m | masks).sum((2, 3)).clamp(min=1))[1:].mean()) for m in maps]
        if joints:
            first, (points, given) = min(joints), joints.pop(min(joints))
            tracks, visible = (found[0] for found in tracker(frames[None, first:], F.pad(points[given], (1, 0))[None]))
            chain = [points[given]]
            for pair in pairwise(frames[first:].split(1)):
                chain.append(to_matches(dis_flow(*pair), points=chain[-1][None]).keypoints1[0])
            times = torch.tensor(list(joints))
            truth, shown = (torch.stack(part)[:, given] for part in zip(*joints.values(), strict=True))
            reach, called = 0.2 * masks[times].sum((2, 3)).sqrt(), visible[times - first][shown]
            ours, theirs = (
                ((way[times - first] - truth).norm(dim=2) < reach)[shown] for way in (tracks, torch.stack(chain))
            )
            cells += [float(hits.float().mean()) for hits in (ours, theirs, called, ours[called])]
        row(clip.name, *cells)


def speed(options: argparse.Namespace) -> None:
    def show(title: str, clocks: dict[str, Callable[[], float]], rounds: int) -> None:
        times = in_turns(clocks, rounds)
        row(title, *(f"{name}: {spent / times['a call']:.2f}" for name, spent in times.items()))

    images = load_pairs(options)[TIMED_PAIR].images
    for preset in ("realtime", "fast"):
        model, frames = DeepFlow.from_preset(preset), cycle(images)
        calls = {"a call": partial(model, *images), "FlowStream": map(FlowStream(model), frames).__next__}
        show(preset, {name: partial(seconds, call, options.device, 3) for name, call in calls.items()}, 15)

    clip, tracker = random_clips(1, (240, 427), length=60), TRACKERS["Tracker"]
    dense = torch.cartesian_prod(torch.zeros(1), torch.arange(427.0), torch.arange(240.0))[None]
    calls = {
        "a call": lambda: [FAST(*clip.frames[:, t - 1 : t + 1].unbind(1)) for t in range(1, 60)],
        "256 queries at any frame": partial(tracker, clip.frames, clip.queries),
        "900 in the first": partial(tracker, clip.frames, dense[:, :: dense.shape[1] // 899]),
        "every pixel": partial(tracker, clip.frames, dense),
        "propagate": lambda: list(tracker.propagate(clip.frames, clip.labels[:, 0])),
    }
    show("a frame of Tracker", {name: partial(seconds, call, options.device) for name, call in calls.items()}, 1)


def memory(options: argparse.Namespace) -> None:
    clip = random_clips(1, (96, 128))
    with tempfile.TemporaryDirectory() as folder:
        io.write_image(f"{folder}/mask.png", 40 * clip.labels[:, 0])
        for count in (100, 1000):
            with filming(f"{folder}/clip.mp4") as film:
                for frame in islice(cycle([*clip.frames.unbind(1), *clip.frames.flip(1).unbind(1)]), count):
                    film(frame, None)
            for flags in (["--grid", "8"], ["--mask", "mask.png"]):
                command = [sys.executable, "-m", "dmtorch", "track", "clip.mp4", "--overwrite", "--preset", "realtime"]
                # A child's peak begins at its parent's size, so a small shell stands between them.
                timed = [
                    "sh",
                    "-c",
                    '"$@" & p=$!; while k=$(grep VmHWM /proc/$p/status); do l=$k; sleep 0.1; done; echo $l',
                ]
                peak = subprocess.check_output([*timed, "sh", *command, *flags], cwd=folder, stderr=subprocess.DEVNULL)
                row(f"{count} frames", flags[0], f"{int(peak.split()[1]) * 1024 / 1e9:.3f} GB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (real, generated, speed, memory)}
    arguments = parse(__doc__, parts=tuple(parts))
    for part in arguments.only:
        parts[part](arguments)
