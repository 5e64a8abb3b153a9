"""The command's folder of compiled code."""

import os
import subprocess
import sys

import pytest

RUN = (
    "from dpjax.support.cache import keep_compilations; keep_compilations(); import jax; jax.jit(lambda x: x + 1)(1.0)"
)


def warnings_of_a_run(variable, folder):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    done = subprocess.run([sys.executable, "-c", RUN], env=environment | {variable: str(folder)}, capture_output=True)
    assert done.returncode == 0
    return done.stderr


@pytest.mark.parametrize(
    ("variable", "named", "opened"),
    [("XDG_CACHE_HOME", "", "dpjax"), ("XDG_CACHE_HOME", "", ""), ("JAX_COMPILATION_CACHE_DIR", "dpjax", "dpjax")],
)
def test_a_folder_that_others_can_write_to_is_skipped(variable, named, opened, tmp_path):
    (tmp_path / "dpjax").mkdir(mode=0o700)
    (tmp_path / opened).chmod(0o777)
    warnings_of_a_run(variable, tmp_path / named)
    assert list((tmp_path / "dpjax").iterdir()) == []


def test_a_truncated_entry_heals_without_a_word(tmp_path):
    warnings_of_a_run("XDG_CACHE_HOME", tmp_path)
    (entry,) = (tmp_path / "dpjax").glob("*lambda*")
    entry.write_bytes(entry.read_bytes()[:40])
    assert warnings_of_a_run("XDG_CACHE_HOME", tmp_path) == b""
    assert entry.stat().st_size > 40
