"""The command's folder of compiled code."""

import hashlib
import json
import os
import pickle
import subprocess
import sys

import pytest

from dpjax import limits
from dpjax.support import executables
from tests.helpers import DATA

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


@pytest.mark.slow
def test_stored_executables_give_the_same_result_and_heal(tmp_path):
    def bound():
        command = [sys.executable, "-m", "dpjax", "bound", DATA / "shifted", "--json"]
        done = subprocess.run(
            command, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}, capture_output=True
        )
        assert (done.returncode, done.stderr) == (0, b"")
        return done.stdout, {entry: entry.stat().st_mtime_ns for entry in tmp_path.glob("dpjax-*")}

    first, written = bound()
    assert len(written) > 4
    assert bound() == (first, written)
    cut, unloadable, *_ = written
    cut.write_bytes(cut.read_bytes()[:100])
    results, _, *trees = pickle.loads(unloadable.read_bytes()[32:])
    content = pickle.dumps((results, b"no code", *trees))
    unloadable.write_bytes(hashlib.sha256(content).digest() + content)
    again, healed = bound()
    assert again == first
    assert {entry for entry in written if healed[entry] != written[entry]} == {cut, unloadable}
    assert min(cut.stat().st_size, unloadable.stat().st_size) > len(content)


@pytest.mark.slow
def test_a_later_run_loads_no_library_that_it_does_not_use():
    script = f"""
import sys
from dpjax.cli import main
main(["tune", {str(DATA / "join")!r}, "--method", "paper", "--steps", "12"])
print(*{{"cvxpy", "sklearn", "matplotlib", "optax", "joblib", "scipy.optimize"}} & set(sys.modules), file=sys.stderr)
"""
    runs = [subprocess.run([sys.executable, "-c", script], capture_output=True, check=True) for _ in range(2)]
    assert runs[1].stderr.strip() == b""


def test_the_folder_keeps_to_its_cap_by_dropping_what_was_used_longest_ago(tmp_path):
    folder = tmp_path / "dpjax"
    folder.mkdir(mode=0o700)
    for age, name in enumerate(["dpjax-new", "jit_f-used-cache", "dpjax-old", "jit_f-old-cache", "notes.txt"]):
        with (folder / name).open("wb") as file:
            file.truncate(int(0.4 * limits.CACHE_BYTES))
        os.utime(folder / name, (1e9 - age, 1e8 + age))
    warnings_of_a_run("XDG_CACHE_HOME", tmp_path)
    left = {entry.name for entry in folder.iterdir() if "lambda" not in entry.name}
    assert left == {"dpjax-new", "jit_f-used-cache", "notes.txt"}


@pytest.mark.skipif(not os.path.exists("/proc/cpuinfo"), reason="the processor is not known here")
def test_hosts_with_one_kind_of_processor_share_their_entries(monkeypatch):
    before = executables._surroundings()
    monkeypatch.setattr("platform.node", lambda: "another host")
    assert executables._surroundings.__wrapped__() == before


@pytest.mark.slow
def test_the_command_runs_where_jax_cannot_store_executables(cli):
    script = f"""
import sys
sys.modules["jax.experimental.serialize_executable"] = None
from dpjax.cli import main
sys.exit(main(["bound", {str(DATA / "shifted")!r}, "--json"]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert json.loads(done.stdout)["f_max"] == pytest.approx(
        json.loads(cli("bound", DATA / "shifted", "--json")[1])["f_max"]
    )
