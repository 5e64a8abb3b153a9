"""The study file. docs/study-file.md is its reference."""

import dataclasses
import os
import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from dpjax import limits
from dpjax.errors import InputError, MissingColumn, choice, quoted
from dpjax.files import schema, sections
from dpjax.files.distributions import read_distribution
from dpjax.files.schema import checked
from dpjax.files.sections import Entry, within
from dpjax.files.study_tables import Reader
from dpjax.files.text import decoded
from dpjax.support.atomic import PathLike, read_bytes
from dpjax.system.component import Component
from dpjax.system.field import DRAWS
from dpjax.system.graph import Graph, build_graph
from dpjax.system.logs import IF_LOGGED, following_of
from dpjax.system.loop import Loop
from dpjax.system.parameters import checked_parameters
from dpjax.system.rows import Rows
from dpjax.system.study import SYSTEM_TESTS, Study, bench_place, field_signals, system_test_signals

FORMAT = 1
_TABLES = ("simulation", "field", "system_tests")


def _parse(raw: bytes) -> dict[str, Any]:
    try:
        content = tomllib.loads(re.sub(r"\r\n?", "\n", decoded(raw).content))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"this is not valid TOML: {error}. Correct that place; write paths with forward slashes."
        ) from None
    version = content.get("format", FORMAT)
    if version != FORMAT or isinstance(version, bool):
        raise InputError(
            f"'format' is {version!r}, and this dpjax reads format {FORMAT}. Correct it, or upgrade dpjax."
        )
    return checked(schema.StudyKeys, content, "top level")


def _read_component(name: str, value: Any) -> dict[str, Any]:
    place = f"[components.{name}]"
    fields = checked(schema.ComponentKeys, value, place)
    if (needed := "model" if fields.get("exact") else "data") not in fields:
        raise InputError(f"{place}: the key {needed!r} is missing. Add it.")
    return fields


def _simulation(
    path: Path, reader: Reader, entry: Entry, graph: Graph, signals: list[str], optional: list[str]
) -> Rows:
    """A misspelt signal passes for a system input, and first shows here."""
    try:
        return reader.read(entry, signals, limits.TABLE_ROWS, optional)
    except MissingColumn as error:
        if (unknown := error.name) not in graph.inputs:
            raise
        target = next(edge.target for edge in graph.edges if unknown in edge.signals)
        raise InputError(
            f"{path}: [components.{target}] reads {unknown!r}, which no component outputs, and {error}"
        ) from None


def _bench(reader: Reader, entry: Entry, signals: list[str], following: dict[str, str]) -> Rows:
    if entry.rows.time is not None:
        signals = list(dict.fromkeys(following.get(name, name) for name in signals))
    try:
        return reader.read(entry, signals, limits.BENCH_ROWS)
    except MissingColumn as error:
        if error.name in following:
            raise InputError(f"{error} {IF_LOGGED}") from None
        raise


