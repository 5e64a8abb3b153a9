"""Models that a study file names: a Python function, or an FMU. Loading either runs its code."""

import contextlib
import functools
import hashlib
import importlib.util
import inspect
import shutil
import sys
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from dpjax.errors import InputError, suggestion
from dpjax.files.source import optional, reading
from dpjax.system.component import inputs_at, takes_rng

_QUIET_SECONDS = 2.0  # before a progress bar shows
_END = 1e-9  # of the stop time, by which a run may miss it


class _Simulator:
    """A subclass is called as any model is. Its `lenient` gives NaN for a failed run, in place of an error."""

    per_row = True

    def __init__(self, component: str, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        self.place, self.inputs, self.outputs = f"the model of component {component!r}", inputs, outputs

    def _row_by_row(
        self, arguments: Sequence[np.ndarray], strict: bool, run: Callable[..., Sequence[Any]]
    ) -> tuple[Any, ...]:
        rows: list[Sequence[Any] | None] = []
        bar = tqdm(range(len(arguments[0])), self.place, leave=False, unit="run", disable=None, delay=_QUIET_SECONDS)
        # Standard output belongs to the result.
        with contextlib.redirect_stdout(sys.stderr):
            for row in bar:
                try:
                    rows.append(run(*(each[row] for each in arguments)))
                except (Exception, SystemExit) as error:
                    if strict:
                        where = inputs_at(self.inputs, arguments, row)
                        raise InputError(f"{self.place} failed at {where} ({error}). Make it run there.") from None
                    rows.append(None)
        shapes = next((each for each in rows if each is not None), [0.0] * len(self.outputs))
        failed = [np.full(np.shape(each), np.nan) for each in shapes]
        return tuple(map(np.array, zip(*(failed if each is None else each for each in rows), strict=True)))


@functools.cache
def _module(path: Path, content: str) -> Any:
    """Once per content of the file. Its neighbours can be imported while it loads."""
    name = f"dpjax_model_{content}"
    specification = importlib.util.spec_from_file_location(name, path)
    if specification is None or specification.loader is None:
        raise InputError(f"{path}: this is no Python file. Name one that ends in .py.")
    module = sys.modules[name] = importlib.util.module_from_spec(specification)
    sys.path.insert(0, str(path.parent))
    try:
        with contextlib.redirect_stdout(sys.stderr):
            specification.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise InputError(f"{path}: it fails when imported ({type(error).__name__}: {error}). Correct it.") from None
    finally:
        sys.path.remove(str(path.parent))
    return module


class Function(_Simulator):
    """A function of whole arrays, or with `per_row` of one run's values."""

    def __init__(self, ends: tuple[str, Sequence[str], Sequence[str]], path: Path, name: str, per_row: bool) -> None:
        super().__init__(*ends)
        self._arguments, self.per_row = (ends, path.resolve(), name, per_row), per_row
        with reading(path, "Python file", "Check the path."):
            content = hashlib.sha256(bytes(path.resolve()) + path.read_bytes()).hexdigest()[:16]
        functions = {key: each for key, each in vars(_module(path.resolve(), content)).items() if callable(each)}
        if name not in functions:
            raise InputError(f"{path}: it has no function {name!r}. {suggestion(name, functions)}")
        self._function = functions[name]
        if takes_rng(self._function):  # so that a study sees that it is stochastic
            self.__signature__ = inspect.signature(self._function)

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, self._arguments

    def _ordered(self, returned: Any) -> tuple[Any, ...]:
        if isinstance(returned, dict):
            return tuple(returned[name] for name in self.outputs)
        return returned if isinstance(returned, tuple) else (returned,)

    def _run(self, arguments: Sequence[np.ndarray], strict: bool, options: Mapping[str, Any]) -> Any:
        def run_one(*values: Any) -> Sequence[Any]:
            if self.per_row:
                return self._ordered(self._function(*values, **options))
            returned = self._function(*(np.array([value]) for value in values), **options)
            return [np.asarray(each)[0] for each in self._ordered(returned)]

        if not self.per_row:
            # Where the whole batch fails, single rows show which run is at fault.
            with contextlib.suppress(Exception, SystemExit), contextlib.redirect_stdout(sys.stderr):
                return self._function(*(each.copy() for each in arguments), **options)
        return self._row_by_row(arguments, strict, run_one)

    def __call__(self, *arguments: np.ndarray, **options: Any) -> Any:
        return self._run(arguments, True, options)

    def lenient(self, *arguments: np.ndarray, **options: Any) -> Any:
        return self._run(arguments, False, options)


class Fmu(_Simulator):
    """Each run holds the inputs constant from the start, and reads the outputs at the stop time.

    `variables` maps a signal to the FMU's variable, or to one per column. `options` are FMPy's.
    """

    def __init__(
        self,
        ends: tuple[str, Sequence[str], Sequence[str]],
        path: Path,
        variables: Mapping[str, str | Sequence[str]],
        parameters: Mapping[str, Any],
        options: Mapping[str, float],
    ) -> None:
        super().__init__(*ends)
        self._arguments = ends, path.resolve(), variables, parameters, options
        self._fmpy, self._parameters, self._instance = optional("fmpy", "fmu", f"{path}: an FMU"), parameters, None
        with reading(path, "FMU", "Export it again, as FMI 2 or 3 for this platform."):
            self._description = self._fmpy.read_model_description(path)
            if self._fmpy.platform not in (platforms := self._fmpy.supported_platforms(path)):
                raise InputError(
                    f"{path}: it runs on {platforms}, and this is {self._fmpy.platform}. Export it for that."
                )
            self._folder = self._fmpy.extract(path)
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self._known = {each.name: each for each in self._description.modelVariables}
        self._variables = {signal: variables.get(signal, signal) for signal in (*self.inputs, *self.outputs)}
        settable = [name for name, each in self._known.items() if each.causality in ("input", "parameter")]
        for name in (*self._names(self.inputs), *parameters, *self._names(self.outputs)):
            allowed = self._known if name in self._names(self.outputs) else settable
            if name not in allowed:
                kind = "variable" if allowed is self._known else "input or parameter"
                raise InputError(
                    f"{path}: it has no {kind} {name!r}. Map the signal to one under 'variables'. "
                    f"{suggestion(name, allowed)}"
                )
        experiment = self._description.defaultExperiment
        stop = options.get("stop_time", experiment and experiment.stopTime)
        if stop is None:
            raise InputError(f"{path}: it states no stop time. Give the model a 'stop_time'.")
        self._options = {**options, "stop_time": float(stop)}
        self._messages: list[str] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Fmu, self._arguments

    def __call__(self, *arguments: np.ndarray) -> Any:
        return self._row_by_row(arguments, True, self.run_one)

    def lenient(self, *arguments: np.ndarray) -> Any:
        return self._row_by_row(arguments, False, self.run_one)

    def _names(self, signals: Sequence[str]) -> list[str]:
        return [str(name) for signal in signals for name in np.ravel(self._variables[signal])]

    def _start_value(self, name: str, value: Any) -> Any:
        kind = self._known[name].type
        if kind in ("Real", "Float32", "Float64", "String"):
            return np.asarray(value).tolist()
        if value != round(value):
            raise ValueError(f"{name} takes whole numbers")
        return bool(value) if kind == "Boolean" else int(value)

    def run_one(self, *values: Any) -> Sequence[Any]:
        """Making an instance costs far more than a run, so one serves until a run fails."""
        start = dict(self._parameters)
        for signal, value in zip(self.inputs, values, strict=True):
            names = self._names([signal])
            start |= {
                name: self._start_value(name, each)
                for name, each in zip(names, value if len(names) > 1 else [value], strict=True)
            }
        instance, self._instance = self._instance, None
        self._messages.clear()
        try:
            if instance is None:
                instance = self._fmpy.instantiate_fmu(self._folder, self._description, logger=self._log)
            else:
                instance.reset()
            found = self._fmpy.simulate_fmu(
                self._folder,
                model_description=self._description,
                fmu_instance=instance,
                start_values=start,
                output=self._names(self.outputs),
                **self._options,
            )[-1]
        except Exception as error:
            raise RuntimeError(" ".join([str(error), *self._messages[-1:]])) from None
        if found["time"] < self._options["stop_time"] * (1 - _END):
            raise RuntimeError(f"it stopped at time {found['time']:g}")
        self._instance = instance
        return [np.squeeze([found[name] for name in self._names([signal])]) for signal in self.outputs]

    def _log(self, *parts: Any) -> None:
        self._messages.append(parts[-1].decode(errors="replace") if isinstance(parts[-1], bytes) else str(parts[-1]))
