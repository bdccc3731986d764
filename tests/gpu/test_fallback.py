"""`backend="auto"` on a GPU for which Triton cannot build its launcher."""

from types import SimpleNamespace

import pytest
import torch

from dmtorch.ops.backends import availability, registry

probe = pytest.importorskip("dmtorch.ops.backends.cuda.probe", reason="Triton is not installed")
CPU, CUDA = torch.device("cpu"), torch.device("cuda")


@pytest.fixture(autouse=True)
def a_gpu(monkeypatch):
    monkeypatch.setattr(availability, "_verdicts", {})
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: SimpleNamespace(major=8))


def test_without_a_compiler_it_warns_once_and_runs_torch(monkeypatch, tmp_path):
    from triton.runtime.build import compile_module_from_src

    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(probe, "probe", lambda device: compile_module_from_src(f"// {tmp_path}", "launcher"))
    with pytest.warns(RuntimeWarning, match="Failed to find C compiler") as said:
        assert [registry.resolve_backend("auto", CUDA) for _ in range(3)] == ["torch"] * 3
    assert len(said) == 1


def test_a_cache_folder_that_cannot_be_written_is_named(monkeypatch, tmp_path):
    from triton.runtime.build import compile_module_from_src

    (tmp_path / "file").touch()
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr(probe, "probe", lambda device: compile_module_from_src("", "launcher"))
    with pytest.warns(RuntimeWarning, match="file/cache; set TRITON_CACHE_DIR") as said:
        assert registry.resolve_backend("auto", CUDA) == "torch"
    assert "C compiler" not in str(said[0].message)


@pytest.mark.filterwarnings("error")
def test_one_launch_shows_that_triton_works(monkeypatch):
    from emulator import emulated

    monkeypatch.setattr(probe, "probe", lambda device, real=probe.probe: real(CPU))
    with emulated() as runs:
        traced = torch.compile(
            lambda x: x + len(registry.resolve_backend("auto", CUDA)), backend="eager", fullgraph=True
        )
        assert traced(torch.zeros(())) == len("triton")
        assert registry.resolve_backend("auto", CUDA) == "triton"
    assert len(runs) == 1


@pytest.mark.filterwarnings("error:dmtorch")
def test_the_launch_may_come_during_an_export(monkeypatch):
    from emulator import emulated

    class Asks(torch.nn.Module):
        def forward(self, x):
            return x + len(registry.resolve_backend("auto", CUDA))

    monkeypatch.setattr(probe, "probe", lambda device, real=probe.probe: real(CPU))
    with emulated() as runs:
        assert torch.export.export(Asks(), (torch.zeros(()),)).module()(torch.zeros(())) == len("triton")
    assert len(runs) == 1
