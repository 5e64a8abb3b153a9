"""Calling a function in another process: with the dpjax of an earlier commit, or as on another processor.

As a script, it is that process. The functions here use only the first release's public API.
"""

import contextlib
import functools
import io
import os
import pickle
import subprocess
import sys
import tarfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

ROOT = Path(__file__).parent.parent
Recipe = dict[str, Any]  # the arguments of `Study`, with dicts for the components and the failure


def recipe_of(study: Any, with_models: bool = True) -> Recipe:
    parts = [
        {"name": name, "inputs": each.inputs, "outputs": each.outputs, "data": study.benches[name]}
        | ({"model": study.callable_model(name)} if with_models else {})
        for name, each in study.components.items()
    ]
    failure = {key: getattr(study.failure, key) for key in ("signal", "above", "below")}
    return {"components": parts, "failure": failure, "simulation": study.simulation, "field": study.whole_field}


def study_from(recipe: Recipe) -> Any:
    import dpjax

    parts, failure = [dpjax.Component(**each) for each in recipe["components"]], dpjax.Failure(**recipe["failure"])
    return dpjax.Study(parts, failure, simulation=recipe.get("simulation"), field=recipe["field"])


def sources_of(commit: str) -> Path:
    """Taken from the git history."""
    folder = ROOT / "build" / commit
    if not (folder / "dpjax").exists():
        archive = subprocess.run(["git", "archive", commit, "dpjax"], cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder


@functools.cache
def _server(commit: str | None, **variables: str) -> Any:
    command = [sys.executable, "-P", __file__, str(sources_of(commit) if commit else ROOT)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | variables)


def call(commit: str | None, function: Callable, *arguments: Any, **variables: str) -> Any:
    """With that commit's dpjax, or today's, and with these environment variables."""
    server = _server(commit, **variables)
    cloudpickle.dump((function, arguments), server.stdin)
    server.stdin.flush()
    return pickle.load(server.stdout)


def save(recipe: Recipe, method: str, path: Path) -> None:
    """The tuned result, unless the study is refused."""
    import dpjax

    with contextlib.suppress(dpjax.NoBoundError):
        dpjax.tune(study_from(recipe), method=method, progress=False).save(path)


def _serve(sources: str) -> None:
    sys.path[:0] = sources, str(ROOT)
    import dpjax

    assert dpjax.__file__.startswith(sources)
    while sys.stdin.buffer.peek():  # type: ignore[union-attr]
        function, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(function(*arguments), sys.stdout.buffer)
        sys.stdout.flush()


if __name__ == "__main__":
    _serve(sys.argv[1])
