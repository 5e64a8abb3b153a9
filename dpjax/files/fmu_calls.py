"""One run of an FMU, by the call sequences of FMI 2 and 3."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

_END = 1e-9  # of the stop time, by which a run may miss it
_TOLERANCE = 1e-5  # of the solver for model exchange, where neither the study nor the FMU states one
_DISCARD = 2  # FMI's status

Start = Mapping[str, Any]  # the values of a run's inputs, parameters and first states, by variable


class Job(NamedTuple):
    folder: str  # the unpacked FMU
    description: Any  # FMPy's
    outputs: Sequence[str]
    times: tuple[float, float]  # start and stop
    step: float | None
    tolerance: float | None
    time_limit: float | None


def _is_input(variable: Any) -> bool:
    return variable.causality == "input"


def _has_start(variable: Any) -> bool:
    """As a parameter has, and a state that the model does not compute at its start."""
    is_fixed = variable.variability == "constant" or variable.causality == "structuralParameter"
    is_given = variable.initial in ("exact", "approx") or variable.causality == "parameter"
    return is_given and not is_fixed and not _is_input(variable)


def is_settable(variable: Any) -> bool:
    return _is_input(variable) or _has_start(variable)


class _Starting:
    """An instance that is given its values before, while and after it initialises, as far as FMI 2 allows each.

    An FMU may fill in its own defaults as it enters or leaves that mode, and so undo what was set before.
    """

    def __init__(self, fmu: Any, job: Job, start: Start) -> None:
        self._fmu, self._job, self._start = fmu, job, start

    def __getattr__(self, name: str) -> Any:
        return getattr(self._fmu, name)

    def _set(self, is_due: Callable[[Any], bool]) -> None:
        from fmpy.simulation import apply_start_values

        apply_start_values(self._fmu, self._job.description, dict(self._start), settable=is_due)

    def enterInitializationMode(self, **settings: Any) -> None:
        self._set(_has_start)
        self._fmu.enterInitializationMode(**settings)
        self._set(lambda variable: variable.initial != "approx")

    def exitInitializationMode(self) -> None:
        self._fmu.exitInitializationMode()
        self._set(lambda variable: _is_input(variable) or variable.variability == "tunable" and _has_start(variable))
        for variable in self._job.description.modelVariables:
            if variable.initial == "approx" and variable.name in self._start and not variable.dimensions:
                self._require_kept(variable)

    def _require_kept(self, variable: Any) -> None:
        """The standard takes such a start value as a guess, which the FMU may replace."""
        (found,) = getattr(self._fmu, f"get{variable.type}")([variable.valueReference])
        if not math.isclose(found, self._start[variable.name], rel_tol=1e-6):
            raise RuntimeError(f"it replaces the start value of {variable.name!r}. Export it with that start fixed")


def _initialise(fmu: _Starting, job: Job) -> None:
    experiment = {"tolerance": job.tolerance, "startTime": job.times[0], "stopTime": job.times[1]}
    if job.description.fmiVersion == "2.0":
        fmu.setupExperiment(**experiment)
        fmu.enterInitializationMode()
    else:
        fmu.enterInitializationMode(**experiment)
    fmu.exitInitializationMode()


def _step_through(fmu: Any, job: Job) -> float:
    """To the time that it reaches. FMPy's own loop would repeat a discarded step for ever, and record every step."""
    from fmpy import fmi1, fmi2, util

    first, stop = job.times
    step = job.step or util.auto_interval(stop - first or 1.0)
    any_step = job.description.coSimulation.canHandleVariableCommunicationStepSize
    for count in range(math.ceil((stop - first) / step * (1 - _END))):
        now = first + count * step
        if (short := stop - now < step * (1 - 1e-6)) and not any_step:
            raise RuntimeError(f"it takes only whole steps of {step:g}, and 'stop_time' is no multiple of that")
        try:
            found = fmu.doStep(currentCommunicationPoint=now, communicationStepSize=stop - now if short else step)
        except fmi1.FMICallException as error:
            if error.status == _DISCARD and job.description.fmiVersion == "2.0":
                with contextlib.suppress(fmi1.FMICallException):
                    if fmu.getBooleanStatus(fmi2.fmi2Terminated):
                        return fmu.getRealStatus(fmi2.fmi2LastSuccessfulTime)
            raise
        if isinstance(found, tuple) and (found[1] or found[2]):  # FMI 3: it terminates, or returns early
            return found[3]
    return stop


def _co_simulated(fmu: Any, job: Job, start: Start) -> Any:
    from fmpy.simulation import Recorder

    _initialise(_Starting(fmu, job, start), job)
    reached, recorder = _step_through(fmu, job), Recorder(fmu, job.description, job.outputs)
    recorder.sample(reached, force=True)
    fmu.terminate()
    return recorder.result()[-1]


def _integrated(fmu: Any, job: Job, start: Start) -> Any:
    """By FMPy, which also runs FMI 1. That has no initialization mode."""
    import fmpy

    is_fmi1 = job.description.fmiVersion == "1.0"
    return fmpy.simulate_fmu(
        job.folder,
        model_description=job.description,
        fmu_instance=fmu if is_fmi1 else _Starting(fmu, job, start),
        fmi_type="ModelExchange" if job.description.coSimulation is None else "CoSimulation",
        start_values=dict(start) if is_fmi1 else {},
        output=job.outputs,
        start_time=job.times[0],
        stop_time=job.times[1],
        output_interval=job.step,
        solver="CVode",
        relative_tolerance=job.tolerance or _TOLERANCE,
    )[-1]


def run(fmu: Any, job: Job, start: Start) -> list[np.ndarray]:
    """The outputs at the stop time, from an instance that is new or has been reset."""
    steps_itself = job.description.coSimulation is not None and job.description.fmiVersion != "1.0"
    last = _co_simulated(fmu, job, start) if steps_itself else _integrated(fmu, job, start)
    if last["time"] < job.times[1] - _END * abs(job.times[1]):
        raise RuntimeError(f"it stopped at time {last['time']:g}")
    if not all(np.all(np.isfinite(last[name])) for name in job.outputs):
        raise RuntimeError("an output is no finite number")
    return [np.array(last[name]) for name in job.outputs]
