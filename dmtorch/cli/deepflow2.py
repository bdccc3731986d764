"""The `deepflow2` command, with the arguments of the authors' program."""

import argparse
from collections.abc import Sequence
from typing import Any

from dmtorch.cli.runner import Parser, run

_OPTIONS = (
    (("-a", "-alpha"), "alpha", float, "weight of smoothness"),
    (("-b", "-beta"), "beta", float, "weight of the matches"),
    (("-g", "-gamma"), "gamma", float, "weight of gradient constancy"),
    (("-d", "-delta"), "delta", float, "weight of colour constancy"),
    (("-s", "-sigma"), "sigma", float, "smoothing of the images"),
    (("-e", "-eta"), "ratio", float, "size of a level over that of the next"),
    (("-minsize",), "min_size", int, "shorter side of the coarsest level"),
    (("-inner",), "reweightings", int, "re-weightings a level"),
    (("-iter",), "sweeps", int, "SOR sweeps a re-weighting"),
    (("-soromega",), "omega", float, "SOR's factor"),
    (("-bk",), "beta_decay", float, "decay of the matches' weight over the levels"),
)


class _InOrder(argparse.Action):
    """Keeps settings as they come, since a later one overrides an earlier one."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: str | None = None
    ) -> None:
        namespace.settings = [*namespace.settings, (self.dest, self.const or values)]


def main(arguments: Sequence[str] | None = None) -> int:
    """Compute a flow, and return the exit status."""
    parser = Parser(
        prog="deepflow2", description="Writes a .flo file. Options apply from left to right.", allow_abbrev=False
    )
    parser.add_argument("image0", metavar="image1")
    parser.add_argument("image1", metavar="image2")
    parser.add_argument("output")
    for flags, name, kind, summary in _OPTIONS:
        parser.add_argument(
            *flags, dest=name, type=kind, action=_InOrder, metavar="n" if kind is int else "f", help=summary
        )
    for name in ("sintel", "kitti", "middlebury"):
        parser.add_argument(
            f"-{name}", dest="preset", action=_InOrder, nargs=0, const=name, help=f"the weights for {name}"
        )
    parser.add_argument(
        "-match", nargs="?", const="-", metavar="file", help="read matches from a file, or from standard input"
    )
    options = parser.parse_args(arguments, argparse.Namespace(settings=[]))
    return run("deepflow2", lambda: _dispatch(options))


def _dispatch(options: argparse.Namespace) -> None:
    from dmtorch.jobs.original import deepflow2

    deepflow2([options.image0, options.image1], options.output, options.settings, options.match)
