import dataclasses
import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import norm

import dpjax
from dpjax import RBF, Failure, limits
from dpjax.methods.interface import Accuracy
from dpjax.methods.paper.grid import build_grid
from dpjax.methods.propagation.method import EFFORTS
from dpjax.solvers.programs import Effort
from tests.helpers import DATA, edit, plain_mmd, rebuilt, unit_study

EXPECTED = json.loads((DATA / "join" / "expected.json").read_text())
SAMPLES = norm.ppf((np.arange(100) + 0.5) / 100)
UNIT_KERNELS = {"input->unit": RBF(1.0), "unit->output": RBF(1.0)}


@pytest.mark.parametrize("backend", ["jax", "cvxpylayers"])
def test_join_matches_its_known_answer_from_above(cli, backend):
    status, out, _ = cli("bound", DATA / "join/study.toml", "--method", "paper", "--backend", backend, "--json")
    found = json.loads(out)
    pairs = [(found["edges"][name]["bound"], edge["bound"]) for name, edge in EXPECTED["edges"].items()]
    assert status == 0
    for ours, known in [(found["f_max"], EXPECTED["f_max"]), *pairs]:
        assert known - 5e-6 <= ours <= known * 1.005
    assert found["edges"]["input->left"]["lengthscale"] == [1.0, 0.8]
    assert found["edges"]["left->mixer"]["tightness"] > 0.99
    assert sum(found["edges"]["left->mixer"]["weights"]) == pytest.approx(1)


def test_linear_gaussian_with_a_misfit_model_and_perfect_input():
    """The input radius vanishes, so the output radius is the distance between S(q) and M(q)."""
    study = unit_study(SAMPLES, SAMPLES, simulated=SAMPLES, model=lambda x: x - 0.5, kernels=UNIT_KERNELS)
    result = dpjax.bound(study, method="paper")
    distance = plain_mmd(SAMPLES, SAMPLES - 0.5, 1.0)
    assert result.edges["input->unit"].bound < 1e-5
    assert distance <= result.edges["unit->output"].bound <= 1.005 * distance
    assert result.f_max > 0.01


def test_linear_gaussian_with_a_perfect_model_and_biased_input():
    """With y = x and one kernel on both edges, the radius passes through unchanged."""
    result = dpjax.bound(unit_study(SAMPLES, SAMPLES, simulated=SAMPLES - 0.7, kernels=UNIT_KERNELS), method="paper")
    closed_form = np.sqrt(2 / np.sqrt(3) * (1 - np.exp(-(0.7**2) / 6)))
    assert result.edges["input->unit"].bound == pytest.approx(closed_form, rel=0.01)
    assert result.edges["unit->output"].bound == pytest.approx(result.edges["input->unit"].bound, rel=1e-3)
    assert result.f_max > 0.01 > result.simulated_rate


def test_a_stated_radius_is_used_and_its_kernel_is_never_tuned():
    study = unit_study(SAMPLES, None, kernels=UNIT_KERNELS | {"unit->output": RBF(0.3)}, radii={"input->unit": 0.2})
    result = dpjax.tune(study, method="paper", steps=8)
    assert result.edges["input->unit"].bound == pytest.approx(0.2)
    assert result.edges["input->unit"].lengthscale == (1.0,)
    assert result.f_max < result.initial_f_max


def test_a_collapsed_kernel_proves_too_little_and_is_warned_of():
    result = dpjax.tune(dpjax.load_study(DATA / "shifted"), method="paper")
    assert result.f_max < 0.2044
    assert any("'input->unit' has collapsed" in warning for warning in result.warnings)


@pytest.mark.parametrize("backend", ["jax", "cvxpylayers"])
@pytest.mark.parametrize(
    ("old", "new", "edge"),
    [
        ("lengthscale = [1.0, 0.8]", "lengthscale = 1e-6", "input->left"),
        ("lipschitz = false", "lipschitz = 1e-7", "mixer->output"),
    ],
)
def test_an_infeasible_program_exits_3_and_names_its_edge(cli, folder, backend, old, new, edge):
    edit(folder / "study.toml", old, new)
    status, out, err = cli("bound", folder, "--method", "paper", "--backend", backend, "--json")
    assert (status, out) == (3, "")
    assert repr(edge) in err


def test_each_shape_assumption_lowers_the_bound_and_is_listed(join):
    def bound(**shape):
        failure = dataclasses.replace(join.failure, **shape)
        return dpjax.bound(rebuilt(join, failure=failure, kernels=join.kernels), method="paper")

    free, monotone, both = bound(monotone=False), bound(), bound(lipschitz=0.02)
    assert both.f_max < monotone.f_max < free.f_max
    assert both.f_max < bound(lipschitz="auto").f_max <= monotone.f_max + 1e-6
    assert [sum("monoton" in a or "Lipschitz" in a for a in r.assumptions) for r in (free, monotone, both)] == [0, 1, 2]


@pytest.mark.parametrize(
    "failure", [Failure("y", above=1.234), Failure("y", below=-1.1, above=0.9), Failure("y", below=0.3)]
)
def test_the_automatic_grid_covers_the_data_with_a_point_just_past_each_limit(failure):
    grid = build_grid(failure, [{"y": SAMPLES[:, None]}], {"y": 0.05})
    points = grid.points["y"][:, 0]
    assert points[0] < SAMPLES.min() and points[-1] > SAMPLES.max()
    assert grid.spacing["y"] <= 0.05 / 5 * 1.01
    for threshold in failure.thresholds:
        assert np.abs(points[grid.failing == 1] - threshold).min() < 1e-6


def test_an_exhausted_budget_gives_a_looser_bound_and_a_warning(join, monkeypatch):
    monkeypatch.setitem(EFFORTS, Accuracy.RESULT, Effort(1e-9, 1))
    result = dpjax.bound(join, method="paper")
    assert result.f_max > EXPECTED["f_max"] * 1.005
    assert any("budget ran out" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_large_bench_gets_the_cheaper_bound_and_says_so(monkeypatch):
    study = unit_study(SAMPLES, SAMPLES + 0.3, np.tanh, failure=Failure("y", above=0.95))
    full = dpjax.bound(study, method="paper")
    monkeypatch.setattr(limits, "FULL_SDP_ROWS", 50)
    cheap = dpjax.bound(study, method="paper")
    assert cheap.edges["unit->output"].origin == "low-rank"
    assert any("low-rank" in warning for warning in cheap.warnings)
    assert 0.999 <= cheap.edges["unit->output"].bound / full.edges["unit->output"].bound < 1.3
    dpjax.verify(cheap, study)


@pytest.mark.slow
def test_the_cvxpylayers_back_end_builds_large_layers_in_little_memory():
    """A few iterations show that they run, and give a bound. benchmarks/limits.py runs the stated limit in full."""
    script = """
import resource, dpjax
from dpjax.solvers import cvxpylayers_backend
cvxpylayers_backend.iteration_limits = lambda *_: [5, 15]
study = dpjax.problems.linear_gaussian(bench_rows=400).study
print(dpjax.bound(study, method="paper", backend="cvxpylayers").f_max, resource.getrusage(0).ru_maxrss)
"""
    # A direct child would inherit this process's peak memory, so a shell stands between.
    command = ["sh", "-c", '"$@"; exit', "sh", sys.executable, "-c", script]
    f_max, kilobytes = subprocess.run(command, capture_output=True, check=True).stdout.split()
    assert 0.01 < float(f_max) <= 1 and int(kilobytes) < 1.5e6 * (1024 if sys.platform == "darwin" else 1)
