"""`dmtorch match` and `dmtorch flow`."""

import logging
import sys
from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from dmtorch._internal import limits
from dmtorch.flow.deepflow import both_ways
from dmtorch.io import flow as flow_files
from dmtorch.io.images import WRITABLE
from dmtorch.io.matches import format_matches, parse_matches, read_matches, write_matches
from dmtorch.io.outputs import CONFIDENCE, FLOW, MATCHES, PICTURE, write_picture
from dmtorch.io.pictures import arrange, draw_confidence, draw_flow, draw_matches
from dmtorch.jobs.setup import Setup
from dmtorch.matching import Matches
from dmtorch.ops.fitting.bin_matches.definition import inside


def match(setup: Setup, images: Sequence[str], output: str | None, picture: str | None) -> None:
    """Write the matches to `output`, or to standard output."""
    setup.check_outputs(images, (output, MATCHES), (picture, PICTURE))
    if output is not None and Path(output).suffix.lower() in {*WRITABLE, *flow_files.SUFFIXES}:
        raise ValueError(f"{output}: matches are text; use --viz for a picture, or `dmtorch flow` for a flow")
    matcher = setup.matcher()
    image0, image1 = setup.read(images)
    matches = matcher(image0, image1)
    emit_matches(matches, output)
    if picture:
        write_picture(picture, picture_of_matches(image0, image1, matches, matcher.patch_size))


def flow(
    setup: Setup,
    images: Sequence[str],
    output: str,
    picture: str | None,
    scale: float | None,
    matches_file: str | None,
    matching: bool,
    confidence_file: str | None,
    confidence_picture: str | None,
) -> None:
    """Write the flow, guided by the matches in `matches_file` if there is one."""
    pictures = (picture, PICTURE), (confidence_file, CONFIDENCE), (confidence_picture, PICTURE)
    setup.check_outputs([*images, matches_file], (output, FLOW), *pictures)
    model = setup.flow(matches=matching and matches_file is None)
    image0, image1 = setup.read(images)
    matches = None if matches_file is None else load_matches(matches_file, image0)
    flows = both_ways(model, (image0, image1), matches=matches) if confidence_file or confidence_picture else None
    result = model(image0, image1, matches) if flows is None else flows.forward
    flow_files.write_flow(output, result)
    if picture:
        write_picture(picture, draw_flow(result, scale))
    if flows is not None:
        if matches is not None:  # They may not have had a reciprocal check, so the flow back finds its own.
            flows = flows._replace(backward=setup.flow()(image1, image0))
        chance = flows.judged().chance
        if confidence_file:
            write_picture(confidence_file, chance, CONFIDENCE)
        if confidence_picture:
            write_picture(confidence_picture, draw_confidence(image0, chance))


def emit_matches(matches: Matches, output: str | None) -> None:
    """Write to a file, or to standard output."""
    if output is None:
        sys.stdout.write(format_matches(matches))
    else:
        write_matches(output, matches)


def load_matches(source: str, image: Tensor) -> Matches:
    """Read a file, or standard input for "-", for the flow of `image`. Refuses the matches of a larger image."""
    name = "standard input" if source == "-" else source
    if source == "-":
        matches = parse_matches(limits.read_stream(sys.stdin.buffer, name, limits.TABLE_BYTES), name)
    else:
        matches = read_matches(source)
    height, width = image.shape[2:]
    count, outside = matches.valid.numel(), int((~inside(matches.keypoints0, height, width)).sum())
    if not count:
        logging.getLogger("dmtorch").warning("warning: %s holds no matches; computing the flow without any", name)
    elif outside > count / 10:
        raise ValueError(
            f"{outside} of the {count} matches in {name} lie outside the first image, which is {width}x{height}; "
            "they must be in its pixels, with x before y"
        )
    return matches.to(image.device)


def picture_of_matches(image0: Tensor, image1: Tensor, matches: Matches, spacing: int) -> Tensor:
    """Wide images one above the other, and others side by side."""
    return arrange(draw_matches(image0, image1, matches, spacing), 1 if image0.shape[3] > 1.5 * image0.shape[2] else 2)
