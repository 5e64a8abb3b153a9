import json

import numpy as np
import pytest
from scipy import stats

import dpjax
from dpjax import Failure
from tests.helpers import edit
from tests.questions.lines import DEVIATION, bench, rows, study


@pytest.mark.parametrize(("side", "rate", "noise"), [("above", 0.01, 0.1), ("below", 0.2, 0.1), ("above", 1e-6, 0.0)])
def test_the_smooth_limit_is_true_and_tight(side, rate, noise, tmp_path):
    own = study(Failure("y", side=side), bench(noise=noise, span=7.0))
    result = dpjax.limit_at(own, rate, method="smooth")
    real = stats.norm.sf(result.limit * (1 if side == "above" else -1) / np.hypot(5**0.5, noise))
    assert 0.7 * rate < real < rate and 0.9 * rate < result.f_max <= rate
    assert result.failure == f"y is {side} {result.limit:.10g}"
    result.save(tmp_path / "r.json")
    dpjax.verify(dpjax.load_result(tmp_path / "r.json"), own)


def test_the_studys_own_limit_is_ignored_and_the_curve_follows_the_bound():
    near, far = (dpjax.limit_at(study(Failure("y", above=limit)), 0.01, method="smooth") for limit in (0.0, 99.0))
    assert near.limit == far.limit
    limits, f_max = dpjax.plots.limits(near, study()).axes[0].lines[0].get_data()
    real = stats.norm.sf(limits / DEVIATION)
    assert real.max() > 0.4 and real.min() < 0.002 and np.all(f_max[real > 0.002] > 0.9 * real[real > 0.002])
    for point in (np.argmin(abs(real - rate)) for rate in (0.2, 0.004)):
        bound = dpjax.bound(study(Failure("y", above=limits[point])), method="smooth")
        assert f_max[point] == pytest.approx(bound.f_max, rel=0.35)


def test_the_default_limit_is_true(cli, folder):
    edit(folder / "study.toml", "above = ", 'side = "above"\n# ')
    status, _, err = cli("bound", folder)
    assert status == 2 and "find one with `limit`" in err
    status, out, _ = cli("limit", folder, "--rate", "30%", "--json", "--save", folder / "r.json")
    found, last = json.loads(out), dpjax.load_study(folder).benches["mixer"]["y"]
    assert status == 0 and 0.22 < found["f_max"] <= 0.3 and 0 < np.mean(last > found["limit"]) < 0.3
    assert cli("verify", folder, folder / "r.json")[0] == 0


@pytest.mark.parametrize("method", ["safeguarded", "smooth"])
def test_too_few_rows_guarantee_no_limit(method):
    with pytest.raises(dpjax.NoBoundError, match="no limit can be guaranteed at 0.1%.*too few rows"):
        dpjax.limit_at(study(data=bench(span=3.0), field=rows(100)), 0.001, method=method)


def test_a_band_needs_its_side():
    with pytest.raises(dpjax.InputError, match='side = "above"'):
        dpjax.limit_at(study(Failure("y", above=1.0, below=-1.0)), 0.1, method="smooth")


def test_a_side_must_agree_with_a_limit():
    with pytest.raises(dpjax.InputError, match="on the other side"):
        Failure("y", side="above", below=3.0)
