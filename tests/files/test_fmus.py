"""FMUs with the faults of real ones. Each is built here with gcc. Without a fault, heat is twice the load."""

import json
import os
import pickle
import queue
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy.stats import beta

import dpjax
from dpjax.files import fmu_workers
from dpjax.files.fmus import Fmu
from studies.lag_fmu import FAULTS, build
from tests.helpers import codes, edit

LOADS = np.random.default_rng(0).normal(10, 1, 400)
STUDY = """format = 1
field = "field.csv"
[failure]
signal = "heat"
above = 23.0
[components.lag]
inputs = ["load"]
outputs = ["heat"]
data = "bench.csv"
model = { fmu = "lag.fmu", parameters = { fault = FAULT, above = 12.2 } }
"""


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return {version: build(tmp_path_factory.mktemp("fmu") / "lag.fmu", version) for version in (2, 3)}


def model(path, fault="none", inputs=("load",), parameters=None, **options):
    parameters = {"fault": FAULTS.index(fault), "above": 12.2} | (parameters or {})
    return Fmu(("lag", inputs, ["heat"]), path, {}, parameters, options)


@pytest.fixture
def rig(built, tmp_path):
    def make(fault="none", header="load,heat"):
        (tmp_path / "lag.fmu").write_bytes(built[2].read_bytes())
        (tmp_path / "study.toml").write_text(STUDY.replace("FAULT", str(FAULTS.index(fault))))
        np.savetxt(tmp_path / "field.csv", LOADS, header="load", comments="")
        bench = np.outer(np.random.default_rng(1).permutation(np.linspace(6, 14, 30)), [1, 2])
        np.savetxt(tmp_path / "bench.csv", bench, delimiter=",", header=header, comments="")
        return tmp_path

    return make


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("fault", ["none", "stale", "static", "no_reset", "latch"])
def test_no_run_inherits_from_another(built, version, fault):
    """The latch is first set in the 48th run, long after those that are all checked."""
    loads = LOADS[:60].clip(max=12) + 3 * (np.arange(60) == 47)
    assert model(built[version], fault)(loads)[0].tolist() == (2 * loads).tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("error", "the solver stalled"),
        ("discard", "discard"),
        ("crash", "it crashed"),
        ("exit", "ended its process"),
        ("hang", "'time_limit'"),
    ],
)
def test_a_fault_costs_one_run_and_its_inputs_are_named(built, caplog, fault, reason):
    """The FMU allows one instance per process."""
    loads = np.append(LOADS[:20].clip(max=12), [12.5, 9.0])
    fmu = model(built[2], fault)
    np.testing.assert_array_equal(fmu(loads)[0], np.where(loads > 12.2, np.nan, 2 * loads))
    assert "failed at load = 12.5" in caplog.text and reason in fmu.reason


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("fault", ["clears", "clears_late", "strict"])
def test_inputs_are_set_where_the_standard_allows_it_and_they_last(built, version, fault):
    assert model(built[version], fault)(LOADS[:4])[0].tolist() == (2 * LOADS[:4]).tolist()


@pytest.mark.parametrize("version", [2, 3])
def test_a_state_can_be_given_its_start(built, version):
    """With a lag of 2, one step halves the way from the start to twice the load."""
    assert model(built[version], parameters={"heat": 8.0, "lag": 2.0})(np.array([1.0]))[0] == 5
    looped = Fmu(("lag", ["load", "before"], ["heat"]), built[version], {"before": "heat"}, {"lag": 2.0}, {})
    assert looped(np.ones(2), np.array([8.0, 4.0]))[0].tolist() == [5, 3]
    with pytest.raises(dpjax.InputError, match="no input, parameter or state 'rate'"):
        model(built[version], parameters={"rate": 1.0})


@pytest.fixture
def two_workers(monkeypatch, tmp_path):
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("is_left_over", [False, True])
def test_a_file_of_a_fixed_name_is_each_runs_own(built, two_workers, tmp_path, is_left_over):
    if is_left_over:
        (tmp_path / "solver.in").write_bytes(bytes(8))
    fmu = model(built[2], "scratch")
    assert fmu(LOADS[:100])[0].tolist() == (2 * LOADS[:100]).tolist()
    assert not fmu.has_noise and len(list(tmp_path.iterdir())) == is_left_over


