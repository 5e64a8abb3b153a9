"""Rewrite every table in the docs, and their pictures, from the stored results.

A page marks a table's place as <!-- module.function --> ... <!-- end -->.
"""

import importlib
import re

from benchmarks import runner
from benchmarks.commands import ROOT
from benchmarks.markdown import table
from benchmarks.optimiser_tables import draw_convergence
from benchmarks.smooth_noise import draw_rigs

PAGES = (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "benchmarks" / "earlier.md")


def provenance() -> str:
    measured: dict[tuple[str, str], list[str]] = {}
    for path in sorted(runner.RESULTS.glob("*.jsonl")):
        for stamp in {
            (run.get("commit", "unknown"), run.get("processor", "unknown")) for run in runner.load(path.stem)
        }:
            measured.setdefault(stamp, []).append(f"`{path.stem}`")
    rows = [(", ".join(names), *stamp) for stamp, names in sorted(measured.items())]
    return table(("results", "commit", "processor"), rows)


def filled(text: str) -> str:
    def fill(match: re.Match[str]) -> str:
        content = getattr(importlib.import_module(f"benchmarks.{match[1]}"), match[2])()
        return f"<!-- {match[1]}.{match[2]} -->\n{content}\n\n<!-- end -->"

    return re.sub(r"<!-- (\w+)\.(\w+) -->.*?<!-- end -->", fill, text, flags=re.DOTALL)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(filled(page.read_text()))
    draw_convergence(ROOT / "docs" / "convergence.png")
    draw_rigs(ROOT / "docs" / "rigs.png")
