"""What each release stored still opens and computes. `scripts/store_examples.py` wrote `releases/`; never edit it."""

import json
import pickletools
import shutil
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest
import torch
from torch import nn

from dmtorch import DeepFlow, DeepMatching, io
from dmtorch._internal import presets, revision
from dmtorch.cli.main import main
from dmtorch.flow import VariationalSolver
from dmtorch.training import FramePairs, GuidedDataset

RELEASES = Path(__file__).with_name("releases")
VERSIONS = sorted(path.name for path in RELEASES.iterdir())
MOVE = torch.tensor([3.0, -2.0])
since_0_3 = pytest.mark.parametrize("images", VERSIONS[2:], indirect=True)


@pytest.fixture(params=VERSIONS)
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


def test_a_batch_folder_resumes_and_says_if_the_method_has_changed(images, capsys):
    before, record = Path("batch/0.flo").read_bytes(), json.loads(Path("batch/.dmtorch/0.flo.json").read_bytes())
    assert main(["batch", "frames", "-o", "batch", "--preset", "fast"]) == 0
    messages = capsys.readouterr().err
    assert "1 computed, 1 already done" in messages
    assert ("has changed" in messages) == (record.get("revision") != revision.REVISION)
    assert Path("batch/0.flo").read_bytes() == before


def test_an_older_matchers_cache_entry_is_kept_but_not_served(images, monkeypatch):
    monkeypatch.setattr(revision, "REVISION", revision.REVISION + 1)
    before = {path: path.read_bytes() for path in Path("cache").rglob("*.npz")}
    GuidedDataset([[image[0] for image in images]], cache="cache")[0]
    after = {path: path.read_bytes() for path in Path("cache").rglob("*.npz")}
    assert before
    assert before.items() < after.items()


@since_0_3
def test_the_key_of_a_cache_entry_changes_only_with_the_revision(images, monkeypatch):
    (entry,) = Path("cache").rglob("*.npz")
    monkeypatch.setattr(revision, "REVISION", int(np.load(entry)["revision"]))
    GuidedDataset([[image[0] for image in images]], cache="cache")[0]
    assert list(Path("cache").rglob("*.npz")) == [entry]


@since_0_3
def test_a_preset_file_is_recorded_with_the_options_that_it_had(images):
    assert main(["batch", "frames/0.png", "frames/1.png", "-o", "new", "--preset", "presets/fast.toml"]) == 0
    old, new = (json.loads(Path(folder, ".dmtorch/0.flo.json").read_bytes()) for folder in ("batch", "new"))
    assert new["options"] == old["options"]


@since_0_3
def test_every_kind_of_saved_module_computes(images):
    saved = torch.load("modules.pt", weights_only=False)
    assert saved["fast"].alpha.item() == pytest.approx(0.9)
    for name in ("fast", "realtime", "graphed"):
        assert flow_error(saved[name](*images)) < 0.3, name
    assert torch.equal(saved["solver"](*images), VariationalSolver(sweeps=20, median_radius=1, boundary=0.5)(*images))
    assert flow_error([saved["stream"](image) for image in images][1]) < 0.1
    assert match_error(saved["invariant"](*images)) < 1.5
    assert len(saved["kornia"]({"image0": images[0] / 255, "image1": images[1] / 255})["confidence"]) > 5
    tracks, _ = saved["tracker"](images, torch.tensor([[[0.0, 20, 16]]]))
    assert (tracks[0, 1, 0] - tracks[0, 0, 0] - MOVE).norm() < 0.2


@since_0_3
def test_a_saved_frame_and_a_saved_item_open(images):
    frame, item = (torch.load(name, weights_only=False) for name in ("described.pt", "item.pt"))
    model = DeepFlow.from_preset("fast")
    torch.testing.assert_close(model(frame, images[1]), model(*images))
    assert flow_error(item["pseudo_flow"][None]) < 0.1


@since_0_3
def test_presets_and_every_format_of_flow_are_read(images):
    assert [DeepFlow.from_preset(path) for path in Path("presets").iterdir()]
    assert flow_error(DeepFlow.from_preset("presets/fast.toml")(*images)) < 0.1
    assert max(flow_error(io.read_flow(name)[0]) for name in ("flow.png", "flow.pfm")) < 0.1


@since_0_3
@pytest.mark.parametrize(
    "words", [("frames", "-o", "no_preset"), ("tracks/viz.mp4", "-o", "of_video", "--preset", "realtime")]
)
def test_half_done_folders_resume(images, words, capsys):
    assert main(["batch", *words]) == 0
    assert "1 computed, 1 already done" in capsys.readouterr().err


@since_0_3
def test_a_folder_that_was_begun_without_a_preset_goes_on_with_the_default_one(images, capsys):
    command, pair = ["batch", "frames", "-o", "no_preset"], [images[1], io.read_image("frames/2.png")]
    assert main(command) == 0
    assert "goes on with it" in capsys.readouterr().err
    assert torch.equal(io.read_flow("no_preset/1.flo")[0], DeepFlow()(*pair))

    Path("no_preset/.dmtorch/0.flo.json").unlink()  # Now only this version's record tells how the folder began.
    Path("no_preset/0.flo").unlink()
    assert main(command) == 0
    assert torch.equal(io.read_flow("no_preset/0.flo")[0], DeepFlow()(*images))

    for flags, counts in ((["--overwrite"], "2 computed"), ([], "2 already done")):
        assert main([*command, *flags]) == 0
        assert counts in capsys.readouterr().err
    assert torch.equal(io.read_flow("no_preset/1.flo")[0], DeepFlow.from_preset("accurate")(*pair))


@pytest.mark.parametrize("edit", [("[flow]\n", "[flow]\ngrad_levels = 2\n"), ("planar = true\n", "")])
def test_a_batch_folder_resumes_after_its_preset_has_gained_or_lost_an_option(images, edit, monkeypatch, capsys):
    monkeypatch.setattr(presets, "_FOLDER", shutil.copytree(presets._FOLDER, Path("configs")))
    preset, before = Path("configs/fast.toml"), Path("batch/0.flo").read_bytes()
    assert edit[0] in preset.read_text()
    preset.write_text(preset.read_text().replace(*edit))
    for counts in ("1 computed, 1 already done", "0 computed, 2 already done"):
        assert main(["batch", "frames", "-o", "batch", "--preset", "fast"]) == 0
        messages = capsys.readouterr().err
        assert counts in messages
        assert "the preset has changed" in messages
    assert Path("batch/0.flo").read_bytes() == before


@since_0_3
def test_stored_labels_are_served(images):
    item = GuidedDataset(FramePairs("frames"), labels="labels", matches=False)[0]
    assert flow_error(item["pseudo_flow"][None]) < 0.1
    assert item["pseudo_valid"].float().mean() > 0.5


def test_a_saved_module_names_only_public_classes(tmp_path):
    torch.save(DeepFlow.from_preset("accurate"), tmp_path / "model.pt")
    texts = [text for _, text, _ in pickletools.genops(ZipFile(tmp_path / "model.pt").read("model/data.pkl"))]
    names = [text for text in texts if isinstance(text, str) and text.startswith("dmtorch")]
    assert {name.partition(":")[0] for name in names} == {"dmtorch.flow", "dmtorch.matching"}
