import json
import os
import re
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import dpjax
from dpjax.errors import INDENT
from tests.helpers import edit


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("study.toml", 'inputs = ["c"]', 'inputs = ["c", "y"]', ["cycle", "right", "mixer"]),
        (
            "study.toml",
            'inputs = ["u", "v"]',
            'inputs = ["u", "w"]',
            ["[components.mixer] reads 'w'", "simulation.csv"],
        ),
        ("study.toml", 'outputs = ["v"]', 'outputs = ["u"]', ["'left' and 'right' both output 'u'"]),
        ("study.toml", 'signal = "y"', 'signal = "yy"', ["'yy'", "Did you mean 'y'"]),
        ("study.toml", "monotone", "monotonic", ["[failure]", "Did you mean 'monotone'"]),
        ("study.toml", "[kernels]", "[kernel]", ["Did you mean 'kernels'"]),
        ("study.toml", "above = 3.0", "above = 7.0", ["outside the range", "Widen"]),
        ("study.toml", "above = 3.0", "above = nan", ["'above'", "finite"]),
        ("study.toml", "above = 3.0", 'above = "3"', ["'above'", "without quotes"]),
        ("study.toml", "above = 3.0", "above = 3,0", ["TOML", "line 7"]),
        ("study.toml", "above = 3.0", "", ["no limit"]),
        ("study.toml", "grid_points = 120", "grid_points = 1e9", ["grid_points", "whole number"]),
        ("study.toml", "lengthscale = 0.7", "lengthscale = 0", ["'input->right'", "above 0"]),
        ("study.toml", "lengthscale = 0.7", "lengthscale = [1, 2]", ["'input->right'", "2 lengthscales for 1"]),
        ("study.toml", '"input->right"', '"input->rigth"', ["Did you mean 'input->right'"]),
        ("study.toml", 'type = "imq"', 'type = "imp"', ["Did you mean 'imq'"]),
        ("study.toml", 'field = "field.csv"', "", ["'field'", "radius"]),
        ("study.toml", "[components.left]", "[components.input]", ["reserved"]),
        ("study.toml", "format = 1", "format = 2", ["upgrade"]),
        ("study.toml", 'data = "left.csv"', "data = 3", ["[components.left] data", "quotes"]),
        ("left.csv", "a,b,u", "a,b,w", ["no column 'u'"]),
        ("field.csv", "0.8448887804", "NaN", ["row 3, column 'a'"]),
    ],
)
def test_bad_input_exits_2_with_one_message(cli, folder, file, old, new, words):
    edit(folder / file, old, new)
    status, out, err = cli("bound", folder / "study.toml", "--json")
    assert (status, out, err.count("\n") - err.count(INDENT) * ("cycle" in words)) == (2, "", 1)
    for word in [file, *words]:
        assert word in err


@pytest.mark.parametrize(
    "options",
    [
        ["--confidence", "95"],
        ["--confidence", "1"],
        ["--require", "nan"],
        ["--seed", "-1"],
        ["--optimizer", "bayse"],
        ["--steps", "0"],
    ],
)
def test_bad_options_exit_2(cli, folder, options):
    assert cli("tune", folder, *options)[:2] == (2, "")


@pytest.mark.parametrize("backend", ["jax", "cvxpylayers"])
def test_the_main_job_leads_from_tables_to_a_verified_report(cli, folder, backend):
    (folder / "study.toml").unlink()
    assert cli("init", folder, "--signal", "y", "--above", 1.5)[0] == cli("check", folder)[0] == 0
    outputs = "--save", folder / "result.json", "--report", folder / "report.html"
    status, out, _ = cli("tune", folder, "--backend", backend, "--steps", 3, *outputs)
    result = dpjax.load_result(folder / "result.json")
    assert status == 0 and result.backend == backend and result.f_max < result.initial_f_max
    assert out.split()[2] in (folder / "report.html").read_text()
    assert cli("verify", folder, folder / "result.json")[0] == 0


def test_require(cli, folder):
    f_max = json.loads(cli("bound", folder, "--json")[1])["f_max"]
    for required, status, verdict in ((f_max, 0, "is met."), (f_max - 1e-9, 1, "is not met.")):
        found = cli("bound", folder, "--require", required)
        assert found[0] == status and verdict in found[1].partition("Bench coverage")[0]


