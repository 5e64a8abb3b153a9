"""What earlier releases computed and saved."""

import dataclasses
import json

import pytest

import dpjax
from dpjax import VerificationError
from dpjax.support.phrases import percent_up
from dpjax.support.sentences import SENTENCES
from dpjax.verification import ALLOWANCE, own_study
from studies.files import write_study
from tests.helpers import DATA, edit, rebuilt
from tests.released import SAVED, STUDIES, TUNED, drawn, saved

NUMBERS = json.loads((DATA / "format1" / "numbers.json").read_text())
# Release 1.0.0 counted each row of a log as independent, which can give a bound that is too low.
SUPERSEDED = dict.fromkeys(("format1/logged_and_wild-safeguarded", "format1/large"), "follow each other as in a log")
# Release 1.4.0 took load classes for covered that lie between the bench's rows.
SUPERSEDED["format4/collective-safeguarded-5"] = "outside its bench data. Measure it at x near 0"
# Release 1.2.0 seeded its draws by the signals' names, and hashed every digit of them.
UNTIED = [name for name in SAVED if name.startswith("format2/drawn")]
TUNED_TODAY = {}
QUICK = ("format1/result", "format2/join-safeguarded", "format4/join-safeguarded-5", "format5/join-safeguarded-6")


def marks(name):
    pinned = name.startswith("format5") and "collective" not in name
    return [pytest.mark.processors] * (pinned or name == "format2/join-smooth") + [pytest.mark.slow] * (
        name not in QUICK
    )


def resealed(result, folder, **fields):
    """Edited by somebody who also renews the checksum."""
    dataclasses.replace(result, _checksum=None, **fields).save(folder / "edited.json")
    return dpjax.load_result(folder / "edited.json")


@pytest.fixture
def tuned_once(monkeypatch):
    """For a saved result's name, today's search of its study. `verify` then shares it, as several results do."""

    def share(name):
        def tuned(study, *, seed=0, confidence=0.95, progress=False, **options):
            options |= {"seed": seed, "confidence": confidence, "progress": progress}
            if (key := (name.partition("/")[2].partition("-")[0], *sorted(options.items()))) not in TUNED_TODAY:
                TUNED_TODAY[key] = dpjax.tune(study, **options)
            return TUNED_TODAY[key]

        monkeypatch.setattr(dpjax.verification, "tune", tuned)
        return tuned

    return share


def unworded(value):
    """A sentence is its code and values, which today's words may say differently. Without a known code it is text."""
    if isinstance(value, list):
        return [unworded(each) for each in value]
    if isinstance(value, dict) and "code" in value:
        return (value["code"], value["values"]) if value["code"] in SENTENCES else value["text"]
    return {key: unworded(each) for key, each in value.items()} if isinstance(value, dict) else value


# A wild value no longer sets the scales. The default method's numbers have changed, and its results are verified below.
@pytest.mark.slow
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


@pytest.mark.parametrize("name", SAVED)
def test_a_result_opens_whole(name, tmp_path):
    """Saved again, it holds all that its file held."""
    content, result = json.loads((DATA / f"{name}.json").read_text()), dpjax.load_result(DATA / f"{name}.json")
    result.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    # Today's steps, edges and checks have more fields.
    for key in content.keys() & {"history", "checks"}:
        again[key] = [{field: new[field] for field in old} for new, old in zip(again[key], content[key], strict=True)]
    assert [edge.pop("numbers") for edge in again["edges"].values()] == [[]] * len(content["edges"])
    for key in content.keys() - {"format", "checksum"}:
        assert unworded(again[key]) == unworded(content[key]), key
    assert len(result.assumptions) == len(content["assumptions"]) > 0
    assert dpjax.load_result(tmp_path / "again.json").to_dict() == result.to_dict()


@pytest.mark.parametrize("name", SAVED)
def test_a_result_is_tied_to_its_study_or_says_to_compute_it_again(name):
    result, study = saved(name)
    if name in UNTIED:
        with pytest.raises(VerificationError, match="cannot be tied to this study.*Compute the bound again"):
            dpjax.verify(result, study)
        return
    own_study(result, study)
    component = study.measured[0]
    shorter = {signal: values[1:] for signal, values in study.benches[component].items()}
    with pytest.raises(VerificationError, match=f"other data: 'bench of {component}'"):
        dpjax.verify(result, study.with_data(component, shorter))


