"""What earlier versions stored still opens. Version 0.1.0 wrote the files in `stored/0.1.0`; never edit them."""

import hashlib
import json
import shutil
from pathlib import Path

import pytest
import torch

from dmtorch import DeepFlow, Matches
from dmtorch._internal import presets
from dmtorch.cli.main import main
from dmtorch.jobs.recipe import Recipe

COMMANDS = {
    "fast": "--preset fast",
    "accurate": "--preset accurate",
    "paper": "--preset paper --task matches --radius 9",
    "mine": "--preset mine.toml",
}
CHANGED = "the preset has changed"


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("stored") / "0.1.0", tmp_path / "stored"))


@pytest.fixture
def retune(tmp_path, monkeypatch):
    monkeypatch.setattr(presets, "_FOLDER", shutil.copytree(presets._FOLDER, tmp_path / "configs"))

    def write(name, power=1.5):
        (presets._FOLDER / f"{name}.toml").write_text(f"[matching]\npower = {power}\n[flow]\nsweeps = 2\n")

    return write


@pytest.fixture
def batch(capsys):
    def run(folder, options):
        return main(["batch", "frames", "-o", f"batch/{folder}", *options.split()]), capsys.readouterr().err

    return run


def contents(folder):
    files = (path for path in Path("batch", folder).rglob("*") if path.is_file())
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


@pytest.mark.parametrize("preset", ["fast", "accurate", "paper"])
def test_a_batch_folder_resumes_after_its_preset_is_retuned(retune, batch, preset):
    before = contents(preset)
    retune(preset)
    status, messages = batch(preset, COMMANDS[preset])
    assert (status, messages.count(CHANGED)) == (0, 1)
    assert "1 computed, 1 already done" in messages
    assert before.items() < contents(preset).items()

    # Now the folder also holds a record of this version.
    before = contents(preset)
    retune(preset, power=1.6)
    status, messages = batch(preset, COMMANDS[preset])
    assert (status, messages.count(CHANGED), contents(preset)) == (0, 1, before)
    assert "2 computed" in batch(preset, COMMANDS[preset] + " --overwrite")[1]
    assert batch(preset, COMMANDS[preset]) == (0, "dmtorch: 0 computed, 2 already done, 0 skipped\n")


@pytest.mark.parametrize(("folder", "changed"), [("mine", True), ("paper", False)])
def test_a_new_default_counts_as_a_change_unless_the_preset_keeps_the_old(batch, folder, changed):
    """`prefer_small` is on by default, and off in the paper's presets, as it was in every run of version 0.1.0."""
    status, messages = batch(folder, COMMANDS[folder])
    assert (status, messages.count(CHANGED), messages.count("the algorithm has changed")) == (0, changed, not changed)
    assert "1 computed, 1 already done" in messages
    assert "1 computed" in batch(folder, COMMANDS[folder] + " --overwrite")[1]


@pytest.mark.parametrize("begun_by", ["0.1.0", "this version"])
@pytest.mark.parametrize(
    ("folder", "options"),
    [
        ("fast", "--preset accurate"),
        ("fast", "--preset mine.toml"),
        ("fast", "--preset fast --radius 9"),
        ("paper", "--preset paper --task matches"),
        ("paper", "--preset paper --task matches --radius 10"),
        ("mine", "--preset edited.toml"),
    ],
)
def test_other_options_are_still_refused(retune, batch, folder, options, begun_by):
    Path("edited.toml").write_text(Path("mine.toml").read_text().replace("alpha = 2", "alpha = 3"))
    if begun_by == "this version":
        shutil.rmtree(f"batch/{folder}")
        assert batch(folder, COMMANDS[folder])[0] == 0
    retune("fast")
    retune("paper")
    before = contents(folder)
    status, messages = batch(folder, options)
    assert (status, contents(folder)) == (1, before)
    assert "was made with other options" in messages


def test_a_folder_of_a_users_preset_resumes_after_a_default_changes(batch, monkeypatch):
    """The file says `omega = 1.8`, which its record left out for being the default."""
    for omega, counts in ((1.7, "1 computed, 1 already done"), (1.8, "0 computed, 2 already done")):
        monkeypatch.setitem(DeepFlow.__init__.__kwdefaults__, "omega", omega)
        status, messages = batch("mine", COMMANDS["mine"])
        assert status == 0
        assert counts in messages


def test_a_folder_of_the_default_options_resumes_without_a_preset(batch):
    path = next(Path("batch/fast/.dmtorch").iterdir())
    lines = map(json.loads, Path("options.jsonl").read_text().splitlines())
    options = next(options for *asked, options in lines if asked == ["flow", "default", {}])
    path.write_text(json.dumps(json.loads(path.read_text()) | {"options": options}))
    status, messages = batch("fast", "")
    assert status == 0
    assert "goes on with it" in messages
    assert "1 computed, 1 already done" in messages


def test_the_records_of_every_released_preset_are_recognised():
    for line in Path("options.jsonl").read_text().splitlines():
        task, preset, overrides, options = json.loads(line)
        assert Recipe(task, preset, overrides).made({"options": options}), line


def test_a_users_preset_means_the_same():
    model = DeepFlow.from_preset("mine.toml")
    assert (model.alpha, model.sweeps, model.levels, model.cross_check, model.interpolation.stride) == (2, 4, 2, 2, 4)
    assert (model.matcher.rank, model.matcher.radius, model.matcher.descriptor.bias) == (None, 12, 0.2)


def test_saved_matches_load():
    saved = torch.load("matches.pt", weights_only=True)
    assert type(saved["matches"]) is Matches
    assert len(saved["fields"]) == 6
    assert all(torch.equal(getattr(saved["matches"], name), field) for name, field in saved["fields"].items())
    assert len(saved["matches"].to_list()[0]) == saved["fields"]["valid"].sum() > 0


def test_a_batch_folder_of_format_1_is_resumed(tmp_path, capsys):
    frames = [tmp_path / "a.pgm", tmp_path / "b.pgm"]
    for i, frame in enumerate(frames):
        frame.write_bytes(b"P5 8 8 255\n" + bytes(range(i, i + 64)))
    record = {
        "format": 1,
        "options": {"class": "DeepMatching", "descriptor": {"class": "OrientedGradients"}},
        "frames": [hashlib.sha256(frame.read_bytes()).hexdigest() for frame in frames],
        "files": ["main"],
        "finished": {"main": 12},
    }
    (tmp_path / "out" / ".dmtorch").mkdir(parents=True)
    (tmp_path / "out" / ".dmtorch" / "a.txt.json").write_text(json.dumps(record))
    (tmp_path / "out" / "a.txt").write_bytes(b"4 4 5 4 1 0\n")
    assert main(["batch", str(tmp_path), "-o", str(tmp_path / "out"), "--task", "matches"]) == 0
    assert "0 computed, 1 already done" in capsys.readouterr().err
