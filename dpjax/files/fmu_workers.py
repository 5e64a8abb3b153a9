"""Sharing an FMU's runs among worker processes, one per core. All FMUs use the same workers."""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from dpjax.errors import InputError
from dpjax.files.fmu_runs import Job, Learnt, Outcome, Reuse, Start

_LEAST_RUNS, _MOST_RUNS = 16, 1_024  # in a request, and so on one instance
_CHECKED = 2  # runs of each request, so that one is left if the last has failed. In the first request, all are
# Not through multiprocessing, which would import the user's script again, and which a Dask worker may not use.
_COMMAND = sys.executable, "-P", "-c", "from dpjax.files.fmu_runs import serve; serve()"
_idle: queue.SimpleQueue[subprocess.Popen] = queue.SimpleQueue()


def _worker() -> subprocess.Popen:
    """It ends with its standard input. A session of its own keeps Ctrl-C from it."""
    with contextlib.suppress(queue.Empty):
        while (worker := _idle.get_nowait()).poll() is not None:
            pass
        return worker
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    pipe = subprocess.PIPE
    return subprocess.Popen(_COMMAND, stdin=pipe, stdout=pipe, env=environment, start_new_session=True)


def _end(worker: subprocess.Popen) -> None:
    with contextlib.suppress(OSError):
        os.killpg(worker.pid, signal.SIGKILL) if hasattr(os, "killpg") else worker.kill()


class Workers:
    """For one FMU. They remember how far it can be reused, and how long its runs take."""

    def __init__(self, job: Job, reuse: Reuse) -> None:
        self._job, self._learnt = job, Learnt(reuse)
        self._busy: set[subprocess.Popen] = set()

    def _request(self, starts: Sequence[Start], checked: int = _CHECKED) -> tuple[list[Outcome], Reuse]:
        self._busy.add(worker := _worker())
        assert worker.stdin is not None and worker.stdout is not None
        try:
            pickle.dump((os.getcwd(), dict(os.environ), self._job, self._learnt, starts, checked), worker.stdin)
            worker.stdin.flush()
            found, learnt = pickle.load(worker.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise InputError("a process that runs FMUs has died, perhaps for want of memory. Free some.") from None
        self._busy.discard(worker)
        _idle.put(worker)
        self._learnt = Learnt(min(learnt.reuse, self._learnt.reuse), max(learnt.longest, self._learnt.longest))
        return found, learnt.reuse

    def run(self, starts: Sequence[Start], advance: Callable[[int], object]) -> list[Outcome]:
        import joblib

        cores, first = joblib.cpu_count(), 0 if self._learnt.longest else _LEAST_RUNS
        size = min(max(len(starts) // (4 * cores), _LEAST_RUNS), _MOST_RUNS)
        parts = [starts[at : at + size] for at in range(first, len(starts), size)]
        threads, found = ThreadPoolExecutor(cores), []
        try:
            answers = [self._request(starts[:first], first)] if first else []
            advance(len(starts[:first]))
            for part, answer in zip(parts, threads.map(self._request, parts), strict=True):
                answers.append(answer)
                advance(len(part))
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
            while self._busy:
                _end(self._busy.pop())
        for outcomes, reuse in answers:
            # Once reuse has failed a check, the checks that it passed prove little.
            if reuse > self._learnt.reuse:
                return self.run(starts, lambda _: None)
            found += outcomes
        return found
