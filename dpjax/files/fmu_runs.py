"""Running an FMU, in a worker that `fmu_workers` starts. The FMU itself is loaded only in children of that worker.

So a crash or a hang costs one run, and a new child is a truly fresh start, against which reuse is checked.
"""

import contextlib
import enum
import math
import multiprocessing
import os
import pickle
import signal
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np

_END = 1e-9  # of the stop time, by which a run may miss it
_TOLERANCE = 1e-5  # of the solver for model exchange, where neither the study nor the FMU states one
_DISCARD = 2  # FMI's status
# The time limit in seconds, where none is stated: until a run has ended, and then beyond a multiple of the longest.
_FIRST_LIMIT, _SPARE, _TIMES_LONGEST = 120.0, 2.0, 100.0

Start = Mapping[str, Any]  # the values of a run's inputs and parameters, by variable
Outcome = list[np.ndarray] | str  # the outputs, or why the run failed


class Reuse(enum.IntEnum):
    """What one run hands to the next. Each step down is slower."""

    INSTANCE = 2
    PROCESS = 1
    NOTHING = 0


class Job(NamedTuple):
    folder: str
    description: Any  # FMPy's
    outputs: Sequence[str]
    times: tuple[float, float]  # start and stop
    step: float | None
    tolerance: float | None
    time_limit: float | None


class Learnt(NamedTuple):
    reuse: Reuse
    longest: float = 0.0  # seconds, of the runs that have ended


def _initialise(fmu: Any, job: Job, start: Start) -> None:
    from fmpy import simulation

    second, times = job.description.fmiVersion == "2.0", dict(zip(("startTime", "stopTime"), job.times, strict=True))
    if second:
        fmu.setupExperiment(tolerance=job.tolerance, **times)
    left = simulation.apply_start_values(fmu, job.description, start, settable=simulation.settable_in_instantiated)
    fmu.enterInitializationMode(**({} if second else {"tolerance": job.tolerance, **times}))
    left = simulation.apply_start_values(fmu, job.description, left, simulation.settable_in_initialization_mode)
    fmu.exitInitializationMode()
    if left:
        raise RuntimeError(f"{', '.join(left)} cannot be set")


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


def _run(fmu: Any, job: Job, start: Start) -> list[np.ndarray]:
    import fmpy

    if job.description.coSimulation is None or job.description.fmiVersion == "1.0":
        found = fmpy.simulate_fmu(
            job.folder,
            model_description=job.description,
            fmu_instance=fmu,
            start_values=start,
            output=job.outputs,
            stop_time=job.times[1],
            output_interval=job.step,
            solver="CVode",
            relative_tolerance=job.tolerance or _TOLERANCE,
        )[-1]
    else:
        _initialise(fmu, job, start)
        reached, recorder = _step_through(fmu, job), fmpy.simulation.Recorder(fmu, job.description, job.outputs)
        recorder.sample(reached, force=True)
        found = recorder.result()[-1]
        fmu.terminate()
    if found["time"] < job.times[1] - _END * abs(job.times[1]):
        raise RuntimeError(f"it stopped at time {found['time']:g}")
    if not all(np.all(np.isfinite(found[name])) for name in job.outputs):
        raise RuntimeError("an output is no finite number")
    return [np.array(found[name]) for name in job.outputs]


def _renew(fmu: Any, job: Job, log: Callable[..., None]) -> None:
    """A new instance from the library that is loaded. FMPy would load it again, which takes ten times as long."""
    if job.description.fmiVersion == "2.0":
        fmu.fmi2FreeInstance(fmu.component)
        fmu.instantiate(callbacks=fmu.callbacks)
    else:
        fmu.fmi3FreeInstance(fmu.component)
        fmu.instantiate(logMessage=log)


def _in_child(job: Job, starts: Sequence[Start], reuse: Reuse, connection: Connection) -> None:
    """Until a run fails. The instance goes with the process, since the FMU need not be able to free it."""
    import fmpy

    said: list[str] = []

    def log(*parts: Any) -> None:
        said[:] = [parts[-1].decode(errors="replace") if isinstance(parts[-1], bytes) else str(parts[-1])]

    try:
        fmu = fmpy.instantiate_fmu(job.folder, job.description, logger=log)
        for row, start in enumerate(starts):
            if row and reuse is Reuse.INSTANCE:
                fmu.reset()
            elif row:
                _renew(fmu, job, log)
            said.clear()
            connection.send(_run(fmu, job, start))
        fmu.freeInstance()  # which may return a licence, or delete files
    except Exception as error:
        connection.send(" ".join([str(error) or type(error).__name__, *said]))
    os._exit(0)


class _Runner:
    def __init__(self, job: Job, learnt: Learnt) -> None:
        self._job, (self.reuse, self.longest) = job, learnt

    def _outcomes(self, starts: Sequence[Start]) -> Iterator[Outcome]:
        """In one new process, up to the first failure."""
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        reader, writer = context.Pipe(duplex=False)
        child = context.Process(target=_in_child, args=(self._job, starts, self.reuse, writer))  # type: ignore[attr-defined]
        child.start()
        writer.close()
        try:
            for _ in starts:
                usual = _SPARE + _TIMES_LONGEST * self.longest if self.longest else _FIRST_LIMIT
                limit, began = self._job.time_limit or usual, time.monotonic()
                if not reader.poll(limit):
                    yield f"it did not end within {limit:.3g} s. If it needs longer, raise its 'time_limit'"
                    return
                yield (outcome := reader.recv())
                if isinstance(outcome, str):
                    return
                self.longest = max(self.longest, time.monotonic() - began)
            reader.poll(_SPARE)
        except EOFError:
            child.join(_SPARE)
            code = child.exitcode or 0
            yield f"it crashed: {signal.strsignal(-code)}" if code < 0 else f"it ended its process with status {code}"
        finally:
            child.kill()
            child.join()
            reader.close()

    def outcomes(self, starts: Sequence[Start], checked: int) -> list[Outcome]:
        """The last so many runs of each process, which have inherited most, are repeated in fresh ones."""
        done: list[Outcome] = []
        while left := starts[len(done) :]:
            found = list(self._outcomes(left if self.reuse else left[:1]))
            repeated = range(max(len(found) - checked, 1), len(found))
            if all(_same(found[row], *self._outcomes([left[row]])) for row in repeated):
                done += found
            else:
                done, self.reuse = [], Reuse(self.reuse - 1)
        return done


def _same(first: Outcome, second: Outcome) -> bool:
    if isinstance(first, str) or isinstance(second, str):
        return isinstance(first, str) and isinstance(second, str)
    return all(map(np.array_equal, first, second))


def serve() -> None:
    """Answer each request on standard input. What an FMU prints goes to standard error."""
    import fmpy.simulation  # noqa: F401 (once, for all children)

    with contextlib.suppress(ImportError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # or each crash may leave a file
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            folder, environment, job, learnt, starts, checked = pickle.load(requests)
            os.chdir(folder)
            os.environ.update(environment)
            runner = _Runner(job, learnt)
            found = runner.outcomes(starts, checked)
            pickle.dump((found, Learnt(runner.reuse, runner.longest)), answers)
            answers.flush()
