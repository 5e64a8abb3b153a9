"""A model that does not repeat itself is stochastic, and never exact."""

import pickle

import numpy as np
import pytest

import dpjax
from tests.helpers import line_study

GLOBAL = np.random.default_rng(0)


def row_by_row(x):
    return x + GLOBAL.normal(size=len(x))


row_by_row.per_row = True
NOISY = {
    "from a global generator": lambda x: x + 0.05 * GLOBAL.normal(size=len(x)),
    "seeded anew in each call": lambda x: x + np.random.default_rng(1).normal(size=len(x)),
    "in one run of fifty": lambda x: x + 5 * (GLOBAL.random(len(x)) < 0.02),
    "row by row": row_by_row,
}
SOUND = {
    "in single precision": lambda x: np.float32(1000 + x) * np.float32(1 + 1e-7 * GLOBAL.normal(size=len(x))),
    "that fails in some runs": lambda x: np.where(x > 2, np.nan, x),
    "that is constant": np.zeros_like,
}


def exact(model):
    part = dpjax.Component("unit", "x", "y", model=model, exact=True)
    return dpjax.Study([part], dpjax.Failure("y", above=2), field={"x": np.linspace(-3, 3, 1_000)})


@pytest.mark.parametrize("noise", NOISY)
def test_noise_is_found_without_the_argument_rng(noise):
    with pytest.raises(dpjax.InputError, match="'unit' is stated to be exact, but its model does not repeat itself"):
        exact(NOISY[noise])
    study = line_study(model=NOISY[noise])
    assert "unseeded_model" in [note.code for note in study.notes]
    assert study.callable_model("unit") is None is pickle.loads(pickle.dumps(study)).callable_model("unit")


@pytest.mark.parametrize("kind", SOUND)
def test_rounding_and_failed_runs_are_no_noise(kind):
    assert exact(SOUND[kind]).callable_model("unit") is SOUND[kind]


def test_a_noisy_model_gives_the_bound_of_one_that_takes_rng():
    def noisy(x, rng):
        return x + 0.5 * rng.normal(size=len(x))

    def read(x):
        return noisy(x, np.random.default_rng(2))

    own = np.random.default_rng(3)
    found = [dpjax.bound(line_study(read, model=each), method="smooth") for each in (noisy, lambda x: noisy(x, own))]
    assert 0.0187 < found[1].f_max == pytest.approx(found[0].f_max, rel=0.2)  # the truth is Φ(−2.326 / √1.25)


def test_noise_that_shows_only_later_stops():
    def model(x):
        return x

    study = exact(model)
    model.has_noise = True
    with pytest.raises(dpjax.InputError, match="does not repeat itself at some inputs"):
        dpjax.bound(study, method="smooth")
