import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpjax
from tests.design.sizing import LIMIT, bench, model, real_rate, stats, study
from tests.helpers import for_cuda

AT = {"a": 2.0, "b": 0.9}


def exact(**options):
    """With no uncertainty, F_max is the real rate but for the draws' allowance."""
    part = dpjax.Component("part", ["x", "a", "b"], "y", model=model, exact=True)
    parameters = {name: dpjax.Parameter(1.0, (0.2, 4.0)) for name in "ab"}
    return dpjax.Study(
        [part], dpjax.Failure("y", above=LIMIT), field={"x": stats.norm()}, parameters=parameters, **options
    )


@pytest.mark.slow
def test_value_and_gradient_follow_the_design_into_a_rare_tail():
    f_max = dpjax.Objective(exact(), method="smooth", wrt="parameters")
    sizes = jnp.array([0.5, 1.0, 2.0, 4.0])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda a: f_max({"a": a, "b": 4.0}))))(sizes)
    scores = LIMIT - 0.7 / np.array(sizes) - 0.2
    assert np.all(values > stats.norm.sf(scores)) and np.all(values < 1.2 * stats.norm.sf(scores))
    hazards = stats.norm.pdf(scores) / stats.norm.sf(scores)
    assert gradients / values == pytest.approx(-hazards * 0.7 / np.array(sizes) ** 2, rel=0.05)


@pytest.mark.slow
def test_by_the_parameters_it_is_the_bound_there():
    measured = study(data=bench(low=0.7), field={"x": stats.norm.ppf((np.arange(20_000) * 0.6180339887 + 0.3) % 1)})
    f_max = dpjax.Objective(measured, method="smooth", wrt="parameters")
    assert f_max.initial == {"a": 1.0, "b": 1.0} and f_max.highest == {"a": 4.0, "b": 4.0}
    value, gradient = jax.value_and_grad(f_max)(AT)

    def bound(b):
        return dpjax.bound(measured.with_parameters(AT | {"b": b}), method="smooth").f_max

    assert real_rate(AT) < value == pytest.approx(bound(0.9), rel=0.05)
    assert gradient["b"] / value == pytest.approx(np.log(bound(0.98) / bound(0.82)) / 0.16, rel=0.05)
    assert f_max({"a": 2.0, "b": 0.5}) == f_max({"a": np.nan, "b": 1.0}) == 1  # the first is outside the bench
    for_cuda(jax.value_and_grad(f_max), f_max.initial)
    with pytest.raises(dpjax.InputError, match="exactly these parameters: 'a', 'b'"):
        f_max({"a": 1.0})


@pytest.mark.slow
def test_by_the_limits_and_a_margin_where_all_runs_fail():
    f_max = dpjax.Objective(exact(draws=10_000), method="smooth", wrt="limits")
    assert f_max.initial == {"y": {"above": LIMIT}}
    value, gradient = jax.jit(jax.value_and_grad(f_max))({"y": {"above": 2.5}})
    assert value == pytest.approx(stats.norm.sf(1.0), rel=0.08)
    assert gradient["y"]["above"] == pytest.approx(-stats.norm.pdf(1.0), rel=0.08)
    margin, gradient = jax.value_and_grad(f_max.margin)({"y": {"above": -10.0}}, 0.1)
    assert -10 - margin / gradient["y"]["above"] == pytest.approx(1.5 + stats.norm.isf(0.1), abs=0.1)


@pytest.mark.parametrize("wrt", ["parameters", "limits"])
def test_the_default_method_names_the_smooth_one(wrt):
    with pytest.raises(dpjax.InputError, match="method='smooth'"):
        dpjax.Objective(exact(draws=500), wrt=wrt)
