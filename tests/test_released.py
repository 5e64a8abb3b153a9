"""What earlier releases computed and saved."""

import dataclasses
import json

import pytest

import dpjax
from dpjax.methods.registry import METHODS
from tests.helpers import DATA
from tests.released import SAVED, STUDIES, TUNED

NUMBERS = json.loads((DATA / "format1" / "numbers.json").read_text())


@pytest.mark.parametrize("case", NUMBERS)
def test_computation_1_still_gives_its_numbers(case, monkeypatch):
    for name in ("safeguarded", "paper"):
        monkeypatch.setitem(METHODS, name, METHODS[name]._replace(classes=METHODS[name].classes[-1:]))
    (name, method), pinned = case.split(), NUMBERS[case]
    study = STUDIES[name]()
    result = dpjax.bound(study, method=method)
    # A solver may stop a period sooner or later on another processor, within its gap.
    assert result.f_max == pytest.approx(pinned["f_max"], rel=3e-3)
    assert [edge.bound for edge in result.edges.values()] == pytest.approx(pinned["radii"], rel=3e-3)
    if pinned["terms"]:
        assert dataclasses.astuple(result.breakdown)[:3] == pytest.approx(pinned["terms"][:3], rel=1e-6)
    if "tuned" in pinned:
        scales = zip(study.edges, TUNED[case], strict=True)
        kernels = {edge: type(study.kernels.get(edge, dpjax.RBF()))(scale) for edge, scale in scales}
        assert dpjax.bound(study, method=method, kernels=kernels).f_max == pytest.approx(pinned["tuned"], rel=3e-3)
        # The search is no part of a computation, and may find a lower point.
        assert dpjax.tune(study, method=method, steps=8).f_max <= 1.01 * pinned["tuned"]


@pytest.mark.parametrize(("name", "method"), SAVED)
def test_its_results_verify(name, method):
    dpjax.verify(dpjax.load_result(DATA / "format1" / f"{name}-{method}.json"), STUDIES[name]())


@pytest.mark.parametrize("method", ["safeguarded", "paper", "smooth"])
def test_the_results_of_release_1_1_verify(method):
    dpjax.verify(dpjax.load_result(DATA / "format2" / f"join-{method}.json"), STUDIES["join"]())
