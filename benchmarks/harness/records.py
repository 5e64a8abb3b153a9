"""Measurements as lines of JSON: the committed ones in benchmarks/results, and fresh ones in build/measured."""

import hashlib
import json
import platform
import subprocess
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dpjax.support.atomic import write_atomically

ROOT = Path(__file__).parents[2]
_MEASURED = ("dpjax", "studies")  # the folders whose code can move a figure

# Each has its `group`, the `case` that was measured, the `commit` and the `processor`, and then the measurements.
Record = dict[str, Any]


def committed_file(suite: str) -> Path:
    return ROOT / "benchmarks" / "results" / f"{suite}.jsonl"


def fresh_file(suite: str) -> Path:
    """Named after the code, so that a run resumes only from what the same code has measured."""
    folders = (*_MEASURED, "benchmarks/harness", "benchmarks/peers", f"benchmarks/{suite}")
    files = {path for folder in folders for path in (ROOT / folder).rglob("*") if path.suffix in (".py", ".c")}
    sources = sorted(files - {ROOT / "benchmarks" / suite / f"{name}.py" for name in ("tables", "scores")})
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in [*sources, ROOT / "constraints.txt"]))
    return ROOT / "build" / "measured" / f"{suite}-{digest.hexdigest()[:12]}.jsonl"


def read(path: Path) -> list[Record]:
    """A line that a killed run left unfinished is passed over."""
    lines = path.read_text().splitlines() if path.exists() else []
    return [json.loads(line) for line in lines if line.endswith("}") and line.count("{") == line.count("}")]


def committed(suite: str) -> list[Record]:
    return read(committed_file(suite))


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(each) for each in value]
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _line(record: Record) -> str:
    return json.dumps(_rounded(record), separators=(",", ":"), ensure_ascii=False) + "\n"


def append(path: Path, record: Record) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        file.write("\n" + _line(record))


def accept(suite: str, records: list[Record]) -> None:
    """They replace the committed records of their groups."""
    groups = {record["group"] for record in records}
    kept = [record for record in committed(suite) if record["group"] not in groups]
    ordered = sorted([*kept, *records], key=lambda record: record["group"])
    write_atomically(committed_file(suite), "".join(map(_line, ordered)).encode())


def in_group(records: Iterable[Record], group: str, **case: Any) -> list[Record]:
    """Those of a group, whose cases have these values."""
    return [record for record in records if record["group"] == group and record["case"].items() >= case.items()]


def provenance() -> dict[str, str]:
    """The last commit that changed the measured code, with a plus for changes since then. And the processor."""

    def git(*arguments: str) -> str:
        return subprocess.run(["git", *arguments, *_MEASURED], cwd=ROOT, capture_output=True, text=True).stdout.strip()

    commit = git("log", "-1", "--abbrev=7", "--format=%h") or "unknown"
    described = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    names = [line.partition(":")[2].strip() for line in described if line.startswith("model name")]
    return {
        "commit": f"{commit}+" if git("status", "--porcelain") else commit,
        "processor": names[0] if names else platform.processor(),
    }
