"""Kernels with a learned projection: their algebra, when they are chosen, and the bounds that they give."""

import dataclasses

import numpy as np
import pytest
from scipy.linalg import subspace_angles

import dpjax
from dpjax.diagnostics.doubt import Doubts
from dpjax.surrogates import directions, selection
from dpjax.surrogates.gp import Data
from dpjax.surrogates.projecting import _as_choice, _set_points
from dpjax.surrogates.regression import Regression
from dpjax.surrogates.training import Form, Measurements
from studies.directions import cliff_problem, directions_problem

RNG = np.random.default_rng
INPUTS, ROWS = 12, 150
TRUE = np.linalg.qr(RNG(0).normal(size=(INPUTS, 2)))[0]
X, FRESH = RNG(1).normal(size=(ROWS, INPUTS)), RNG(2).normal(size=(1_000, INPUTS))


def response(x):
    return np.sin(x @ TRUE[:, 0]) + 0.5 * (x @ TRUE[:, 1]) ** 2


def as_data(x, y):
    return Data(x, np.zeros(len(y)), y, np.ones(len(y)), np.zeros(len(y)), np.zeros(len(y)))


NOISY = response(X) + 0.03 * RNG(3).normal(size=ROWS)
DATA = as_data(X, NOISY)


@pytest.fixture(scope="module")
def found():
    return directions.descend(directions.start_at(directions.leading_directions(DATA)[:, :2]), DATA)


def test_the_true_directions_are_found(found):
    assert subspace_angles(found.fit.directions, TRUE).max() < 0.05
    assert np.exp(found.fit.sizes[4]) == pytest.approx(0.03, rel=0.2)  # the 24 numbers have not absorbed the noise


def test_the_gradient_is_that_of_finite_differences():
    data = DATA._replace(model=np.cos(X[:, 0]), counts=np.arange(ROWS) % 3 + 1.0, scatter=0.01 * (np.arange(ROWS) % 3))
    at = directions.Conditioned.of(directions._Known.of(directions.start_at(TRUE + 0.1), data))
    gradient = directions._derivatives(at)[0]

    def loss(step):
        return directions._Known.of(directions._moved(at.fit, step), data).loss_with(at.tangents)

    steps = 1e-5 * np.eye(len(gradient))[:-2]  # the noise's trend is taken without its far ends
    assert gradient[:-2] == pytest.approx([(loss(step) - loss(-step)) / 2e-5 for step in steps], rel=1e-4, abs=1e-4)


def test_leaving_a_row_out_moves_the_directions_as_a_new_descent_does(found):
    rows, known = np.argsort(-abs(found.left_out()[0]))[3:9], found.known
    refitted = []
    for row in rows:
        without = directions.descend(found.fit, as_data(np.delete(X, row, 0), np.delete(NOISY, row)))
        refitted.append(without.unseen(as_data(X[[row]], NOISY[[row]]))[0][0])
    as_if_known = (known.weights / np.diag(known.inverse))[rows]
    assert np.median(found.left_out()[0][rows] / refitted) == pytest.approx(1, abs=0.1)
    assert np.median(as_if_known / refitted) < 0.9


def test_the_process_in_jax_is_the_one_that_was_fitted(found, x64):
    posterior = _as_choice(found, Form(False, False, False), 1, 1.0).posterior(DATA.padded())
    assert np.array([posterior.residuals, posterior.deviations]) == pytest.approx(np.array(found.left_out()), rel=1e-3)
    wider = _as_choice(found, Form(False, False, False), 1, 2.0).posterior(DATA.padded())
    assert np.asarray(wider.residuals) == pytest.approx(2 * np.asarray(posterior.residuals), rel=1e-3)
    assert wider.moments(FRESH, np.zeros(1_000))[1] == pytest.approx(
        4 * posterior.moments(FRESH, np.zeros(1_000))[1], 1e-3
    )


def test_a_bench_that_supports_a_projection_gets_one_and_can_save_it(x64):
    measured = Measurements.plain(X, NOISY)
    choice, plain = selection.choose(measured), selection.choose(measured, may_grow=False)
    restored = selection.unpacked(selection.packed(choice), measured)

    def error(choice):
        regression = Regression.of(measured, choice)
        return np.median(abs(regression.trend(regression.locate(FRESH)) - response(FRESH)))

    assert choice.directions.matrix.shape == (INPUTS, 2)
    assert error(restored) == error(choice) < error(plain) / 5
    assert selection.unpacked(selection.packed(choice)[:-1], measured) is None
    # The kernel reaches least far along the inputs that weigh most in the directions.
    weights = np.linalg.norm(choice.directions.matrix, axis=1)
    assert np.exp(-choice.log_lengthscales[:INPUTS]) == pytest.approx(weights, abs=0.02 * weights.max())


