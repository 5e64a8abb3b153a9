"""The study file. docs/study-file.md is its reference."""

import contextlib
import re
import tomllib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dpjax import embeddings, limits
from dpjax.errors import InputError, choice, finite_number, suggestion
from dpjax.files.sheets import decodings
from dpjax.files.tables import Source, read_table
from dpjax.kernels.families import BUILT_IN, Kernel
from dpjax.support.atomic import PathLike, read_bytes
from dpjax.system.columns import Table
from dpjax.system.component import Component
from dpjax.system.failure import AnyFailure, Failure, Polygon, Region
from dpjax.system.field import DRAWS
from dpjax.system.graph import build_graph
from dpjax.system.study import Study, field_signals

FORMAT = 1
_LIMIT_KEYS = ("above", "below", "range", "grid_points", "monotone", "lipschitz")
_NUMBERED = re.compile(r"(.*)\{(\d{1,6})\.\.(\d{1,6})\}(.*)")


@contextlib.contextmanager
def _within(place: PathLike) -> Iterator[None]:
    """Puts the place in front of any message about bad input that does not begin with it."""
    try:
        yield
    except InputError as error:
        raise (error if str(error).startswith(str(place)) else InputError(f"{place}: {error}")) from None


def _section(
    value: Any, place: str, required: Sequence[str] = (), optional: Sequence[str] | None = None
) -> dict[str, Any]:
    """A TOML table with these keys. With `optional` None, its keys are the user's own names."""
    if not isinstance(value, dict):
        raise InputError(f"{place} is {value!r}. Write it as a table of keys and values.")
    for key in value:
        if optional is not None and key not in (*required, *optional):
            raise InputError(f"{place}: unknown key {key!r}. {suggestion(key, (*required, *optional))}")
    for key in required:
        if key not in value:
            raise InputError(f"{place}: the key {key!r} is missing. Add it.")
    return value


def _parse(path: Path) -> dict[str, Any]:
    try:
        content = tomllib.loads(re.sub(r"\r\n?", "\n", next(decodings(read_bytes(path, 10**7)), "\0")))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"this is not valid TOML: {error}. Correct that place; write paths with forward slashes."
        ) from None
    version = content.get("format", FORMAT)
    if version != FORMAT or isinstance(version, bool):
        raise InputError(
            f"'format' is {version!r}, and this dpjax reads format {FORMAT}. Correct it, or upgrade dpjax."
        )
    required = ("format", "simulation", "failure", "components")
    return _section(content, "top level", required, ("field", "distributions", "draws", "kernels", "radii", "series"))


def _failure(section: Any) -> AnyFailure:
    def limit(value: Any, place: str) -> Failure:
        return Failure(**_section(value, place, ("signal",), _LIMIT_KEYS))

    section = _section(section, "[failure]")
    for when in ("all", "any"):
        if when in section:
            listed = _section(section, "[failure]", (when,), ())[when]
            listed = listed if isinstance(listed, list) else [listed]
            return Region(when, [limit(each, f"[failure] {when}") for each in listed])
    for side in ("inside", "outside"):
        if side in section:
            return Polygon(_section(section, "[failure]", ("signals", side), ())["signals"], side, section[side])
    return limit(section, "[failure]")


def _source(value: Any, place: str, folder: Path) -> Source:
    fields = _section(
        value if isinstance(value, dict) else {"path": value}, place, ("path",), ("sheet", "decimal", "columns")
    )
    for key in ("path", "sheet"):
        if not isinstance(fields.get(key, ""), str):
            raise InputError(f"{place}: the {key} is {fields[key]!r}. Give its name in quotes.")
    if "decimal" in fields:
        choice(fields["decimal"], ".,", f"decimal mark in {place}:")
    if "columns" in fields:
        _names(fields["columns"], place)
    return Source(**(fields | {"path": folder / fields["path"].replace("\\", "/")}))


def _names(value: Any, place: str) -> list[str]:
    if not isinstance(value, list) or not value or not all(isinstance(name, str) for name in value):
        raise InputError(f"{place}: 'columns' is {value!r}. Give a list of column names.")
    return value


def _kernel(name: str, value: Any) -> Kernel:
    place = f"[kernels] {name!r}"
    fields = _section(value, place, (), ("type", "lengthscale"))
    with _within(place):
        return BUILT_IN[choice(fields.get("type", "rbf"), BUILT_IN, "kernel type")](fields.get("lengthscale"))


