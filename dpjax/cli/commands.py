"""What each command does."""

import contextlib
import dataclasses
import itertools
import json
import shlex
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import dpjax
from dpjax import limits
from dpjax.bounds.audit import questions
from dpjax.errors import InputError, NoBoundError, StudyError, VerificationError, finite_number, whole_number
from dpjax.files.scaffold import write_study
from dpjax.files.study_file import load_study
from dpjax.methods.interface import Settings, working_on
from dpjax.methods.registry import METHODS, method_named, prepare, settings_of
from dpjax.methods.system_tests import Refuted
from dpjax.results import storage, summary, wording
from dpjax.results.result import Result
from dpjax.support.atomic import check_target, same_file
from dpjax.support.cache import keep_compilations
from dpjax.support.phrases import as_given
from dpjax.system.columns import row_count
from dpjax.system.drawn import drawn_summary
from dpjax.system.parameters import values_of
from dpjax.system.study import Study
from dpjax.verification import examine


@contextlib.contextmanager
def _about(path: Path) -> Iterator[None]:
    """Names the file in a message about what it holds."""
    try:
        yield
    except (StudyError, NoBoundError, VerificationError) as error:
        raise type(error)(f"{path}: {error}") from None


def _settings(options: Namespace, reused: Result | None = None) -> dict[str, Any]:
    """What the options leave open is as in a reused result, or else the default."""
    usual = Settings() if reused is None else settings_of(reused)
    given = {name: getattr(options, name) for name in ("method", "seed", "confidence")}
    settings = {name: getattr(usual, name) if value is None else value for name, value in given.items()}
    if options.confidence is not None and not method_named(settings["method"]).states_confidence:
        raise InputError(
            f"--confidence does not apply to --method {settings['method']}, which makes no such allowance. "
            "Drop one of them."
        )
    return settings


def init(options: Namespace) -> int:
    for side in ("above", "below"):
        if getattr(options, side) is not None:
            finite_number(getattr(options, side), f"--{side}")
    if options.loop and options.parameters:
        raise InputError("--loop and --parameters are two examples. Give one of them.")
    example = "loop" if options.loop else "parameters" if options.parameters else "plain" if options.example else None
    if (has_models := example in ("loop", "parameters")) and options.signal:
        raise InputError("this example has a failure signal of its own. Drop --signal.")
    path, complete, remarks = write_study(options.folder, example, options.signal, options.above, options.below)
    todo = "Read it" if complete else "Enter the limit under [failure]"
    for remark in remarks:
        print(summary.printable(remark))
    further = " --method smooth --run-models" * has_models
    print(f"Wrote {path}. {todo}, then run: dpjax check {shlex.quote(str(path))}{further}")
    return 0


def check(options: Namespace) -> int:
    study = load_study(options.study, run_models=options.run_models)
    keep_compilations()
    with _about(options.study), working_on(study):
        method = prepare(study, Settings(**_settings(options)))
    others = [
        text
        for name in METHODS
        if name != method.settings.method and (text := method_named(name).recommendation(study, method.has_noise))
    ]
    warnings, coverage, drawn = [*study.notes, *method.findings()], method.coverage, drawn_summary(study)
    rows = "samples" if study.use is None else "rows"
    if options.json:
        edges = {name: {"signals": signals} for name, signals in study.edges.items()}
        covered = {name: dataclasses.asdict(each) for name, each in coverage.items()}
        found = {"failure": str(study.failure), "edges": edges, "coverage": covered, "warnings": warnings}
        compared = {each.signal: {"position": each.position, "spread": each.spread} for each in method.comparisons}
        found["drawn"] = {name: dict(zip(summary.DRAWN, each, strict=True)) for name, each in drawn.items()}
        found["parameters"] = values_of(study.parameters)
        print(json.dumps(found | {"system_tests": compared, "questions": questions(study), "recommendations": others}))
        return 0
    lines = [
        summary.printable(f"The study is valid. The system fails when {study.failure}."),
        f"It has {row_count(study.simulation) if study.is_simulated else 'no'} simulated "
        f"{'passes' if study.loop else 'runs'} and "
        f"{study.whole_field_rows if study.field else 'no'} field {rows}.",
        f"With these data, tuning cannot take --method {method.settings.method} below "
        f"{wording.share(min(method.floor, 1))}.",
        "",
        "Graph",
        *summary.table(("edge", "signals"), [(name, ", ".join(signals)) for name, signals in study.edges.items()]),
        *summary.parameter_table(study.parameters),
        *summary.drawn_table(drawn),
        *summary.coverage_table(coverage),
        *summary.comparison_table(method.comparisons),
        *summary.bullets("Warnings", warnings),
        *summary.bullets("Questions that no bench can answer", questions(study)),
        *summary.bullets("Other methods", others),
    ]
    print("\n".join(lines))
    return 0


def _check_outputs(options: Namespace, study: Study) -> None:
    """Before the work, so that none of it is lost to a bad path."""
    inputs = [*study.files, *filter(None, [getattr(options, "reuse", None)])]
    if options.save:
        check_target(options.save, inputs, storage.SIGNATURE)
    if options.report:
        from dpjax.report.page import SIGNATURE

        check_target(options.report, inputs, SIGNATURE)
    outputs = filter(None, (options.save, options.report, getattr(options, "checkpoint", None)))
    for first, second in itertools.combinations(outputs, 2):
        if same_file(first, second):
            raise InputError(f"{first}: two options write to this file. Give each its own.")


