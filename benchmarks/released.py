"""Tuning with the dpjax of an earlier commit, which is taken from the git history.

As a script, it serves `saved_by` from within that commit's sources. So it uses only the first release's public API.
"""

import contextlib
import functools
import io
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

import cloudpickle

ROOT = Path(__file__).parent.parent
Recipe = dict[str, Any]  # the arguments of `Study`, with dicts for the components and the failure


def study_from(recipe: Recipe) -> Any:
    import dpjax

    parts, failure = [dpjax.Component(**each) for each in recipe["components"]], dpjax.Failure(**recipe["failure"])
    return dpjax.Study(parts, failure, simulation=recipe.get("simulation"), field=recipe["field"])


def sources_of(commit: str) -> Path:
    folder = ROOT / "build" / commit
    if not (folder / "dpjax").exists():
        archive = subprocess.run(["git", "archive", commit, "dpjax"], cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder


@functools.cache
def _server(commit: str) -> Any:
    command = [sys.executable, "-P", __file__, str(sources_of(commit))]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def saved_by(commit: str, recipe: Recipe, method: str, path: Path) -> bool:
    """Have that commit save its tuned result, unless the file is there. False if it refuses the study."""
    if path.exists():
        return True
    cloudpickle.dump((recipe, method, path), _server(commit).stdin)
    _server(commit).stdin.flush()
    return pickle.load(_server(commit).stdout)


def _serve(sources: str) -> None:
    sys.path.insert(0, sources)
    import dpjax

    assert dpjax.__file__.startswith(sources)
    while sys.stdin.buffer.peek():  # type: ignore[union-attr]
        recipe, method, path = pickle.load(sys.stdin.buffer)
        with contextlib.suppress(dpjax.NoBoundError):
            dpjax.tune(study_from(recipe), method=method, progress=False).save(path)
        pickle.dump(path.exists(), sys.stdout.buffer)
        sys.stdout.flush()


if __name__ == "__main__":
    _serve(sys.argv[1])