@pytest.mark.parametrize("name", [name for name in SAVED if "join" in name])
def test_a_result_of_tables_alone_is_tied_to_its_failure_and_its_graph(name):
    result, study = saved(name)
    with pytest.raises(VerificationError, match="other data: .*'failure'"):
        dpjax.verify(result, rebuilt(study, failure=dpjax.Failure("y", above=1.4), kernels=study.kernels))
    swapped = [
        dpjax.Component(name, part.inputs[::-1], part.outputs, study.benches[name])
        for name, part in study.components.items()
    ]
    with pytest.raises(VerificationError, match="other data: .*'edges'"):
        dpjax.verify(result, dpjax.Study(swapped, study.failure, simulation=study.simulation, field=study.field))


@pytest.mark.parametrize("name", [pytest.param(name, marks=marks(name)) for name in SAVED if name not in UNTIED])
def test_a_result_verifies_also_when_saved_again(name, tmp_path, tuned_once):
    tuned_once(name)
    result, study = saved(name)
    result.save(tmp_path / "again.json")
    again = dpjax.load_result(tmp_path / "again.json")
    if name in SUPERSEDED:
        with pytest.raises(VerificationError, match=f"superseded.*{SUPERSEDED[name]}"):
            dpjax.verify(again, study)
    else:
        dpjax.verify(again, study)


def test_a_statement_that_an_earlier_result_did_not_hash_counts_in_todays_bound():
    result, study = saved("format4/join-safeguarded-5")
    stated = dpjax.Rows(study.benches["mixer"], accuracy={"y": 5.0})
    with pytest.raises(VerificationError, match="superseded"):
        dpjax.verify(result, study.with_data("mixer", stated))


@pytest.mark.parametrize("name", ["format3/drawn-safeguarded", "format4/drawn-paper", "format5/drawn-smooth-6"])
@pytest.mark.parametrize(("change", "place"), [({"shift": 0.001}, "field"), ({"gain": 1.001}, "simulation")])
def test_it_belongs_to_its_distribution_and_its_model(name, change, place):
    with pytest.raises(VerificationError, match=f"other data: .*{place}"):
        dpjax.verify(saved(name)[0], drawn(**change))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["safeguarded", "paper", "smooth"])
def test_a_lowered_bound_passes_only_within_the_allowance(method, tmp_path, tuned_once):
    result, study = saved(name := f"format2/join-{method}")
    for fields in ({"f_max": 0.999 * result.f_max}, {"warnings": []}, {"_checksum": None}):
        with pytest.raises(VerificationError, match="edited"):
            dpjax.verify(dataclasses.replace(result, **fields), study)
    least = tuned_once(name)(study, method=method).f_max / ALLOWANCE
    dpjax.verify(resealed(result, tmp_path, f_max=1.0005 * least), study)
    with pytest.raises(VerificationError, match="superseded: today's computation gives"):
        dpjax.verify(resealed(result, tmp_path, f_max=0.995 * least), study)
    for fields in ({"failure": "y is above 0"}, {"confidence": None if result.confidence else 0.99}):
        with pytest.raises(VerificationError, match=next(iter(fields))):
            dpjax.verify(resealed(result, tmp_path, **fields), study)


def test_an_earlier_result_is_not_superseded_by_a_worse_search(monkeypatch):
    result, study = saved("format1/join-paper")
    worse = dataclasses.replace(result, f_max=2 * result.f_max)
    monkeypatch.setattr("dpjax.verification.tune", lambda *_, **__: worse)
    dpjax.verify(result, study)


@pytest.mark.slow
def test_a_raised_confidence_is_judged_at_that_confidence(tmp_path):
    result, study = saved("format4/loop-smooth-5")
    with pytest.raises(VerificationError, match="superseded"):
        dpjax.verify(resealed(result, tmp_path, confidence=1 - 1e-9), study)


@pytest.mark.slow
def test_the_command_prints_both_bounds_or_the_reason(cli, folder, tmp_path):
    edit(folder / "study.toml", "above = 3.0", "above = 1.5")
    path, today = DATA / "format1" / "result.json", dpjax.tune(dpjax.load_study(folder)).f_max
    status, out, _ = cli("verify", folder, path)
    assert status == 0 and "64.19%" in out and percent_up(today) in out
    found = json.loads(cli("verify", folder, path, "--json")[1])
    assert (found["verified"], found["superseded"], found["f_max_today"]) == (True, False, today)

    study = write_study(STUDIES["logged_and_wild"](), tmp_path)
    status, out, err = cli("verify", study, DATA / "format1/logged_and_wild-safeguarded.json", "--json")
    assert (status, json.loads(out)["verified"], json.loads(out)["superseded"]) == (1, False, True)
    assert "superseded" in err and percent_up(json.loads(out)["f_max_today"]) in err and "as in a log" in err


@pytest.mark.slow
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
