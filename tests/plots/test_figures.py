"""The pictures show the result's own numbers. tests/report looks at them on their page."""

import pytest

import dpjax


@pytest.fixture(scope="module")
def result(busy):
    return dpjax.tune(busy, steps=4)


def test_the_graph_names_every_component(result):
    texts = " ".join(text.get_text() for panel in dpjax.plots.graph(result).axes for text in panel.texts)
    assert all(name in texts for name in ("left", "right", "mixer"))


def test_the_tuning_picture_falls_to_the_best_estimate(result):
    (panel,) = dpjax.plots.tuning(result).axes
    best = min(step.f_max for step in result.history)
    assert any(line.get_ydata()[-1] == pytest.approx(best) for line in panel.lines)
