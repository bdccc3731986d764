"""The one private name of torchvision. If it is gone, `tests/training/test_augmentation.py` fails."""

import pkgutil
from contextlib import suppress


def refuse_in_auto_augmentation(kind: type) -> None:
    """Add `kind` to the types that `RandAugment` and its relatives refuse. They pass any other through unmoved."""
    with suppress(ImportError, AttributeError, TypeError, ValueError):
        base = pkgutil.resolve_name("torchvision.transforms.v2._auto_augment:_AutoAugmentBase")
        method = base._flatten_and_extract_image_or_video
        (refused,) = method.__defaults__
        method.__defaults__ = ((*refused, kind),)
