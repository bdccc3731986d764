"""Opens what earlier releases stored.

Only `io/misread.py` lies apart, because it has to decode frames as they did, and this package is below the readers.
"""

import json
import pkgutil
import sys
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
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


# --- The records of `dmtorch batch`


def options_in(record: dict[str, Any]) -> Any:
    """The options that made a pair, as this version would record them.

    A record leaves out the defaults of its time. Version 0.1.0, which recorded no recipe, did not prefer small motions,
    and version 0.2.0, which recorded no version, did not verify matches.
    """
    lacking = {"DeepMatching": ("recipe", "prefer_small"), "DeepFlow": ("version", "verify")}
    return _switched_off(
        record.get("options"), {kind: name for kind, (key, name) in lacking.items() if key not in record}
    )


def _switched_off(options: Any, names: dict[str, str]) -> Any:
    if not isinstance(options, dict):
        return options
    parts = {name: _switched_off(value, names) for name, value in options.items()}
    return parts | {names[parts["class"]]: False} if str(parts.get("class")) in names else parts


@cache
def _former() -> dict[str, Any]:
    """The defaults and presets of version 0.1.0, whose records hold only the options that they led to."""
    return dict(json.loads(Path(__file__).with_name("options_0_1_0.json").read_bytes()))


def options_before_recipes(task: str, preset: str | dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any] | None:
    """What version 0.1.0 recorded for the command of this recipe, or None if it had no such preset."""
    tables = _former()["presets"].get(preset) if isinstance(preset, str) else preset
    if tables is None:
        return None
    matching = tables.get("matching", {})
    descriptor = _described("OrientedGradients", matching.get("descriptor", {}))
    matcher = _described("DeepMatching", matching | overrides | {"descriptor": descriptor})
    if task != "flow":
        return matcher
    flow = dict(tables.get("flow", {}))
    if overrides or flow.get("matcher", "default") == "default":
        flow["matcher"] = matcher
    if isinstance(flow.get("interpolation"), dict):
        flow["interpolation"] = _described("EdgeAwareInterpolation", flow["interpolation"])
    return _described("DeepFlow", flow)


def _described(kind: str, table: dict[str, Any]) -> dict[str, Any]:
    """The options of `table` that differed from their defaults. One that did not exist yet equals no record's."""
    defaults = _former()["defaults"][kind]
    options = {name: None if value == "none" else value for name, value in table.items() if name != "backend"}
    return {"class": kind} | {name: value for name, value in options.items() if value != defaults.get(name, ...)}
