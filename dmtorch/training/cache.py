"""A folder of computed arrays, which many processes may share.

An entry is `v<FORMAT>/<first two digits of its key>/<key>.npz`. Its key covers the inputs, the modules and the
revision of the algorithm, and the zip's checksums tell a damaged one. It also names the version that wrote it.
"""

import hashlib
import inspect
import io
import json
import zipfile
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import dmtorch
from dmtorch._internal import revision
from dmtorch._internal.files import FilePath, write_whole
from dmtorch._internal.options import digest, hook_names

FORMAT = 1


def cached(
    folder: FilePath, key: Any, names: Collection[str], compute: Callable[[], dict[str, Tensor]]
) -> dict[str, Tensor]:
    """The tensors `names` stored under the JSON data `key`; computed and stored if missing or damaged."""
    hashed = hashlib.sha256(json.dumps([revision.REVISION, key], sort_keys=True).encode()).hexdigest()
    path = Path(folder, f"v{FORMAT}", hashed[:2], f"{hashed}.npz")
    # Damage raises many kinds of error, and all have the same cure.
    with suppress(Exception), zipfile.ZipFile(path) as entry:
        stored = {name: np.load(io.BytesIO(entry.read(f"{name}.npy"))) for name in ("key", *names)}
        if stored["key"] == hashed:
            return {name: torch.from_numpy(stored[name]) for name in names}

    tensors, buffer = compute(), io.BytesIO()
    arrays: dict[str, Any] = {name: tensor.numpy() for name, tensor in tensors.items()}
    np.savez(buffer, key=hashed, **arrays, version=dmtorch.__version__, revision=revision.REVISION)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, buffer.getvalue())
    return tensors


def module_key(module: nn.Module) -> Any:
    """All that can be seen of what decides a module's results, as JSON data: classes, options, weights and hooks.

    Options count even at their defaults, which a release may change. The back end does not: all compute the same.
    """
    return [{path: _own_key(part) for path, part in module.named_modules()}, hook_names(module)]


def _own_key(module: nn.Module) -> Any:
    kind = type(module)
    values: dict[str, Any] = dict([*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)])
    for base in kind.__mro__:
        values |= {name: getattr(module, name, None) for name in _option_names(base)}
    if not kind.__module__.startswith("dmtorch."):
        values |= {name: value for name, value in vars(module).items() if not name.startswith("_")}
        values["repr"] = module.extra_repr()
    return [kind.__qualname__, _plain(values)]


@cache
def _option_names(kind: type) -> list[str]:
    """The options of one of dmtorch's classes."""
    ours = kind.__module__.startswith("dmtorch.")
    return [name for name in inspect.signature(kind).parameters if name != "backend"] if ours else []


def _plain(value: Any) -> Any:
    """`value` as JSON data that is the same in every process. Of an object that has none, the name must do."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Tensor):
        return digest(value)
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, PurePath | torch.dtype):
        return str(value)
    return getattr(value, "__qualname__", type(value).__qualname__)
