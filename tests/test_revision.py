"""Results change only together with `REVISION`, which keeps caches from serving an older method's as today's.

`python tests/test_revision.py` records today's results, and raises the revision if they have changed.
"""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from dmtorch import DeepFlow, DeepMatching
from dmtorch._internal import revision
from dmtorch.evaluation import random_scenes
from dmtorch.training import pseudo_labels

RECORD = Path(__file__).with_name("revision.npz")
SIZE = 64, 96
# Processors round differently, which moves a flow a little, and can turn a tie between two matches.
TOLERANCE, SHARE = 0.02, 0.02


def matches(images, **options):
    found = DeepMatching(**options)(*images)
    values = torch.cat([found.keypoints1 - found.keypoints0, 10 * found.scores[..., None]], dim=2)
    return values.where(found.valid[..., None], -1).mT


def flow(images, preset, **options):
    return DeepFlow.from_preset(preset, **options)(*images)[..., 1::4, 1::4].flatten(2)


def labels(images, **options):
    return pseudo_labels(DeepFlow.from_preset("fast", **options), *images)[1][..., 1::2, 1::2].flatten(2).float()


# Each gives (pairs, values, places).
METHODS = {"matches": matches, "labels": labels} | {
    preset: partial(flow, preset=preset) for preset in ("default", "realtime", "fast", "accurate")
}


def draw_pairs():
    """(2, B, 3, H, W) uint8: footage, a repeating pattern, and a small fast object before a still, noisy backdrop."""
    footage = torch.stack(random_scenes(3, SIZE, motion=12, seed=5, realistic=True)[:2])
    texture = random_scenes(1, SIZE, seed=1).image0[0]
    tiles = texture[:, :16, :16].repeat(1, 4, 6)
    backdrop = 0.5 + 0.01 * torch.randn(2, 3, *SIZE, generator=torch.Generator().manual_seed(0))
    backdrop[..., :24, :] = texture[:, :24]
    backdrop[0, :, 16:32, 10:26] = backdrop[1, :, 10:26, 50:66] = texture[:, 40:56, 40:56]
    made = torch.stack([torch.stack([tiles, tiles.roll((2, 4), (1, 2))]), backdrop], dim=1)
    return (255 * torch.cat([footage, made], dim=1)).round().byte()


def changed_share(found, recorded):
    """The share of places that differ, in the pair that has most."""
    if found.shape != recorded.shape:
        return 1.0
    return float((~(np.abs(found.numpy() - recorded) <= TOLERANCE)).any(1).mean(1).max())


@pytest.fixture(scope="module")
def record():
    with np.load(RECORD) as file:
        return dict(file)


@pytest.mark.parametrize("name", METHODS)
def test_results_are_those_of_this_revision(record, name):
    advice = "run `python tests/test_revision.py`, which raises the revision and records the new results"
    assert record["revision"] == revision.REVISION, advice
    assert changed_share(METHODS[name](torch.from_numpy(record["images"])), record[name]) <= SHARE, advice


@pytest.mark.parametrize(("name", "change"), [("matches", {"prefer_small": False}), ("fast", {"gamma": 0.5})])
def test_a_change_would_be_found(record, name, change):
    assert changed_share(METHODS[name](torch.from_numpy(record["images"]), **change), record[name]) > 2 * SHARE


def main():
    old = dict(np.load(RECORD)) if RECORD.exists() else {"images": draw_pairs().numpy(), "revision": 0}
    results = {name: method(torch.from_numpy(old["images"])) for name, method in METHODS.items()}
    changed = [name for name in METHODS if name in old and changed_share(results[name], old[name]) > SHARE]
    number = max(revision.REVISION, int(old["revision"]) + bool(changed))
    source = Path(revision.__file__)
    source.write_text(re.sub(r"(?m)^REVISION = \d+", f"REVISION = {number}", source.read_text()))
    np.savez_compressed(RECORD, images=old["images"], revision=number, **results)
    print(f"revision {number}; changed: {', '.join(changed) or 'nothing'}")


if __name__ == "__main__":
    main()
