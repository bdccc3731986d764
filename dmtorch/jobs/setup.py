"""Builds the modules that a command asks for, on its device."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from dmtorch._internal.checks import whole
from dmtorch._internal.files import FilePath, Inputs, check_output
from dmtorch._internal.presets import Preset
from dmtorch._internal.ranges import check_input_range
from dmtorch.flow import DeepFlow
from dmtorch.io.depth import Raster, Scaling, check_range, to_images
from dmtorch.io.images import read_raster
from dmtorch.io.outputs import Kind
from dmtorch.matching import DeepMatching, Matches


@dataclass
class Setup:
    """A preset, the matching options that override it, and where to run.

    `threads` of 0 keeps torch's number, and `batch_size` of None takes what suits the device. `input_range` holds
    the values of black and white in the files, or is None to find them. `is_named` says that the user chose the preset.
    """

    preset: str = "default"
    matching: dict[str, Any] = field(default_factory=dict)
    backend: str | None = None
    device_name: str | None = None
    threads: int = 0
    batch_size: int | None = None
    input_range: tuple[float, float] | None = None
    is_named: bool = True

    def __post_init__(self) -> None:
        if whole("threads", self.threads, 0, 4096):
            torch.set_num_threads(self.threads)
        if self.batch_size is not None:
            whole("--batch-size", self.batch_size, 1, 65536)
        self._shared: dict[str, Any] = {"backend": self.backend} if self.backend else {}
        # The modules get images in [0, 1], so a preset's range can only be that of the files.
        preset = Preset.load(self.preset)
        self._preset_file, tables = preset.path, preset.tables
        for declared in (tables.get(name, {}).get("input_range") for name in ("flow", "matching")):
            if isinstance(declared, list) or declared == "imagenet":
                self._shared["input_range"] = None
            try:
                span = check_input_range(None if declared == "none" else declared)
            except (TypeError, ValueError) as error:
                raise preset.error("input_range", str(error)) from None
            if isinstance(span, tuple) and span[1] > 1:
                self.input_range = self.input_range or span
        self.input_range = check_range("--input-range", self.input_range)
        self._scaling = Scaling(self.input_range)
        self.device = _choose_device(self.device_name)

    @property
    def overrides(self) -> dict[str, Any]:
        """What changes the results, apart from the preset."""
        return self.matching | ({"file_range": self.input_range} if self.input_range else {})

    def inputs(self, paths: Iterable[FilePath | None]) -> Inputs:
        """What a command reads: the preset's file and these `paths`, of which "-" is standard input."""
        return Inputs([self._preset_file, *("/dev/stdin" if path == "-" else path for path in paths if path)])

    def check_outputs(self, inputs: Iterable[FilePath | None], *outputs: tuple[FilePath | None, Kind]) -> None:
        """Refuse outputs that cannot be written, or would replace a file that is in use or of another kind."""
        read, written = self.inputs(inputs), set()
        for path, kind in outputs:
            if path is not None:
                read.protect(path)
                if (target := check_output(path, kind.suffixes).resolve()) in written:
                    raise ValueError(f"{path}: is already an input or another output of this command")
                kind.check_replaces(path)
                written.add(target)

    def matcher(self) -> DeepMatching:
        return DeepMatching.from_preset(self.preset, **self.matching, **self._shared).to(self.device)

    def flow(self, *, matches: bool = True) -> DeepFlow:
        """Without `matches`, the module does not match by itself."""
        options: dict[str, Any] = {}
        if self.matching or not matches:
            options["matcher"] = self.matcher() if matches else None
        if not matches and not self.is_named:  # These cannot apply, and nobody asked for them.
            options |= {"cross_check": None, "rematch": None}
        return DeepFlow.from_preset(self.preset, **options, **self._shared).to(self.device)

    def matches_and_flow(self) -> tuple[DeepMatching, Callable[[Tensor, Tensor, Matches], Tensor]]:
        """The matcher, and a function from the images and its matches to the preset's flow."""
        matcher, model = self.matcher(), self.flow()
        if model.matcher is None or model.cross_check or model.rematch:  # It wants no matches, or more than these.
            return matcher, lambda image0, image1, _: model(image0, image1)
        return matcher, model

    def read(self, paths: Sequence[FilePath]) -> list[Tensor]:
        """A pair of image files, on the device."""
        return [image.to(self.device) for image in self.images(paths[0], [read_raster(path) for path in paths])]

    def images(self, name: FilePath, rasters: Sequence[Raster]) -> list[Tensor]:
        """The pair `name` in one range, on the CPU. Says what it took, once for each bit depth."""
        images, found = to_images(rasters, self.input_range)
        self._scaling.announce(name, found)
        return images


def _choose_device(name: str | None) -> torch.device:
    """The named device, or CUDA if there is one. Under torchrun, each rank takes a GPU of its own."""
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
    except RuntimeError:
        raise ValueError(f"device must be like cpu, cuda, cuda:1 or mps, got {name!r}") from None
    if device.type == "cpu":
        return device
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    count = torch.accelerator.device_count() if accelerator is not None and accelerator.type == device.type else 0
    if (device.index or 0) >= count:
        raise ValueError(f"device {name!r} is not available: this machine has {count} of type {device.type}")
    if device.index is None and "LOCAL_RANK" in os.environ:
        device = torch.device(device.type, int(os.environ["LOCAL_RANK"]) % count)
    if device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)  # Or the process would also open a context on GPU 0.
    return device
