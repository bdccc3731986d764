"""The `dmtorch` command."""

import argparse
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from dmtorch import __version__
from dmtorch._internal.presets import preset_names
from dmtorch.cli.runner import Parser, run

if TYPE_CHECKING:
    from dmtorch.jobs.setup import Setup

_FLOW_PRESET = "accurate"
_MATCHING = "downscale", "rank", "prototypes", "radius", "max_scale", "rotation", "search", "refine"
_NAMED_EXTRAS = {
    "backward": "the opposite direction",
    "reliable": "masks that are 255 where the opposite direction confirms the flow",
    "backward_reliable": "such masks of the opposite direction",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if getattr(options, "viz_scale", None) is not None and not options.viz:
        parser.error("--viz-scale needs --viz")
    return run("dmtorch", lambda: _dispatch(options))


def _dispatch(options: argparse.Namespace) -> int | None:
    if options.command == "review":
        from dmtorch.jobs.review import review

        review(options.data)
        return None

    from dmtorch.jobs.recipe import preset_to_resume
    from dmtorch.jobs.setup import Setup
    from dmtorch.jobs.warming import compiling_aside

    matching = {name: getattr(options, name) for name in _MATCHING if name in options}
    reading = {name: getattr(options, name, None) for name in ("batch_size", "input_range")}
    wants_flow = options.command not in ("match", "check") and getattr(options, "task", "flow") != "matches"
    preset = options.preset
    if not (is_named := preset is not None):
        preset = _FLOW_PRESET if wants_flow and not _needs_the_papers_method(options) else "default"
    setup = Setup(preset, matching, options.backend, options.device, options.threads, is_named=is_named, **reading)
    if not is_named and options.command == "batch" and wants_flow and not options.overwrite:
        setup = replace(setup, preset=preset_to_resume(Path(options.output), preset, setup.overrides))
    with compiling_aside(setup.preset) if wants_flow else nullcontext():
        return _run_job(options, setup)


def _needs_the_papers_method(options: argparse.Namespace) -> bool:
    """`accurate` searches with guidance at full resolution, and its solver is lost without matches to start from."""
    given = vars(options)
    asks = given.get("no_matches") or given.keys() & {"prototypes", "max_scale", "rotation"}
    return bool(asks) or given.get("search", "guided") != "guided"


def _run_job(options: argparse.Namespace, setup: "Setup") -> int | None:
    from dmtorch.jobs import batch, check, demo, evaluate, pair, track
    from dmtorch.jobs.names import Outputs

    match options.command:
        case "demo":
            demo.demo(setup, options.output)
        case "match":
            pair.match(setup, [options.image0, options.image1], options.output, options.viz)
        case "flow":
            images = [options.image0, options.image1]
            picture, guide = (options.viz, options.viz_scale), (options.matches, not options.no_matches)
            pair.flow(setup, images, options.output, *picture, *guide, options.confidence, options.confidence_viz)
        case "batch":
            pattern = options.pattern or ("{name}.flo" if options.task == "flow" else "{name}.txt")
            kinds = "backward", "occlusion", "viz", "confidence", "confidence_viz"
            extras: dict[str, str | None] = {kind: None for kind in kinds if getattr(options, kind)}
            named = {kind: getattr(options, f"{kind}_pattern") for kind in _NAMED_EXTRAS}
            extras |= {kind: name for kind, name in named.items() if name}
            outputs = Outputs(options.task, pattern, extras, options.viz_scale)
            return batch.batch(
                setup, options.frames, options.output, outputs, options.step, options.overwrite, options.share
            )
        case "label":
            from dmtorch.jobs.label import label

            pairs = options.resize, options.step, options.every
            return label(setup, options.sources, options.output, *pairs, options.share)
        case "track":
            what = options.grid, options.points, options.mask
            track.track(setup, options.frames, options.output, *what, options.viz, options.overwrite)
        case "eval":
            evaluate.evaluate(setup, options.root, options.task, options.dataset, options.matches, options.json)
        case "check":
            return check.check(setup)
    return None


def _parser() -> Parser:
    parser = Parser(prog="dmtorch", description="DeepMatching and DeepFlow.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"dmtorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *, pair: bool = False, preset: str | None = "default") -> Parser:
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if pair:
            subparser.add_argument("image0", metavar="A", help="the first image")
            subparser.add_argument("image1", metavar="B", help="the second image")
            subparser.add_argument("--viz", metavar="PICTURE", help="also draw the result in this image file")
        _add_shared(subparser, preset)
        return subparser

    demo = command("demo", "match a generated scene, print the accuracy and draw the result")
    demo.add_argument("-o", "--output", default="demo.png", metavar="PICTURE", help="default: demo.png")

    match = command("match", "match two images", pair=True)
    match.add_argument("-o", "--output", metavar="FILE", help="default: standard output")

    flow = command("flow", "compute the flow from A to B", pair=True, preset=None)
    flow.add_argument("-o", "--output", required=True, metavar="FILE", help=".flo, .png (KITTI) or .pfm")
    guide = flow.add_mutually_exclusive_group()
    guide.add_argument("--matches", metavar="FILE", help="use these matches; - is standard input")
    guide.add_argument("--no-matches", action="store_true", help="use none")
    flow.add_argument("--confidence", metavar="IMAGE", help="also write each pixel's chance of being within 3 px")
    flow.add_argument("--confidence-viz", metavar="PICTURE", help="also draw A, red where that chance is low")

    batch = command("batch", "process a sequence; run it again to resume", preset=None)
    batch.add_argument(
        "frames", nargs="+", metavar="FRAMES", help="folders, a glob, images, a video, a stack or a list of pairs"
    )
    batch.add_argument("-o", "--output", required=True, metavar="FOLDER")
    batch.add_argument("--task", choices=("flow", "matches"), default="flow", help="default: flow")
    batch.add_argument("--step", type=int, default=1, metavar="N", help="pair each frame with the one N later")
    batch.add_argument(
        "--pattern",
        help="output name from {name}, {next}, {index}, {number} and {next_number}; default: {name}.flo or {name}.txt",
    )
    batch.add_argument("--backward", action="store_true", help="also write the opposite direction")
    batch.add_argument("--occlusion", action="store_true", help="also write occlusion masks")
    batch.add_argument("--viz", action="store_true", help="also write pictures")
    for kind, summary in _NAMED_EXTRAS.items():
        batch.add_argument(f"--{kind.replace('_', '-')}-pattern", metavar="PATTERN", help=f"also write {summary}")
    batch.add_argument("--share", type=int, nargs=2, metavar=("K", "N"), help="do only every N-th pair, from pair K")
    batch.add_argument("--confidence", action="store_true", help="also write each pixel's chance of being within 3 px")
    batch.add_argument("--confidence-viz", action="store_true", help="also draw each frame, red where that is low")
    batch.add_argument(
        "--overwrite", action="store_true", help="replace files that these frames and options did not make"
    )

    label = command("label", "make a training set from videos; run it again to resume, or to add videos", preset="fast")
    label.add_argument(
        "sources", nargs="+", metavar="SOURCES", help="videos, stacks, globs, and folders that hold those or frames"
    )
    label.add_argument("-o", "--output", required=True, metavar="DATA", help="the data set's folder")
    label.add_argument("--resize", type=int, metavar="PIXELS", help="shrink frames whose shorter side is longer")
    label.add_argument("--step", type=int, default=1, metavar="N", help="pair each frame with the one N later")
    label.add_argument("--every", type=int, default=1, metavar="N", help="start a pair only at every N-th frame")
    label.add_argument("--share", type=int, nargs=2, metavar=("K", "N"), help="do only share K of N, counted from 0")

    summary = "write DATA/review.html, a page that shows what a data set holds"
    review = commands.add_parser("review", help=summary, description=summary, allow_abbrev=False)
    review.add_argument("data", metavar="DATA", help="a folder that `dmtorch label` has made")

    track = command("track", "follow points or a mask through a video", preset="fast")
    track.add_argument("frames", nargs="+", metavar="VIDEO", help="a video, a folder, a glob, images or a stack")
    track.add_argument("-o", "--output", default="tracks", metavar="FOLDER", help="default: tracks")
    what = track.add_mutually_exclusive_group()
    what.add_argument("--grid", type=int, default=20, metavar="N", help="N x N points in the first frame; default: 20")
    what.add_argument("--points", metavar="FILE", help="lines of `x y`, or of `t x y` for a point in frame t")
    what.add_argument(
        "--mask", metavar="IMAGE", help="the first frame's regions, each with a value or colour of its own"
    )
    track.add_argument("--viz", action="store_true", help="also write a video with the trails or the masks")
    track.add_argument("--overwrite", action="store_true", help="replace the results that the folder holds")

    evaluate = command("eval", "score on data sets with ground truth")
    evaluate.add_argument("root", metavar="FOLDER", help="a data set, or a folder of data sets")
    evaluate.add_argument("--task", choices=("both", "matches", "flow"), default="both", help="default: both")
    evaluate.add_argument(
        "--dataset", action="append", default=[], metavar="NAME", help="only those whose name starts so"
    )
    evaluate.add_argument("--matches", metavar="FOLDER", help="use the match files <pair>.txt in this folder")
    evaluate.add_argument("--json", metavar="FILE", help="also write every pair's scores; - prints them instead")

    for subparser, default in (
        (flow, "the highest speed, but at least 2"),
        (batch, "about 1/32 of a frame's diagonal"),
    ):
        subparser.add_argument(
            "--viz-scale", type=speed, metavar="PIXELS", help=f"the speed that gets full colour; default: {default}"
        )

    for subparser in (batch, label, evaluate):
        subparser.add_argument(
            "--batch-size", type=int, metavar="N", help="pairs to compute at once; default: what suits the device"
        )

    for subparser in (match, flow, batch, label, track, evaluate):
        subparser.add_argument(
            "--input-range",
            type=float,
            nargs=2,
            metavar=("BLACK", "WHITE"),
            help="in the files' own values, such as 0 4095 for 12 bits; default: found from the frames",
        )

    command("check", "test the kernels on this machine, and time them")
    return parser


def _add_shared(parser: argparse.ArgumentParser, preset: str | None) -> None:
    """Without a `preset`, the command chooses one by what it is asked for."""
    running, usual = parser.add_argument_group("running"), preset or f"{_FLOW_PRESET} for flow"
    running.add_argument(
        "--preset", default=preset, help=f"a TOML file, or one of {', '.join(preset_names())}; default: {usual}"
    )
    running.add_argument("--device", help="default: cuda if there is one, else cpu")
    running.add_argument("--backend", choices=("auto", "torch", "numba", "triton"))
    running.add_argument("--threads", type=int, default=0, metavar="N", help="default: torch's")
    matching = parser.add_argument_group("matching, in place of the preset's", argument_default=argparse.SUPPRESS)
    matching.add_argument("--downscale", type=int, metavar="N", help="work at 1 / 2^N of the resolution")
    matching.add_argument("--rank", type=rank, metavar="N", help="dimensions of a patch, or none for all")
    matching.add_argument("--prototypes", type=int, metavar="N", help="approximate patches by N prototypes")
    matching.add_argument("--radius", type=float, metavar="PIXELS", help="the largest displacement")
    matching.add_argument("--max-scale", type=float, metavar="ZOOM", help="the largest zoom, in or out")
    matching.add_argument("--rotation", type=float, nargs=2, metavar=("FROM", "TO"), help="in degrees")
    matching.add_argument("--search", choices=("auto", "exhaustive", "guided"))
    matching.add_argument("--refine", action="store_true", help="sub-pixel positions")


def speed(text: str) -> float:
    if not 1e-6 <= float(text) <= 1e6:
        raise argparse.ArgumentTypeError(f"must be at least 1e-06 and at most 1e+06, got {text}")
    return float(text)


def rank(text: str) -> int | None:
    """Argparse shows this function's name when it fails."""
    return None if text.lower() == "none" else int(text)
