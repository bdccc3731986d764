"""Opens what earlier releases stored. No other file knows how they differed."""

import pkgutil
import sys
from collections.abc import Mapping
from functools import partial
from types import ModuleType
from typing import Any

from torch import nn

# --- Saved modules and state dicts

_MOVED = {
    "dmtorch.flow.guidance.chain": {"Guidance": "dmtorch.flow.guidance:Guidance"},
    "dmtorch.flow.guidance.interpolation": {"EdgeAwareInterpolation": "dmtorch.flow:EdgeAwareInterpolation"},
    "dmtorch.flow.interpolation": {"EdgeAwareInterpolation": "dmtorch.flow:EdgeAwareInterpolation"},
    "dmtorch.matching.pyramid": {"Pyramid": "dmtorch.matching:CorrelationPyramid"},
    "dmtorch.matching.search": {"Search": "torch.nn:Module"},  # `upgrade_module` takes the stages out of it.
}


def keep_former_names() -> None:
    """Let pickle find what 0.1.0 and 0.2.0 named by its file. The files that still exist must have been imported."""
    for module in _MOVED:
        vars(sys.modules.setdefault(module, ModuleType(module)))["__getattr__"] = partial(_find, module)


def _find(module: str, name: str) -> Any:
    if name not in _MOVED[module]:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return pkgutil.resolve_name(_MOVED[module][name])


def upgrade_module(module: nn.Module, homes: Mapping[str, str]) -> None:
    """Move what an unpickled `module` holds to where it lives today. `homes` has the paths of its parts' options.

    Version 0.1.0 kept a matcher's stages in a sub-module, and all of DeepFlow's options in the whole. The next two
    kept DeepFlow's back end only in its parts.
    """
    if isinstance(stages := module._modules.get("stages"), nn.Module) and "power" in homes:
        del module._modules["stages"]
        module._modules.update(stages.named_children())
    for holder in (vars(module), module._parameters, module._modules):
        for name in [name for name in holder if name in homes]:
            part: Any = module.get_submodule(homes[name])
            part._keep(name, holder.pop(name))
    if "sweeps" in homes:
        guidance, solver = module.get_submodule("guidance"), module.get_submodule("solver")
        if "backend" not in vars(module):
            vars(module)["backend"] = guidance.backend
        elif guidance.backend == getattr(solver, "backend", None) == "auto":
            vars(guidance)["backend"] = vars(solver)["backend"] = module.backend


def upgrade_state_dict(state: dict[str, Any], prefix: str, homes: Mapping[str, str]) -> None:
    """The same for the keys under `prefix`, which 0.1.0 wrote as "alpha" and "stages.pyramid..."."""
    for key in [key for key in state if key.startswith(prefix)]:
        first, _, rest = (path := key.removeprefix(prefix)).partition(".")
        if first in homes:
            state[f"{prefix}{homes[first]}.{path}"] = state.pop(key)
        elif first == "stages" and "power" in homes:
            state[prefix + rest] = state.pop(key)
