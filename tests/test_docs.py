"""The documentation's examples run, its links lead somewhere, and its reference is complete."""

import re
import runpy
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in (*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")))}
TEXTS = {name: page.read_text(encoding="utf-8") for name, page in PAGES.items()}


def prose(text):
    return re.sub(r"```.*?```", "", text, flags=re.DOTALL)


def anchors(text):
    headings = re.findall(r"^#+ (.*)", prose(text), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", [name for name, text in TEXTS.items() if "```python" in text])
def test_python_in_the_documentation_runs(name):
    exec("\n".join(re.findall(r"```python\n(.*?)```", TEXTS[name], re.DOTALL)), {})


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(TEXTS[name])):
        target = PAGES[name].parent / (path or name)
        assert target.exists(), path
        assert not anchor or anchor in anchors(target.read_text(encoding="utf-8")), f"{path}#{anchor}"


@pytest.mark.parametrize("name", PAGES)
def test_the_files_that_a_page_names_exist(name):
    paths = re.findall(r"(?<![\w/])(?:dmtorch|tests|benchmarks|examples|scripts|configs)/[\w/.-]*[\w/]", TEXTS[name])
    assert [path for path in paths if not (ROOT / path).exists() and not path.endswith(".json")] == []


def test_the_readme_lists_every_page():
    assert [name for name in PAGES if name != "README.md" and f"{name})" not in TEXTS["README.md"]] == []


def test_the_reference_has_every_name_and_its_check_can_fail(tmp_path):
    script, page = runpy.run_path(str(ROOT / "scripts" / "write_reference.py")), tmp_path / "reference.md"
    script["main"](["--page", str(page)])
    script["main"](["--page", str(page), "--check"])
    text = page.read_text(encoding="utf-8")
    names = {name for package in script["PACKAGES"] for name in import_module(package).__all__}
    assert set(re.findall(r"^### .*\.(\w+)$", text, re.MULTILINE)) == names
    assert "compose(first: Tensor, second: Tensor) -> Tensor" in text
    assert "#### Matches.to_sparse_flow" in text

    page.write_text(text.replace("flow: Tensor", "flow: int"), encoding="utf-8")
    with pytest.raises(SystemExit, match="out of date"):
        script["main"](["--page", str(page), "--check"])
