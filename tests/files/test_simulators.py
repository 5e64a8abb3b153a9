"""Models that a study file names. The FMUs are PythonFMU's, and test_fmus.py has those with faults."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import beta

import dpjax
from dpjax.methods.interface import working_on
from tests.files.test_rig_formats import write_mdf, write_tdms
from tests.helpers import codes, edit, prepared

RNG = np.random.default_rng(0)
FIELD, BENCH = RNG.normal(50, 5, 400), RNG.permutation(np.linspace(25, 75, 30))
STUDY = """format = 1
field = { path = "field.mf4", columns = { EngLoad = "load" } }
[failure]
signal = "temp"
above = 88.0
[components.motor]
inputs = ["load"]
outputs = ["temp"]
data = "motor.tdms"
model = MODEL
"""
# It warms by gain × load per second, so a run that began where the last one ended would show.
SLAVE = """
from {package} import Fmi{n}Causality as Causality, Fmi{n}Slave, Fmi{n}Variability as Variability, {real} as Real

class Motor{n}(Fmi{n}Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.time, self.power, self.gain, self.winding = 0.0, 0.0, 0.0, 30.0
        {time}
        self.register_variable(Real("power", causality=Causality.input))
        self.register_variable(Real("gain", causality=Causality.parameter, variability=Variability.tunable))
        self.register_variable(Real("winding", causality=Causality.output))

    def do_step(self, time, step):
        if self.power > 1000:
            raise ValueError("the solver diverged")
        self.winding += self.gain * self.power * step
        return True
"""
TIME = 'self.register_variable(Real("time", causality=Causality.independent, variability=Variability.continuous))'
FMU = '{ fmu = "Motor#.fmu", stop_time = 4, step_size = 2, parameters = { gain = 0.25 }, '
FMU += 'variables = { load = "power", temp = "winding" } }'
PYTHON = '{ python = "models.py", function = "motor" }'


def run(*arguments, **options):
    return subprocess.run([sys.executable, "-m", *map(str, arguments)], capture_output=True, text=True, **options)


@pytest.fixture
def rig(tmp_path):
    def make(model, field=FIELD):
        write_mdf(tmp_path / "field.mf4", {"log": (np.arange(len(field)) * 60.0, {"EngLoad": field})})
        write_tdms(tmp_path / "motor.tdms", {"bench": (np.arange(30.0), {"load": BENCH, "temp": BENCH + 30})})
        (tmp_path / "study.toml").write_text(STUDY.replace("MODEL", model))
        return tmp_path

    return make


def exact_bound():
    failures = np.sum(FIELD + 30 > 88)
    return beta.ppf(0.95, failures + 1, len(FIELD) - failures)


def build_fmu(folder, version):
    package = {2: "pythonfmu", 3: "pythonfmu3"}[version]
    slave = SLAVE.format(
        package=package, n=version, real={2: "Real", 3: "Float64"}[version], time=TIME * (version == 3)
    )
    (folder / f"motor{version}.py").write_text(slave)
    assert run(package, "build", "-f", f"motor{version}.py", cwd=folder).returncode == 0


@pytest.mark.slow
def test_an_fmu_is_the_model_in_a_loop(rig, cli):
    """The real motor gives 0.6 load + 30, and its FMU 0.5 load + 30. The second step is fed the first one's output."""
    build_fmu(folder := rig(FMU.replace("#", "2").replace("0.25", "0.125")), 2)
    write_tdms(folder / "motor.tdms", {"bench": (np.arange(30.0), {"load": BENCH, "temp": 0.6 * BENCH + 30})})
    edit(
        folder / "study.toml",
        "88.0",
        '68.5\n[loop]\nfeedback = { load = "temp" }\nstart = { load = "load" }\nsteps = 2',
    )
    out = cli("bound", folder, "--method", "smooth", "--run-models", "--json")[1]
    found, failures = json.loads(out), np.sum(0.36 * FIELD + 48 > 68.5)
    assert found["f_max"] == pytest.approx(beta.ppf(0.95, failures + 1, len(FIELD) - failures), rel=0.01)
    assert found["simulated_rate"] == 0 < failures


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
def test_an_mdf_log_a_tdms_bench_and_an_fmu_lead_to_a_report(rig, version, cli):
    build_fmu(folder := rig(FMU.replace("#", str(version))), version)
    report = ["--report", folder / "report.html"] * (version == 2)
    done = run("dpjax", "tune", folder, "--method", "smooth", "--run-models", "--json", *report)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["f_max"] == pytest.approx(exact_bound())
    assert not report or "Is it smooth?" in report[1].read_text()
    done = run("dpjax", "check", rig(FMU.replace("#", str(version)), np.append(FIELD, 2000.5)), "--run-models")
    assert done.returncode == 0 and "failed at load = 2000.5" in done.stderr and "1 of 401" in done.stdout
    edit(folder / "study.toml", '"power"', '"powr"')
    assert "Did you mean 'power'" in cli("check", folder, "--run-models")[2]


@pytest.mark.parametrize("per_row", [False, True])
def test_a_python_function_is_the_model_and_may_print(cli, rig, per_row):
    folder = rig(PYTHON.replace(" }", ", per_row = true }") if per_row else PYTHON)
    (folder / "models.py").write_text(
        f"def motor(load):\n    print('running')\n    return {'float' * per_row}(load) + 30\n"
    )
    status, out, _ = cli("bound", folder, "--method", "smooth", "--run-models", "--json")
    assert (status, json.loads(out)["f_max"]) == (0, pytest.approx(exact_bound()))


def test_no_command_runs_code_without_the_flag(cli, rig):
    folder = rig(PYTHON)
    (folder / "models.py").write_text(f"open({str(folder / 'ran')!r}, 'w')\ndef motor(load):\n    return load + 30\n")
    (folder / "result.json").write_text("{}")
    for command in (["check"], ["bound"], ["tune"], ["plan", "--rows", 5], ["verify", folder / "result.json"]):
        status, _, err = cli(command[0], folder, *command[1:])
        assert status == 2 and "--run-models" in err
    assert not (folder / "ran").exists()
    assert cli("bound", folder, "--run-models", "--save", folder / "saved.json")[0] == 0
    assert cli("verify", folder, folder / "saved.json", "--run-models")[0] == 0
    assert cli("bound", folder, "--run-models", "--save", folder / "models.py")[0] == 2


@pytest.mark.parametrize("line", ["assert (load != 60.125).all()", "load[load == 60.125] = float('nan')"])
def test_a_failed_run_names_its_inputs_and_counts_once_under_every_method(rig, line):
    folder = rig(PYTHON, np.append(FIELD, 60.125))
    (folder / "models.py").write_text(f"def motor(load):\n    {line}\n    return load + 30\n")
    study = dpjax.load_study(folder, run_models=True)
    assert "'motor' fails in 1 of 401 simulated runs, as at load = 60.125" in study.notes[0]
    methods = prepared(study, "smooth").analysis, prepared(study, "safeguarded"), prepared(study, "paper")
    assert methods[0].survey.screening.uncovered == pytest.approx(1 / 401)
    shares = [method.failed_share for method in methods]
    assert shares == [0, 1 / 401, 1 / 401]


def test_a_model_that_never_runs_stops_with_its_reason(rig):
    ((folder := rig(PYTHON)) / "models.py").write_text("def motor(load):\n    return lod + 30\n")
    with pytest.raises(dpjax.InputError, match="'motor' failed at load = .*'lod' is not defined"):
        dpjax.load_study(folder, run_models=True)


@pytest.mark.slow
@pytest.mark.parametrize("simulation", [None, {"load": FIELD[FIELD > 44]}])
@pytest.mark.parametrize("kind", ["runs on its bench", "fails on its bench", "calibrated"])
def test_the_field_counts_where_a_model_gives_no_number_whatever_else_it_is_used_for(kind, simulation):
    bench = BENCH if kind != "runs on its bench" else 44 + (BENCH - 25) / 2
    motor = dpjax.Component(
        "motor",
        "load",
        "temp",
        {"load": bench, "temp": bench + 30},
        model=lambda load: np.where(load < 44, np.nan, load + 30),
        calibrated=kind == "calibrated",
    )
    study = dpjax.Study([motor], dpjax.Failure("temp", above=88), field={"load": FIELD}, simulation=simulation)
    result, lost = dpjax.bound(study, method="smooth"), np.sum((FIELD < 44) | (FIELD > 58))
    assert result.breakdown.uncovered == pytest.approx(np.mean(FIELD < 44))
    assert result.f_max == pytest.approx(beta.ppf(0.95, lost + 1, 400 - lost), rel=0.02)
    assert "model_fails" in codes(result) and "outside" not in codes(result) and not result.coverage["motor"].gaps
    terms = {term.label.code: term.value for term in result.terms}
    assert terms["without_model"] == pytest.approx(np.mean(FIELD < 44))
    assert result.coverage["motor"].uncovered == 0 == pytest.approx(terms["uncovered"])
    if simulation is None:
        assert dpjax.plan(study, require=0.1, method="smooth").reachable is False
        with working_on(study):
            best = max(prepared(study, "smooth").forecaster().fixes(result), key=lambda fix: fix.saving)
        assert best.action.startswith("Make the model of motor run at load from")


def test_a_failed_run_goes_no_further_and_may_have_had_a_category_to_give():
    def second(mode):
        assert set(mode) <= {"low", "high"}
        return 1.0 * (mode == "high")

    parts = [
        dpjax.Component(
            "a", "x", "mode", model=lambda x: np.where(x < 44, None, np.where(x > 58, "high", "low")), exact=True
        ),
        dpjax.Component("b", "mode", "y", model=second, exact=True),
    ]
    study = dpjax.Study(parts, dpjax.Failure("y", above=0.5), field={"x": FIELD}, categorical=["mode"])
    lost = np.sum((FIELD < 44) | (FIELD > 58))
    assert dpjax.bound(study, method="smooth").f_max == pytest.approx(beta.ppf(0.95, lost + 1, 400 - lost))


def test_field_rows_at_which_the_model_fails_count_as_failing(rig):
    """The simulation runs on 500 of these rows, and meets none of the four."""
    field = np.concatenate([FIELD[:1], np.full(4, 50.125), RNG.normal(50, 1, 4995)])
    folder = rig(PYTHON, field)
    (folder / "models.py").write_text("def motor(load):\n    assert (load != 50.125).all()\n    return load + 30\n")
    assert dpjax.bound(dpjax.load_study(folder, run_models=True), method="smooth").breakdown.uncovered == 4 / 5000
