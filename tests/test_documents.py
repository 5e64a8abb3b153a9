"""The README, the docs' examples and the notebooks run as written."""

import re
import tomllib

import nbformat
import pytest
from nbclient import NotebookClient

import dpjax
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
SHARED_CODE = "import dpjax.support.cache as cache; cache.keep_compilations()"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def test_the_readmes_example_gives_a_true_bound():
    scope = {}
    exec(blocks(ROOT / "README.md", "python")[0], scope)
    signals = scope["real"](200_000)
    assert (signals["heat"] > scope["study"].failure.above).mean() < scope["result"].f_max < 0.25


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_examples_parse(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        headings = re.findall(r"(?m)^#+ (.*)", path.read_text()) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
    assert all(tomllib.loads(block) for block in blocks(page, "toml"))
    assert all(compile(block, page.name, "exec") for block in blocks(page, "python"))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_pictures_and_runs(path, monkeypatch):
    def has_pictures(notebook):
        return any(
            "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())
        )

    monkeypatch.setenv("DPJAX_QUICK", "1")
    notebook = nbformat.read(path, as_version=4)
    assert has_pictures(notebook)
    if path != NOTEBOOKS[0]:  # the first runs as the library does, and the others on the code that tests have compiled
        notebook.cells.insert(0, nbformat.v4.new_code_cell(SHARED_CODE))
    assert has_pictures(NotebookClient(notebook, resources={"metadata": {"path": path.parent}}).execute())


@pytest.mark.slow
def test_the_tutorial_goes_from_a_missed_requirement_to_a_decision(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("init", "--example", "tables")[0] == 0
    text, steps = (ROOT / "docs" / "tutorial.md").read_text().partition("## 2.")[2], []
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, {})
        else:
            steps += [(line.split()[1], *cli(*line.split()[1:])) for line in block.splitlines()]
    assert [step[:2] for step in steps] == [
        ("check", 0),
        ("tune", 1),
        ("plan", 0),
        ("tune", 0),
        ("verify", 0),
        ("bound", 0),
        ("init", 0),
        ("bound", 1),
        *((command, 0) for command in ("explain", "limit", "compare", "optimize", "verify")),
    ]
    # What it says of the commands' answers:
    answers = {command: " ".join(out.split()) for command, _, out, _ in steps[6:]}
    assert "cannot tell yet" in steps[1][2] and "fails too often: in at least 15" in answers["bound"]
    assert "high air and high power" in answers["explain"] and re.search(
        r"met in the rows for air of \S+ to 2[12]", answers["explain"]
    )
    assert answers["limit"].startswith("Limit = 67.") and answers["compare"].startswith("B fails less often")
    assert "price of uncertainty" in (tmp_path / "design.html").read_text()
    assert dpjax.problems.example().truth < dpjax.load_result("result.json").f_max <= 0.11
    # The first impression: the gradient has something to do.
    tuned, began = (float(re.search(rf"{words} ([\d.]+)%", steps[1][2])[1]) for words in ("F_max =", "began at"))
    assert tuned < 0.75 * began
