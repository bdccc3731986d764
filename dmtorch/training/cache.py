"""A folder of computed arrays, which many processes may share.

An entry is `v<FORMAT>/<first two digits of its key>/<key>.npz`. Its key covers the inputs, the modules and the
revision of the algorithm, and the zip's checksums tell a damaged one. It also names the version that wrote it.
"""

import hashlib
import io
import json
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import dmtorch
from dmtorch._internal import revision
from dmtorch._internal.checks import say_once
from dmtorch._internal.files import FilePath, write_whole
from dmtorch.training.keys import module_key

FORMAT = 1


def cached(
    folder: FilePath,
    module: nn.Module,
    inputs: list[Any],
    names: Sequence[str],
    compute: Callable[[], Sequence[Tensor]],
) -> Sequence[Tensor]:
    """The tensors `names` that `module` makes of the JSON data `inputs`; computed and stored if missing or damaged."""
    try:
        key = [module_key(module), *inputs]
    except TypeError as error:
        _warn(module, error)
        return compute()
    hashed = hashlib.sha256(json.dumps([revision.REVISION, key], sort_keys=True).encode()).hexdigest()
    path = Path(folder, f"v{FORMAT}", hashed[:2], f"{hashed}.npz")
    # Damage raises many kinds of error, and all have the same cure.
    with suppress(Exception), zipfile.ZipFile(path) as entry:
        stored = {name: np.load(io.BytesIO(entry.read(f"{name}.npy"))) for name in ("key", *names)}
        if stored["key"] == hashed:
            return [torch.from_numpy(stored[name]) for name in names]

    tensors, buffer = compute(), io.BytesIO()
    if not _has_key(module, key[0]):
        _warn(module, "it changed while it ran")
        return tensors
    arrays: dict[str, Any] = {name: tensor.numpy() for name, tensor in zip(names, tensors, strict=True)}
    np.savez(buffer, key=hashed, **arrays, version=dmtorch.__version__, revision=revision.REVISION)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, buffer.getvalue())
    return tensors


def _has_key(module: nn.Module, key: Any) -> bool:
    with suppress(TypeError):
        return json.dumps(module_key(module)) == json.dumps(key)
    return False


def _warn(module: nn.Module, cause: object) -> None:
    say_once(module, f"GuidedDataset: the results of this {type(module).__name__} are not cached, because {cause}")
