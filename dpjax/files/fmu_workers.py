"""Sharing an FMU's runs among worker processes, one per core. All FMUs use the same workers."""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from dpjax.errors import InputError
from dpjax.files.fmu_calls import Job, Start
from dpjax.files.fmu_runs import Learnt, Outcome, Reuse

_LEAST_RUNS, _MOST_RUNS = 16, 1_024  # in a request, and so on one instance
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
    """For one FMU. They remember what its runs may share, and how long they take."""

    def __init__(self, job: Job, reuse: Reuse) -> None:
        self._job, self.learnt, self._is_tried = job, Learnt(reuse), False
        self._busy: set[subprocess.Popen] = set()
        self._learning = threading.Lock()

    def _request(self, starts: Sequence[Start], is_first: bool = False) -> list[Outcome] | None:
        self._busy.add(worker := _worker())
        assert worker.stdin is not None and worker.stdout is not None
        try:
            pickle.dump((os.getcwd(), dict(os.environ), self._job, self.learnt, starts, is_first), worker.stdin)
            worker.stdin.flush()
            outcomes, learnt = pickle.load(worker.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise InputError(
                "a process that runs FMUs has died, perhaps for want of memory or of room for temporary files. "
                "Free some."
            ) from None
        self._busy.discard(worker)
        _idle.put(worker)
        with self._learning:
            self.learnt = self.learnt.joined(learnt)
        return outcomes

    def _attempt(self, starts: Sequence[Start], advance: Callable[[int], object]) -> list[Outcome] | None:
        """None once reuse has failed a check, since the checks that it has passed then prove little."""
        import joblib

        cores = 1 if self.learnt.reuse is Reuse.NOTHING else joblib.cpu_count()
        first = 0 if self._is_tried else _LEAST_RUNS
        size = min(max(len(starts) // (4 * cores), _LEAST_RUNS), _MOST_RUNS)
        parts = [starts[at : at + size] for at in range(first, len(starts), size)]
        threads = ThreadPoolExecutor(cores)
        try:
            done = self._request(starts[:first], is_first=True) if first else []
            if done is None:
                return None
            advance(len(done))
            answers = []
            for part, outcomes in zip(parts, threads.map(self._request, parts), strict=True):
                answers.append(outcomes)
                advance(len(part))
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
            while self._busy:
                _end(self._busy.pop())
        if None in answers:
            return None
        return done + [outcome for outcomes in answers for outcome in outcomes or ()]

    def run(self, starts: Sequence[Start], advance: Callable[[int], object]) -> list[Outcome]:
        while (outcomes := self._attempt(starts, advance)) is None:
            advance = _uncounted
        self._is_tried = self.learnt.longest > 0
        return outcomes


def _uncounted(runs: int) -> None:
    """Runs that are done again add nothing to the progress."""
