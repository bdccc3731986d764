"""The `deepmatching` command, with the arguments of the authors' program."""

import argparse
from collections.abc import Sequence

from dmtorch.cli.runner import Parser, run


def main(arguments: Sequence[str] | None = None) -> int:
    """Match two images, and return the exit status."""
    parser = Parser(
        prog="deepmatching", description="Prints one match a line: x1 y1 x2 y2 score index.", allow_abbrev=False
    )
    add = parser.add_argument
    add("image0", metavar="image1")
    add("image1", metavar="image2")
    add(
        "-R", "-downscale", dest="downscale", type=int, default=1, metavar="n", help="work at 1 / 2^n of the resolution"
    )
    add("-ngh_rad", type=int, default=0, metavar="n", help="search n pixels each way; 0 is everywhere")
    add("-nlpow", type=float, default=1.4, metavar="f", help="the rectification's exponent")
    add("-max_scale", "-scale", type=float, metavar="f", help="the largest zoom; 5 if only -rot_range is given")
    add(
        "-rot_range",
        "-rot",
        type=float,
        nargs=2,
        metavar=("from", "to"),
        help="degrees; 0 360 if only -max_scale is given",
    )
    add("-resize", type=int, nargs=2, metavar=("w", "h"), help="resize both images first")
    add("-nt", type=int, metavar="n", help="threads; 0 is all")
    add("-out", metavar="file", help="default: standard output")
    add("-png_settings", dest="preset", action="store_const", const="png", default="jpeg", help="for clean images")
    add("-jpg_settings", dest="preset", action="store_const", const="jpeg", help="for compressed images; the default")
    add("-mem", type=int, metavar="n", help="accepted; changes nothing")
    add("-improved_settings", action="store_true", help="accepted; changes nothing")
    add("-v", action="count", default=0, help="report on standard error")
    options = parser.parse_args(arguments)
    return run("deepmatching", lambda: _dispatch(options), verbose=options.v > 0)


def _dispatch(options: argparse.Namespace) -> None:
    from dmtorch.jobs.original import deepmatching
    from dmtorch.jobs.setup import Setup

    # The neighbourhood is a square, and our radius a circle around it.
    matching = {"downscale": options.downscale, "power": options.nlpow, "radius": options.ngh_rad * 2**0.5 or None}
    matching["prefer_small"] = False
    if options.max_scale is not None or options.rot_range is not None:
        start, end = options.rot_range or (0, 360)
        # The range runs forwards, through 360 if need be.
        matching["rotation"] = start, end if end >= start else start + (end - start) % 360
        matching["max_scale"] = 5 if options.max_scale is None else options.max_scale
    setup = Setup(options.preset, matching, threads=options.nt or 0)
    deepmatching(setup, [options.image0, options.image1], options.resize, options.out)
