import dataclasses
import json
import shutil

import numpy as np
import pytest

import dpjax
from benchmarks.runner import as_first_computation
from dpjax import VerificationError
from tests.helpers import DATA, edit, lattice_study, rebuilt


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
        (lambda text: text.replace('"format": 2', '"format": 99'), "Upgrade"),
        (lambda text: text.replace('"edges"', '"egdes"'), "damaged"),
    ],
)
def test_a_damaged_file_is_bad_input(saved, damage, message):
    saved.write_text(damage(saved.read_text()))
    with pytest.raises(dpjax.InputError, match=message):
        dpjax.load_result(saved)


def test_files_of_format_1_still_open(study, tmp_path):
    result = dpjax.load_result(DATA / "format1" / "result.json")
    dpjax.verify(result, study)
    resumed = dpjax.tune(study, steps=3, checkpoint=shutil.copy(DATA / "format1" / "checkpoint.npz", tmp_path))
    assert [step.seconds for step in resumed.history] == [step.seconds for step in result.history]
    assert [step.lengthscales.keys() for step in resumed.history] == [
        step.lengthscales.keys() for step in result.history
    ]
    dpjax.verify(resumed, study)
    with as_first_computation():
        resumed = dpjax.tune(study, steps=3, checkpoint=shutil.copy(DATA / "format1" / "checkpoint.npz", tmp_path))
    assert np.isclose(resumed.f_max, result.f_max, rtol=1e-3)


def test_a_result_of_format_1_on_a_large_bench_still_verifies():
    dpjax.verify(dpjax.load_result(DATA / "format1" / "large.json"), lattice_study())