def _solve(options: Namespace, solver: Callable[..., Result], **extra: Any) -> int:
    require = getattr(options, "require", None)
    study = load_study(options.study, run_models=options.run_models)
    _check_outputs(options, study)
    keep_compilations()
    with _about(options.study):
        try:
            result = solver(study, **_settings(options, extra.get("reuse")), **extra)
        except Refuted as error:
            if options.report:
                from dpjax.report.page import write_refutation

                write_refutation(error, study, options.report)
            raise
    # Each output is tried even if one before it fails, as when a pipe closes early.
    with contextlib.ExitStack() as outputs:
        if options.report:
            outputs.callback(dpjax.write_report, result, study, options.report, require=require)
        if options.json:
            text = json.dumps(result.to_dict(), allow_nan=False)
        else:
            text = summary.summarise(result, require, options.details)
        outputs.callback(print, text, flush=True)
        if options.save:
            result.save(options.save)
    if require is not None and not wording.meets(result, require):
        missed = f"F_max is {wording.percent_up(result.f_max)}, above the required {as_given(require)}."
        causes = result.design.limited_by if result.design else [wording.why_missed(result, require)]
        print("dpjax:", missed, *map(summary.printable, causes), file=sys.stderr)
        return 1
    return 0


def bound(options: Namespace) -> int:
    return _solve(
        options, dpjax.bound, backend=options.backend, reuse=options.reuse and storage.load_result(options.reuse)
    )


def tune(options: Namespace) -> int:
    names = ("backend", "optimizer", "jumps", "steps", "starts", "workers", "scheduler", "checkpoint", "derivative")
    return _solve(options, dpjax.tune, **{name: getattr(options, name) for name in names})


def optimize(options: Namespace) -> int:
    return _solve(options, dpjax.optimize, require=options.require, optimizer=options.optimizer, steps=options.steps)


def limit(options: Namespace) -> int:
    return _solve(options, dpjax.limit_at, rate=options.rate)


def explain(options: Namespace) -> int:
    study = load_study(options.study, run_models=options.run_models)
    keep_compilations()
    with _about(options.study):
        explained = dpjax.explain(study, by=options.by, require=options.require, **_settings(options))
    with contextlib.ExitStack() as outputs:  # the text is printed even if a file cannot be written
        outputs.callback(print, json.dumps(explained.to_dict(), allow_nan=False) if options.json else explained)
        if options.out:
            from dpjax.plots.explanations import write_picture

            files = [*explained.write(options.out), write_picture(explained, options.out)]
            print(summary.printable(f"Wrote {', '.join(map(str, files))}."), file=sys.stderr)
    return 1 if explained.is_met_nowhere else 0


def compare(options: Namespace) -> int:
    studies = [load_study(path, run_models=options.run_models) for path in (options.study, options.other)]
    keep_compilations()
    difference = dpjax.compare(*studies, **_settings(options))
    print(json.dumps(difference.to_dict(), allow_nan=False) if options.json else difference)
    return 0


def plan(options: Namespace) -> int:
    study = load_study(options.study, run_models=options.run_models)
    keep_compilations()
    design = options.design and storage.load_result(options.design)
    goal = {name: getattr(options, name) for name in ("rows", "budget", "require")}
    with _about(options.study):
        of_rows, of_units = dict(options.cost or ()), dict(options.unit_cost or ())
        found = dpjax.plan(study, costs=of_rows, unit_costs=of_units, design=design, **goal, **_settings(options))
    files = [str(path) for path in found.write(options.out)] if options.out and found.cost else []
    if options.json:
        print(json.dumps(found.to_dict() | {"files": files}, allow_nan=False))
    else:
        where = (
            f"The operating points are in {options.out}." if files else "Add --out FOLDER to get the operating points."
        )
        print(found, *[summary.printable(where)] * bool(found.cost), sep="\n")
    return 1 if found.reachable is False else 0


def verify(options: Namespace) -> int:
    study_path, result_path = options.study, options.result
    if result_path.suffix == ".toml":
        study_path, result_path = result_path, study_path
    study, result = load_study(study_path, run_models=options.run_models), storage.load_result(result_path)
    keep_compilations()
    with _about(result_path):
        verdict = examine(result, study)
    today, superseded = verdict or (result, None)
    if options.json:
        fields = {name: getattr(result, name) for name in ("f_max", "failure", "method", "computation", "confidence")}
        fields |= {"superseded": bool(superseded), "f_max_today": today and today.f_max}
        print(json.dumps({"verified": not superseded, **fields}))
    if superseded:
        raise VerificationError(f"{result_path}: the result is superseded: {superseded}")
    if not options.json:
        print(summary.verified(result, today or result))
    return 0


def benchmark(options: Namespace) -> int:
    from dpjax.cli import devices

    rows = whole_number(options.rows, "--rows", 2, limits.TABLE_ROWS)
    timings = []
    for timing in devices.timings(rows):
        timings.append(timing)
        print(f"timed {timing.work} on {timing.device}: {timing.seconds:.3f} s", file=sys.stderr)  # all take minutes
    listed = {"rows": rows, "timings": [timing._asdict() for timing in timings]}
    print(json.dumps(listed) if options.json else devices.describe(timings, rows))
    return int(not all(timing.agrees for timing in timings))


COMMANDS = {
    each.__name__: each
    for each in (init, check, bound, tune, optimize, limit, explain, compare, plan, verify, benchmark)
}
