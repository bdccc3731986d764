"""The package installs outside the checkout, and exports what it should."""

import os
import shutil
import subprocess
import sys

import pytest

import dmtorch


def pip(*arguments):
    subprocess.run(
        [sys.executable, "-m", "pip", *map(str, arguments), "-q", "--no-deps", "--no-build-isolation"], check=True
    )


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_install_and_run_the_demo(root, tmp_path, source):
    copy, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(root, copy, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    if source == "wheel":
        pip("wheel", copy, "-w", tmp_path)
        pip("install", "--target", site, *tmp_path.glob("*.whl"))
    else:
        for command in ("init -q", "add .", "-c user.name=test -c user.email=test@localhost commit -qm test"):
            subprocess.run(["git", *command.split()], cwd=copy, check=True)
        pip("install", "--target", site, f"git+{copy.as_uri()}")
    shutil.rmtree(copy)
    # Kernels that other tests have compiled from the same source save over a minute. Any others are compiled now.
    for kernel in root.glob("dmtorch/**/*.nbc"):
        target = site / kernel.relative_to(root)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(kernel, target)

    def run(*arguments):
        return subprocess.check_output(
            [sys.executable, *arguments], cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}, text=True
        )

    assert run("-c", "import dmtorch; print(dmtorch.__file__)").startswith(str(site))
    assert "accuracy@10 0.9" in run(site / "bin" / "dmtorch", "demo", "--preset", "fast")
    assert (tmp_path / "demo.png").is_file()


def test_exports():
    assert dmtorch.__all__ == ["DeepFlow", "DeepMatching", "Matches"]
    for package in (dmtorch, dmtorch.evaluation, dmtorch.flow, dmtorch.io, dmtorch.matching, dmtorch.training):
        assert all(getattr(package, name).__doc__ for name in package.__all__)
