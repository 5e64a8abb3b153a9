"""A study needs no simulation and no model, and the assumed tail of a noise is not taken for real use."""

import json

import numpy as np
import pytest

import dpjax
from dpjax import Component, Failure, InputError, Loop
from studies.files import write_table
from tests.helpers import edit, floor

RNG = np.random.default_rng


def plant(rows, rng):
    """A noisy condenser feeds a generator. The vacuum lies between about 25 and 85, and the power above 420."""
    heat = rng.uniform(5, 35, rows)
    vacuum = (28 + 1.3 * heat) * np.exp(0.12 * np.clip(rng.standard_t(4, rows), -2.2, 1.4))
    return {"heat": heat, "vacuum": vacuum, "power": 510 - 1.7 * heat - 0.3 * vacuum + rng.normal(0, 3, rows)}


def study_of(limit, seed=0, last=None):
    rng = RNG(seed)
    parts = [
        Component("condenser", "heat", "vacuum", plant(200, rng)),
        Component("generator", ["heat", "vacuum"], "power", plant(200, rng)),
    ]
    if last:
        parts.append(Component("meter", "power", "read", model=last, exact=True))
    return dpjax.Study(
        parts, Failure("read" if last else "power", below=limit), field={"heat": plant(5_000, rng)["heat"]}
    )


@pytest.fixture(scope="module")
def without_models():
    return dpjax.bound(study_of(432), method="smooth")


def test_benches_and_a_field_give_a_true_bound_that_verifies(without_models, tmp_path):
    truth, study = np.mean(plant(10**6, RNG(9))["power"] < 432), study_of(432)
    without_models.save(tmp_path / "result.json")
    result = dpjax.load_result(tmp_path / "result.json")
    assert truth < result.f_max < 2 * truth and result.simulated_rate is None and "simulation alone" not in str(result)
    assert {check.model for check in result.checks} == {"none"} and "simulation" not in result.hashes
    dpjax.verify(result, study)


def test_some_components_may_have_a_model(without_models):
    assert floor(study_of(864, last=lambda power: 2 * power), "smooth") == pytest.approx(without_models.f_max, rel=0.02)


def test_a_loop_needs_none_either():
    (x, u), field = RNG(1).uniform(-6, 6, (2, 60)), {"u": RNG(2).normal(size=2_000)}
    part, truth = Component("part", ["x", "u"], "y", {"x": x, "u": u, "y": x / 2 + u}), np.mean(field["u"] > 1.5)
    study = dpjax.Study([part], Failure("y", above=2.997), field=field, loop=Loop({"x": "y"}, {"x": 0.0}, 10))
    result = dpjax.bound(study, method="smooth")
    assert truth < result.f_max < 1.3 * truth and len(dpjax.plots.fan(result, study).axes[0].lines) == 2


@pytest.mark.parametrize("needs_one", [dpjax.bound, dpjax.priorities, dpjax.mccp, dpjax.surr_model])
def test_what_needs_a_simulation_says_so(needs_one):
    with pytest.raises(InputError, match="no 'simulation'.*--method smooth|needs a simulation"):
        needs_one(study_of(432))


@pytest.mark.slow
def test_the_commands_lead_from_such_tables_to_a_report(cli, tmp_path):
    for name, signals in {
        "condenser": ["heat", "vacuum"],
        "generator": ["heat", "vacuum", "power"],
        "field": ["heat"],
    }.items():
        table = plant(2_000 if name == "field" else 80, RNG(len(name)))
        write_table(tmp_path / f"{name}.csv", {signal: table[signal] for signal in signals})
    assert "--method smooth" in cli("init", tmp_path)[1]
    edit(tmp_path / "study.toml", "# above = 100.0", "below = 432.0")
    assert "no simulated runs" in cli("check", tmp_path, "--method", "smooth")[1]
    status, out, _ = cli("tune", tmp_path, "--method", "smooth", "--json", "--report", tmp_path / "report.html")
    assert status == 0 and json.loads(out)["simulated_rate"] is None
    assert "simulation alone" not in (tmp_path / "report.html").read_text()
    status, _, err = cli("tune", tmp_path)
    assert status == 2 and "--method smooth" in err


@pytest.mark.parametrize("seed", [0, 1])
def test_a_far_limit_gets_about_the_allowance_of_the_field_and_advice_names_only_possible_values(seed):
    result = dpjax.bound(study := study_of(300, seed), method="smooth")
    assert 3 / 5_000 <= result.f_max < 3 * 3 / 5_000 + result.breakdown.uncovered and result.breakdown.uncovered < 0.003
    named = [end for gap in result.coverage["generator"].gaps for end in gap.ranges.get("vacuum", ())]
    named += list(dpjax.plan(study, rows=30, method="smooth", costs={"field": np.inf}).points["generator"]["vacuum"])
    assert named and min(named) > 20 and max(named) < 100


def test_noise_that_the_tail_takes_beyond_a_later_bench_still_counts_where_it_fails():
    """Its noise has the tail that is assumed. The second bench ends long before the limit."""
    rng, u = RNG(3), np.linspace(-5, 5, 60)
    x = rng.uniform(-1, 1, 300)
    parts = [
        Component("one", "x", "u", {"x": x, "u": x + 0.5 * rng.standard_t(3, 300)}, model=lambda x: x),
        Component("two", "u", "y", {"u": u, "y": u + 0.01 * np.sin(u)}, model=lambda u: u),
    ]
    study = dpjax.Study(parts, Failure("y", above=11), field={"x": rng.uniform(-1, 1, 200_000)})
    assert np.mean(0.5 * rng.standard_t(3, 10**7) > 11) < floor(study, "smooth") < 0.003
