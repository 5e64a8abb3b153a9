"""Failures of several limits. Each truth is a formula in two independent standard normal inputs."""

import numpy as np
import pytest
from scipy import stats

import dpjax
from dpjax import Component, Failure, Region, Study
from tests.helpers import floor

SF = stats.norm.sf


def study(failure, stated=False):
    rng = np.random.default_rng(1)
    x, w = (rng.permutation(np.linspace(-4.5, 4.5, 100)) if stated else rng.normal(size=300) for _ in range(2))
    first = Component("first", "x", ["u", "minus"], {"x": x, "u": x, "minus": -x}, model=lambda x: (x, -x))
    second = Component("second", "w", "v", {"w": w, "v": w}, model=lambda w: w)
    field = {name: stats.norm() if stated else rng.normal(size=1_000) for name in ("x", "w", "age")}
    return Study([first, second], failure, field=field, draws=20_000)


def above(signal, limit):
    return Failure(signal, above=limit)


CASES = {
    "three": (
        Region("any", [above("u", 1.5), above("minus", 1.5), above("v", 1.5)]),
        1 - (1 - 2 * SF(1.5)) * (1 - SF(1.5)),
    ),
    "nested": (
        Region("any", [Region("all", [above("u", 1.0), above("v", 0.0)]), above("minus", 1.5)]),
        SF(1.0) / 2 + SF(1.5),
    ),
    "one signal twice": (Region("all", [above("u", 0.5), Failure("u", below=1.0)]), SF(0.5) - SF(1.0)),
    "a condition that a bench has": (Region("all", [above("u", 0.0), above("x", 1.0)]), SF(1.0)),
    "a condition of its own": (Region("all", [above("u", 1.0), above("age", 0.0)]), SF(1.0) / 2),
}


@pytest.mark.parametrize("name", CASES)
def test_the_smooth_bound(name):
    failure, truth = CASES[name]
    assert 0.98 * truth < floor(study(failure, stated=True), "smooth") < 1.1 * truth


@pytest.mark.parametrize("name", list(CASES)[:-1])
def test_the_default_bound(name):
    failure, truth = CASES[name]
    assert truth < floor(study(failure)) < 2.2 * truth


@pytest.mark.parametrize("method", ["safeguarded", "smooth"])
def test_each_limit_has_a_bound_of_its_own(method):
    failure, whole = (
        Region("any", [above("u", 1.0), Region("all", [above("v", 0.5), above("w", 1.5)])]),
        SF(1.0) + SF(1.5),
    )
    own = study(failure, stated=method == "smooth")
    result = dpjax.tune(own, method=method, steps=6)
    assert [part.failure for part in result.by_limit] == ["u is above 1", "v is above 0.5, and w is above 1.5"]
    first, second = (part.f_max for part in result.by_limit)
    assert 0.98 * SF(1.0) < first < result.f_max and 0.98 * SF(1.5) < second < 0.7 * first and result.f_min < whole
    dpjax.verify(result, own)


@pytest.mark.parametrize(("name", "method"), [("a condition of its own", "safeguarded"), ("three", "paper")])
def test_a_method_that_cannot_names_another(name, method):
    with pytest.raises(dpjax.InputError, match="smooth"):
        floor(study(CASES[name][0]), method)


def test_in_a_study_file(folder):
    text = (folder / "study.toml").read_text()
    before, after = text.partition("[failure]")[0], text.partition("[components")[2]
    nested = 'any = [{ signal = "y", above = 3 }, { all = [{ signal = "y", above = 2 }, { signal = "a", below = 0 }] }]'
    (folder / "study.toml").write_text(f"{before}[failure]\n{nested}\n[components{after}")
    assert str(dpjax.load_study(folder).failure) == "y is above 3, or (y is above 2, and a is below 0)"


def test_a_failure_needs_an_output():
    with pytest.raises(dpjax.InputError, match="no component outputs the signal 'x'"):
        study(Region("any", [above("x", 1.0), above("w", 1.0)]))
