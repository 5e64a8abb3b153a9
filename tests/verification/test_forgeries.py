"""No certificate and no edit gets a false claim past `verify`."""

import dataclasses
import functools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st

import dpjax
from dpjax import VerificationError
from dpjax.kernels.mmd import LowRank
from dpjax.methods.interface import Settings
from dpjax.methods.propagation.outcome import certificates
from dpjax.methods.propagation.walk import walk
from dpjax.methods.registry import prepare
from dpjax.results.records import Gap, Term
from dpjax.solvers.certificates import failure_bound, low_rank_bound, propagation_bound
from dpjax.solvers.jax_backend import JaxBackend
from dpjax.solvers.programs import Balls
from dpjax.solvers.replay import Replay
from dpjax.support.compilation import numerics
from dpjax.support.sentences import Note
from tests.helpers import DATA, plain_gram, rebuilt
from tests.released import STUDIES

sizes = st.integers(-20, 300).map(lambda power: 10.0**power) | st.integers(0, 18).map(lambda power: 10.0**power)


@given(seed=st.integers(0, 10**6), power=st.floats(-4, 5), first=sizes, second=sizes)
def test_certificates_of_any_size_stay_above_a_feasible_point(seed, power, first, second):
    """The directions tried are those in which rounding has made G least convex."""
    rng, rows = np.random.default_rng(seed), 12
    objective, gram = (plain_gram(rng.normal(size=rows), rng.normal(size=30), 10**power) for _ in range(2))
    feasible, failing = rng.dirichlet(np.ones(rows)), 1.0 * (np.arange(rows) > 7)
    squares = np.array([feasible @ gram @ feasible + 1e-11])
    values, vectors = np.linalg.eigh(gram)
    root = vectors * np.sqrt(values.clip(0))
    out_values, out_vectors = np.linalg.eigh(objective)
    low = LowRank(out_vectors * np.sqrt(out_values.clip(0)), np.full(rows, 1e-9))
    with numerics(rows):
        balls, steps = Balls(gram[None], squares), np.ones((2, rows - 1))
        for weak in (vectors[:, 0], -vectors[:, 0], feasible):
            for multipliers in (np.array([second]), 1 / squares):
                guess = {"multipliers": multipliers, "point": first * weak, "prices": first * rng.random(steps.shape)}
                for limits in (None, steps):
                    assert failure_bound(failing, balls, limits, guess) >= failing @ feasible
                with np.errstate(all="ignore"):
                    slacks = (
                        first * np.outer(weak, weak),
                        multipliers * gram - objective - first * np.outer(weak, weak),
                    )
                for slack in slacks:
                    found = propagation_bound(objective, balls, {"multipliers": multipliers, "slack": slack})
                    assert found >= feasible @ objective @ feasible - 1e-15
                guess = {"multipliers": multipliers, "mixing": first * np.outer(weak, weak)}
                guess |= {"at_output": second * weak, "at_input": first * weak}
                found = low_rank_bound(low, Balls(LowRank(root[None], np.zeros((1, rows))), squares), guess)
                assert found >= feasible @ objective @ feasible - 1e-15


def test_a_long_point_along_a_rounded_eigenvalue_proves_nothing(busy, x64):
    method = prepare(busy, Settings("paper"))
    scales = method.initial | {"mixer->output": method.scales["mixer->output"].natural + np.log(100)}
    honest = method.describe(scales)
    balls = walk(method.plan, JaxBackend(), scales).nodes["output"].balls
    values, vectors = np.linalg.eigh(balls.grams[0])
    assert values[0] < 0
    saved = honest._certificates["output"]
    for length in 10.0 ** np.arange(8, 18):
        guess = saved | {"point": length * vectors[:, 0]}
        value = failure_bound(method.plan.failing["output"], balls, method.plan.steps, guess)
        assert value >= honest.f_max * (1 - 1e-3)
        forged = dataclasses.replace(honest, f_max=0.4, _certificates=honest._certificates | {"output": guess})
        assert dpjax.bound(busy, method="paper", reuse=forged).f_max >= honest.f_max * (1 - 1e-3)


def test_an_infeasible_program_proves_nothing(join, x64, monkeypatch):
    """With no feasible weights, a certificate can give any value that a forger likes."""
    study = rebuilt(join, kernels=join.kernels | {"input->right": type(join.kernels["input->right"])(1e-6)})
    with pytest.raises(dpjax.NoBoundError):
        dpjax.bound(study, method="paper")
    honest_centre = JaxBackend.centre

    def blind(self, name, balls):
        return honest_centre(self, name, balls)._replace(squares=balls.squares, infeasible=jnp.array(False))

    with monkeypatch.context() as patch:
        patch.setattr(JaxBackend, "centre", blind)
        method = prepare(study, Settings("paper"))
        found = walk(method.plan, method.backend, method.initial, every_edge=True)
    honest = dpjax.bound(join, method="paper")
    edges = honest.edges | {"input->right": dataclasses.replace(honest.edges["input->right"], lengthscale=(1e-6,))}
    forged = dataclasses.replace(honest, edges=edges, _certificates=certificates(method.plan, found))
    with pytest.raises(VerificationError, match="no weights on the bench rows of 'right'"):
        dpjax.verify(forged, study)


