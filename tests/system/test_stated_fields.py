"""Distributions as data sheets give them, and their correlations."""

import json

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import dpjax
from dpjax import Failure, InputError
from dpjax.files.distributions import read_distribution
from dpjax.system.distributions import BY_MOMENTS, quantiles
from dpjax.system.drawn import drawn_summary
from tests.helpers import edit

NORMAL = stats.norm()


def study_of(field, **more):
    unit = dpjax.Component("unit", ["a", "b", "c"], "y", model=lambda a, b, c: a + b + c, exact=True)
    return dpjax.Study([unit], Failure("y", above=3), field=dict.fromkeys("abc", NORMAL) | field, draws=20_000, **more)


@pytest.mark.parametrize("kind", BY_MOMENTS)
@pytest.mark.parametrize("std", [0.3, 8.0, 90.0])
def test_a_mean_and_a_deviation_give_that_distribution(kind, std):
    for found in (
        dpjax.distribution(kind, mean=40, std=std),
        read_distribution("x", {"type": kind, "mean": 40, "std": std}),
    ):
        assert (found.dist.name, found.mean(), found.std()) == (kind, pytest.approx(40), pytest.approx(std, rel=1e-6))


MIXTURE = {
    "type": "Mixture",
    "components": [{"type": "Normal", "mu": -1, "sigma": 0.5}, {"type": "lognorm", "mean": 4, "std": 1}],
    "weights": [3, 1],
}


@pytest.mark.parametrize(
    ("entry", "mean", "std"),
    [
        ({"type": "Normal", "mu": 3, "sigma": 2}, 3, 2),
        ({"type": "truncnorm", "a": 0, "b": np.inf}, (2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5),
        ({"type": "truncnorm", "a": -np.inf, "b": 0, "loc": 1}, 1 - (2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5),
        (MIXTURE, 0.25, (0.75 * 1.25 + 0.25 * 17 - 0.25**2) ** 0.5),
    ],
)
def test_an_entry_is_drawn_with_its_mean_and_deviation(entry, mean, std):
    found = drawn_summary(study_of({"a": read_distribution("a", entry)}))["a"]
    assert found[:2] == pytest.approx([mean, std], abs=0.03 * std)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"type": "lognorm", "mean": -1, "std": 1}, "mean above 0"),
        ({"type": "lognorm", "mean": 1}, "std"),
        ({"type": "lognorm", "mean": 1, "std": 1, "s": 2}, "'s'"),
        ({"type": "gumbel_r", "mean": 1, "std": 0}, "deviation above 0"),
        ({"type": "beta", "mean": 1, "std": 1}, "weibull_min"),
        ({"type": "beta", "a": np.inf, "b": 1}, "'a'"),
        ({"type": "truncnorm", "a": np.inf, "b": 1}, "no parameters of truncnorm"),
        ({"type": "norm", "loc": np.inf}, "loc"),
        (MIXTURE | {"weights": [1]}, "one number for each"),
        (MIXTURE | {"weights": [1, -1]}, "0 or more"),
        (MIXTURE | {"components": [{"type": "poisson", "mu": 1}] * 2}, "continuous"),
    ],
)
def test_a_bad_entry_is_named(entry, message):
    with pytest.raises(InputError, match=f"(?s)'load'.*{message}"):
        read_distribution("load", entry)


@pytest.mark.parametrize("law", [stats.gamma(0.5), stats.t(3), stats.poisson(4), stats.uniform(), stats.gumbel_l()])
def test_tabulated_quantiles_are_scipys_far_into_both_tails(law):
    scores = np.random.default_rng(0).uniform(0, 7, 300)
    assert quantiles(law)(scores) == pytest.approx(law.isf(ndtr(-scores)), rel=1e-4, abs=1e-5)
    assert quantiles(law)(-scores) == pytest.approx(law.ppf(ndtr(-scores)), rel=1e-4, abs=1e-5)


def test_correlations_are_of_ranks_and_keep_the_marginals():
    laws = {"a": stats.lognorm(1.0), "b": stats.Normal(mu=5, sigma=2), "c": stats.uniform()}
    field = study_of(laws, correlations=[("a", "b", 0.6), ("c", "b", -0.3)]).whole_field
    ranks = stats.spearmanr(np.hstack([field[name] for name in "abc"])).statistic
    assert [ranks[0, 1], ranks[1, 2], ranks[0, 2]] == pytest.approx([0.6, -0.3, 0], abs=0.02)
    assert all(stats.kstest(field[name][:, 0], law.cdf).statistic < 0.015 for name, law in laws.items())


@pytest.mark.parametrize("method", ["safeguarded", "smooth"])
def test_a_correlation_raises_the_bound_to_its_truth(method):
    result = dpjax.bound(study_of({}, correlations=[("a", "b", 1), ("b", "c", 1), ("a", "c", 1)]), method=method)
    assert ndtr(-1) * 0.98 < result.f_max < 0.3 and any("a and b, 1" in each for each in result.assumptions)


@pytest.mark.parametrize(
    ("correlations", "message"),
    [
        ([("a", "b", 0.9), ("b", "c", 0.9)], "no Gaussian copula has them all"),
        ([("a", "b", 1.5)], "from -1 to 1"),
        ([("a", "b", 0.1), ("b", "a", 0.1)], "each pair of signals once"),
        ([("a", "a", 0.1)], "no new pair"),
        ([("a", "y", 0.1)], "system input"),
        (("a", "b", 0.1), "two signals and their rank correlation"),
    ],
)
def test_a_bad_correlation_is_named(correlations, message):
    with pytest.raises(InputError, match=message):
        study_of({}, correlations=correlations)


def test_a_measured_input_takes_no_correlation():
    with pytest.raises(InputError, match="'a' has no stated distribution"):
        study_of({"a": np.arange(50.0)}, correlations=[("a", "b", 0.5)])


def test_check_prints_what_was_drawn(cli, folder):
    edit(folder / "study.toml", 'field = "field.csv"', 'draws = 2000\ncorrelations = [["a", "b", 0.5]]')
    with (folder / "study.toml").open("a") as file:
        file.write('\n[distributions]\na = { type = "gumbel_r", mean = 0.5, std = 0.25 }\nb = { type = "Normal" }\n')
        file.write('c = { type = "truncnorm", a = 0, b = inf }\n')
    drawn = json.loads(cli("check", folder, "--json")[1])["drawn"]
    assert [drawn["a"]["mean"], drawn["a"]["deviation"], drawn["c"]["lowest"]] == pytest.approx(
        [0.5, 0.25, 0], abs=0.02
    )
    assert f"{drawn['b']['highest']:.4g}" in cli("check", folder)[1]
