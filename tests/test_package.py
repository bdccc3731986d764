"""The package installs outside the checkout, its layers hold, and its documentation runs."""

import ast
import os
import re
import shutil
import subprocess
import sys

import pytest

import dmtorch

LAYERS = [["cli"], ["jobs"], ["evaluation", "training"], ["io"], ["flow"], ["matching"], ["ops"]]


def pip(*arguments):
    subprocess.run(
        [sys.executable, "-m", "pip", *map(str, arguments), "-q", "--no-deps", "--no-build-isolation"], check=True
    )


@pytest.mark.parametrize("source", ["wheel", "git"])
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

    def run(*arguments):
        return subprocess.check_output(
            [sys.executable, *arguments], cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}, text=True
        )

    assert run("-c", "import dmtorch; print(dmtorch.__file__)").startswith(str(site))
    assert "accuracy@10 0.9" in run(site / "bin" / "dmtorch", "demo", "--preset", "fast")
    assert (tmp_path / "demo.png").is_file()


def test_imports_point_one_way(root):
    depth = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for path in root.glob("dmtorch/*/**/*.py"):
        own = path.relative_to(root).parts[1]
        modules = [node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        used = {module.split(".")[1] for module in modules if module.startswith("dmtorch.")} & set(depth)
        assert all(name == own or depth[name] > depth[own] for name in used), path


def test_exports():
    assert dmtorch.__all__ == ["DeepFlow", "DeepMatching", "Matches"]
    for package in (dmtorch, dmtorch.evaluation, dmtorch.flow, dmtorch.io, dmtorch.matching, dmtorch.training):
        assert all(getattr(package, name).__doc__ for name in package.__all__)


@pytest.mark.parametrize("page", ["README.md", "docs/conventions.md", "docs/training.md"])
def test_python_in_the_documentation_runs(root, page):
    blocks = re.findall(r"```python\n(.*?)```", (root / page).read_text(), re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {})
