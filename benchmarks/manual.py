"""Write the manual's tables from the committed figures.

A page marks a table's place as <!-- table: NAME ARGUMENTS --> ... <!-- end -->.
"""

import argparse
import re
import sys
from collections.abc import Callable

from benchmarks.designs import tables as designs
from benchmarks.harness.markdown import table
from benchmarks.harness.records import ROOT, committed, in_group
from benchmarks.limits import tables as limits
from benchmarks.scorecard import tables as scorecard
from benchmarks.scorecard.families import FAMILIES
from benchmarks.scorecard.scores import Score
from benchmarks.speed import tables as speed

PAGES = (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
_SUITES = {"scorecard": scorecard, "speed": speed, "limits": limits, "designs": designs}
_PLACE = re.compile(r"(<!-- table: ([\w. -]+) -->).*?<!-- end -->", re.DOTALL)


def _headline_bounds() -> list[tuple[str, str, str]]:
    slower = speed.over_peer(committed("speed"), "rare")
    labels = {
        "shifts": "[A field that is shifted off the bench](docs/validity.md#what-the-confidence-is-worth)",
        "paper": "[The paper's eight systems](docs/validity.md#the-papers-systems), truth 1%. "
        "**Loose:** 100 rows prove no less than 3%",
        "pockets": "[A failure in a pocket between bench rows](docs/validity.md#pockets)",
        "smooth-rigs": "[Five real rigs](docs/validity.md#real-rigs), 100 rows per bench. **The peer is tighter**",
        "smooth-rare": "[Failures of 10⁻⁵ to 10⁻⁸](docs/validity.md#rare-failures). "
        f"**The peer is {slower:.1f} times as fast**",
        "smooth-loops": "[Closed loops](docs/validity.md#loops)",
        "smooth-units-5": "[Five units that stand for a fleet](docs/validity.md#units)",
    }
    rows = []
    for name, label in labels.items():
        family, runs = FAMILIES[name], in_group(committed("scorecard"), name)
        own, peer = Score.of(runs), Score.of(runs, family.peer)
        rows.append((label, f"{scorecard.METHODS[family.method]}: {own}", f"{family.peer}: {peer}"))
    return rows


def headline() -> str:
    rows, chosen = _headline_bounds(), in_group(committed("designs"), "designs")
    label = "[The cheapest design for a requirement](docs/validity.md#designs): its real rate and cost over the ideal"
    rows.append((label, designs.score(chosen, "dpjax"), f"OpenTURNS' Kriging: {designs.score(chosen, 'kriging')}"))
    for method, label in speed.METHODS.items():
        runs = in_group(committed("speed"), "tuning", method=method)
        jumps, gradients, both, bayes = (f"{speed.percents(runs, rival).mean():.1f}%" for rival in speed.RIVALS)
        rows.append(
            (
                f"[Tuning the {label} method](docs/speed.md#gradient-against-bayesian-tuning): mean F_max",
                f"jumps alone: {jumps}. Gradients alone: {gradients}. Both: {both}",
                f"Bayesian optimisation with the same jumps: {bayes}",
            )
        )
    return table(("studies", "dpjax", "peer"), rows)


def provenance() -> str:
    rows = []
    for suite in _SUITES:
        records = committed(suite)
        commits, processors = (", ".join(sorted({run[key] for run in records})) for key in ("commit", "processor"))
        rows.append((f"`make {suite}`", f"{len(records):,}", commits, processors))
    return table(("command", "cases", "commits", "processor"), rows)


_OWN: dict[str, Callable[[], str]] = {"headline": headline, "provenance": provenance}


def _table(match: re.Match[str]) -> str:
    name, *arguments = match[2].split()
    if name in _OWN:
        content = _OWN[name]()
    else:
        suite, _, function = name.partition(".")
        content = getattr(_SUITES[suite], function)(committed(suite), *arguments)
    return f"{match[1]}\n{content}\n\n<!-- end -->"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if a page is out of date")
    only_check, texts = parser.parse_args().check, {page: page.read_text() for page in PAGES}
    places = [match[2].split() for text in texts.values() for match in _PLACE.finditer(text)]
    shown = [name for place in places if place[0] == "scorecard.families" for name in place[1:]]
    if wrong := [name for name in FAMILIES if shown.count(name) != 1]:
        sys.exit(f"These families do not stand once in the manual: {', '.join(wrong)}")
    for page, text in texts.items():
        if (filled := _PLACE.sub(_table, text)) == text:
            continue
        if only_check:
            sys.exit(f"{page.name} is out of date. Run: make figures")
        page.write_text(filled)


if __name__ == "__main__":
    main()
