"""`dmtorch review`: one page that shows what a data set holds."""

import base64
import html
import io
import logging
import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from string import Template

import numpy as np
from PIL import Image
from torch import Tensor

from dmtorch._internal.errors import one_line, printable
from dmtorch._internal.files import write_whole
from dmtorch.io.corpus import Corpus, Row
from dmtorch.io.pictures import draw_confidence, draw_flow

_MARK = b'<meta name="generator" content="dmtorch review">'
_WORST, _SPREAD = 24, 12  # Samples that are shown: the worst, and some from there up to the best.
_THUMBNAIL = 400, 400
_LONGEST_NAME, _LONGEST_CAUSE = 200, 400  # Bytes. They bound the page's size.
_SPEEDS = 0, 0.25, 0.5, 1, 2, 4, 8, 16, 32, 64, 128, math.inf


@dataclass
class _Clip:
    """The figures of each pair of one source, and the number of pairs that each reason left out."""

    motion: array = field(default_factory=lambda: array("f"))
    kept: array = field(default_factory=lambda: array("f"))
    left_out: Counter[str] = field(default_factory=Counter)


def review(folder: str) -> None:
    """Write `review.html` into the data set `folder`."""
    corpus, path = Corpus(folder), Path(folder, "review.html")
    if path.exists():
        with path.open("rb") as file:
            if _MARK not in file.read(512):
                raise FileExistsError(f"{path}: exists and was not written by `dmtorch review`; move it away")

    clips: dict[str, _Clip] = defaultdict(_Clip)
    faults = defaultdict(list, {source: [cause] for source, cause in corpus.failures().items()})
    ranked: list[tuple[int, float, str, int]] = []  # Each shard's worst pairs, by their place in it.
    typical: list[tuple[float, str, int]] = []
    size, lacking = 0, dict[tuple[str, str], int]()
    outdated = {(record.source, digest) for record in corpus.unsorted_records() for digest in record.earlier}
    for record in corpus.records():
        clip, size = clips[record.source], size + (record.size or 0)
        clip.motion.extend(row["motion"] for row in record.rows)
        clip.kept.extend(row["kept"] for row in record.rows)
        if (state := (record.source, record.digest)) not in outdated:
            lacking[state] = lacking.get(state, record.parts) - 1
            clip.left_out.update(record.left_out)
            faults[record.source] += record.faults
        order = sorted((row["kept"], record.name, number) for number, row in enumerate(record.rows))
        ranked = sorted(ranked + [(place, *pair) for place, pair in enumerate(order[:_WORST])])[:_WORST]
        typical += _spread(order, 4)
    for (source, _), parts in lacking.items():
        faults[source] += [f"unfinished: run `dmtorch label` again for {parts} more of its parts"] * (parts > 0)
    # One bad clip does not fill the page: each shard's worst pair comes before any shard's second worst.
    shown = sorted({pair[1:] for pair in ranked} | set(_spread(sorted(typical), _SPREAD)))
    failed = {source: causes for source, causes in sorted(faults.items()) if causes}
    motion = np.concatenate([[], *(clip.motion for clip in clips.values())])
    kept = np.concatenate([[], *(clip.kept for clip in clips.values())])
    left_out = sum((clip.left_out for clip in clips.values()), Counter[str]())
    totals = {
        "pairs": f"{len(kept):,}",
        "clips": f"{sum(bool(clip.kept) for clip in clips.values()):,}",
        "of the pixels kept": f"{kept.mean():.0%}" if len(kept) else "–",
        "cuts left out": f"{left_out['cut']:,}",
        "still pairs left out": f"{left_out['still']:,}",
        "plain pairs left out": f"{left_out['plain']:,}",
        "sources with errors": f"{len(failed):,}",
        "on disk": f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB",
    }
    options = ", ".join(f"{name} {value}" for name, value in corpus.options.items() if value)
    page = Template(Path(__file__).with_name("review.html").read_text(encoding="utf-8")).substitute(
        title=_text(corpus.folder.resolve().name, _LONGEST_NAME),
        options=_text(options, _LONGEST_CAUSE),
        totals="".join(f"<li><b>{value}</b>{name}</li>" for name, value in totals.items()),
        motion=_histogram(motion, _SPEEDS, "{:g}"),
        kept=_histogram(kept, [tenths / 10 for tenths in range(11)], "{:.0%}"),
        failed="\n".join(_failure(*item) for item in failed.items()) or '<tr><td colspan="2">None</td></tr>',
        clips="\n".join(_clip(*item) for item in clips.items()),
        samples="\n".join(_sample(corpus, corpus.record(name).rows[number]) for _, name, number in shown),
    )
    write_whole(path, page.encode())
    logging.getLogger("dmtorch").info("wrote %s", path)


