"""Running independent jobs in local processes or on a Dask cluster, handing back each as it finishes."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from dpjax.errors import DpjaxError, InputError, whole_number
from dpjax.support.pickling import packed, unpacked
from dpjax.version import __version__

Key = TypeVar("Key", bound=Hashable)
_ATTEMPTS = 3
_LOST = f"its worker process died {_ATTEMPTS} times, perhaps for want of memory. Use fewer workers, or larger ones."


def _packed(key: Key, job: Callable[[], Any]) -> bytes:
    return packed(job, f"a part of job {key!r}")


def _run_packed(key: Key, job: bytes) -> tuple[Key, Any]:
    """A pool that unpickles a job itself would take a failure to do so for the death of its worker."""
    return key, unpacked(job, f"a part of job {key!r}")()


def _in_pool(jobs: Mapping[Key, Callable[[], Any]], workers: int) -> Iterator[tuple[Key, Any]]:
    """Ends early where a worker dies."""
    import joblib
    from joblib.externals.loky import get_reusable_executor

    # Workers that are left from an earlier call keep the modules as they were then, whatever has been edited since.
    get_reusable_executor().shutdown()
    pool = joblib.Parallel(workers, backend="loky", return_as="generator_unordered", batch_size=1)
    with contextlib.suppress(BrokenProcessPool):
        yield from pool(joblib.delayed(_run_packed)(key, _packed(key, job)) for key, job in jobs.items())


def _persistently(jobs: Mapping[Key, Callable[[], Any]], attempt: Callable[..., Iterator]) -> Iterator[tuple[Key, Any]]:
    """A dying worker takes other jobs with it, so at the last attempt each job runs alone."""
    waiting = dict(jobs)
    for left in reversed(range(_ATTEMPTS)):
        for batch in [dict(waiting)] if left and waiting else [{key: job} for key, job in waiting.items()]:
            for key, outcome in attempt(batch):
                del waiting[key]
                yield key, outcome
    yield from ((key, DpjaxError(f"job {key!r}: {_LOST}")) for key in waiting)


def _on_cluster(jobs: Mapping[Key, Callable[[], Any]], scheduler: str) -> Iterator[tuple[Key, Any]]:
    def run(key: Any, job: bytes, version: str) -> Any:
        """None where the worker lacks this dpjax. Being nested, it is sent whole, and loads without dpjax."""
        try:
            from dpjax.tuning import parallel
        except ImportError:
            return None
        return parallel._run_packed(key, job) if getattr(parallel, "__version__", None) == version else None

    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise InputError(
            "a scheduler needs the extra 'dask'. In the dpjax checkout, run: pip install '.[dask]'"
        ) from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler!r} ({error}). Check the address.") from None
    with client:
        # Each outcome is fetched at once, so a worker that dies later takes nothing with it.
        futures = [client.submit(run, key, _packed(key, job), __version__, pure=False) for key, job in jobs.items()]
        finished = as_completed(futures, loop=client.loop)
        del futures
        for future in finished:
            with contextlib.suppress(KilledWorker):
                if (outcome := future.result()) is None:
                    raise InputError(
                        f"a worker of the Dask scheduler {scheduler!r} does not have dpjax {__version__}. "
                        "Install that version on every worker."
                    )
                yield outcome


def run_jobs(
    jobs: Mapping[Key, Callable[[], Any]], workers: int | None, scheduler: str | None
) -> Iterator[tuple[Key, Any]]:
    """A job whose worker dies runs again. One that keeps doing so has a `DpjaxError` as its outcome."""
    import joblib  # only here, since most runs have one start

    count = min(joblib.cpu_count() if workers is None else whole_number(workers, "workers", 1), len(jobs))
    if scheduler is None and count <= 1:
        return ((key, job()) for key, job in jobs.items())
    for key, job in jobs.items():  # one that cannot leave this process stops them all before any has run
        _packed(key, job)
    if scheduler is not None:
        return _persistently(jobs, lambda batch: _on_cluster(batch, scheduler))
    return _persistently(jobs, lambda batch: _in_pool(batch, count))
