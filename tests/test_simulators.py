"""Models that a study file names. Each FMU is built here, and runs in a process of its own."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import beta

import dpjax
from tests.helpers import edit
from tests.test_rig_formats import write_mdf, write_tdms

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


def test_an_fmu_is_the_model_in_a_loop(rig):
    """The real motor gives 0.6 load + 30, and its FMU 0.5 load + 30. The second step is fed the first one's output."""
    build_fmu(folder := rig(FMU.replace("#", "2").replace("0.25", "0.125")), 2)
    write_tdms(folder / "motor.tdms", {"bench": (np.arange(30.0), {"load": BENCH, "temp": 0.6 * BENCH + 30})})
    edit(
        folder / "study.toml",
        "88.0",
        '68.5\n[loop]\nfeedback = { load = "temp" }\nstart = { load = "load" }\nsteps = 2',
    )
    done = run("dpjax", "bound", folder, "--method", "smooth", "--run-models", "--json")
    found, failures = json.loads(done.stdout), np.sum(0.36 * FIELD + 48 > 68.5)
    assert found["f_max"] == pytest.approx(beta.ppf(0.95, failures + 1, len(FIELD) - failures), rel=0.01)
    assert found["simulated_rate"] == 0 < failures


@pytest.mark.parametrize("version", [2, 3])
def test_an_mdf_log_a_tdms_bench_and_an_fmu_lead_to_a_report(rig, version):
    build_fmu(folder := rig(FMU.replace("#", str(version))), version)
    report = ["--report", folder / "report.html"] * (version == 2)
    done = run("dpjax", "tune", folder, "--method", "smooth", "--run-models", "--json", *report)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["f_max"] == pytest.approx(exact_bound())
    assert not report or "Is it smooth?" in report[1].read_text()
    done = run("dpjax", "check", rig(FMU.replace("#", str(version)), np.append(FIELD, 2000.5)), "--run-models")
    assert done.returncode == 2 and "failed at load = 2000.5" in done.stderr
    edit(folder / "study.toml", '"power"', '"powr"')
    assert "Did you mean 'power'" in run("dpjax", "check", folder, "--run-models").stderr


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


@pytest.mark.parametrize("line", ["assert (load < 1000).all()", "load[load > 1000] = float('nan')"])
def test_a_failed_run_names_its_inputs(rig, line):
    folder = rig(PYTHON, np.append(FIELD, 2000.5))
    (folder / "models.py").write_text(f"def motor(load):\n    {line}\n    return load + 30\n")
    with pytest.raises(dpjax.InputError, match="'motor'.* at load = 2000.5"):
        dpjax.load_study(folder, run_models=True)


def test_field_rows_at_which_the_model_fails_count_as_failing(rig):
    """The simulation runs on 500 of these rows, and meets none of the four."""
    field = np.concatenate([FIELD[:1], np.full(4, 50.125), RNG.normal(50, 1, 4995)])
    folder = rig(PYTHON, field)
    (folder / "models.py").write_text("def motor(load):\n    assert (load != 50.125).all()\n    return load + 30\n")
    assert dpjax.bound(dpjax.load_study(folder, run_models=True), method="smooth").breakdown.uncovered == 4 / 5000