def _spread(ordered: list[tuple[float, str, int]], count: int) -> list[tuple[float, str, int]]:
    """The middle of each of `count` equal stretches."""
    return [ordered[(2 * i + 1) * len(ordered) // (2 * count)] for i in range(count if ordered else 0)]


def _text(text: str, longest: int) -> str:
    """A user's `text` as inert HTML. A long one loses its middle."""
    shown = printable(text)
    length = min(len(shown), longest)
    while len((escaped := html.escape(shown, quote=False)).encode()) > longest:
        length = length * 7 // 8
        shown = f"{shown[: length // 3]}…{shown[-2 * length // 3 :]}"
    return escaped


def _histogram(values: np.ndarray, edges: Sequence[float], style: str) -> str:
    counts = np.histogram(values, np.array(edges, np.float32))[0]
    return "".join(
        f'<li><span>{count or ""}</span><i style="height:{8 * count / max(counts.max(), 1):.2f}em"></i>'
        f"<small>{style.format(edge)}</small></li>"
        for count, edge in zip(counts, edges, strict=False)
    )


def _cells(cells: Iterable[object]) -> str:
    return f"<tr>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"


def _failure(source: str, causes: list[str]) -> str:
    more = f" (and {len(causes) - 1} more)" if len(causes) > 1 else ""
    cause = causes[0].removeprefix(f"{printable(source)}: ")
    return _cells([_text(source, _LONGEST_NAME), _text(cause, _LONGEST_CAUSE) + more])


def _clip(source: str, clip: _Clip) -> str:
    figures = ["–"] * 3
    if clip.kept:
        figures = [f"{np.median(clip.motion):.1f}", f"{np.mean(clip.kept):.0%}", f"{min(clip.kept):.0%}"]
    left_out = (clip.left_out[reason] for reason in ("cut", "still", "plain"))
    return _cells([_text(source, _LONGEST_NAME), len(clip.kept), *figures, *left_out])


def _sample(corpus: Corpus, row: Row) -> str:
    caption = f"<b>{row['kept']:.0%} kept</b>, {row['motion']:.1f} px, frame {row['frame']} of "
    caption += _text(str(row.get("source")), _LONGEST_NAME)
    try:
        image, _, flow, valid = (planes[None] for planes in corpus.read(row).values())
    except (OSError, ValueError) as error:
        return f"<figure><figcaption>{caption}: {_text(one_line(error), _LONGEST_CAUSE)}</figcaption></figure>"
    # A few wild vectors, which are not confirmed, would leave all others pale.
    fastest = float(np.quantile(flow.norm(dim=1)[valid[:, 0]].numpy(), 0.99))
    pictures = {"frame": image, "flow": draw_flow(flow, max(fastest, 1)), "mask": draw_confidence(image, valid.float())}
    return f"<figure><figcaption>{caption}</figcaption>{''.join(map(_picture, pictures, pictures.values()))}</figure>"


def _picture(name: str, image: Tensor) -> str:
    picture = Image.fromarray(image[0].permute(1, 2, 0).numpy())
    picture.thumbnail(_THUMBNAIL)
    picture.save(file := io.BytesIO(), "JPEG", quality=75)
    return f'<img alt="{name}" src="data:image/jpeg;base64,{base64.b64encode(file.getvalue()).decode()}">'
