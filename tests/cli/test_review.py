"""The page of `dmtorch review`, as a browser shows it."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from dmtorch.io.corpus import Corpus
from dmtorch.jobs import parts

ODD = "<img src=x onerror=\"document.title='run'\">&amp; $title <!--<script>.mkv"
# Runs in a copy of the page, after the page's own script.
PROBE = """<script>addEventListener("load", () => {
  const all = selector => [...document.querySelectorAll(selector)], texts = s => all(s).map(node => node.textContent);
  const seen = {title: document.title, totals: texts("#totals li"), failed: texts("#failed td"), orders: []};
  for (const column of [1, 1, 2, 0]) {
    all("#clips button")[column].click();
    seen.orders.push(texts("#clips td:first-child"));
  }
  seen.bars = ["#motion", "#kept"].map(chart => texts(`${chart} span`).map(Number));
  seen.heights = all("#motion i").map(bar => bar.offsetHeight);
  seen.captions = texts("figcaption");
  seen.pictures = all("img").map(picture => [picture.alt, picture.naturalWidth, picture.src.slice(0, 5)]);
  seen.loaded = performance.getEntriesByType("resource").map(entry => entry.name);
  document.body.innerHTML = "<pre></pre>";
  document.body.firstChild.textContent = JSON.stringify(seen);
})</script>"""


@pytest.fixture
def in_browser(tmp_path):
    if not shutil.which("chromium"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium, which .ci/run installs")

    def look(page):
        (probed := tmp_path / "probed.html").write_bytes(Path(page).read_bytes() + PROBE.encode())
        offline = (
            "--disable-background-networking",
            "--disable-component-update",
            "--host-resolver-rules=MAP * ~NOTFOUND",
        )
        command = "chromium", "--headless", "--no-sandbox", f"--user-data-dir={tmp_path / 'profile'}", *offline
        result = subprocess.run([*command, "--dump-dom", probed.as_uri()], capture_output=True, check=True, timeout=120)
        return json.loads(html.unescape(re.search("<pre>(.*)</pre>", result.stdout.decode())[1]))

    return look


def test_the_page_in_a_browser(pan, save_video, run, in_browser):
    half_new = pan(2, (5, 0))
    half_new[1][:, 40:] = pan(1, seed=5)[0][:, 40:]
    save_video("v/9.mkv", half_new)
    save_video("v/10.mkv", pan(11, (1, 1)))
    save_video("v/odd.mkv", [*pan(3, (10, 0)), *pan(1, seed=1) * 2])
    Path("v/odd.mkv").rename(f"v/{ODD}")
    Path("v/<b>\u202e\udcff.mp4").touch()
    assert (run("label", "v", "-o", "<i>data")[0], run("review", "<i>data")[0]) == (1, 0)
    seen = in_browser("<i>data/review.html")

    assert seen["title"].startswith("<i>data")
    assert {"13pairs", "3clips", "1cuts left out", "1still pairs left out", "1sources with errors"} < {*seen["totals"]}
    assert seen["failed"][0] == "v/<b>\\u202e\\udcff.mp4"
    assert seen["failed"][1].startswith("not a video")
    short, long, odd = "v/9.mkv", "v/10.mkv", f"v/{ODD}"
    assert seen["orders"] == [[short, odd, long], [long, odd, short], [long, short, odd], [odd, short, long]]
    assert (seen["bars"][0], sum(seen["bars"][1])) == ([0, 0, 0, 10, 0, 1, 2, 0, 0, 0, 0], 13)
    assert seen["heights"][3] == pytest.approx(5 * seen["heights"][6], rel=0.05)
    kept = [int(caption.partition("%")[0]) for caption in seen["captions"]]
    assert (kept, seen["captions"][0].endswith(short)) == (sorted(kept), True)
    assert seen["pictures"] == [[name, 80, "data:"] for name in ("frame", "flow", "mask")] * 13
    assert seen["loaded"] == []


def test_an_unfinished_source_is_named_and_only_its_own_page_is_replaced(pan, save_video, run, monkeypatch):
    monkeypatch.setattr(parts, "PAIRS_IN_A_PART", 2)
    save_video("a.mkv", pan(4))
    for share in range(2):
        run("label", "a.mkv", "-o", "data", "--share", share, 2)
        assert run("review", "data")[0] == 0
        assert ("unfinished" in Path("data/review.html").read_text()) == (share == 0)
    Path("data/review.html").write_text("my notes")
    assert (run("review", "data")[0], Path("data/review.html").read_text()) == (1, "my notes")
    assert "is no data set of `dmtorch label`" in run("review", ".")[2]


def test_a_data_set_without_pairs_has_a_page(save_video, run):
    Path("broken.mp4").touch()
    run("label", "broken.mp4", "-o", "data")
    assert (run("review", "data")[0], "broken.mp4" in Path("data/review.html").read_text()) == (0, True)


@pytest.mark.slow
def test_ten_thousand_damaged_clips_with_long_names_fit_in_20_mb(pan, save_video, run):
    noise = np.random.default_rng(0).integers(0, 256, (400, 402, 3), np.uint8)  # The largest thumbnails.
    save_video("a.mkv", [noise[:, :-2].copy(), noise[:, 2:].copy()])
    run("label", "a.mkv", "-o", "data")
    (record,) = Corpus("data").records()
    for i in range(10_000):
        name = f"{i}/{'映像' * 100}.mkv"
        copy = record._replace(source=name, faults=[f"{name}: {'損' * 300}"] * 3)
        Path(f"data/shards/{copy.name}.json").write_text(json.dumps(copy._asdict()))
        Path(f"data/shards/{copy.name}.tar").symlink_to(f"{record.name}.tar")
    assert run("review", "data")[0] == 0
    page = Path("data/review.html").read_bytes()
    assert (b"<b>10,001</b>clips" in page, page.count(b"<figure>") > 30) == (True, True)
    assert len(page) < 20e6
