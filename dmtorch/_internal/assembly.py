"""A module that hands its options to its parts."""

from typing import Any, ClassVar

from torch import nn


class Assembly(nn.Module):
    """Each option lives in the parts that use it, and reads, writes and loads as an attribute of the whole."""

    _PARTS: ClassVar[tuple[tuple[str, tuple[str, ...]], ...]] = ()  # Each part's name, and those of its options.

    def __getattr__(self, name: str) -> Any:
        for part, options in self._PARTS:
            if name in options:
                return getattr(super().__getattr__(part), name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        owners = [part for part, options in self._PARTS if name in options]
        for part in owners:
            setattr(getattr(self, part), name, value)
        if not owners:
            super().__setattr__(name, value)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any, **named: Any) -> None:
        # State dicts of format 1 hold learned options, such as "alpha", directly under the whole.
        for key in [key for key in state_dict if key.startswith(prefix)]:
            path = key.removeprefix(prefix)
            if part := next((part for part, options in self._PARTS if path.partition(".")[0] in options), None):
                state_dict[f"{prefix}{part}.{path}"] = state_dict.pop(key)
        super()._load_from_state_dict(state_dict, prefix, *others, **named)
