"""What earlier releases computed and saved."""

import dataclasses
import json
import shutil

import numpy as np
import pytest

import dpjax
from benchmarks.commands import write_study
from dpjax import VerificationError
from dpjax.support.phrases import percent_up
from dpjax.verification import ALLOWANCE
from tests.helpers import DATA, edit
from tests.released import STUDIES, TUNED, drawn

NUMBERS = json.loads((DATA / "format1" / "numbers.json").read_text())
SAVED = sorted(f"{path.parent.name}/{path.stem}" for path in DATA.glob("format*/*.json") if path.stem != "numbers")
# Release 1.0.0 counted each row of a log as independent, which can give a bound that is too low.
LOGS = ("format1/logged_and_wild-safeguarded", "format1/large")


def saved(name):
    """The result and its study."""
    stem = name.partition("/")[2].partition("-")[0]
    return dpjax.load_result(DATA / f"{name}.json"), STUDIES[{"result": "join", "large": "lattice"}.get(stem, stem)]()


def marks(name):
    pinned = name.endswith("-5") and not name.startswith(("format4/logged", "format4/collective"))
    return [pytest.mark.processors] * (pinned or name == "format2/join-smooth")


def resealed(result, folder, **fields):
    """Edited by somebody who also renews the checksum."""
    dataclasses.replace(result, _checksum=None, **fields).save(folder / "edited.json")
    return dpjax.load_result(folder / "edited.json")


# A wild value no longer sets the scales. The default method's numbers have changed, and its results are verified below.
@pytest.mark.parametrize("case", [case for case in NUMBERS if case.endswith("paper") and "wild" not in case])
def test_the_papers_method_still_gives_the_numbers_of_the_first_release(case):
    pinned, study = NUMBERS[case], STUDIES[case.split()[0]]()
    result = dpjax.bound(study, method="paper")
    # A solver may stop a period sooner or later on another processor, within its gap.
    assert result.f_max == pytest.approx(pinned["f_max"], rel=3e-3)
    assert [edge.bound for edge in result.edges.values()] == pytest.approx(pinned["radii"], rel=3e-3)
    if "tuned" in pinned:
        scales = zip(study.edges, TUNED[case], strict=True)
        kernels = {edge: type(study.kernels.get(edge, dpjax.RBF()))(scale) for edge, scale in scales}
        assert dpjax.bound(study, method="paper", kernels=kernels).f_max == pytest.approx(pinned["tuned"], rel=3e-3)
        # The search is no part of a computation, and may find a lower point.
        assert dpjax.tune(study, method="paper", steps=8).f_max <= 1.01 * pinned["tuned"]


@pytest.mark.parametrize("name", [pytest.param(name, marks=marks(name)) for name in SAVED])
def test_a_result_opens_whole_and_verifies(name, tmp_path):
    (result, study), content = saved(name), json.loads((DATA / f"{name}.json").read_text())
    for key in ("assumptions", "warnings"):
        assert getattr(result, key) == content[key] or content["format"] > 2
    result.save(tmp_path / "again.json")
    again = dpjax.load_result(tmp_path / "again.json")
    assert again.to_dict() == result.to_dict() and again.f_max == content["f_max"]
    if name in LOGS:
        with pytest.raises(VerificationError, match="superseded.*follow each other as in a log"):
            dpjax.verify(again, study)
    else:
        dpjax.verify(again, study)


@pytest.mark.parametrize("method", ["safeguarded", "paper", "smooth"])
@pytest.mark.parametrize(("change", "place"), [({"shift": 0.001}, "field"), ({"gain": 1.001}, "simulation")])
def test_it_belongs_to_its_distribution_and_its_model(method, change, place):
    with pytest.raises(VerificationError, match=f"other data: .*{place}"):
        dpjax.verify(saved(f"format2/drawn-{method}")[0], drawn(**change))


@pytest.mark.parametrize("method", ["safeguarded", "paper", "smooth"])
def test_a_lowered_bound_passes_only_within_the_allowance(method, tmp_path):
    result, study = saved(f"format2/join-{method}")
    for fields in ({"f_max": 0.999 * result.f_max}, {"warnings": []}, {"_checksum": None}):
        with pytest.raises(VerificationError, match="edited"):
            dpjax.verify(dataclasses.replace(result, **fields), study)
    today, allowance = (result, 1.0001) if method == "paper" else (dpjax.tune(study, method=method), ALLOWANCE)
    dpjax.verify(resealed(result, tmp_path, f_max=1.0005 * today.f_max / allowance), study)
    with pytest.raises(VerificationError, match=f"superseded: today's computation gives {percent_up(today.f_max)}"):
        dpjax.verify(resealed(result, tmp_path, f_max=0.995 * today.f_max / allowance), study)
    for fields in ({"failure": "y is above 0"}, {"confidence": None if result.confidence else 0.99}):
        with pytest.raises(VerificationError, match=next(iter(fields))):
            dpjax.verify(resealed(result, tmp_path, **fields), study)


