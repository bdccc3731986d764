"""What each release stored still opens and computes. `scripts/store_examples.py` wrote `releases/`; never edit it."""

import pickletools
import shutil
import tarfile
from pathlib import Path
from zipfile import ZipFile

import pytest
import torch
from torch import nn

from dmtorch import DeepFlow, DeepMatching, io
from dmtorch.cli.main import main
from dmtorch.training import GuidedDataset

RELEASES = Path(__file__).with_name("releases")
MOVE = torch.tensor([3.0, -2.0])


@pytest.fixture(params=sorted(path.name for path in RELEASES.iterdir()))
def images(request, tmp_path, monkeypatch):
    """Works in a copy of a release's files."""
    monkeypatch.chdir(shutil.copytree(RELEASES / request.param, tmp_path / "copy"))
    return [io.read_image(f"frames/{i}.png") for i in range(2)]


def flow_error(flow):
    return (flow[0].flatten(1).T - MOVE).norm(dim=1).median()


def match_error(matches):
    return (matches.keypoints1 - matches.keypoints0 - MOVE)[matches.valid].norm(dim=1).median()


def test_saved_modules_compute_with_their_options(images):
    saved = torch.load("modules.pt", weights_only=False)
    assert (saved["flow"].ratio, saved["accurate"].rematch, saved["matcher"].radius) == (0.7, 24, 9)
    assert sorted(p.item() for p in saved["flow"].parameters()) == pytest.approx([0.8, 1.3])
    torch.testing.assert_close(
        saved["flow"](*images), DeepFlow(alpha=0.8, ratio=0.7, matcher=DeepMatching(power=1.3))(*images)
    )
    assert flow_error(saved["accurate"](*images)) < 0.1
    assert match_error(saved["matcher"](*images)) < 0.3


def test_a_state_dict_loads(images):
    model = DeepFlow(alpha=nn.Parameter(torch.ones(())), matcher=DeepMatching(power=nn.Parameter(torch.ones(()))))
    model.load_state_dict(torch.load("state.pt"))
    assert [model.alpha.item(), model.matcher.power.item()] == pytest.approx([0.8, 1.3])


def test_results_are_read(images):
    assert flow_error(io.read_flow("batch/0.flo")[0]) < 0.1
    assert max(match_error(matches) for matches in (torch.load("matches.pt"), io.read_matches("matches.txt"))) < 1.5


def test_a_batch_folder_resumes_and_says_that_the_method_has_changed(images, capsys):
    before = Path("batch/0.flo").read_bytes()
    assert main(["batch", "frames", "-o", "batch", "--preset", "fast"]) == 0
    messages = capsys.readouterr().err
    assert "1 computed, 1 already done" in messages
    assert "has changed" in messages
    assert Path("batch/0.flo").read_bytes() == before


def test_an_older_matchers_cache_entry_is_kept_but_not_served(images):
    before = {path: path.read_bytes() for path in Path("cache").rglob("*.npz")}
    GuidedDataset([[image[0] for image in images]], cache="cache")[0]
    after = {path: path.read_bytes() for path in Path("cache").rglob("*.npz")}
    assert before
    assert before.items() < after.items()


@pytest.mark.parametrize("archive", sorted(RELEASES.glob("*/*.tar.xz")), ids=lambda path: path.name)
def test_exported_programs_run(archive, tmp_path):
    with tarfile.open(archive) as files:
        program = torch.export.load(files.extractfile(files.next()))
    assert flow_error(program.module()(*(io.read_image(archive.parent / f"frames/{i}.png") for i in range(2)))) < 0.1


def test_a_saved_module_names_only_public_classes(tmp_path):
    torch.save(DeepFlow.from_preset("accurate"), tmp_path / "model.pt")
    texts = [text for _, text, _ in pickletools.genops(ZipFile(tmp_path / "model.pt").read("model/data.pkl"))]
    names = [text for text in texts if isinstance(text, str) and text.startswith("dmtorch")]
    assert {name.partition(":")[0] for name in names} == {"dmtorch.flow", "dmtorch.matching"}