def _distribution(name: str, value: Any) -> Any:
    from scipy import stats

    place = f"[distributions] {name!r}"
    fields = dict(_section(value, place, ("type",)))
    known = [key for key in stats.__all__ if isinstance(getattr(stats, key), stats.rv_continuous | stats.rv_discrete)]
    with _within(place):
        family = getattr(stats, choice(fields.pop("type"), known, "distribution of scipy.stats"))
        shapes = family.shapes.split(", ") if family.shapes else []
        _section(fields, "its parameters", shapes, ("loc", "scale")[: 1 + isinstance(family, stats.rv_continuous)])
        frozen = family(**{key: finite_number(each, repr(key)) for key, each in fields.items()})
        if np.isnan(frozen.support()).any():
            raise InputError(f"{fields} are no parameters of {family.name}. See scipy.stats.{family.name} for them.")
    return frozen


def _series(name: str, value: Any) -> tuple[list[str], Callable[[np.ndarray], Any]]:
    """The columns that make up a signal, and its embedding."""
    place = f"[series.{name}]"
    fields = _section(value, place, (), ("columns", "embedding", "features"))
    names = fields.get("columns", [name])
    if isinstance(names, str) and (parts := _NUMBERED.fullmatch(names)):
        before, first, last, after = parts.groups()
        names = [f"{before}{index:0{len(first)}d}{after}" for index in range(int(first), int(last) + 1)]
    with _within(place):
        kind = choice(fields.get("embedding", "none"), ("none", "summary", "cosine"), "embedding")
        if "features" in fields and kind != "cosine":
            raise InputError("'features' belongs to the cosine embedding. Remove it, or set embedding = \"cosine\".")
        kinds = {
            "none": np.asarray,
            "summary": embeddings.summary,
            "cosine": embeddings.Cosine(fields.get("features", 4)),
        }
    return _names(names, place), kinds[kind]  # type: ignore[return-value]


def load_study(path: PathLike) -> Study:
    """Read a study file and the tables that it names."""
    path = Path(path)
    path = path / "study.toml" if path.is_dir() else path
    with _within(path):
        content = _parse(path)
        failure = _failure(content["failure"])
        sections = {
            name: _section(value, f"[components.{name}]", ("inputs", "outputs", "data"), ("repeats",))
            for name, value in _section(content["components"], "[components]").items()
        }
        outlines = [Component(name, **fields) for name, fields in sections.items()]
        graph = build_graph(outlines, failure.signals)
        kernels = {
            name: _kernel(name, value) for name, value in _section(content.get("kernels", {}), "[kernels]").items()
        }
        series = {name: _series(name, value) for name, value in _section(content.get("series", {}), "[series]").items()}
        radii = _section(content.get("radii", {}), "[radii]")
        stated = _section(content.get("distributions", {}), "[distributions]")
        stated = {
            choice(key, graph.inputs, "system input in [distributions]:"): _distribution(key, each)
            for key, each in stated.items()
        }
        tables = {
            key: _source(content[key], repr(key), path.parent) for key in ("simulation", "field") if key in content
        }
        benches = {each.name: _source(each.data, f"[components.{each.name}] data", path.parent) for each in outlines}

    carried = list(dict.fromkeys(signal for edge in graph.edges for signal in edge.signals))
    notes: list[str] = []

    def read(source: Source, signals: Sequence[str], most_rows: int) -> Table:
        parts = {signal: series[signal][0] if signal in series else [signal] for signal in signals}
        names = list(dict.fromkeys(name for each in parts.values() for name in each))
        table = read_table(source, names, [*carried, *names], most_rows, notes)
        return {signal: np.hstack([table[name] for name in each]) for signal, each in parts.items()}

    try:
        simulation = read(tables["simulation"], carried, limits.TABLE_ROWS)
    except InputError as error:
        unknown = next((name for name in graph.inputs if f"no column {name!r}" in str(error)), None)
        if unknown is None:
            raise
        reader = next(edge.target for edge in graph.edges if unknown in edge.signals)
        raise InputError(
            f"{path}: [components.{reader}] reads {unknown!r}, which no component outputs, and {error}"
        ) from None
    wanted = [signal for signal in field_signals(graph, radii) if signal not in stated]
    measured = read(tables["field"], wanted, limits.FIELD_ROWS) if wanted and "field" in tables else {}
    field = (measured | stated) or None
    components = []
    for each in outlines:
        used = [*each.inputs, *(signal for signal in each.outputs if signal in carried)]
        data = read(benches[each.name], used, limits.BENCH_ROWS) if each.name in graph.order else None
        components.append(Component(each.name, each.inputs, each.outputs, data, repeats=each.repeats))
    with _within(path):
        embedded = {name: embedding for name, (_, embedding) in series.items()}
        study = Study(
            components,
            failure,
            simulation=simulation,
            field=field,
            kernels=kernels,
            radii=radii,
            embeddings=embedded,
            draws=content.get("draws", DRAWS),
        )
    study.files = tuple(
        str(each.resolve()) for each in (path, *(s.path for s in (*tables.values(), *benches.values())))
    )
    study.reading_notes = notes
    return study