def test_a_raised_confidence_is_judged_at_that_confidence(tmp_path):
    result, study = saved("format2/join-smooth")
    with pytest.raises(VerificationError, match="superseded"):
        dpjax.verify(resealed(result, tmp_path, confidence=1 - 1e-9), study)


def test_the_papers_certificates_are_rechecked_without_a_solver(tmp_path, monkeypatch):
    monkeypatch.delattr("dpjax.solvers.jax_backend.JaxBackend.propagate")
    result, study = saved("format1/join-paper")
    dpjax.verify(result, study)
    with pytest.raises(VerificationError, match="certificate"):
        dpjax.verify(resealed(result, tmp_path, _certificates={}), study)


def test_the_command_prints_both_bounds_or_the_reason(cli, folder, tmp_path):
    edit(folder / "study.toml", "above = 3.0", "above = 1.5")
    path, today = DATA / "format1" / "result.json", dpjax.tune(dpjax.load_study(folder)).f_max
    status, out, _ = cli("verify", folder, path)
    assert status == 0 and "64.19%" in out and percent_up(today) in out
    found = json.loads(cli("verify", folder, path, "--json")[1])
    assert (found["verified"], found["superseded"], found["f_max_today"]) == (True, False, today)

    study = write_study(STUDIES["logged_and_wild"](), tmp_path)
    status, out, err = cli("verify", study, DATA / f"{LOGS[0]}.json", "--json")
    assert (status, json.loads(out)["verified"], json.loads(out)["superseded"]) == (1, False, True)
    assert "superseded" in err and percent_up(json.loads(out)["f_max_today"]) in err and "as in a log" in err


@pytest.mark.parametrize("name", ["format1/result", "format1/join-paper"])
def test_no_label_gets_a_result_past_a_study_that_is_refused(name, cli, folder, tmp_path):
    edit(folder / "study.toml", "above = 3.0", "above = 1.5")
    edit(folder / "mixer.csv", "v,y", "v,y [K]")
    edit(folder / "simulation.csv", ",y", ",y [degC]")
    assert cli("bound", folder)[0] == 2
    status, _, err = cli("verify", folder, DATA / f"{name}.json")
    assert status == 1 and "superseded: today's computation gives no bound" in err and "degC" in err
    # Its report can still be written, as a record.
    dpjax.write_report(saved(name)[0], dpjax.load_study(folder), tmp_path / "report.html")
    assert saved(name)[0].assumptions[0] in (tmp_path / "report.html").read_text()


CHECKPOINTS = {"format1/checkpoint": "format1/result"} | {
    name: name for name in SAVED if (DATA / f"{name}.npz").exists()
}


@pytest.mark.parametrize(("checkpoint", "name"), CHECKPOINTS.items())
def test_a_checkpoint_resumes_with_each_lengthscale_on_its_edge(checkpoint, name, tmp_path):
    (result, study), path = saved(name), shutil.copy(DATA / f"{checkpoint}.npz", tmp_path)
    resumed = dpjax.tune(study, method=result.method, steps=len(result.history), checkpoint=path)
    assert [step.seconds for step in resumed.history] == [step.seconds for step in result.history]
    first, then = ([each.history[0].lengthscales, each.history[-1].lengthscales] for each in (resumed, result))
    for edge in then[0]:
        assert np.divide(first[1][edge], first[0][edge]) == pytest.approx(np.divide(then[1][edge], then[0][edge]))
    dpjax.verify(resumed, study)


@pytest.mark.parametrize("options", [{"seed": 1}, {"method": "paper"}, {"study": drawn(shift=0.1)}])
def test_an_old_checkpoint_of_other_data_or_options_is_refused_and_kept(options, tmp_path):
    path = tmp_path / "run.npz"
    before = path.write_bytes((DATA / "format2" / "drawn-safeguarded.npz").read_bytes())
    with pytest.raises(dpjax.InputError, match="other data or options"):
        dpjax.tune(**{"study": drawn(), **options}, checkpoint=path)
    assert path.stat().st_size == before


def test_a_smooth_checkpoint_whose_fit_cannot_be_found_again_resumes_with_a_warning(tmp_path):
    path = shutil.copy(DATA / "format2" / "drawn-smooth.npz", tmp_path)
    resumed = dpjax.tune(drawn(shift=0.1), method="smooth", steps=4, checkpoint=path)
    assert any("could not be tied to these data" in warning for warning in resumed.warnings)
    assert (tmp_path / "drawn-smooth.npz.format1").read_bytes() == (DATA / "format2" / "drawn-smooth.npz").read_bytes()
    dpjax.verify(resumed, drawn(shift=0.1))
