"""Running an FMU, in a worker that `fmu_workers` starts. The FMU itself is loaded only in children of that worker.

So a crash or a hang costs one run, and a new child is a truly fresh start, against which reuse is checked.
"""

import contextlib
import enum
import multiprocessing
import os
import pickle
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dpjax.files.fmu_calls import Job, Start, run

# The time limit in seconds, where none is stated: until a run has ended, and then beyond a multiple of the longest.
_FIRST_LIMIT, _SPARE, _TIMES_LONGEST = 120.0, 2.0, 100.0

_ROUNDING = 1e-6  # of an output, by which an FMU with threads may differ from itself
_CHECKED = 2  # runs of each request, so that one is left if the last has failed
_PROBES = 16  # equal runs, beyond the one that differed, which tell noise from state that is left over

Outcome = list[np.ndarray] | str  # the outputs, or why the run failed


class Reuse(enum.IntEnum):
    """What runs share. Each step down is slower, and is taken when a run that is repeated comes out otherwise."""

    INSTANCE = 3
    PROCESS = 2
    MACHINE = 1  # each has a process of its own, but several go on at once
    NOTHING = 0  # one at a time, in the user's own working folder


class Learnt(NamedTuple):
    """About an FMU, from its runs so far."""

    reuse: Reuse
    longest: float = 0.0  # seconds, of the runs that have ended
    wanders: bool = False  # equal runs in one process have gone up and down
    differs_alone: bool = False  # a run has come out otherwise though it shared nothing

    @property
    def has_noise(self) -> bool:
        """Noise from an unseeded generator is the same in every new process, so it shows only as wandering.

        Runs that go on at once and disturb each other wander too. They end up sharing nothing.
        With `reuse = false` no runs share a process, so wandering is not tested.
        """
        return self.differs_alone or (self.wanders and self.reuse is not Reuse.NOTHING)

    def joined(self, other: "Learnt") -> "Learnt":
        return Learnt(
            min(self.reuse, other.reuse),
            max(self.longest, other.longest),
            self.wanders or other.wanders,
            self.differs_alone or other.differs_alone,
        )


def _renew(fmu: Any, job: Job, log: Callable[..., None]) -> None:
    """A new instance from the library that is loaded. FMPy would load it again, which takes ten times as long."""
    if job.description.fmiVersion == "2.0":
        fmu.fmi2FreeInstance(fmu.component)
        fmu.instantiate(callbacks=fmu.callbacks)
    else:
        fmu.fmi3FreeInstance(fmu.component)
        fmu.instantiate(logMessage=log)


def _in_child(job: Job, starts: Sequence[Start], reuse: Reuse, folder: str, connection: Connection) -> None:
    """Until a run fails. The instance goes with the process, since the FMU need not be able to free it."""
    import fmpy

    os.chdir(folder)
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
            connection.send(run(fmu, job, start))
        fmu.freeInstance()  # which may return a licence, or delete files
    except Exception as error:
        connection.send(" ".join([str(error) or type(error).__name__, *said]))
    os._exit(0)


def _mirror(folder: Path, into: Path) -> Path:
    """A place from which relative paths lead to the same files as from the folder. New files do not land there."""
    for step, real in zip(folder.parts[1:] + ("",), [*reversed(folder.parents), folder], strict=True):
        for entry in real.iterdir() if os.access(real, os.R_OK) else ():
            if entry.name != step:
                os.symlink(entry, into / entry.name)
        (into := into / step).mkdir(exist_ok=True)
    return into