def test_one_that_reads_the_working_folder_runs_there_alone(built, two_workers, tmp_path, monkeypatch):
    """It would take its default without a word where it finds no file."""
    (tmp_path / "gear.txt").touch()
    assert model(built[2], "reads")(LOADS[:40])[0].tolist() == (6 * LOADS[:40]).tolist()


def test_so_does_one_that_reads_a_folder_beside_it(built, two_workers, tmp_path, monkeypatch):
    for folder in ("data", "study"):
        (tmp_path / folder).mkdir()
    (tmp_path / "data" / "gear.txt").touch()
    monkeypatch.chdir(tmp_path / "study")
    assert model(built[2], "reads_above")(LOADS[:20])[0].tolist() == (6 * LOADS[:20]).tolist()


@pytest.mark.parametrize("version", [2, 3])
def test_a_start_value_that_is_taken_as_a_guess_must_be_kept(version, tmp_path):
    path, first = build(tmp_path / "lag.fmu", version, initial="approx"), {"heat": 4.0, "lag": 2.0}
    assert model(path, parameters=first)(LOADS[:3])[0] == pytest.approx(LOADS[:3] + 2)
    assert np.isnan(model(path, "guesses", parameters=first)(LOADS[:3])[0]).all()


def test_runs_that_disturb_each_other_go_one_at_a_time(built, two_workers, tmp_path, monkeypatch):
    monkeypatch.setenv("LAG_FILE", str(tmp_path / "solver.in"))
    assert model(built[2], "shared")(LOADS[:200])[0].tolist() == (2 * LOADS[:200]).tolist()


def stated(path, fault, **statement):
    """Its field has three loads."""
    part = dpjax.Component("lag", "load", "heat", model=model(path, fault), **statement)
    return dpjax.Study([part], dpjax.Failure("heat", above=23.5), field={"load": np.resize([9.0, 10, 11], 600)})


@pytest.mark.parametrize("fault", ["noisy", "glitch"])
@pytest.mark.slow
def test_one_with_noise_of_its_own_is_stochastic_and_never_exact(built, fault):
    with pytest.raises(dpjax.InputError, match="stated to be exact, but its model does not repeat itself"):
        stated(built[2], fault, exact=True)
    study = stated(built[2], fault, data={"load": LOADS, "heat": 2 * LOADS})
    assert study.callable_model("lag") is None and "unseeded_model" in [note.code for note in study.notes]
    assert len(np.unique(study.simulation["heat"])) > 3


@pytest.mark.parametrize("fault", ["frozen", "frozen_glitch", "seconds"])
def test_nor_is_one_whose_noise_comes_out_the_same_in_a_new_process(built, fault):
    with pytest.raises(dpjax.InputError, match="stated to be exact, but its model does not repeat itself"):
        stated(built[2], fault, exact=True)


@pytest.mark.parametrize("fault", ["none", "stale", "static"])
@pytest.mark.slow
def test_state_that_is_left_over_is_no_noise(built, fault):
    study = stated(built[2], fault, exact=True)
    assert study.notes == [] and study.simulation["heat"].tolist() == (2 * study.simulation["load"]).tolist()


def test_a_child_that_has_gone_is_no_fault_where_polling_then_raises(built, monkeypatch):
    """As on Windows."""
    as_on_windows = """
import select, multiprocessing.connection as connection
usual = connection.Connection._poll
def poll(self, timeout):
    if usual(self, timeout):
        watch = select.poll()
        watch.register(self.fileno())
        if not watch.poll(0)[0][1] & select.POLLIN:
            raise BrokenPipeError(109, "The pipe has been ended")
        return True
connection.Connection._poll = poll
"""
    *python, script = fmu_workers._COMMAND
    monkeypatch.setattr(fmu_workers, "_COMMAND", (*python, as_on_windows + script))
    monkeypatch.setattr(fmu_workers, "_idle", queue.SimpleQueue())
    fmu = model(built[2], "crash")
    np.testing.assert_array_equal(fmu(np.array([1.0, 13.0, 2.0]))[0], [2, np.nan, 4])
    assert "it crashed" in fmu.reason


def test_reuse_can_be_ruled_out_and_a_time_limit_stated(built):
    assert model(built[2], "stale", reuse=False)(LOADS[:3])[0].tolist() == (2 * LOADS[:3]).tolist()
    assert np.isnan((fmu := model(built[2], "hang", time_limit=0.1))(np.array([13.0]))[0]) and "0.1 s" in fmu.reason