def load_study(path: PathLike, *, run_models: bool = False) -> Study:
    """Read a study file and the tables that it names.

    Args:
        run_models: Allow the study to run the Python files and FMUs that it names. They can do anything that you can.
    """
    path = Path(path)
    path = path / "study.toml" if path.is_dir() else path

    def each(key: str, read: Any) -> dict[str, Any]:
        return {name: read(name, value) for name, value in content.get(key, {}).items()}

    raw = read_bytes(path, 10**7)
    with within(path):
        content = _parse(raw)
        failure = sections.read_failure(content["failure"])
        parts = each("components", _read_component)
        outlines = {name: Component(name, **(fields | {"model": None})) for name, fields in parts.items()}
        loop = None
        if "loop" in content:
            loop = Loop(**checked(schema.LoopKeys, content["loop"], "[loop]"))
        graph = build_graph(list(outlines.values()), failure.signals, loop)
        kernels, series = each("kernels", sections.read_kernel), each("series", sections.read_series)
        radii = each("radii", lambda _, value: value)
        stated = each("distributions", read_distribution)
        for name in stated:
            choice(name, graph.field, "system input in [distributions]:")
        parameters = checked_parameters(each("parameters", sections.read_parameter), graph)
        heading = checked(schema.ReportKeys, content.get("report", {}), "[report]")
        categorical = content.get("categorical", [])
        tables = {key: sections.read_entry(content[key], repr(key), path.parent) for key in _TABLES if key in content}
        benches = {
            name: sections.read_entry(part.data, f"[components.{name}] data", path.parent)
            for name, part in outlines.items()
            if part.data is not None
        }
        models = {
            name: sections.read_model(parts[name]["model"], outlines[name], path.parent)
            for name in graph.order
            if "model" in parts[name]
        }
        if models and not run_models:
            raise InputError(
                f"it names code to run: {quoted(file.name for file, _ in models.values())}. None was run. "
                "If you trust that code, add --run-models, or in Python run_models=True."
            )

    carried = list(dict.fromkeys(signal for edge in graph.edges for signal in edge.signals))
    # A series with a column for each of a loop's steps is one number in a pass.
    in_time = [name for name, (own, embedding) in series.items() if len(own) == graph.steps and embedding is np.asarray]
    reader = Reader([*carried, *graph.field], {name: own for name, (own, _) in series.items()}, categorical, in_time)
    simulation = None
    if "simulation" in tables:
        modelled = [signal for name in models for signal in outlines[name].outputs]
        needed = [signal for signal in carried if signal not in (*modelled, *parameters)]
        simulation = _simulation(path, reader, tables["simulation"], graph, needed, list(parameters))
    wanted = [signal for signal in field_signals(graph, radii) if signal not in (*stated, *parameters)]
    field: Any = stated or None
    if wanted and "field" in tables:
        measured = reader.read(tables["field"], wanted, limits.FIELD_ROWS, whole_runs=True)
        field = dataclasses.replace(measured, table=measured.table | stated)
    components, loaded = [], {name: load() for name, (_, load) in models.items()}
    for name, part in outlines.items():
        used = [*part.inputs, *(signal for signal in part.outputs if signal in carried)]
        is_read = name in graph.order and name in benches
        data = _bench(reader, benches[name], used, following_of(graph, part.outputs)) if is_read else None
        components.append(dataclasses.replace(part, data=data, model=loaded.get(name)))
    runs = None
    if "system_tests" in tables:
        needed, further = system_test_signals(graph, failure.signals, categorical)
        runs = reader.read(tables["system_tests"], needed, limits.SYSTEM_TESTS, further, whole_runs=True)
    reader.check_levels()
    for name, model in loaded.items():
        reader.compare_model(models[name][0], model.units)
    with within(path):
        study = Study(
            components,
            failure,
            simulation=simulation,
            field=field,
            kernels=kernels,
            radii=radii,
            embeddings={name: embedding for name, (_, embedding) in series.items()},
            draws=content.get("draws", DRAWS),
            categorical=categorical,
            limits=each("limits", lambda _, value: value),
            shared_noise=content.get("shared_noise", ()),
            system_tests=runs,
            correlations=content.get("correlations", ()),
            loop=loop,
            parameters=parameters,
        )
    files = [path, *(entry.source.path for entry in (*tables.values(), *benches.values()))]
    files += [file for file, _ in models.values()]
    study.files = tuple(os.path.realpath(file) for file in files)
    study.heading = heading | {"units": reader.units | heading.get("units", {})}
    read = {SYSTEM_TESTS if key == "system_tests" else key: entry for key, entry in tables.items()}
    read |= {bench_place(name): entry for name, entry in benches.items()}
    study.sources = {place: entry.source.named for place, entry in read.items() if place != "field" or wanted}
    study.reading_notes, study.objections = reader.notes, reader.objections
    return study
