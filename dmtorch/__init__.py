"""DeepMatching and DeepFlow for PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dmtorch.flow import DeepFlow
    from dmtorch.matching import DeepMatching, Matches

__version__ = "0.4.0"
__all__ = ["DeepFlow", "DeepMatching", "Matches"]

_HOMES = {"DeepFlow": "flow", "DeepMatching": "matching", "Matches": "matching"}
_PACKAGES = "evaluation", "flow", "io", "matching", "training", "video"


def __getattr__(name: str) -> Any:
    # Resolved on first use, so that `dmtorch --help` does not wait for torch.
    if name in _HOMES:
        return getattr(import_module(f"dmtorch.{_HOMES[name]}"), name)
    if name in _PACKAGES:
        return import_module(f"dmtorch.{name}")
    raise AttributeError(f"module 'dmtorch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_PACKAGES, *(name for name in globals() if name.startswith("__"))])
