"""An FMU as a component's model: what its description says, and what its variables can be given."""

import shutil
import sys
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dpjax.errors import InputError, suggestion
from dpjax.files.fmu_calls import Job, Start, is_settable
from dpjax.files.fmu_runs import Outcome, Reuse
from dpjax.files.fmu_workers import Workers
from dpjax.files.simulators import Ends, Simulator
from dpjax.files.source import optional, reading
from dpjax.support.progress import working

_TRIAL_RUNS = 500  # which show noise that comes in one run of a hundred, however few rows differ
_REALS = {"Real": sys.float_info.max, "Float64": sys.float_info.max, "Float32": float(np.finfo(np.float32).max)}


def _storable(variable: Any, value: Any) -> Any:
    """The value as the variable takes it. FMPy would wrap or cut one that does not fit."""
    kind, values = variable.type, np.ravel(value)
    if kind == "String" or values.dtype.kind not in "fiub":
        return np.asarray(value).tolist()
    if kind in _REALS:
        fits, takes = np.abs(values) <= _REALS[kind], f"finite numbers of the type {kind}"
    elif items := getattr(variable.declaredType, "items", None):
        known = [int(each.value) for each in items]
        fits, takes = np.isin(values, known), f"only the values {known}"
    else:
        ends = np.iinfo("int32" if kind in ("Integer", "Enumeration", "Boolean") else kind.lower())
        low, high = (0, 1) if kind == "Boolean" else (ends.min, ends.max)
        fits = [each % 1 == 0 and low <= each <= high for each in values.tolist()]  # type: ignore[assignment]
        takes = f"whole numbers from {low} to {high}"
    if not np.all(fits):
        raise ValueError(f"its variable {variable.name!r} takes {takes}")
    return np.asarray(value).tolist()


