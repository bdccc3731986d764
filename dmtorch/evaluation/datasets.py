"""Finds the pairs of public data sets in their standard layouts, complete or partial."""

import logging
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from dmtorch._internal import limits
from dmtorch._internal.text import decode
from dmtorch.evaluation.metrics import project
from dmtorch.io.depth import Raster, to_images
from dmtorch.io.flow import read_flow
from dmtorch.io.images import READABLE, read_image, read_raster
from dmtorch.io.tables import Table

_log = logging.getLogger("dmtorch")
_CHAIRS_SPLIT = "FlyingChairs_train_val.txt"


class Case(NamedTuple):
    """A pair with ground truth: a flow file, or a homography for an Oxford sequence."""

    dataset: str
    name: str
    image0: Path
    image1: Path
    truth: Path
    occlusions: Path | None = None  # Sintel's mask, or KITTI's flow without the occluded pixels.
    is_validation: bool = False  # By FlyingChairs' official split.

    @property
    def columns(self) -> list[str]:
        """Those of a report that the pair counts in."""
        return [self.dataset] + [self.dataset.replace("chairs", "chairs-val")] * self.is_validation

    @property
    def has_homography(self) -> bool:
        return self.dataset.startswith("oxford")


class Loaded(NamedTuple):
    """A case in memory. Masks are (1, 1, H, W) bool."""

    image0: Tensor
    image1: Tensor
    flow: Tensor
    valid: Tensor
    occluded: Tensor | None
    homography: Tensor | None


def find_cases(root: Path) -> list[Case]:
    """Every pair of every data set at `root` or anywhere below it, listed by its ground-truth file.

    A second copy of a data set, whose pairs have the same names, gets `#2` behind its name, and so do its pairs.
    """
    if not root.is_dir():
        raise FileNotFoundError(f"{root}: no such folder")
    found: dict[tuple[str, Path], list[Case]] = defaultdict(list)
    for folder in _folders(root):
        for find in (_sintel, _kitti, _middlebury, _chairs, _oxford):
            for case in find(folder):
                found[case.dataset, folder].append(case)
    cases: list[Case] = []
    copies: Counter[str] = Counter()
    for (dataset, folder), listed in found.items():
        whole = [case for case in listed if case.image0.is_file() and case.image1.is_file()]
        if missing := [path for case in listed for path in (case.image0, case.image1) if not path.is_file()]:
            count = f"{len(listed) - len(whole)} of the {len(listed)}"
            _log.warning("warning: leaving out %s pairs of %s, for lack of images like %s", count, dataset, missing[0])
        copy = 1 + max((copies[case.name] for case in whole), default=0)
        for case in whole:
            copies[case.name] = copy
        if copy > 1:
            _log.info("%s#%d is the copy in %s", dataset, copy, folder)
            whole = [case._replace(dataset=f"{dataset}#{copy}", name=f"{case.name}#{copy}") for case in whole]
        cases += whole
    if not cases:
        raise ValueError(f"{root}: found no pair of MPI-Sintel, KITTI, Middlebury, FlyingChairs or an Oxford sequence")
    return sorted(cases, key=lambda case: case.dataset)


def _folders(root: Path) -> list[Path]:
    """`root` and the folders below it that are not hidden, shallow ones first, and each once despite links."""
    folders, seen = [root], {root.resolve()}
    for folder in folders:
        try:
            names = sorted(entry.name for entry in os.scandir(folder) if entry.is_dir())
        except OSError as error:
            _log.warning("warning: leaving out %s: %s", folder, error.strerror)
            continue
        for path in (folder / name for name in names if not name.startswith(".")):
            if (real := path.resolve()) not in seen:
                seen.add(real)
                folders.append(path)
    return folders


def load_case(case: Case, convert: Callable[[Path, Sequence[Raster]], list[Tensor]] | None = None) -> Loaded:
    """Read a case's files. `convert` makes images of the named pair, by default in the range that it uses."""
    rasters = [read_raster(case.image0), read_raster(case.image1)]
    image0, image1 = convert(case.image0, rasters) if convert else to_images(rasters)[0]
    if case.has_homography:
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
    table = Table(limits.read_limited(path, limits.TABLE_BYTES), path, 3)
    rows = table.rows
    first, count = table.first, 9 if len(rows) == 1 and table.width - table.first >= 9 else 3
    if count == 9 and table.width - first > 9:
        first += len(table.header) == table.width - 1 or table.column(first) == [0]  # The index of the only row.
    for row in rows:
        if len(row.fields) < first + 3:
            raise table.error(row, f"a homography has 3 numbers a row, got {len(row.fields) - first}")
    columns, names = list(range(first, first + count)), table.header[first : first + count]
    if len(names) == count and len({name.rstrip("0123456789 ") for name in names}) == 1:  # Such as h11 h21 h31.
        columns.sort(key=table.header.__getitem__)
    values = [value for row in rows for value in table.numbers(row, columns)]
    if len(values) != 9:
        line = rows[min(len(rows) - 1, 3)].number if rows else 1
        raise ValueError(f"{path}, line {line}: a homography has 3 rows, got {len(rows)}")
    others = range(first + count, table.width)
    if count == 3 and others and not table.header and all(None not in table.column(other) for other in others):
        raise table.error(rows[0], "a homography has 3 numbers a row; if the others are notes, name the columns")
    matrix = torch.tensor(values, dtype=torch.float64).view(3, 3)
    if matrix.det() == 0:
        raise table.error(rows[0], "the homography is singular")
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
        for name in [name for name in ("clean", "final") if (folder / name).is_dir()] or ["final"]:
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
    truths = _files(folder, "*_flow.flo")
    validation = _chairs_validation(folder) if truths else set()
    for truth in truths:
        number = truth.stem[:-5]
        image0, image1 = (folder / f"{number}_img{frame}.ppm" for frame in (1, 2))
        yield Case("chairs", f"chairs_{number}", image0, image1, truth, None, number.lstrip("0") in validation)


def _chairs_validation(folder: Path) -> set[str]:
    """The numbers of the validation pairs. The split is a download of its own, which people keep near the data."""
    places = (base / _CHAIRS_SPLIT for base in (folder, *folder.absolute().parents[:2]))
    if (path := next(filter(Path.is_file, places), None)) is None:
        return set()
    parts = decode(limits.read_limited(path, limits.TABLE_BYTES), path).split()
    if wrong := [part for part in parts if part not in ("1", "2")]:
        raise ValueError(f"{path}: each line must be 1 for training or 2 for validation, got {wrong[0][:20]!r}")
    return {str(number) for number, part in enumerate(parts, 1) if part == "2"}


def _oxford(folder: Path) -> Iterator[Case]:
    for truth in _files(folder, "H1to*p"):
        images = {path.stem: path for path in _files(folder, "img*") if path.suffix.lower() in READABLE}
        found = re.fullmatch(r"H1to(\d+)p", truth.name)
        if found:
            image0, image1 = (images.get(stem, folder / f"{stem}.ppm") for stem in ("img1", f"img{found[1]}"))
            yield Case("oxford", f"oxford_{folder.resolve().name}_{found[1]}", image0, image1, truth)
