import re
import shutil

import pytest
from bs4 import BeautifulSoup
from playwright.sync_api import sync_playwright

import dpjax
from dpjax.support.phrases import percent_up
from tests.helpers import DATA, edit

NAME = "<script>alert(1)</script> & $\\nope$ 温度"
SIGNAL = "<img src=x> $^$"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def study(join):
    def table(columns):
        return {SIGNAL if name == "y" else name: values for name, values in columns.items()}

    parts = [
        dpjax.Component("left", ["a", "b"], ["u"], join.benches["left"]),
        dpjax.Component("right", ["c"], ["v"], join.benches["right"]),
        dpjax.Component(NAME, ["u", "v"], [SIGNAL], table(join.benches["mixer"])),
    ]
    return dpjax.Study(parts, dpjax.Failure(SIGNAL, above=2.0), simulation=table(join.simulation), field=join.field)


@pytest.fixture(scope="module", params=["safeguarded", "smooth"])
def result(study, request):
    return dpjax.tune(study, method=request.param, steps=5)


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium on the PATH")
def test_the_page_in_a_browser(study, result, tmp_path):
    dpjax.write_report(
        result, study, tmp_path / "report.html", require=0.001, title=NAME, author=SIGNAL, units={SIGNAL: "<b>K"}
    )
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page(offline=True)
        events = []
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or events.append(request.url))
        for kind in ("dialog", "pageerror", "console"):
            page.on(kind, lambda event: events.append(event))
        page.goto((tmp_path / "report.html").as_uri())
        text = page.inner_text("body")
        for expected in (
            NAME,
            SIGNAL,
            "<b>K",
            percent_up(result.f_max),
            *result.assumptions,
            *result.warnings,
            *result.hashes.values(),
        ):
            assert expected in text
        assert "at most 0.1% is not met" in page.inner_text(".claim")
        assert text.index("What to fix first") < text.index("Assumptions") < text.index("How the bound was computed")
        assert ("Tightness" in text) == (result.method != "smooth")
        assert page.locator("script").count() == 0
        assert page.locator("#fixes tbody tr").count() > 1
        assert page.locator("#priorities tbody tr").count() == 4
        # Graph, outputs, coverage and effort; the curve, if there was a search; envelopes, caution and limits.
        pictures = 4 + (len(result.history) > 1) + 3 * (result.method == "smooth")
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 100)") == [True] * pictures
        for media, width in (("screen", 1200), ("screen", 360), ("print", 700)):
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.pdf().startswith(b"%PDF")
        assert events == []


def test_a_notebook_shows_names_as_text(result):
    assert "&lt;script&gt;" in result._repr_html_()
    assert "<script>" not in result._repr_html_()


@pytest.mark.filterwarnings("ignore:Glyph")
def test_the_plots_show_the_results_numbers(study, result):
    assert list(dpjax.plots.tuning(result).axes[0].lines[0].get_ydata()) == [step.f_max for step in result.history]
    labels = [text.get_text() for text in dpjax.plots.graph(result).axes[0].texts]
    assert f"u\n{result.edges[f'left->{NAME}'].bound:.3f}" in labels
    assert dpjax.plots.outputs(result, study)._repr_png_().startswith(b"\x89PNG")


def test_a_report_refuses_another_studys_result(result, join, tmp_path):
    with pytest.raises(dpjax.InputError, match="other data"):
        dpjax.write_report(result, join, tmp_path / "report.html")


def test_a_report_has_a_head_and_names_each_file_and_unit(cli, tmp_path):
    folder = shutil.copytree(DATA / "shifted", tmp_path / "shifted")
    edit(folder / "field.csv", "x", "x [kW]")
    with (folder / "study.toml").open("a") as file:
        file.write('[report]\ntitle = "Mixer <A>"\nauthor = "Team 4"\nrequirement = "REQ-12"\nunits = { y = "K" }\n')
    assert cli("bound", folder, "--method", "smooth", "--report", folder / "report.html")[0] == 0
    page = BeautifulSoup((folder / "report.html").read_text(), "html.parser")
    rows = [[cell.text for cell in row("td")] for row in page.select("#tables tr, #signals tr")]
    assert page.h1.text == "Mixer <A>" and [own.text for own in page.select("#head dd")][:2] == ["REQ-12", "Team 4"]
    assert re.fullmatch(r"\d{4}-\d\d-\d\d", page.select("#head dd")[2].text)
    assert ["bench of unit", "unit.csv"] in [row[:2] for row in rows] and str(folder) not in page.text
    assert ["x", "kW", "the field"] in rows and ["y", "K", "unit"] in rows
    before, _, last = page.body.text.rpartition("How the bound was computed")
    assert "adius" in last and not re.search("adius|adii|SDP", before)


def test_the_command_writes_and_replaces_a_report(cli, folder):
    for method in ("safeguarded", "paper"):
        assert cli("bound", folder, "--method", method, "--report", folder / "report.html")[0] == 0
        assert f"method {method}" in (folder / "report.html").read_text()
