"""The short tables that end a trial."""

from collections import defaultdict
from typing import Any

from trial.settings import Row

_SHOWN = 5  # Of the slowest kernels, and of each section's failures. The report has them all.


def summary(report: dict[str, Any]) -> str:
    """Markdown: the speeds at the main size, the slowest kernels, and how each section ended."""
    rows = [row for section in report["sections"].values() for row in section["rows"]]
    lines = ["", report["versions"], f"device: {report['device']}", *_speeds(rows)]
    if kernels := [row for row in rows if "limit_ms" in row][:_SHOWN]:
        cells = [(row["kernel"], f"{row['ms']:.3f}", f"{row['limit_ms']:.3f}") for row in kernels]
        lines += _table(("slowest in `fast`", "ms", "limit, ms"), cells)
    if idle := [f"{r['idle_share']:.0%} {r['mode']} at batch {r['batch']}" for r in rows if "idle_share" in r]:
        lines += ["", f"The device's idle share of a call of `fast`: {', '.join(idle)}."]
    lines += _table(("section", "checks passed", "outcome"), [_ending(*item) for item in report["sections"].items()])
    for name, section in report["sections"].items():
        lines += [f"FAILED in {name}: {row}" for row in section["rows"] if row.get("passed") is False][:_SHOWN]
    if not report["on_gpu"]:
        lines += ["", "This trial ran on a CPU. It says nothing about a GPU."]
    return "\n".join(lines)


def _speeds(rows: list[Row]) -> list[str]:
    timed = [row for row in rows if "pairs_per_second" in row and row.get("mode") in ("eager", "graph")]
    if not timed:
        return []
    speeds: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for row in timed:
        if row["size"] == timed[0]["size"]:
            speeds[row["method"], row["mode"]][row["batch"]] = f"{row['pairs_per_second']:.1f}"
    batches = sorted({row["batch"] for row in timed})
    header = f"pairs a second, {timed[0]['size']}", "", *(f"batch {batch}" for batch in batches)
    return _table(header, [(*key, *(own.get(batch, "-") for batch in batches)) for key, own in speeds.items()])


def _ending(name: str, section: dict[str, Any]) -> tuple[str, ...]:
    checks = [row["passed"] for row in section["rows"] if "passed" in row]
    remarks = {f"skipped: {row['skipped']}" if "skipped" in row else row.get("note") for row in section["rows"]} - {
        None
    }
    outcome = f"FAILED: {section['trouble']}; see {name}.log" if section["trouble"] else ", ".join(remarks) or "ok"
    return name, f"{sum(checks)} of {len(checks)}" if checks else "-", outcome


def _table(header: tuple[str, ...], rows: list[tuple[str, ...]]) -> list[str]:
    return ["", *(f"| {' | '.join(cells)} |" for cells in (header, ("---",) * len(header), *rows))]
