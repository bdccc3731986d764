"""Finds the pairs of public data sets in their standard layouts, complete or partial."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from dmtorch.evaluation.metrics import project
from dmtorch.io.flow import read_flow
from dmtorch.io.images import READABLE, read_image
from dmtorch.io.tables import numbers, numeric_rows


class Case(NamedTuple):
    """A pair with ground truth: a flow file, or a homography if `dataset` is "oxford"."""

    dataset: str
    name: str
    image0: Path
    image1: Path
    truth: Path
    occlusions: Path | None = None  # Sintel's mask, or KITTI's flow without the occluded pixels.


class Loaded(NamedTuple):
    """A case in memory. Masks are (1, 1, H, W) bool."""

    image0: Tensor
    image1: Tensor
    flow: Tensor
    valid: Tensor
    occluded: Tensor | None
    homography: Tensor | None


def find_cases(root: Path) -> list[Case]:
    """Every pair of every data set at `root` or up to two folders below it, listed by its ground-truth file."""
    if not root.is_dir():
        raise FileNotFoundError(f"{root}: no such folder")
    folders = [path for path in (root, *sorted(root.glob("*/")), *sorted(root.glob("*/*/"))) if path.is_dir()]
    cases = [
        case for find in (_sintel, _kitti, _middlebury, _chairs, _oxford) for path in folders for case in find(path)
    ]
    cases = [case for case in cases if case.image0.is_file() and case.image1.is_file()]
    if not cases:
        raise ValueError(f"{root}: found no pair of MPI-Sintel, KITTI, Middlebury, FlyingChairs or an Oxford sequence")
    return sorted(cases, key=lambda case: case.dataset)


def load_case(case: Case) -> Loaded:
    """Read a case's files."""
    image0, image1 = read_image(case.image0), read_image(case.image1)
    if case.dataset == "oxford":
        homography = read_homography(case.truth)
        return Loaded(image0, image1, *_flow_of(homography, image0, image1), None, homography[None])
    flow, valid = read_flow(case.truth)
    occluded = None
    if case.occlusions is not None and case.occlusions.is_file():
        kitti = case.dataset.startswith("kitti")
        occluded = ~read_flow(case.occlusions)[1] if kitti else read_image(case.occlusions)[:, :1] > 0
    for path, planes in ((case.truth, flow), (case.occlusions, occluded)):
        if planes is not None and planes.shape[2:] != image0.shape[2:]:
            raise ValueError(f"{path}: is {tuple(planes.shape[2:])}, but {case.image0} is {tuple(image0.shape[2:])}")
    return Loaded(image0, image1, flow, valid, occluded, None)


def read_homography(path: Path) -> Tensor:
    """A (3, 3) float64 matrix from three rows of three numbers, or one row of nine."""
    rows = numeric_rows(path.read_bytes(), path)[1]
    if len(rows) == 1 and len(rows[0][1]) == 9:
        rows = [(rows[0][0], rows[0][1][i : i + 3]) for i in (0, 3, 6)]
    for line, fields in rows:
        if len(fields) < 3:
            raise ValueError(f"{path}, line {line}: a homography has 3 numbers a row, got {len(fields)}")
    matrix = torch.tensor([numbers(fields[:3], path, line) for line, fields in rows], dtype=torch.float64)
    if len(rows) != 3:
        raise ValueError(
            f"{path}, line {rows[min(len(rows) - 1, 3)][0] if rows else 1}: a homography has 3 rows, got {len(rows)}"
        )
    if matrix.det() == 0:
        raise ValueError(f"{path}, line {rows[0][0]}: the homography is singular")
    return matrix


def _flow_of(homography: Tensor, image0: Tensor, image1: Tensor) -> tuple[Tensor, Tensor]:
    height, width = image0.shape[2:]
    points = torch.cartesian_prod(torch.arange(height), torch.arange(width)).flip(1).double()
    landing = project(points, homography)
    valid = ((landing >= 0) & (landing <= torch.tensor(image1.shape[:1:-1]) - 1)).all(1)
    return (landing - points).T.reshape(1, 2, height, width).float(), valid.view(1, 1, height, width)


def _files(folder: Path, pattern: str) -> list[Path]:
    return sorted(path for path in folder.glob(pattern) if not path.name.startswith("."))


def _sintel(folder: Path) -> Iterator[Case]:
    for truth in _files(folder, "flow/*/frame_[0-9][0-9][0-9][0-9].flo"):
        scene, number = truth.parent.name, int(truth.stem[6:])
        for name in ("clean", "final"):
            images = (folder / name / scene / f"frame_{n:04d}.png" for n in (number, number + 1))
            occlusions = folder / "occlusions" / scene / f"{truth.stem}.png"
            yield Case(
                f"sintel-{name}", f"sintel-{name}_{scene}_{number}", next(images), next(images), truth, occlusions
            )


def _kitti(folder: Path) -> Iterator[Case]:
    year, camera = ("2015", "image_2") if (folder / "image_2").is_dir() else ("2012", "image_0")
    camera = camera if (folder / camera).is_dir() else "colored_0"
    for truth in _files(folder, "flow_occ/*_10.png"):
        number = truth.stem[:-3]
        image0, image1 = (folder / camera / f"{number}_{frame}.png" for frame in (10, 11))
        yield Case(f"kitti{year}", f"kitti{year}_{number}", image0, image1, truth, folder / "flow_noc" / truth.name)


def _middlebury(folder: Path) -> Iterator[Case]:
    images = folder / ("other-data" if (folder / "other-data").is_dir() else "other-data-gray")
    for truth in _files(folder, "other-gt-flow/*/flow10.flo"):
        scene = images / truth.parent.name
        yield Case("middlebury", f"middlebury_{scene.name}", scene / "frame10.png", scene / "frame11.png", truth)


def _chairs(folder: Path) -> Iterator[Case]:
    for truth in _files(folder, "*_flow.flo"):
        number = truth.stem[:-5]
        yield Case("chairs", f"chairs_{number}", folder / f"{number}_img1.ppm", folder / f"{number}_img2.ppm", truth)


def _oxford(folder: Path) -> Iterator[Case]:
    for truth in _files(folder, "H1to*p"):
        images = {path.stem: path for path in _files(folder, "img*") if path.suffix.lower() in READABLE}
        found = re.fullmatch(r"H1to(\d+)p", truth.name)
        if found and {"img1", f"img{found[1]}"} <= set(images):
            name = f"oxford_{folder.resolve().name}_{found[1]}"
            yield Case("oxford", name, images["img1"], images[f"img{found[1]}"], truth)
