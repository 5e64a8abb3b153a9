"""What makes dpjax fit for a GPU, as far as that shows without one."""

import json
import re

import jax
import numpy as np
import pytest

import dpjax
from dpjax import limits
from dpjax.methods.interface import Accuracy, Settings
from dpjax.methods.propagation import walk as walking
from dpjax.methods.propagation.gradients import gradient
from dpjax.methods.registry import prepare
from dpjax.solvers import jax_backend
from studies.plain import chain
from tests.helpers import for_cuda, on_two_devices


@pytest.mark.parametrize("method", ["safeguarded", "paper"])
def test_each_method_lowers_with_its_gradient(busy, method):
    """The smooth method's test is among its own, where a study has something to tune."""
    f_max = dpjax.Objective(busy, method=method)
    assert "cusolver" in for_cuda(jax.value_and_grad(f_max), f_max.initial)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["search", "large", "low rank"])
def test_the_other_solvers_lower(solver, monkeypatch, x64):
    monkeypatch.setattr(jax_backend, "LARGE_ROWS", 10)
    monkeypatch.setattr(limits, "FULL_SDP_ROWS", 10 if solver == "low rank" else 1000)
    method = prepare(chain(1, 200), Settings("paper"))
    plan, options = method.plan, {"effort": walking.ESTIMATE, "single": method.tunable} if solver == "search" else {}
    text = for_cuda(
        lambda scales: gradient(plan, walking.walk(plan, method.backend, scales, **options)), method.initial
    )
    assert bool(re.search(r"stablehlo.exponential .*\d+x\d+xf32", text)) == (solver == "search")


@pytest.mark.parametrize("function", [dpjax.kernel_matrix, dpjax.squared_mmd, dpjax.mmd_matrix])
def test_the_kernel_functions_lower_without_float64(function, x64):
    x = np.ones((600, 3), np.float32)
    gradients = jax.grad(lambda x, scale: function(dpjax.RBF(), x, x + 1, lengthscale=scale).sum(), (0, 1))
    assert "xf64" not in for_cuda(gradients, x, x[0])


@pytest.mark.slow
def test_the_search_takes_float32_only_where_it_is_safe_and_a_bound_never(x64):
    method = prepare(chain(2, field_rows=2_500), Settings())
    usual = method.evaluate(method.initial, Accuracy.SEARCH, True)
    double = walking.walk(method.plan, method.backend, method.initial, walking.ESTIMATE)
    assert all(each.single for each in usual.memo.data.values())
    assert usual.f_max == pytest.approx(double.f_max, rel=2e-3)
    for name, slope in gradient(method.plan, double).items():
        assert usual.gradients[name] == pytest.approx(slope, rel=0.05, abs=1e-4)
    # A short lengthscale puts points too far out, and a long one leaves a radius that is all rounding.
    for shift in (-5.0, 4.0):
        found = method.evaluate({name: each + shift for name, each in method.initial.items()}, Accuracy.SEARCH, False)
        assert not found.memo.data["input->c0"].single
    for accuracy in (Accuracy.ROUGH, Accuracy.RESULT):
        assert not any(each.single for each in method.evaluate(method.initial, accuracy, False).memo.data.values())


@pytest.mark.slow
def test_results_stay_on_the_device_of_their_arguments():
    script = """
import dpjax, jax, numpy
x = jax.device_put(numpy.arange(9.0), jax.devices()[1])
for function in (dpjax.kernel_matrix, dpjax.squared_mmd, dpjax.mmd_matrix):
    print(function(dpjax.RBF(1.0), x, numpy.ones(4)).device.id)
"""
    assert on_two_devices("-c", script).split() == [b"1"] * 3


@pytest.mark.slow
def test_the_benchmark_command_compares_every_device(cli):
    """Each device compiles everything anew, so the code is not optimised."""
    script = """
from dpjax.cli import devices, main
from dpjax.support import compilation
compilation._CPU_OPTIONS["xla_backend_optimization_level"] = 0
devices._STEPS, devices._RUNS, devices._BENCH_ROWS, devices._REPEATS = 2, 128, 20, 1
main(["benchmark", "--rows", "600", "--json"])
"""
    found = json.loads(on_two_devices("-c", script))["timings"]
    assert [each["device"] for each in found] == ["cpu:0", "cpu:1"] * 6 and all(each["agrees"] for each in found)
    assert found[1]["speed_up"] == found[0]["seconds"] / found[1]["seconds"]
    assert found[1]["difference"] == 0 < found[3]["difference"] < 1e-4
    status, _, err = cli("benchmark", "--rows", "1")
    assert status == 2 and "--rows" in err


def test_the_benchmark_command_fails_where_values_disagree(cli, monkeypatch):
    values = iter([[1.0, 1.0], [1.01, 1.0], [1.0, 1.0], [1.0, 1.01], [1.0], [1.0]])
    for name in ("_mmd", "_sdp", "_simulator"):
        monkeypatch.setattr(f"dpjax.cli.devices.{name}", lambda *_: next(values).copy)
    status, out, _ = cli("benchmark")
    assert status == 1 and out.count("DISAGREES") == 2
    assert all(f"of {signals} signals, float32 on cpu:0 DISAGREES" in out for signals in (8, 256))
