"""The insides of Triton's interpreter."""

from importlib import import_module
from typing import Any


def mend_interpreter() -> None:
    """Let a loop's bound be an argument. Up to Triton 3.6 it becomes an index in a way that NumPy 2.4 refuses."""
    interpreter: Any = import_module("triton.runtime.interpreter")
    if (patch := getattr(interpreter, "_patch_lang_tensor", None)) is None:
        return

    def mended(tensor: Any, *others: Any) -> None:
        patch(tensor, *others)
        tensor.__index__ = lambda self: int(self.handle.data.item())

    interpreter._patch_lang_tensor = mended