def test_the_same_seed_gives_the_same_output(cli, folder):
    edit(folder / "study.toml", "above = 3.0", "above = 1.5")
    first, second = (cli("tune", folder, "--json", "--seed", 5) for _ in range(2))
    found = json.loads(first[1])
    assert first == second
    assert found["f_max"] < found["initial_f_max"]
    assert (found["method"], found["backend"]) == ("safeguarded", "jax")


def test_the_printed_bound_is_rounded_upward_and_the_details_list_every_edge(cli, folder):
    assert not re.search("adius|SDP", cli("bound", folder)[1])
    out = cli("bound", folder, "--method", "paper", "--details")[1]
    found = json.loads(cli("bound", folder, "--method", "paper", "--json")[1])
    assert 0 <= float(out.split()[2].rstrip("%")) - 100 * found["f_max"] < 0.01
    assert all(name in out for name in found["edges"])


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_do_not_load_jax(flag):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "dpjax", flag], capture_output=True, text=True, check=True
    )
    assert "dpjax" in done.stdout
    assert not {line.split("|")[-1].strip() for line in done.stderr.splitlines()} & {"jax", "numpy"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_file_saved_on_windows(folder, join, encoding):
    path = folder / "study.toml"
    path.write_bytes(("# Prüfstand\n" + path.read_text()).replace("\n", "\r\n").encode(encoding))
    assert dpjax.load_study(path).hashes() == join.hashes()


def test_check_shows_graph_and_coverage_without_solving(cli, folder, monkeypatch):
    monkeypatch.delattr("dpjax.solvers.jax_backend.JaxBackend.centre")
    status, out, _ = cli("check", folder)
    assert status == 0
    assert "left->mixer" in out and "Bench coverage" in out
    assert json.loads(cli("check", folder, "--json")[1])["coverage"]["left"]["rows"] == 25


def test_init_writes_an_example_that_runs_and_never_overwrites(cli, tmp_path):
    assert cli("init", tmp_path / "new", "--example")[0] == 0
    assert cli("check", tmp_path / "new")[0] == 0
    assert cli("init", tmp_path / "new")[0] == 2


def test_init_finds_the_graph_in_german_spreadsheets(cli, folder, tmp_path, join):
    for name in ("simulation", "field", "left"):
        frame = pd.read_csv(folder / f"{name}.csv").assign(Prüfer="A")
        text = frame.to_csv(sep=";", decimal=",", index=False, lineterminator="\r\n")
        (tmp_path / f"{name}.csv").write_bytes(f"Prüfstand 3\r\n\r\n{text}".encode("cp1252"))
    with pd.ExcelWriter(tmp_path / "benches.xlsx") as book:
        for name in ("mixer", "right"):
            pd.read_csv(folder / f"{name}.csv").to_excel(book, sheet_name=name, index=False)
    assert cli("init", tmp_path)[0] == 0
    assert "no limit" in cli("check", tmp_path)[2]
    edit(tmp_path / "study.toml", "# above = 100.0", "above = 3.0")
    assert (
        dpjax.bound(dpjax.load_study(tmp_path)).f_max
        == dpjax.bound(join, kernels=dict.fromkeys(join.edges, dpjax.RBF())).f_max
    )


@pytest.mark.parametrize("option", ["--save", "--report", "--checkpoint"])
@pytest.mark.parametrize("target", ["field.csv", "study.toml", "link", "expected.json", "missing/new"])
def test_no_output_replaces_a_users_file(cli, folder, option, target):
    (folder / "link").symlink_to(folder / "left.csv")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert cli("tune", folder, option, folder / target)[0] == 2
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_output_is_named(tmp_path):
    with open("/dev/full", "w") as full:
        done = subprocess.run([sys.executable, "-m", "dpjax", "init", tmp_path], stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 2 and done.stderr.count(b"\n") == 1 and b"Free some room" in done.stderr


@pytest.mark.parametrize("library", [np, jnp])
@pytest.mark.parametrize("where", ["dpjax.cli.commands.prepare", "dpjax.files.tables.columns.select"])
def test_too_little_memory_is_named(cli, folder, monkeypatch, library, where):
    monkeypatch.setattr(where, lambda *_: np.asarray(library.ones(2**60, "int8")))
    status, _, err = cli("check", folder)
    assert status == 2 and ("too little memory" in err or "Out of memory" in err)


def test_the_public_api():
    assert all(getattr(dpjax, name) is not None for name in dpjax.__all__)
    assert {name for names in dpjax._HOMES.values() for name in names} < set(dpjax.__all__)