class Fmu(Simulator):
    """Each run holds the inputs constant from the start, and reads the outputs at the stop time.

    `variables` maps a signal to the FMU's variable, or to one per column. `options` are the study file's.
    """

    def __init__(
        self,
        ends: Ends,
        path: Path,
        variables: Mapping[str, str | Sequence[str]],
        parameters: Mapping[str, Any],
        options: Mapping[str, Any],
    ) -> None:
        super().__init__(ends, path, variables, parameters, options)
        fmpy = optional("fmpy", "fmu", f"{path}: an FMU")
        with reading(path, "FMU", "Export it again, as FMI 2 or 3 for this platform."):
            # Exporters break rules that matter to no run, as with a unit that they do not declare.
            description = fmpy.read_model_description(path, validate=False)
            if fmpy.platform not in (platforms := fmpy.supported_platforms(path)):
                raise InputError(f"{path}: it runs on {platforms}, and this is {fmpy.platform}. Export it for that.")
            scratch = tempfile.mkdtemp(prefix="dpjax-")  # the workers keep their files beside the unpacked FMU
            weakref.finalize(self, shutil.rmtree, scratch, ignore_errors=True)
            folder = fmpy.extract(path, Path(scratch, "unpacked"))
        self._known = {each.name: each for each in description.modelVariables}
        self._names = {s: np.ravel(variables.get(s, s)).tolist() for s in (*self.inputs, *self.outputs)}
        given, read = ([name for signal in each for name in self._names[signal]] for each in ends[1:])
        self._check_names(path, [*given, *parameters], read)
        try:
            self._parameters = {name: _storable(self._known[name], each) for name, each in parameters.items()}
        except ValueError as error:
            raise InputError(f"{path}: {error}. Correct it under 'parameters'.") from None
        self.units = {
            signal: [each.unit or getattr(each.declaredType, "unit", None) or "" for each in map(self._known.get, own)]  # type: ignore[union-attr]
            for signal, own in self._names.items()
            if not options.get("ignore_units")
        }
        job = self._job(path, str(folder), description, options)._replace(outputs=list(dict.fromkeys(read)))
        # FMPy goes through all variables in each run, and a large model has thousands.
        description.modelVariables = [e for name, e in self._known.items() if name in {*given, *parameters, *read}]
        description.outputs = description.derivatives = description.initialUnknowns = []
        self._read = job.outputs
        self._workers = Workers(job, Reuse.INSTANCE if options.get("reuse", True) else Reuse.MACHINE)
        self._failed: dict[str, str] = {}  # why, by a run's start. A hang is not waited for twice
        self._runs = 0

    @property
    def has_noise(self) -> bool:
        return self._workers.learnt.has_noise

    def _check_names(self, path: Path, given: Sequence[str], read: Sequence[str]) -> None:
        settable = [name for name, each in self._known.items() if is_settable(each)]
        for names, allowed, kind in (
            (given, settable, "input, parameter or state"),
            (read, self._known, "variable"),
        ):
            for name in (name for name in names if name not in allowed):
                raise InputError(
                    f"{path}: it has no {kind} {name!r}. Map the signal to one under 'variables'. "
                    f"{suggestion(name, allowed)}"
                )

    @staticmethod
    def _job(path: Path, folder: str, description: Any, options: Mapping[str, Any]) -> Job:
        def stated(*values: Any) -> float | None:
            return next((float(each) for each in values if each is not None), None)

        start, stop, step, tolerance = (
            getattr(description.defaultExperiment, key, None)
            for key in ("startTime", "stopTime", "stepSize", "tolerance")
        )
        start, stop = stated(start) or 0.0, stated(options.get("stop_time"), stop)
        if stop is None or stop < start:
            raise InputError(f"{path}: it states no stop time after its start. Give the model a 'stop_time'.")
        # For model exchange, the solver chooses its steps.
        own = (description.coSimulation.fixedInternalStepSize, step) if description.coSimulation else ()
        step, tolerance = stated(options.get("step_size"), *own), stated(options.get("tolerance"), tolerance)
        return Job(folder, description, (), (start, stop), step, tolerance, options.get("time_limit"))

    def _start(self, values: Sequence[Any]) -> Start:
        start = dict(self._parameters)
        for signal, value in zip(self.inputs, values, strict=True):
            names = self._names[signal]
            if len(names) > 1 and np.shape(value) != (len(names),):
                raise ValueError(f"{signal!r} has {np.size(value)} values, and 'variables' gives it {len(names)}")
            for name, each in zip(names, value if len(names) > 1 else [value], strict=True):
                start[name] = _storable(self._known[name], each)
        return start

    def __call__(self, *arguments: np.ndarray) -> tuple[np.ndarray, ...]:
        """Equal rows are run once, if the FMU has had the chance to show noise of its own, and has shown none."""
        rows = list(zip(*(each.tolist() for each in arguments), strict=True))
        keys, starts = list(map(repr, rows)), dict[str, Start]()
        for key, row in dict(zip(keys, rows, strict=True)).items():
            try:
                starts |= {} if key in self._failed else {key: self._start(row)}
            except ValueError as error:
                self._failed[key] = str(error)
        own_runs = len(keys) if self.has_noise else max(_TRIAL_RUNS - self._runs, 0)
        outcomes = self._outcomes(keys, starts, own_runs)
        if self.has_noise and own_runs < len(keys):  # it has shown only now
            outcomes = self._outcomes(keys, starts, len(keys))
        self._failed |= {key: each for key, each in zip(keys, outcomes, strict=True) if isinstance(each, str)}
        return self.gathered(arguments, [each if isinstance(each, str) else self._signals(each) for each in outcomes])

    def _outcomes(self, keys: Sequence[str], starts: Mapping[str, Start], own_runs: int) -> list[Outcome]:
        """The first so many rows get a run of their own. A later one takes that of an equal row."""
        first_row: dict[str, int] = {}
        sources = [first_row.setdefault(key, row) for row, key in enumerate(keys)]
        sources[:own_runs] = range(min(own_runs, len(keys)))
        rows = sorted({row for row in sources if keys[row] in starts})
        with working(self.place, len(rows), "runs") as advance:
            done = dict(zip(rows, self._workers.run([starts[keys[row]] for row in rows], advance), strict=True))
        self._runs += len(rows)
        return [done[row] if row in done else self._failed[keys[row]] for row in sources]

    def _signals(self, values: Any) -> list[np.ndarray]:
        named = dict(zip(self._read, values, strict=True))
        return [np.squeeze([named[name] for name in self._names[signal]]) for signal in self.outputs]
