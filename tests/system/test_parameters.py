import numpy as np
import pytest
from scipy import stats

import dpjax
from dpjax import Component, Failure, Loop, Parameter, Study
from dpjax.system import identity
from tests.helpers import edit, floor

RNG = np.random.default_rng(0)
X, GAIN = RNG.normal(size=120), np.resize([1.0, 2.0, 3.0], 120)
BENCH, FIELD = {"x": X, "gain": GAIN, "y": X + GAIN}, {"x": RNG.normal(size=300)}


def study(gain=2.0, field=FIELD, **options):
    part = Component("part", ["x", "gain"], "y", BENCH, model=lambda x, gain: x + 0.9 * gain)
    parameters = None if gain is None else {"gain": Parameter(gain, (0.0, 9.0), 2.0)}
    return Study([part], Failure("y", above=3.5), field=field, parameters=parameters, **options)


@pytest.mark.parametrize("method", ["safeguarded", "smooth", "paper"])
def test_every_method_takes_a_parameter_as_a_constant_input(method):
    studies = study(simulation=BENCH), study(None, FIELD | {"gain": np.full(300, 2.0)}, simulation=BENCH)
    chosen, constant = (dpjax.bound(own, method=method) for own in studies)
    assert chosen.f_max == pytest.approx(constant.f_max) and chosen.f_max > stats.norm.sf(1.5)
    assert (chosen.parameters, chosen.cost) == ({"gain": 2.0}, 4.0)


@pytest.mark.parametrize("method", ["safeguarded", "smooth"])
def test_a_bench_must_cover_it(method):
    with pytest.raises(dpjax.NoBoundError, match="gain"):
        floor(study(6.0), method)


@pytest.mark.parametrize("options", [{}, {"simulation": FIELD}, {"simulation": BENCH}, {"field": {"x": stats.norm()}}])
def test_other_values_give_the_study_that_states_them(options):
    first = study(1.0, **options)
    before, moved, stated = first.hashes(), first.with_parameters({"gain": 3.0}), study(3.0, **options)
    assert identity.changed(moved, stated.hashes(), identity.sketches(stated)) == []
    assert first.hashes() == before != moved.hashes()


def test_a_loop_may_start_from_one_and_a_study_may_have_no_other_input():
    part = Component("part", ["state", "gain"], "after", model=lambda state, gain: gain * state, exact=True)
    parameters = {"gain": Parameter(1.1), "first": Parameter(1.0)}
    growing = Study(
        [part], Failure("after", above=2.0), loop=Loop({"state": "after"}, {"state": "first"}, 5), parameters=parameters
    )
    assert floor(growing, "smooth") < 1e-6 and floor(growing.with_parameters({"first": 1.3}), "smooth") > 0.999


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Parameter(1.0, (2.0, 1.0)), "lowest, highest"),
        (lambda: Parameter("1"), "finite number"),
        (lambda: study().with_parameters({"gain": 10.0}), "'gain': the value 10 is outside the range"),
        (lambda: study().with_parameters({"gian": 1.0}), "Did you mean 'gain'"),
        (lambda: study(None, BENCH).with_parameters({"gain": 1.0}), "has no parameters"),
        (lambda: study(field=FIELD | {"gain": stats.norm()}), "add the two in an exact component"),
        (lambda: study(categorical=["gain"]), "must be one number"),
        (lambda: study(system_tests={"x": X, "y": X}), "no column 'gain'"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(dpjax.InputError, match=message):
        make()


def test_in_a_study_file(folder):
    path = folder / "study.toml"
    path.write_text(path.read_text() + "\n[parameters]\nc = { value = 0.25, range = [-1, 1], cost = 2 }\n")
    loaded = dpjax.load_study(path)
    assert loaded.parameters == {"c": Parameter(0.25, (-1, 1), 2)} and np.all(loaded.field["c"] == 0.25)
    edit(path, "c = { value", "u = { value")
    with pytest.raises(dpjax.InputError, match="system input among the parameters: 'u'"):
        dpjax.load_study(path)
