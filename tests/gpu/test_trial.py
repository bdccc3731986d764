"""The trial for a real card, on a CPU and in the emulator."""

import json
import os
import subprocess
import sys
import time
from importlib import import_module

import pytest
import torch
from emulator import emulated
from stand_ins import install_graphs, install_second_gpu

from dmtorch.ops.image.halve.definition import halve

# Whatever the trial may not need. Torch's own dependencies stay.
ABSENT = "av", "charset_normalizer", "cv2", "imagecodecs", "kornia", "kornia_rs", "pillow_heif", "scipy", "skimage"
IMPORT_ALL = """
import pkgutil, dmtorch
for module in pkgutil.walk_packages(dmtorch.__path__, "dmtorch."):
    if not module.name.startswith(("dmtorch.ops.", "dmtorch.__main__")):
        __import__(module.name)
"""


@pytest.fixture
def trial(root, monkeypatch):
    monkeypatch.syspath_prepend(root / "benchmarks")
    return import_module("gpu_trial")


@pytest.fixture
def settings(trial):
    return trial.Settings(torch.device("cpu"), True, None)


@pytest.mark.slow
def test_it_runs_with_few_libraries_and_says_where(root, tmp_path):
    blocking = f"import sys; sys.modules.update(dict.fromkeys({ABSENT}))\n"
    (tmp_path / "sitecustomize.py").write_text(f"{blocking}if '--section' in sys.orig_argv: exec({IMPORT_ALL!r})")
    command = [sys.executable, root / "benchmarks" / "gpu_trial.py", "--device", "cpu", "--quick", "--only", "batch"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    said = subprocess.run([*command, "-o", "out"], cwd=tmp_path, env=environment, text=True, stdout=subprocess.PIPE)
    report = json.loads((tmp_path / "out" / "report.json").read_text())
    assert (said.returncode, report["sections"]["batch"]["trouble"]) == (0, None), report
    assert "sitecustomize" not in (log := (tmp_path / "out" / "batch.log").read_text()), log
    assert report["sections"]["batch"]["rows"][0]["passed"]
    assert report["device"].startswith("cpu")
    assert "ran on a CPU" in said.stdout


@pytest.mark.parametrize(("ending", "trouble"), [("os.abort()", "ended with status -6"), ("time.sleep(99)", "ran out")])
def test_a_section_that_dies_keeps_its_rows(trial, tmp_path, monkeypatch, ending, trouble):
    rows = str(tmp_path / "speed.jsonl")
    script = f"import os, time\nwith open({rows!r}, 'w') as file: file.write('{{\"batch\": 8}}\\n{{\"ba')\n{ending}"
    (tmp_path / "section.py").write_text(script)
    monkeypatch.setattr(trial, "__file__", str(tmp_path / "section.py"))
    outcome = trial.run_apart("speed", tmp_path, time.monotonic() + (60 if "abort" in ending else 2))
    assert outcome["rows"] == [{"batch": 8}]
    assert outcome["trouble"].startswith(trouble)


def test_a_wrong_kernel_fails_its_row(trial, settings, monkeypatch):
    own = [sample for sample in trial.agreement.samples() if sample.operator is halve]
    monkeypatch.setattr(trial.agreement, "samples", lambda *size: own)
    assert [row["passed"] for row in trial.agreement.kernels(settings, 0, 1)] == [True]
    monkeypatch.setattr("dmtorch.ops.image.halve.cpu.halve", lambda planes: planes[..., 1::2, 1::2])
    assert [row["passed"] for row in trial.agreement.kernels(settings, 0, 1)] == [False]


@pytest.mark.parametrize("is_steady", [True, False])
def test_a_wrong_gradient_fails_unless_rounding_decides_the_reference(trial, settings, monkeypatch, is_steady):
    def build(backend):
        def flow(image0, image1):
            factor = -1 if backend == "numba" else 1 if is_steady else (1e7 * image0.detach()[:, :2]).sin()
            return factor * (image0 - image0.detach() + 0 * image1)[:, :2]

        return flow

    monkeypatch.setattr(trial.agreement, "build", lambda name, backend: build(backend))
    monkeypatch.setattr(trial.Settings, "model", lambda self, name: build("numba"))
    row = list(trial.agreement.method(settings, "fast"))[-1]
    assert (row["passed"], "not judged" in row.get("note", "")) == (not is_steady, not is_steady)


def test_each_launch_of_triton_gets_its_limits(trial, settings):
    planes, timeline = torch.rand(1, 2, 8, 8), trial.limits.Timeline(settings)
    with emulated():
        halve("triton", planes)
        timeline.record(lambda: halve("triton", planes) + 1)
    rows = {row["kernel"]: row for row in trial.limits.beside_limits(timeline, timeline.totals(), 1e3, 1e3)}
    assert rows.keys() == {"image.halve.cuda._halve", "aten::add.Tensor"}
    kernel = rows["image.halve.cuda._halve"]
    assert kernel["bandwidth_ms"] == pytest.approx(planes.nbytes * 5 / 4)
    assert kernel["limit_ms"] == kernel["arithmetic_ms"] > kernel["bandwidth_ms"]


def test_the_steps_for_a_gpu_run_over_the_stand_ins(trial, settings, monkeypatch):
    class Event:
        def __init__(self, enable_timing):
            self.synchronize = lambda: None

        def record(self):
            self.time = time.perf_counter()

        def elapsed_time(self, later):
            return 1e3 * (later.time - self.time)

    install_graphs(monkeypatch)
    install_second_gpu(monkeypatch, captures := [])
    stand_ins = {"Event": Event, "_sleep": abs, "reset_peak_memory_stats": list, "max_memory_allocated": lambda: 1e9}
    for name, stand_in in stand_ins.items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    monkeypatch.setattr(trial.Settings, "on_gpu", True)
    monkeypatch.setattr(trial.Settings, "sizes", [(40, 48)])
    monkeypatch.setattr(trial.throughput, "METHODS", ["realtime"])
    sections = {}
    for name in ("speed", "slowest", "late-errors", "agreement-realtime"):
        sections[name] = {"rows": list(trial.SECTIONS[name](settings)), "trouble": None}
    said = trial.summary({"sections": sections, "versions": "", "device": "cuda:0", "on_gpu": True})
    for line in ("| realtime | graph |", "graph at batch 2", "| speed | 1 of 1 | ok", "| late-errors | 4 of 4 | ok"):
        assert line in said
    assert "FAILED" not in said
    assert sum("limit_ms" in row for row in sections["slowest"]["rows"]) == 20
    assert len(captures) == 4
