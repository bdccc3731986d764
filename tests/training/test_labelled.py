"""`LabelledPairs`, on a data set of format 1. `tests/stored/labelled-1` was written once; never edit it."""

import json
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler
from torchvision.transforms import v2

from dmtorch.cli.main import main
from dmtorch.flow import warp
from dmtorch.training import LabelledPairs

STORED = Path(__file__).parents[1] / "stored" / "labelled-1"


def motion(item):
    return item["pseudo_flow"][:, item["pseudo_valid"][0]].median(1).values.round().tolist()


@pytest.fixture
def copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "copy"))


def test_rows_and_items():
    data = LabelledPairs(STORED / "data")
    facts = [(row["source"], row["frame"], round(row["motion"])) for row in data.rows]
    assert facts == [("clips/a.mkv", 0, 4), ("clips/a.mkv", 1, 4), ("clips/c.mkv", 0, 1)]
    assert [motion(item) for item in data] == [[3, -2], [3, -2], [0, 1]]
    item = data[-3]
    assert {name: (tensor.dtype, *tensor.shape) for name, tensor in item.items()} == {
        "image0": (torch.uint8, 3, 32, 48),
        "image1": (torch.uint8, 3, 32, 48),
        "pseudo_flow": (torch.float32, 2, 32, 48),
        "pseudo_valid": (torch.bool, 1, 32, 48),
    }
    assert item["pseudo_valid"].float().mean() == pytest.approx(data.rows[0]["kept"], abs=1e-4)
    warped = warp(item["image1"][None].float(), item["pseudo_flow"][None])[0]
    left, before = (
        (image - item["image0"])[:, item["pseudo_valid"][0]].abs().mean() for image in (warped, item["image1"].float())
    )
    assert left < 0.5 * before
    with pytest.raises(IndexError, match="there are 3 pairs"):
        data[3]


def test_where_chooses_pairs_and_the_labels_follow_a_transform():
    data = LabelledPairs(STORED / "data", where=lambda row: row["frame"] == 0, transform=v2.RandomHorizontalFlip(1))
    assert ([motion(item) for item in data], len(data.rows)) == ([[-3, -2], [0, 1]], 2)
    assert len(LabelledPairs(STORED / "data", where=lambda row: False)) == 0
    with pytest.raises(TypeError, match="where must be a function"):
        LabelledPairs(STORED / "data", where="kept > 0.5")


@pytest.mark.parametrize("start", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_workers_and_a_distributed_sampler(start, copy, monkeypatch):
    data = LabelledPairs("data", where=lambda row: row["motion"] > 2)
    monkeypatch.chdir("..")
    sampler = DistributedSampler(data, 2, 1, shuffle=False)
    (batch,) = DataLoader(data, sampler=sampler, num_workers=1, multiprocessing_context=start)
    assert all(torch.equal(batch[name][0], tensor) for name, tensor in data[1].items())
    assert pickle.loads(pickle.dumps(data)).rows == data.rows


def test_it_opens_by_the_index_alone_or_without_it(copy):
    rows = LabelledPairs("data").rows
    Path("data/index.jsonl").rename("index")
    assert LabelledPairs("data").rows == rows
    Path("index").rename("data/index.jsonl")
    for record in Path("data/shards").glob("*.json"):
        record.unlink()
    assert LabelledPairs("data").rows == rows


def test_the_half_done_data_set_resumes_and_has_a_page(copy, capsys):
    before = {path: path.read_bytes() for path in Path("data/shards").iterdir()}
    assert main(["label", "clips", "-o", "data"]) == main(["review", "data"]) == 0
    assert "1 pair labelled, 2 sources already done" in capsys.readouterr().err
    assert [motion(item) for item in LabelledPairs("data")] == [[3, -2], [3, -2], [-2, 0], [0, 1]]
    assert before == {path: path.read_bytes() for path in before}


def test_a_later_format_is_refused(copy):
    manifest = Path("data/dataset.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 2}))
    with pytest.raises(ValueError, match="reads format 1, got 2"):
        LabelledPairs("data")
