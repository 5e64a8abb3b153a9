import numpy as np
import pytest
from scipy import stats

import dpjax
from dpjax.questions import comparing
from tests.questions.lines import DEVIATION, bench, rows, study

LIMIT = DEVIATION * stats.norm.isf(0.01)
HIGHER = LIMIT - DEVIATION * stats.norm.isf(0.02)


def variant(seed, offset=0.0, field=None, **options):
    data = bench(lambda a, b: 2 * a + b + offset, seed, **options)
    return study(dpjax.Failure("y", above=LIMIT), data, field or rows(2_000))


def compare(a, b):
    return dpjax.compare(a, b, method="smooth")


def test_a_doubled_rate_is_found_on_rows_too_few_for_the_bounds_to_part():
    a, b = variant(0), variant(1, HIGHER)
    difference, reverse = compare(a, b), compare(b, a)
    assert 0 < difference.low < 0.01 < difference.high and difference.differing == ["the bench of part"]
    assert reverse.high < 0 and "less often" in str(reverse)
    assert dpjax.bound(a, method="smooth").f_max > 0.8 * dpjax.bound(b, method="smooth").f_min


def test_equal_systems_do_not_differ_though_their_estimates_do():
    """Each has noisy rows and a field of its own."""
    for seed in range(1, 5):
        difference = compare(variant(0, noise=0.4), variant(seed, field=rows(2_000, 10 + seed), noise=0.4))
        assert difference.low < 0 < difference.high and np.ptp(difference.estimates) > 0
        assert difference.differing == ["the bench of part", "the field"]


def test_the_error_of_a_shared_component_cancels():
    """Its 12 noisy rows leave its offset open, and that moves both rates alike."""
    rng = np.random.default_rng(0)

    def chain(gain, seed):
        x = np.linspace(-5, 5, 12)[np.random.default_rng(seed).permutation(12)]
        first = dpjax.Component("first", "x", "u", {"x": x, "u": x + np.random.default_rng(seed).normal(0, 0.2, 12)})
        second = dpjax.Component("second", "u", "y", model=lambda u: gain * u, exact=True)
        return dpjax.Study([first, second], dpjax.Failure("y", above=1.0), field=field)

    field = {"x": rng.normal(size=20_000)}
    shared, apart = compare(chain(1.0, 0), chain(1.2, 0)), compare(chain(1.0, 0), chain(1.2, 1))
    real = np.diff(stats.norm.sf(np.array([1, 1 / 1.2]) / np.hypot(1, 0.2)))[0]
    assert 0 < shared.low < real < shared.high and apart.low < 0 < real < apart.high


def test_the_default_method_names_the_smooth_one():
    with pytest.raises(dpjax.InputError, match="use --method smooth"):
        dpjax.compare(study(), study())


def test_an_assumed_tail_makes_no_difference():
    """The noise is uniform, and reaches neither limit."""
    x, rng = np.linspace(-5, 5, 30), np.random.default_rng(0)
    part = dpjax.Component("part", "x", "y", {"x": x, "y": rng.uniform(-1, 1, 30)})
    a, b = (dpjax.Study([part], dpjax.Failure("y", above=at), field={"x": stats.norm()}) for at in (9.0, 1.3))
    difference = compare(a, b)
    assert difference.estimates[1] > 0.002 and difference.low <= 0


def test_components_that_share_a_bench_keep_sharing_its_error():
    data = bench()
    first = dpjax.Component("first", ["a", "b"], "y", data)
    second = dpjax.Component("second", ["a", "b"], "z", {"a": data["a"], "b": data["b"], "z": data["y"]})
    limits, field = [dpjax.Failure(signal, above=4.0) for signal in "yz"], rows(100)
    a, b = (
        dpjax.Study([first], limits[0], field=field),
        dpjax.Study([first, second], dpjax.Region("any", limits), field=field),
    )
    assert comparing._apart(a, b) == ["first", "second"] and comparing._apart(b, b) == []
