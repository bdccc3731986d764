"""The operators that programs exported by earlier releases name, and that have since been renamed or retired.

An operator's name and arguments are stored in such a program. So an operator whose arguments change takes a new name,
and its former name is added here, with a function that takes the former arguments.
"""

from collections.abc import Callable
from typing import Any

import torch

from dmtorch.ops.backends.registry import schema_of
from dmtorch.ops.confidence.confidence_layer.definition import confidence_layer
from dmtorch.ops.confidence.pixel_evidence.definition import pixel_evidence
from dmtorch.ops.confidence.pool_evidence.definition import pool_evidence
from dmtorch.ops.fitting.match_weights.definition import match_weights
from dmtorch.ops.pyramid.backtrack_recomputing.definition import backtrack_recomputing
from dmtorch.ops.pyramid.correlate_aggregate.definition import correlate_aggregate
from dmtorch.ops.pyramid.project_patches.definition import project_patches
from dmtorch.ops.pyramid.reciprocal_matches.definition import reciprocal_matches
from dmtorch.ops.pyramid.search_windows.definition import search_windows
from dmtorch.ops.pyramid.smallest_motion.definition import smallest_motion
from dmtorch.ops.pyramid.subpixel_peak.definition import subpixel_peak
from dmtorch.ops.solver.cost_saving.definition import cost_saving
from dmtorch.ops.solver.subtract_base.definition import subtract_base
from dmtorch.ops.solver.visibility import visibility


def _renamed(operator: Any) -> tuple[str, Callable[..., Any]]:
    return operator.schema, operator


def _retired(definition: Callable[..., Any]) -> tuple[str, Callable[..., Any]]:
    return schema_of(definition), lambda backend, *arguments: definition(*arguments)


FORMER = {
    "advantage": _renamed(cost_saving),
    "choose": _renamed(reciprocal_matches),
    "compare": _renamed(pixel_evidence),
    "embed": _renamed(project_patches),
    "judge": _renamed(confidence_layer),
    "pool": _renamed(pool_evidence),
    "propose": _renamed(search_windows),
    "rebase": _renamed(subtract_base),
    "refine": _renamed(subpixel_peak),
    "reselect": _renamed(backtrack_recomputing),
    "settle": _renamed(smallest_motion),
    "stream": _renamed(correlate_aggregate),
    "weigh": _renamed(match_weights),
    "visibility": _retired(visibility),
}

for _name, (_schema, _function) in FORMER.items():
    torch.library.define(f"dmtorch::{_name}", _schema)
    torch.library.impl(f"dmtorch::{_name}", "CompositeImplicitAutograd", _function)
