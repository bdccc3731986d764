"""The classes that saved modules of earlier releases name, and that have since moved or gone."""

import pkgutil
import sys
from functools import partial
from types import ModuleType
from typing import Any

_MOVED = {
    "dmtorch.flow.interpolation": {"EdgeAwareInterpolation": "dmtorch.flow:EdgeAwareInterpolation"},
    "dmtorch.matching.pyramid": {"Pyramid": "dmtorch.matching:CorrelationPyramid"},
    "dmtorch.matching.search": {"Search": "torch.nn:Module"},  # `DeepMatching` takes its stages out as it loads.
}


def keep_former_names() -> None:
    """Let pickle find those classes. The modules among them that still exist must have been imported."""
    for module in _MOVED:
        vars(sys.modules.setdefault(module, ModuleType(module)))["__getattr__"] = partial(_find, module)


def _find(module: str, name: str) -> Any:
    if name not in _MOVED[module]:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return pkgutil.resolve_name(_MOVED[module][name])
