import copy
import dataclasses
import json
import pickle
import re

import pytest

import dpjax
from dpjax import VerificationError
from dpjax.support.sentences import SENTENCES, Note
from tests.helpers import ROOT, edit, rebuilt


@pytest.fixture
def folder(folder):
    edit(folder / "study.toml", "above = 3.0", "above = 1.5")
    return folder


@pytest.fixture(scope="module")
def study(join):
    return rebuilt(join, failure=dataclasses.replace(join.failure, above=1.5), kernels=join.kernels)


@pytest.fixture(scope="module", params=["safeguarded", "paper"])
def result(request, study):
    return dpjax.tune(study, method=request.param, steps=8)


@pytest.fixture
def saved(result, tmp_path):
    result.save(tmp_path / "result.json")
    return tmp_path / "result.json"


def test_a_result_loads_whole(result, saved, tmp_path):
    loaded = dpjax.load_result(saved)
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == saved.read_bytes()
    assert loaded.to_dict() == result.to_dict()
    assert (loaded.history, loaded.coverage) == (result.history, result.coverage)


def test_bound_reuses_tuned_kernels(cli, folder, result, saved):
    found = json.loads(cli("bound", folder, "--method", result.method, "--reuse", saved, "--json")[1])
    assert found["f_max"] == pytest.approx(result.f_max, rel=1e-6)
    assert found["f_max"] < result.initial_f_max


def test_verify_needs_no_solver(cli, folder, saved, monkeypatch):
    for method in ("centre", "propagate", "fail"):
        monkeypatch.delattr(f"dpjax.solvers.jax_backend.JaxBackend.{method}")
    assert cli("verify", folder, saved)[0] == 0


def test_verify_fails_on_altered_data(cli, folder, saved):
    edit(folder / "mixer.csv", "1.152153543", "1.152153544")
    status, _, err = cli("verify", folder, saved)
    assert status == 1
    assert "bench of mixer" in err


def test_verify_fails_on_any_edit_of_the_file(cli, folder, saved):
    saved.write_text(json.dumps(json.loads(saved.read_text()) | {"assumptions": []}))
    assert cli("verify", folder, saved)[0] == 1


def test_the_certificates_catch_a_forgery_that_has_no_checksum(result, study):
    edge, certificate = result.edges["left->mixer"], result._certificates["left->mixer"]
    forgeries = [
        {"f_max": 0.99 * result.f_max},
        {"edges": result.edges | {"left->mixer": dataclasses.replace(edge, bound=0.99 * edge.bound)}},
        {"edges": result.edges | {"left->mixer": dataclasses.replace(edge, lengthscale=(2 * edge.lengthscale[0],))}},
        {"_certificates": {}},
        *(
            {"_certificates": result._certificates | {"left->mixer": certificate | {key: 0.9 * certificate[key]}}}
            for key in ("value", "multipliers", "slack")
        ),
    ]
    dpjax.verify(result, study)
    for forgery in forgeries:
        with pytest.raises(VerificationError):
            dpjax.verify(dataclasses.replace(result, **forgery), study)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:500], "not a whole"),
        (lambda text: text.replace('"format": 5', '"format": 99'), "Upgrade"),
        (lambda text: text.replace('"edges"', '"egdes"'), "damaged"),
    ],
)
def test_a_damaged_file_is_bad_input(saved, damage, message):
    saved.write_text(damage(saved.read_text()))
    with pytest.raises(dpjax.InputError, match=message):
        dpjax.load_result(saved)


def test_a_reworded_sentence_breaks_nothing_and_shows(result, study, saved, monkeypatch):
    for code, text in SENTENCES.items():
        monkeypatch.setitem(SENTENCES, code, f"Now: {text}")
    loaded = dpjax.load_result(saved)
    dpjax.verify(loaded, study)
    assert loaded.assumptions == [f"Now: {text}" for text in result.assumptions]
    assert [term.label for term in loaded.terms] == [f"Now: {term.label}" for term in result.terms]


def test_a_retired_code_shows_the_sentence_that_it_was_saved_with(result, saved, monkeypatch):
    monkeypatch.delitem(SENTENCES, "as_on_bench")
    assert dpjax.load_result(saved).assumptions == result.assumptions


def test_sentences_are_plain_text_to_their_users(result):
    assert all(isinstance(each, Note) for each in (*result.assumptions, *result.warnings))
    assert {type(each) for each in result.to_dict()["assumptions"]} == {str}
    assert [each.values for each in pickle.loads(pickle.dumps(result)).assumptions] == [
        each.values for each in copy.deepcopy(result.assumptions)
    ]


def test_an_edit_of_a_saved_sentence_alone_is_an_edit(study, saved):
    edit(saved, "Each component behaves", "No component behaves")
    with pytest.raises(VerificationError, match="edited"):
        dpjax.verify(dpjax.load_result(saved), study)


def test_every_sentence_is_used():
    sources = "".join(path.read_text() for path in (ROOT / "dpjax").rglob("*.py") if path.stem != "sentences")
    formed = {"estimate", "uncovered", "sampling", "worst_case"}
    formed |= {f"smooth_about_{each}" for each in ("function", "table", "none")}
    formed |= {f"departs_in_{each}" for each in ("position", "spread", "run")}
    assert [code for code in SENTENCES if f'"{code}"' not in sources and code not in formed] == []
    assert set(re.findall(r'(?:Note|\.note)\(\s*"(\w+)"', sources)) <= set(SENTENCES)
