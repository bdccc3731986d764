"""One call of an operator, and its comparison with the definition."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from dmtorch._internal.trees import map_tensors

BATCH = 2


class Sample(NamedTuple):
    """An operator, its arguments after the back end, and the error allowed, relative to each output's largest value.

    An output that is smaller than `floor` is measured against that instead. A sum whose terms cancel, as a gradient's
    do on a single pixel, is about 0 but keeps the rounding errors of its terms.
    """

    operator: Any
    arguments: tuple[Any, ...]
    tolerance: float
    floor: float = 1e-30

    @property
    def name(self) -> str:
        return str(self.operator.registered.__name__.partition(".")[0])

    def run(self, backend: str, device: torch.device | str = "cpu") -> list[Tensor]:
        """The outputs, on the CPU."""
        outputs = self.operator(backend, *map_tensors(lambda tensor: tensor.to(device), self.arguments))
        return [output.cpu() for output in (outputs if isinstance(outputs, tuple | list) else [outputs])]

    def error(self, backend: str, device: torch.device | str = "cpu") -> float:
        """How far `backend` is from the definition on the same device; infinite if either gives NaN."""
        return self.distance(self.run(backend, device), device)

    def distance(self, outputs: list[Tensor], device: torch.device | str = "cpu") -> float:
        """How far `outputs` are from the definition's."""
        pairs = zip(outputs, self.run("torch", device), strict=True)
        errors = [
            (got.double() - true.double()).abs().max() / true.double().abs().max().clamp(min=self.floor)
            for got, true in pairs
            if true.numel()
        ]
        return float(torch.stack(errors).nan_to_num(torch.inf).max())