@pytest.mark.parametrize(
    "values",
    [
        RNG(4).normal(size=ROWS),
        np.sum(X**2, axis=1),
        0.3 * X[:, 0] + 0.03 * RNG(5).normal(size=ROWS) + 2.0 * (X.sum(axis=1) >= np.sort(X.sum(axis=1))[-2]),
    ],
    ids=["noise", "no direction stands out", "some direction sets any two rows apart"],
)
def test_directions_that_unseen_rows_do_not_bear_out_are_refused(values, x64):
    assert selection.choose(Measurements.plain(X, values)).directions is None


def test_near_repeats_do_not_vouch_for_each_other(x64):
    x = np.repeat(X[:50], 3, axis=0) + 1e-3 * RNG(6).normal(size=X.shape)
    values = np.repeat(RNG(7).normal(size=50), 3) + 0.05 * RNG(8).normal(size=ROWS)
    assert len(set(_set_points(x))) == 50
    assert selection.choose(Measurements.plain(x, values)).directions is None


def test_inputs_that_never_vary_do_not_count(x64):
    x = np.pad(X[:, :2], ((0, 0), (0, INPUTS - 2)))
    assert selection.choose(Measurements.plain(x, np.sin(x.sum(axis=1)) + 0.1 * NOISY)).directions is None


def test_beyond_all_others_is_judged_in_the_space_of_the_directions():
    points = np.array([[0.5, 0, 50], [1.1, 0, 0], [0.9, 9, 0], [0, 9, 0]])
    others = np.array([[1.0, 0, 0], [-1, 0, 0], [0, 10, 0], [0, -10, 0]])
    products = directions.whitened_products(points, others, np.eye(3)[:, :2])
    assert directions.are_beyond(products).tolist() == [False, True, True, False]


@pytest.fixture(scope="module")
def bounded():
    problem = directions_problem("wave and bowl", 10, 0.03, seed=9)
    return problem, dpjax.bound(problem.study, method="smooth")


@pytest.mark.slow
def test_the_bound_is_near_the_truth_and_verifies(bounded, tmp_path):
    problem, result = bounded
    assert problem.truth < result.f_max < 2 * problem.truth
    assert result.checks[0].directions == 2
    assert any("2 directions" in str(each) for each in result.assumptions)
    result.save(tmp_path / "result.json")
    dpjax.verify(dpjax.load_result(tmp_path / "result.json"), problem.study)


@pytest.mark.slow
def test_a_saved_projection_whose_numbers_overflow_does_not_verify(bounded):
    problem, result = bounded
    damaged = {key: fit.copy() for key, fit in result._certificates["unit"].items()}
    damaged["bench y"][21:25] = -900.0  # the noise's trend
    with pytest.raises(dpjax.VerificationError, match="saved fits"):
        dpjax.verify(dataclasses.replace(result, _certificates={"unit": damaged}), problem.study)


@pytest.mark.slow
def test_a_lone_row_at_the_end_of_a_direction_leaves_that_end_uncovered():
    problem = cliff_problem(seed=6)
    unit = dpjax.Component("unit", ["x"], ["y"], problem.study.benches["unit"])
    study = dpjax.Study([unit], problem.study.failure, field={"x": problem.study.field["x"][:5_000]})
    result = dpjax.bound(study, method="smooth")
    assert result.checks[0].directions and 0.7 * problem.truth < result.breakdown.uncovered
    assert problem.truth < result.f_max < 7 * problem.truth


def test_an_end_can_only_add_to_the_doubt_around_a_lone_row():
    """Another output's fit may see an end where there is none, or one in inputs that the bench does not have."""
    row = int(np.argmax(X @ TRUE[:, 0]))
    narrow = np.append(TRUE[:, 1], 1.0)

    def share(*ends):
        return Doubts.of(X, {row: ends}, FRESH).hold(FRESH).mean()

    assert share(narrow) >= share() > 0
    assert share(TRUE[:, 0], narrow) == share(narrow, TRUE[:, 0]) >= np.mean(FRESH @ TRUE[:, 0] > X[row] @ TRUE[:, 0])


@pytest.mark.slow
def test_a_glitch_at_the_end_of_a_direction_may_happen_anywhere():
    """The field keeps away from that end, and fails whenever the glitch strikes."""
    glitch = 8.0 * (np.arange(ROWS) == np.argmin(X @ TRUE[:, 0]))
    unit = dpjax.Component("unit", ["x"], ["y"], {"x": X, "y": NOISY + glitch})
    field = {"x": 0.3 * RNG(9).normal(size=(5_000, INPUTS))}
    result = dpjax.bound(dpjax.Study([unit], dpjax.Failure("y", above=4.0), field=field), method="smooth")
    assert result.checks[0].directions and result.f_max > 1 / ROWS
