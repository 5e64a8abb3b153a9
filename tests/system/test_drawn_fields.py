"""What is drawn is what was stated, in its quantiles and in its correlations."""

import numpy as np
import pytest
from scipy import stats

import dpjax
from dpjax.files.distributions import read_distribution
from dpjax.system.rank_correlation import check_drawn
from studies.fields import angle_problem, switch_problem
from tests.helpers import floor


def drawn(draws=50_000, rank=None, **stated):
    part = dpjax.Component("unit", list(stated), "y", model=lambda *inputs: sum(inputs), exact=True)
    correlations = [] if rank is None else [(*stated, rank)]
    study = dpjax.Study([part], dpjax.Failure("y", above=1), field=stated, draws=draws, correlations=correlations)
    return [study.whole_field[name][:, 0] for name in stated]


@pytest.mark.parametrize("problem", [switch_problem, pytest.param(angle_problem, marks=pytest.mark.slow)])
def test_the_bound_lies_just_above_the_truth(problem):
    made = problem(0)
    assert made.truth < floor(made.study, "smooth") < 1.2 * made.truth


@pytest.mark.parametrize(
    ("first", "second", "rank"),
    [
        (stats.bernoulli(0.1), stats.norm(), 0.4),
        (stats.norm(), stats.poisson(0.7), -0.6),
        (stats.binom(3, 0.2), stats.bernoulli(0.4), 0.5),
        (stats.uniform(), stats.gumbel_r(), 0.7),
    ],
)
def test_a_rank_correlation_is_drawn_whatever_the_ties(first, second, rank):
    assert stats.spearmanr(*drawn(a=first, b=second, rank=rank)).statistic == pytest.approx(rank, abs=0.012)


def test_one_that_the_ties_rule_out_stops():
    """A switch that is on in a share p reaches √(3 p (1 − p))."""
    with pytest.raises(dpjax.InputError, match="'a' and 'b' .* cannot pass 0.52"):
        drawn(a=stats.bernoulli(0.1), b=stats.norm(), rank=0.6)


def test_draws_with_another_correlation_stop():
    a, b = np.random.default_rng(0).normal(size=(2, 20_000))
    with pytest.raises(dpjax.InputError, match="drawn with a rank correlation of -?0.0"):
        check_drawn({"a": a, "b": b}, [("a", "b", 0.1)])


class Angle(type(stats.vonmises_line)):
    """With SciPy's sampler, which wraps. Its quantiles, which `angle_problem` waits for, are read off a table here."""

    def _ppf(self, q, kappa):
        x = np.linspace(-np.pi, np.pi, 2_001)
        return np.interp(q, self._cdf(x, kappa.flat[0]), x)

    def _stats(self, kappa):
        return 0.0, 1 / kappa, None, None  # a little less than its variance


@pytest.mark.parametrize(
    ("stated", "draws"),
    [(Angle(a=-np.pi, b=np.pi)(15, loc=3), 300), (stats.poisson(3, loc=0.5), 300), (stats.poisson(3, loc=0.5), 5_000)],
    ids=["wrapped angle", "shifted count", "many shifted counts"],
)
def test_draws_follow_the_quantiles_where_scipys_sampler_does_not(stated, draws):
    (values,) = drawn(draws, a=stated)
    assert np.mean(values) == pytest.approx(stated.median(), abs=0.3 * stated.std())
    assert np.min(values) >= stated.ppf(1e-9)


@pytest.mark.parametrize(
    "stated", [stats.beta(0.05, 0.05), stats.gamma(0.005), stats.cauchy(), stats.geom(1e-3), stats.yulesimon(11)]
)
def test_a_sound_sampler_is_kept_however_its_values_round(stated):
    (values,), rng = drawn(200_000, a=stated), dpjax.system.columns.named_generator(0, "field #0")
    assert np.array_equal(values, stated.rvs(200_000, random_state=rng))


def test_one_whose_quantiles_cannot_be_found_stops():
    class Stuck(stats.rv_continuous):
        def _cdf(self, x):
            return stats.norm.cdf(x)

        def _rvs(self, size=None, random_state=None):
            return random_state.normal(size=size)

        def _ppf(self, q):
            raise RuntimeError("updating stopped, endless loop")

    with pytest.raises(dpjax.InputError, match="cannot compute the far quantiles of 'a'"):
        drawn(a=Stuck()(), b=stats.norm(), rank=0.3)


def test_a_distribution_that_contradicts_itself_stops():
    class Wrong(stats.rv_continuous):
        def _cdf(self, x):
            return stats.norm.cdf(x)

        def _ppf(self, q):
            return 2 * stats.norm.ppf(q)

    with pytest.raises(dpjax.InputError, match="quantiles of 'a' contradict"):
        drawn(a=Wrong()())


@pytest.mark.parametrize(
    ("entry", "mean"),
    [
        ({"type": "binom", "n": 10, "p": 0.3}, 3),
        ({"type": "binom", "n": 10.0, "p": 1}, 10),
        ({"type": "randint", "low": 1, "high": 7}, 3.5),
        ({"type": "hypergeom", "M": 20, "n": 5, "N": 8}, 2),
        ({"type": "betabinom", "n": 6, "a": 1, "b": 2}, 2),
        ({"type": "poisson", "mu": 2, "loc": 1}, 3),
        ({"type": "irwinhall", "n": 4}, 2),
    ],
    ids=lambda each: each["type"] if isinstance(each, dict) else "",
)
def test_whole_number_parameters_in_a_study_file(entry, mean):
    assert np.mean(drawn(5_000, a=read_distribution("a", entry))) == pytest.approx(mean, rel=0.04)
