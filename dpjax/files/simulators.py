"""Models that a study file names, and the Python function as one of them. Loading a model runs its code."""

import abc
import contextlib
import hashlib
import logging
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dpjax.errors import InputError, suggestion
from dpjax.files.model_modules import module_of, neighbours_of
from dpjax.files.source import reading
from dpjax.support.progress import working
from dpjax.system.component import inputs_at

_LOGGED = 3  # failed runs of a model, each for another reason
_LONGEST_REASON = 300

Ends = tuple[str, Sequence[str], Sequence[str]]  # a component's name, inputs and outputs


class Simulator(abc.ABC):
    """A run that fails gives NaN.

    Attributes:
        reason: Why the first failed run of the last call did.
        units: By signal, one for each of its columns, where the model states them.
    """

    per_row, reason = True, ""
    units: Mapping[str, Sequence[str]] = {}

    def __init__(self, ends: Ends, path: Path, *settings: Any) -> None:
        """With the arguments of the subclass."""
        component, self.inputs, self.outputs = ends
        self.place, self._arguments = f"the model of component {component!r}", (ends, path.resolve(), *settings)
        self._logged: set[str] = set()
        with reading(path, "model", "Check the path."), path.open("rb") as file:
            self._digest = hashlib.file_digest(file, "sha256").hexdigest()

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process loads the file for itself."""
        return _loaded_again, (type(self), self._arguments, self._digest)

    @abc.abstractmethod
    def __call__(self, *arguments: np.ndarray) -> Any:
        """As `Component.model`."""

    def gathered(self, arguments: Sequence[np.ndarray], rows: Sequence[Sequence[Any] | str]) -> tuple[np.ndarray, ...]:
        """One array per output, from each run's outputs or the reason for which it failed."""
        self.reason = ""
        for row, each in enumerate(rows):
            if isinstance(each, str):
                reason = "".join(filter(str.isprintable, " ".join(each[:_LONGEST_REASON].split())))
                self.reason = self.reason or reason
                if reason not in self._logged and len(self._logged) < _LOGGED:
                    self._logged.add(reason)
                    where = inputs_at(self.inputs, arguments, row)
                    logging.getLogger("dpjax").warning("%s failed at %s (%s).", self.place, where, reason)
        shapes = next((each for each in rows if not isinstance(each, str)), [0.0] * len(self.outputs))
        failed = [np.full(np.shape(each), np.nan) for each in shapes]
        return tuple(map(np.array, zip(*(failed if isinstance(each, str) else each for each in rows), strict=True)))


def _loaded_again(kind: type[Simulator], arguments: tuple[Any, ...], digest: str) -> Simulator:
    model = kind(*arguments)
    if model._digest != digest:
        raise InputError(f"{arguments[1]}: the file has changed since the study was loaded. Load the study again.")
    return model


def _module(path: Path, digest: str) -> Any:
    if path.suffix != ".py":
        raise InputError(f"{path}: this is no Python file. Name one that ends in .py.")
    try:
        with contextlib.redirect_stdout(sys.stderr):
            return module_of(path, digest)
    except (Exception, SystemExit) as error:
        raise InputError(f"{path}: it fails when imported ({type(error).__name__}: {error}). Correct it.") from None


class Function(Simulator):
    """A function of whole arrays, or with `per_row` of one run's values."""

    def __init__(self, ends: Ends, path: Path, name: str, per_row: bool) -> None:
        super().__init__(ends, path, name, per_row)
        self.per_row = per_row
        self._path = path.resolve()
        functions = {key: each for key, each in vars(_module(self._path, self._digest)).items() if callable(each)}
        if name not in functions:
            raise InputError(f"{path}: it has no function {name!r}. {suggestion(name, functions)}")
        # As `__wrapped__`, it shows a study whether it is stochastic, and a sweep whether it has changed.
        self.__wrapped__ = functions[name]

    def _ordered(self, returned: Any) -> tuple[Any, ...]:
        if isinstance(returned, dict):
            return tuple(returned[name] for name in self.outputs)
        return returned if isinstance(returned, tuple) else (returned,)

    def _run_one(self, values: Sequence[Any], options: Mapping[str, Any]) -> Sequence[Any] | str:
        try:
            if self.per_row:
                return self._ordered(self.__wrapped__(*values, **options))
            returned = self.__wrapped__(*(np.array([value]) for value in values), **options)
            return [np.asarray(each)[0] for each in self._ordered(returned)]
        except (Exception, SystemExit) as error:
            return f"{type(error).__name__}: {error}".removesuffix(": ")

    def __call__(self, *arguments: np.ndarray, **options: Any) -> Any:
        # Standard output belongs to the result.
        with contextlib.redirect_stdout(sys.stderr), neighbours_of(self._path):
            if not self.per_row:
                # Where the whole batch fails, single rows show which run is at fault.
                with contextlib.suppress(Exception, SystemExit):
                    self.reason = ""
                    return self.__wrapped__(*(each.copy() for each in arguments), **options)
            rows = []
            with working(self.place, len(arguments[0]), "runs") as advance:
                for values in zip(*arguments, strict=True):
                    rows.append(self._run_one(values, options))
                    advance(1)
        return self.gathered(arguments, rows)
