"""Running independent jobs in local processes or on a Dask cluster, handing back each as it finishes."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

import joblib

from dpjax.errors import DpjaxError, InputError, whole_number

Key = TypeVar("Key", bound=Hashable)
_LOST_POOLS = 3


def _keyed(key: Key, job: Callable[[], Any]) -> tuple[Key, Any]:
    return key, job()


def _locally(jobs: Mapping[Key, Callable[[], Any]], workers: int) -> Iterator[tuple[Key, Any]]:
    waiting = dict(jobs)
    for _ in range(_LOST_POOLS):
        pool = joblib.Parallel(min(workers, len(jobs)), return_as="generator_unordered", batch_size=1)
        try:
            for key, outcome in pool(joblib.delayed(_keyed)(*pair) for pair in list(waiting.items())):
                del waiting[key]
                yield key, outcome
            return
        except BrokenProcessPool:
            continue
    raise DpjaxError(f"worker processes died {_LOST_POOLS} times, perhaps for want of memory. Use fewer workers.")


def _on_cluster(jobs: Mapping[Key, Callable[[], Any]], scheduler: str) -> Iterator[tuple[Key, Any]]:
    try:
        from distributed import Client, as_completed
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
        futures = [client.submit(_keyed, key, job, pure=False) for key, job in jobs.items()]
        finished = as_completed(futures, loop=client.loop)
        del futures
        for future in finished:
            yield future.result()


def run_jobs(
    jobs: Mapping[Key, Callable[[], Any]], workers: int | None, scheduler: str | None
) -> Iterator[tuple[Key, Any]]:
    """A job whose worker dies runs again."""
    count = joblib.cpu_count() if workers is None else whole_number(workers, "workers", 1)
    if not jobs:
        return iter(())
    return _locally(jobs, count) if scheduler is None else _on_cluster(jobs, scheduler)