def test_two_that_log_and_print_do_not_disturb_each_other(built, capfd):
    first, second = model(built[2], "chatty"), pickle.loads(pickle.dumps(model(built[2], "error")))
    for _ in range(2):
        np.testing.assert_array_equal(second(first(np.array([5.0, 7.0]))[0])[0], [20, np.nan])
    assert not capfd.readouterr().out


def test_its_own_step_is_used_however_many_there_are(tmp_path):
    """With a step over twice the lag, Euler's rule diverges."""
    path, lag = build(tmp_path / "lag.fmu", step=0.01, stop=600), {"lag": 0.05}
    assert model(path, parameters=lag)(np.array([0.5]))[0] == pytest.approx(1)
    assert model(path, parameters=lag, stop_time=0.03)(np.array([0.5]))[0] == pytest.approx(1 - 0.8**3)
    assert model(path, parameters=lag, stop_time=0.04, step_size=0.02)(np.array([0.5]))[0] == pytest.approx(1 - 0.6**2)
    assert np.isnan((fmu := model(path, stop_time=0.025))(np.array([0.5]))[0]) and "whole steps" in fmu.reason


@pytest.mark.parametrize("fault", ["none", "clears", "strict"])
def test_one_for_model_exchange_is_integrated(tmp_path, fault):
    found = model(build(tmp_path / "lag.fmu", kind="ModelExchange"), fault, tolerance=1e-8)(LOADS[:20])[0]
    assert found == pytest.approx(2 * LOADS[:20] * (1 - np.exp(-1)), rel=1e-5)


@pytest.mark.parametrize(("version", "wrong"), [(3, [370, -1, 2.5]), (2, [2**31, 2.5])])
def test_a_value_that_does_not_fit_its_variable_is_never_wrapped(built, version, wrong):
    gears, fmu = np.array([255.0, *wrong]), model(built[version], inputs=["load", "gear"])
    np.testing.assert_array_equal(fmu(np.ones(len(gears)), gears)[0], [510, *[np.nan] * len(wrong)])
    assert "'gear' takes whole numbers from" in fmu.reason
    with pytest.raises(dpjax.InputError, match="under 'parameters'"):
        model(built[version], parameters={"gear": wrong[0]})


def test_its_units_are_compared_with_the_tables(rig):
    assert not dpjax.load_study(rig(header="load [kW],heat [kelvin]"), run_models=True).objections
    with pytest.raises(dpjax.InputError, match="lag.fmu: 'heat' is in K here, but in degC in .*bench.csv"):
        dpjax.bound(dpjax.load_study(folder := rig(header="load,heat [degC]"), run_models=True))
    edit(folder / "study.toml", "parameters", "ignore_units = true, parameters")
    assert not dpjax.load_study(folder, run_models=True).objections


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["stale", "crash"])
def test_the_command_gives_the_count_of_the_field(rig, cli, fault):
    folder, failures = rig(fault), np.sum(LOADS > 11.5)
    status, out, _ = cli("bound", folder, "--method", "smooth", "--run-models", "--json", "--save", folder / "r.json")
    assert status == 0 and json.loads(out)["f_max"] == pytest.approx(beta.ppf(0.95, failures + 1, 400 - failures))
    result = dpjax.load_result(folder / "r.json")
    assert result.breakdown.uncovered == pytest.approx(np.mean(LOADS > 12.2) * (fault == "crash"))
    assert ("model_fails" in codes(result)) == (fault == "crash") and "outside" not in codes(result)
    assert cli("verify", folder, folder / "r.json", "--run-models")[0] == 0


def test_ctrl_c_ends_a_run_that_hangs(built):
    script = f"""
import signal, numpy as np
from pathlib import Path
from dpjax.files.fmus import Fmu
signal.signal(signal.SIGINT, signal.default_int_handler)
options = {{"fault": {FAULTS.index("hang")}}}, {{"time_limit": 999}}
fmu = Fmu(("lag", ["load"], ["heat"]), Path({str(built[2])!r}), {{}}, *options)
print(fmu(np.array([-1.0]))[0], flush=True)
fmu(np.arange(1.0, 99))
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"[-2.]\n"
        time.sleep(0.5)
        os.kill(process.pid, signal.SIGINT)
        # Its workers share its standard error, which therefore ends only with the last of them.
        assert b"KeyboardInterrupt" in process.communicate(timeout=300)[1]