@functools.cache
def honest_result(method, study="join"):
    return dpjax.bound(STUDIES[study](), method=method)


def changed(record, name, **fields):
    return record | {name: dataclasses.replace(record[name], **fields)}


EDITS = {
    "failure": lambda r: "y is above 0",
    "confidence": lambda r: 0.999,
    "assumptions": lambda r: r.assumptions[1:],
    "warnings": lambda r: [],
    "f_min": lambda r: r.f_max,
    "simulated_rate": lambda r: 0.0,
    "terms": lambda r: r.terms[::-1] or (Term("nothing", 0.0),),
    "coverage": lambda r: changed(r.coverage, min(r.coverage), gaps=(Gap({"a": (0.0, 1.0)}, 0.0),)),
    "edges": lambda r: changed(r.edges, "left->mixer", tightness=0.5),
    "worst_case": lambda r: (dataclasses.replace(r.worst_case[0], values=0 * r.worst_case[0].values),),
}


@pytest.mark.parametrize("method", ["safeguarded", "paper"])
@pytest.mark.parametrize("field", EDITS)
def test_an_edit_fails_even_under_a_new_checksum(method, field, tmp_path):
    result = honest_result(method)
    dataclasses.replace(result, **{field: EDITS[field](result)}).save(tmp_path / "forged.json")
    with pytest.raises(VerificationError) as error:
        dpjax.verify(dpjax.load_result(tmp_path / "forged.json"), STUDIES["join"]())
    assert "checksum" not in str(error.value)


@pytest.mark.parametrize("edit", [{"checksum": None}, {"optimizer": "bayes"}, {"checksum": None, "stopped": "budget"}])
def test_the_checksum_of_a_file_of_format_1_covers_the_rest(edit, tmp_path):
    content = json.loads((DATA / "format1" / "join-paper.json").read_text())
    (tmp_path / "edited.json").write_text(json.dumps(content | edit))
    dpjax.load_result(tmp_path / "edited.json").save(tmp_path / "again.json")
    for name in ("edited.json", "again.json"):
        with pytest.raises(VerificationError, match="edited"):
            dpjax.verify(dpjax.load_result(tmp_path / name), STUDIES["join"]())


@pytest.mark.parametrize(("method", "level"), [("safeguarded", "95%"), ("paper", "none stated")])
def test_verify_prints_the_method_and_confidence(cli, folder, method, level):
    cli("bound", folder, "--method", method, "--save", folder / "r.json")
    out = cli("verify", folder, folder / "r.json")[1]
    assert f"Method: {method}" in out and f"Confidence: {level}" in out


def test_a_program_that_is_infeasible_by_a_hair_proves_nothing(x64):
    """Only the even weights fit. Within rounding of that, a large multiplier would give any value."""
    failing, gram = jnp.array([1.0, 0.0]), jnp.eye(2)[None]
    balls = Balls(gram, jnp.array([0.5 * (1 - 5e-7)]))
    forged = {"multipliers": np.array([1e6]), "point": np.array([0.5 + 2.5e-7, 0.5 - 2.5e-7])}
    value = failure_bound(failing, balls, None, forged)
    assert 0 < value < 0.3
    even = np.full(2, 0.5)
    saved = forged | {"value": value, "primal": value, "weights": even, "centre": even, "squares": balls.squares}
    replay = Replay({"unit": saved}, None)
    with pytest.raises(VerificationError, match="does not prove"):
        replay.fail("unit", failing, balls._replace(squares=replay.centre("unit", balls).squares), None, None)


def test_steps_that_are_infeasible_by_a_hair_prove_nothing(x64):
    failing, balls = jnp.array([1.0, 0.0]), Balls(jnp.eye(2)[None], jnp.array([2.0]))
    steps, even = jnp.array([[0.0], [-5e-11]]), np.full(2, 0.5)
    forged = {"multipliers": np.zeros(1), "point": even, "prices": np.array([[5e9], [5e9 + 0.5]])}
    value = failure_bound(failing, balls, steps, forged)
    assert 0 < value < 0.3
    saved = forged | {"value": value, "primal": value, "weights": even, "squares": balls.squares}
    with pytest.raises(VerificationError, match="does not prove"):
        Replay({"unit": saved}, None).fail("unit", failing, balls, steps, None)


@pytest.mark.slow
@pytest.mark.parametrize("field", [name for name in EDITS if name != "edges"])
def test_an_edit_of_a_smooth_result_fails_too(field):
    """Each recheck fits every component again, so the study has only one."""
    result, study = honest_result("smooth", "heavy_tail"), STUDIES["heavy_tail"]()
    dpjax.verify(result, study)
    with pytest.raises(VerificationError):
        dpjax.verify(dataclasses.replace(result, **{field: EDITS[field](result)}), study)


def test_a_number_within_a_warning_is_checked():
    result = honest_result("safeguarded")
    *rest, last = result.warnings
    milder = Note(last.code, **(last.values | {"share": last.values["share"] / 2}))
    with pytest.raises(VerificationError, match="lacks the warning"):
        dpjax.verify(dataclasses.replace(result, warnings=[milder, *rest]), STUDIES["join"]())