class _Runner:
    """An FMU may write files of a fixed name. So each process gets an empty working folder, as long as that works."""

    def __init__(self, job: Job, learnt: Learnt) -> None:
        self.learnt, self._scratch = learnt, os.path.dirname(job.folder)
        # It may write among its own resources too.
        self._job = job._replace(folder=os.path.join(self._scratch, f"copy{os.getpid()}"))
        if not os.path.exists(self._job.folder):
            shutil.copytree(job.folder, self._job.folder)

    def _in_one_process(self, starts: Sequence[Start], sees_files: bool = False) -> list[Outcome]:
        """Up to the first failure. With `sees_files`, the user's working folder can be read."""
        if self.learnt.reuse is Reuse.NOTHING:
            return list(self._outcomes(starts, os.getcwd()))
        with tempfile.TemporaryDirectory(dir=self._scratch, ignore_cleanup_errors=True) as folder:
            try:
                place = str(_mirror(Path.cwd(), Path(folder))) if sees_files else folder
            except OSError:  # Windows may allow no links
                place = os.getcwd()
            return list(self._outcomes(starts, place))

    def _outcomes(self, starts: Sequence[Start], folder: str) -> Iterator[Outcome]:
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        reader, writer = context.Pipe(duplex=False)
        arguments = self._job, starts, self.learnt.reuse, folder, writer
        child = context.Process(target=_in_child, args=arguments)  # type: ignore[attr-defined]
        child.start()
        writer.close()
        try:
            for _ in starts:
                longest, began = self.learnt.longest, time.monotonic()
                limit = self._job.time_limit or (_SPARE + _TIMES_LONGEST * longest if longest else _FIRST_LIMIT)
                if not reader.poll(limit):
                    yield f"it did not end within {limit:.3g} s. If it needs longer, raise its 'time_limit'"
                    return
                yield (outcome := reader.recv())
                if isinstance(outcome, str):
                    return
                self.learnt = self.learnt._replace(longest=max(longest, time.monotonic() - began))
            child.join(_SPARE)
        except (EOFError, BrokenPipeError):  # the second is how Windows says that the child has gone
            child.join(_SPARE)
            code = child.exitcode or 0
            yield f"it crashed: {signal.strsignal(-code)}" if code < 0 else f"it ended its process with status {code}"
        finally:
            child.kill()
            child.join()
            reader.close()

    def _wanders(self, start: Start, earlier_runs: int) -> bool:
        """Whether equal runs in one process go both up and down. State that is left over settles, or drifts one way."""
        outcomes = self._in_one_process([start] * (earlier_runs + _PROBES))[1:]
        outputs = np.array([np.hstack([*map(np.ravel, each)]) for each in outcomes if not isinstance(each, str)], float)
        steps, least = np.diff(outputs, axis=0), _ROUNDING * np.abs(outputs[1:])
        return bool(np.any(np.any(steps > least, axis=0) & np.any(steps < -least, axis=0)))

    def _may_keep(self, start: Start, outcome: Outcome, earlier_runs: int, sees_files: bool) -> bool:
        """Repeat a run in a fresh process. If it differs, runs share less from now on, and those so far are void.

        Where they already share nothing, the difference is noise, and they are kept.
        """
        (again,), reuse = self._in_one_process([start], sees_files), self.learnt.reuse
        failures = isinstance(outcome, str) + isinstance(again, str)
        rounding = 0.0 if reuse > Reuse.MACHINE else _ROUNDING
        if failures == 2 or not failures and _are_close(outcome, again, rounding):
            return True
        if reuse is Reuse.NOTHING:
            self.learnt = self.learnt._replace(differs_alone=not failures)
            return True
        wanders = self.learnt.wanders or (reuse > Reuse.MACHINE and not failures and self._wanders(start, earlier_runs))
        self.learnt = self.learnt._replace(reuse=Reuse(reuse - 1), wanders=wanders)
        return False

    def outcomes(self, starts: Sequence[Start], is_first: bool) -> list[Outcome] | None:
        """None if runs must share less than they did. The last runs, which have inherited most, are repeated.

        In the first request all are, with the user's files in sight, which shows an FMU that reads any.
        """
        checked = len(starts) if is_first else _CHECKED
        done: list[Outcome] = []
        while left := starts[len(done) :]:
            shares_process = self.learnt.reuse > Reuse.MACHINE
            outcomes = self._in_one_process(left if shares_process else left[:1])
            # What a failed run has ended is checked here, and what runs in processes of their own at the very end.
            end = len(outcomes) if shares_process else len(left)
            for row in range(max(end - checked, 0), len(outcomes)):
                is_checked = is_first or row > 0 or not isinstance(outcomes[row], str)
                is_checked &= not self.learnt.differs_alone
                if is_checked and not self._may_keep(left[row], outcomes[row], row, is_first):
                    return None
            done += outcomes
        return done


def _are_close(first: Any, second: Any, rounding: float) -> bool:
    pairs = zip(first, second, strict=True)
    return all(np.allclose(a, b, rtol=rounding, atol=rounding**2) for a, b in pairs)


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
            folder, environment, job, learnt, starts, is_first = pickle.load(requests)
            os.chdir(folder)
            os.environ.update(environment)
            runner = _Runner(job, learnt)
            pickle.dump((runner.outcomes(starts, is_first), runner.learnt), answers)
            answers.flush()
