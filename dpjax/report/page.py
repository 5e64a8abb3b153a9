"""The report: one HTML page that needs no network."""

import base64
import datetime
import io
import warnings
from collections.abc import Mapping

import matplotlib
from matplotlib.figure import Figure

from dpjax import plots
from dpjax.bounds.audit import audit
from dpjax.bounds.ranking import priorities
from dpjax.errors import InputError, NoBoundError, VerificationError, finite_number
from dpjax.methods.interface import working_on
from dpjax.methods.registry import method_named
from dpjax.methods.system_tests import Refuted
from dpjax.plots.comparisons import picture_of
from dpjax.plots.figures import coverage_of, reaching_and_method
from dpjax.plots.forecasts import effort_of
from dpjax.plots.limits import picture_of_curve
from dpjax.plots.trajectories import fan_of
from dpjax.questions.curve import curve_of
from dpjax.results.result import Result
from dpjax.results.templating import render
from dpjax.support.atomic import PathLike, check_target, write_atomically
from dpjax.system.columns import row_count
from dpjax.system.study import Study
from dpjax.verification import own_study

SIGNATURE = b'content="dpjax report"'
_WORTH_LISTING = 0.01  # of F_max


def _picture(figure: Figure) -> str:
    buffer = io.BytesIO()
    # Text stays text, so the browser's fonts cover names in any script.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "dpjax"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _origins(study: Study) -> dict[str, str]:
    """Of each signal."""
    fed_back = study.loop.feedback if study.loop else {}
    inputs = {name: "a parameter" if name in study.parameters else "the field" for name in study.graph.field}
    outputs = {signal: name for name in study.components for signal in study.outputs_of(name)}
    return inputs | {name: f"{output}, fed back" for name, output in fed_back.items()} | outputs


def write_report(
    result: Result,
    study: Study,
    path: PathLike,
    *,
    require: float | None = None,
    title: str | None = None,
    author: str | None = None,
    requirement: str | None = None,
    units: Mapping[str, str] | None = None,
) -> None:
    """Write the page for a result and the study that it came from. Replaces only an earlier report.

    Args:
        require: The highest F_max that is acceptable. The page says whether it is met.
        title, author, requirement: For its head, beside today's date. The last is the requirement's name. The
            defaults are those of the study file's `[report]`.
        units: Signal name -> its unit, besides those in the files' headers.
    """
    head = {"title": title, "author": author, "requirement": requirement}
    head = {key: study.heading.get(key) if given is None else given for key, given in head.items()}
    require = None if require is None else finite_number(require, "require")
    require = result.design.require if require is None and result.design else require
    check_target(path, study.files, SIGNATURE)
    try:
        study = own_study(result, study)
    except VerificationError as error:
        raise InputError(str(error)) from None
    with working_on(study):
        reaching, method = reaching_and_method(result, study)
        forecaster, trajectories = (method.forecaster(), method.trajectories()) if method else (None, None)
        fixes = forecaster.fixes(result) if forecaster else []
        curve = curve_of(result, study, method) if method else None
        lines = list(audit(result, study))
        figures = {
            "graph": plots.graph(result),
            "outputs": plots.outputs(result, study),
            "curve": curve and picture_of_curve(result, study, curve, require),
            "fan": trajectories and fan_of(trajectories, study),
            "coverage": coverage_of(result, study, reaching),
            "tuning": plots.tuning(result) if len(result.history) > 1 and not result.design else None,
            "profiles": plots.parameters(result, study) if result.design else None,
            "trade_off": plots.trade_off(result) if result.design and len(result.design.trade_off) > 1 else None,
            "envelopes": plots.envelopes(result) if result.checks else None,
            "caution": plots.caution(result) if result.caution else None,
            "system_tests": picture_of(result.comparisons) if result.comparisons else None,
            "effort": forecaster and effort_of(result, study, forecaster),
        }
    try:
        ranked = priorities(study, seed=result.seed)
    except (NoBoundError, InputError):  # it has needs of its own, which this result's method need not share
        ranked = []
    page = render(
        "dpjax.report",
        "report.html",
        result=result,
        date=datetime.date.today().isoformat(),
        units=study.heading.get("units", {}) | dict(units or {}),
        signals=_origins(study),
        sources=study.sources,
        rows={
            place: row_count(study.whole_field if place == "field" else table)
            for place, table in study.tables().items()
        },
        **head,
        require=require,
        captions=method_named(result.method).captions,
        fixes=sorted((f for f in fixes if f.saving > _WORTH_LISTING * result.f_max), key=lambda f: -f.saving),
        priorities=ranked,
        audit=lines,
        comparisons=result.comparisons,
        **{name: figure and _picture(figure) for name, figure in figures.items()},
    )
    write_atomically(path, page.encode())


def write_refutation(error: Refuted, study: Study, path: PathLike) -> None:
    """In place of the report, where system tests leave no bound."""
    fields = {"failure": study.failure, "reason": error, "comparisons": error.comparisons}
    page = render("dpjax.report", "refuted.html", system_tests=_picture(picture_of(error.comparisons)), **fields)
    write_atomically(path, page.encode())
