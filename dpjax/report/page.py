"""The report: one HTML page that needs no network."""

import base64
import io
import warnings

import matplotlib
from matplotlib.figure import Figure

from dpjax import plots
from dpjax.bounds.ranking import priorities
from dpjax.bounds.verification import check_hashes
from dpjax.errors import InputError, VerificationError
from dpjax.methods.registry import method_named
from dpjax.results.result import Result
from dpjax.results.templating import render
from dpjax.support.atomic import PathLike, check_target, write_atomically
from dpjax.system.study import Study

SIGNATURE = b'content="dpjax report"'


def _picture(figure: Figure) -> str:
    buffer = io.BytesIO()
    # Text stays text, so the browser's fonts cover names in any script.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "dpjax"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def write_report(result: Result, study: Study, path: PathLike) -> None:
    """Write the page for a result and the study that it came from. Replaces only an earlier report."""
    check_target(path, study.files, SIGNATURE)
    try:
        check_hashes(result, study)
    except VerificationError as error:
        raise InputError(str(error)) from None
    page = render(
        "dpjax.report",
        "report.html",
        result=result,
        captions=method_named(result.method, result.computation).captions,
        priorities=priorities(study, seed=result.seed),
        graph=_picture(plots.graph(result)),
        outputs=_picture(plots.outputs(result, study)),
        coverage=_picture(plots.coverage(result, study)),
        tuning=_picture(plots.tuning(result)) if len(result.history) > 1 else None,
    )
    write_atomically(path, page.encode())
