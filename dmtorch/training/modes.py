"""Runs a user's module as for inference, and leaves it as it was."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from threading import RLock

import torch
from torch import nn

from dmtorch.training.keys import is_ours

# The mode is a flag on the module, so threads take turns, and a worker is never forked in the middle of one.
_turn = RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_turn.acquire, after_in_parent=_turn.release, after_in_child=_turn.release)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Within it, `module` is in eval mode and autocast is off.

    It sets the flags and does not call `eval`, which a module may override to change its weights.
    """
    foreign = [part for part in module.modules() if not is_ours(part)]
    with _turn if foreign else nullcontext(), torch.autocast("cpu", enabled=False):
        training = [part for part in foreign if part.training]
        for part in training:
            part.training = False
        try:
            yield
        finally:
            for part in training:
                part.training = True
